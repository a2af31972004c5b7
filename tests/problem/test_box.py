"""Bounds, through the public calls."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from benchmarks.problems.bounded import image
from benchmarks.problems.units import TOLERANCE, UnscaledFit, designs
from torch_sr1 import SR1CS, Status, minimize

from ..curvature.test_budget import Allocations
from ..helpers import Job, assert_near, bowl, closure_for, rosenbrock, vector
from ..test_checkpoint import assert_resumes_from_every_step


def least_squares(n, dtype=torch.float64, device="cpu"):
    A, b = torch.randn(2 * n, n, dtype=torch.float64), 3 * torch.randn(2 * n, dtype=torch.float64)
    A, b = A.to(dtype), b.to(dtype)

    def solution(lower, upper):
        found = scipy.optimize.lsq_linear(A.double(), b.double(), (lower, upper), method="bvls")
        return torch.from_numpy(found.x), torch.from_numpy(found.active_mask != 0)

    return lambda x: (A.to(device) @ x - b.to(device)).square().mean(), solution


@pytest.mark.parametrize("n", [10, 140])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-6)])
@pytest.mark.parametrize("bounds", [(0, math.inf), (-0.1, 0.3)], ids=str)
def test_the_minimum_is_found_without_leaving_the_box(
    device, correction, storage, n, dtype, tolerance, bounds
):
    loss, solution = least_squares(n, dtype, device)

    def guarded(x):
        assert bounds[0] <= x.min().item() <= x.max().item() <= bounds[1]
        return loss(x)

    job = Job(guarded, torch.randn(n, dtype=dtype), device, bounds=bounds, **correction, **storage)
    report, (expected, active) = job.solve(), solution(*bounds)
    assert report.converged
    assert report.grad_norm < tolerance < job.x.grad.abs().max()
    assert_near(job.x, expected, tolerance)
    # A bound that hardly pushes back is worth less than the loss's noise.
    active &= job.x.grad.abs().cpu() > 10 * tolerance
    assert active.any()
    # In float32, the nearest number inside the box stands for 0.1.
    assert_near(
        job.x.cpu().double()[active], expected[active], 3e-8 if dtype == torch.float32 else 1e-15
    )
    assert dtype == torch.float32 or set(job.x.cpu()[active].tolist()) <= set(bounds)


@pytest.mark.parametrize("search", ["auto", None])
def test_the_hessian_probe_stays_in_the_box(search):
    def guarded(x):
        assert 0 <= x.min() <= x.max() <= 1e-9
        return bowl(x)

    options = {"L": 100.0, "M": 1.0, "local_norm": "hessian", "line_search_fn": search}
    result = minimize(guarded, vector(0, 5e-10), bounds=(0, 1e-9), **options)
    assert (result.converged, result.x.tolist()) == (True, [1e-9, 1e-9])


def test_each_group_has_its_own_bounds_in_any_form():
    a, b, c, d = (nn.Parameter(torch.zeros(2, 2, dtype=torch.float64)) for _ in range(4))
    groups = [
        {"params": [a], "bounds": (np.array([2, -math.inf]), None)},
        {"params": [b], "bounds": (torch.tensor([[0.5], [3]]), [[0.5], [4]])},
        {"params": [c], "bounds": None},
    ]
    opt = SR1CS(groups, bounds=(None, 0.25))
    opt.add_param_group({"params": [d]})
    assert opt.solve(
        closure_for(lambda: sum((p - 1).square().sum() for p in (a, b, c, d)))
    ).converged
    for p, expected in [(a, [2, 1]), (b, [[0.5], [3]]), (c, 1), (d, 0.25)]:
        assert_near(p, expected)


def test_a_box_of_one_point_converges_there():
    result = minimize(bowl, vector(5, 5), bounds=(2, 2))
    assert (result.converged, result.grad_norm, result.x.tolist()) == (True, 0, [2, 2])


def test_maximize(correction):
    result = minimize(
        lambda x: -bowl(x), vector(0, 0), bounds=(-1, 0.5), maximize=True, **correction
    )
    assert (result.converged, result.x.tolist()) == (True, [0.5, 0.5])


def test_tolerance_grad_is_on_the_projected_gradient():
    result = minimize(rosenbrock, vector(-1, 1), bounds=(None, 0.5), tolerance_grad=1e-3)
    assert result.status is Status.GRADIENT_TOLERANCE
    assert result.x[0] == 0.5


def test_bounds_may_change_and_H_is_kept(correction):
    upper = torch.full((10,), 0.5, dtype=torch.float64)
    job = Job(bowl, bounds=(None, upper), **correction)
    assert job.solve().converged
    H = job.H
    upper[:] = 0.8
    assert torch.equal(job.H, H)
    assert job.solve().converged
    assert (job.x == 0.8).all()
    job.opt.param_groups[0]["bounds"] = None
    assert job.solve().converged
    assert_near(job.x, 1)


def test_infinite_bounds_change_nothing(correction, storage):
    job, twin = Job(bounds=(-math.inf, None), **correction, **storage), Job(**correction, **storage)
    assert job.solve() == twin.solve()
    assert torch.equal(job.x, twin.x)


@pytest.mark.parametrize("n", [10, 140])
def test_a_bounded_run_resumes_bit_for_bit(correction, storage, n):
    loss, _ = least_squares(n)
    job = Job(loss, torch.zeros(n).double(), max_iter=4, **correction, **storage)
    job.opt.param_groups[0]["bounds"] = (np.zeros(n), 0.2)
    assert_resumes_from_every_step(job, 8)


@pytest.mark.parametrize(
    "design", list(designs(seed=9, sizes=(12,)))[::3], ids=lambda d: str(d[:5])
)
def test_converged_means_the_same_in_any_units(design):
    """Weights >= 0, against the same fit on columns of unit size."""
    fit = UnscaledFit(design._replace(zero_start=True))

    def solved():
        model = fit.model()
        opt = SR1CS([{"params": [model.weight], "bounds": (0, None)}, {"params": [model.bias]}])
        assert opt.solve(closure_for(lambda: fit.loss(model))).converged
        return fit.gap(model)

    gap = solved()
    fit.features = fit.features.double() / fit.features.double().std(0)
    fit.design = fit.design._replace(dtype=torch.float64)
    fit.targets = fit.targets.double()
    assert gap <= solved() + TOLERANCE[design.dtype]


def test_separable_rows_have_a_minimum_only_if_the_box_stops_the_weights():
    def loss(w):
        return nn.functional.softplus(-w[0] * vector(1, 2) - w[1] * vector(1, -1)).sum()

    assert minimize(loss, vector(0, 0), bounds=([0, -1], [math.inf, 1])).status is Status.UNBOUNDED
    stopped = minimize(loss, vector(0, 0), bounds=(-1, 40))
    assert (stopped.converged, stopped.x[0]) == (True, 40)


def test_a_large_active_set_stays_within_the_budget():
    (x,), loss, bounds = image(16_000)
    opt = SR1CS([x], bounds=bounds, history_size=30)
    with Allocations() as seen:
        opt.solve(closure_for(loss), max_iter=80)
    assert ((x == 0) | (x == 1)).sum() > 5000
    assert seen.peak <= 8 * x.numel() * (60 + 30)


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ((1, 0), "'scale' has a lower bound above"),
        ((torch.tensor([0, math.nan]), None), "'scale' has a bound that is NaN"),
        ((None, torch.zeros(3)), r"upper bound has shape \(3,\).*'scale', of shape \(2,\)"),
        ((torch.zeros(4, 2), None), r"shape \(4, 2\).*'scale'"),
        ((math.inf, None), "'scale' has bounds that leave it no finite value"),
        ((0, 1, 2), "a pair"),
        (0, "a pair"),
        (("low", None), "each side"),
    ],
)
def test_bad_bounds_are_refused_and_change_nothing(bounds, cause):
    x = torch.full((2,), 7.0, requires_grad=True)
    with pytest.raises(ValueError, match=cause):
        SR1CS([("scale", x)], bounds=bounds)
    opt = SR1CS([("scale", x)])
    opt.param_groups[0]["bounds"] = bounds
    with pytest.raises(ValueError, match=cause):
        opt.step(closure_for(lambda: bowl(x)))
    assert x.tolist() == [7, 7]


def test_a_complex_parameter_may_stand_beside_bounds_but_not_have_them():
    x, z = nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(2, dtype=torch.complex64))
    with pytest.raises(ValueError, match="parameter 1 is complex"):
        SR1CS([x, z], bounds=(0, None))
    opt = SR1CS([{"params": [x], "bounds": (None, 0.5)}, {"params": [z]}])
    opt.solve(closure_for(lambda: bowl(x) + (z - 1j).abs().square().sum()))
    assert x == 0.5
    assert_near(z, 1j, 1e-5)


def test_a_start_that_fails_is_not_moved():
    job = Job(lambda x: x.log().sum(), vector(-1, 2), bounds=(0, 1))
    with pytest.raises(ValueError, match="non-finite"):
        job.step()
    assert job.x.tolist() == [-1, 2]
