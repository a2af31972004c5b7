"""The option `l1`, through the public calls."""

import math

import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet, LogisticRegression
from torch import nn

from benchmarks.l1 import PURE_L1, wide_lasso
from torch_sr1 import SR1CS, Status, minimize

from ..helpers import Job, assert_near, bowl, closure_for, gradient_of, noisy_classes, vector
from ..test_checkpoint import assert_resumes_from_every_step

ZEROS = torch.zeros(30, dtype=torch.float64)


def regression(dtype=torch.float64, device="cpu", ridge=0.0):
    """Half the mean squared error, and scikit-learn's solution for a given l1."""
    X = (torch.randn(80, 30) + torch.randn(80, 1)).double()
    y = (X[:, :3].sum(1) - X[:, 3:5].sum(1) + torch.randn(80)).float().double()
    A, b = X.to(device, dtype), y.to(device, dtype)

    def solution(l1, **options):
        share = l1 / (l1 + ridge)
        model = ElasticNet(l1 + ridge, l1_ratio=share, fit_intercept=False, tol=1e-14, **options)
        return torch.from_numpy(model.set_params(max_iter=10**5).fit(X.numpy(), y.numpy()).coef_)

    return lambda w: ((A @ w - b).square().mean() + ridge * w @ w) / 2, solution


def assert_solved(x, expected, tolerance=1e-7):
    assert_near(x, expected, tolerance)
    assert torch.equal(x.cpu() == 0, expected == 0)
    assert 0 < (expected == 0).sum() < len(expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-6)])
@pytest.mark.parametrize("ridge", [0.0, 0.2])
def test_the_elastic_net_has_scikit_learns_zeros(
    device, correction, storage, dtype, tolerance, ridge
):
    loss, solution = regression(dtype, device, ridge)
    job = Job(loss, torch.randn(30, dtype=dtype), device, l1=0.1, **correction, **storage)
    report = job.solve()
    assert report.converged
    assert report.grad_norm < 10 * tolerance
    assert_solved(job.x, solution(0.1), tolerance)


def test_a_lasso_with_more_columns_than_rows():
    for columns in (400, 5000):  # The second takes clamped steps.
        problem = wide_lasso(60, columns)
        expected = problem.peers["coordinate descent"](tol=1e-12).fit(*problem.data).coef_
        result = minimize(problem.smooth, problem.zeros(), l1=problem.l1)
        assert result.converged
        assert_solved(result.x, torch.from_numpy(expected), 1e-5)


def test_logistic_regression_with_an_unpenalised_bias():
    (X, y), model = noisy_classes(200, 12), nn.Linear(12, 1).double()
    optimizer = SR1CS([{"params": [model.weight], "l1": 0.1}, {"params": [model.bias]}])
    loss = closure_for(lambda: nn.functional.softplus(-y * model(X)[:, 0]).mean())
    assert optimizer.solve(loss).converged
    options = {**PURE_L1, "solver": "saga", "tol": 1e-12, "max_iter": 10**4}
    theirs = LogisticRegression(C=1 / (0.1 * 200), **options).fit(X.numpy(), y.numpy())
    assert_solved(model.weight[0], torch.from_numpy(theirs.coef_[0]))
    assert_near(model.bias, theirs.intercept_)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_report_has_the_penalty_and_step_and_grad_do_not(sign):
    job = Job(lambda x: sign * bowl(x), l1=3.0, maximize=sign < 0, max_iter=3)
    first = job.fun(job.x).item()
    assert job.opt.step(job.closure).item() == first
    assert job.opt.report.loss == pytest.approx(sign * (bowl(job.x) + 3 * job.x.abs().sum()).item())
    assert job.solve().converged
    assert_near(job.x.grad, gradient_of(job.fun, job.x), 1e-12)
    assert_near(sign * job.x.grad[job.x != 0], -3)


def test_with_bounds(correction):
    loss, solution = regression()
    positive = minimize(loss, ZEROS, l1=0.1, bounds=(0, None), **correction)
    assert_solved(positive.x, solution(0.1, positive=True), 1e-6)
    bounds = vector(-9, 0.5, -9, -9, -9), vector(2, 9, -1, 9, 0)
    result = minimize(
        lambda x: (x - vector(5, 0, 0, -3, 4)).square().sum(),
        vector(0, 0, 0, 4, -4),
        l1=2,
        bounds=bounds,
    )
    assert result.converged
    assert_near(result.x, [2, 0.5, -1, -2, 0])


@pytest.mark.parametrize("form", [torch.tensor, np.array, list])
def test_a_weight_for_each_entry_in_any_units(form):
    units = vector(1e-6, 1, 1e6)
    l1 = (
        form((vector(1, 0, 5) / units).tolist())
        if form is not torch.tensor
        else vector(1, 0, 5) / units
    )
    result = minimize(lambda x: (x / units - 2).square().sum(), units, l1=l1)
    assert (result.converged, result.x[2]) == (True, 0)
    assert_near(result.x / units, [1.5, 2, 0], 1e-6)


def test_a_path_of_penalties_keeps_H_and_is_cheaper_than_starting_anew():
    loss, solution = regression()
    job, along_the_path, anew = Job(loss, ZEROS), 0, 0
    for l1 in np.geomspace(0.5, 0.02, 10):
        H, job.opt.param_groups[0]["l1"] = job.H, l1
        assert torch.equal(job.H, H)
        along_the_path += job.solve().evaluations
        assert (job.opt.report.restarts, torch.linalg.eigvalsh(job.H)[0] > 0) == (0, True)
        anew += minimize(loss, ZEROS, l1=l1).evaluations
        assert_solved(job.x, solution(l1), 1e-6)
    assert along_the_path < anew


def test_a_penalty_that_zeroes_everything_converges_at_the_start():
    result = minimize(bowl, ZEROS, l1=1e3)
    assert (result.converged, result.iterations, result.grad_norm) == (True, 0, 0)


def test_a_penalty_gives_separable_rows_a_minimum_and_zeroes_an_unused_parameter():
    w, unused = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    report = SR1CS([w, unused], l1=1e-12).solve(closure_for(lambda: (-w).exp().sum()))
    assert (report.status, unused.item(), unused.grad) == (Status.PRECISION_LIMIT, 0, None)
    assert_near(w, -math.log(1e-12), 1e-4)


def test_a_run_resumes_bit_for_bit(correction, storage):
    loss, _ = regression()
    job = Job(loss, ZEROS, l1=np.full(30, 0.1), max_eval=7, **correction, **storage)
    assert_resumes_from_every_step(job, 20)


@pytest.mark.parametrize(
    ("l1", "cause"),
    [
        (-1, "l1 must be finite and >= 0.*'scale'"),
        (vector(1, math.nan), "l1 must be finite and >= 0.*'scale'"),
        (-math.inf, "l1 must be finite"),
        (torch.ones(3), r"l1 has shape \(3,\).*'scale', of shape \(2,\)"),
        ("strong", "l1 must be None"),
        (True, "l1 must be None"),
    ],
)
def test_a_bad_l1_is_refused_by_name(l1, cause):
    with pytest.raises(ValueError, match=cause):
        SR1CS([("scale", torch.zeros(2, requires_grad=True))], l1=l1)


def test_a_complex_parameter_may_stand_beside_l1_but_not_have_it():
    x, z = nn.Parameter(torch.ones(1)), nn.Parameter(torch.zeros(2, dtype=torch.complex64))
    with pytest.raises(ValueError, match="parameter 1 is complex, so it cannot have l1"):
        SR1CS([x, z], l1=1)
    with pytest.raises(ValueError, match="two groups with different l1"):
        SR1CS([{"params": [x]}, {"params": [x], "l1": 1}])
    optimizer = SR1CS([{"params": [x], "l1": 9}, {"params": [z]}])
    optimizer.solve(closure_for(lambda: bowl(x) + (z - 1j).abs().square().sum()))
    assert x == 0
    assert_near(z, 1j, 1e-5)


def test_an_infinite_l1_holds_a_weight_at_zero(device, correction):
    x0, l1 = vector(1, 1, 1, device=device), vector(1, math.inf, 0)
    result = minimize(lambda w: (w - 2).square().sum(), x0, l1=l1, covariance=True, **correction)
    assert (result.converged, result.loss) == (True, pytest.approx(5.75))
    assert_near(result.x, [1.5, 0, 2])
    assert_near(result.covariance.diagonal(), [0.5, 0, 0.5])
    with pytest.raises(ValueError, match="its bounds exclude zero"):
        minimize(torch.sum, x0, l1=l1, bounds=(1, 2))


@pytest.mark.parametrize(("l1", "starts_anew"), [(0.5, True), (1e-4, False)])
def test_a_new_penalty_starts_a_new_H_while_most_of_many_weights_are_zero(l1, starts_anew):
    centres = torch.randn(200, dtype=torch.float64) / 5

    def next_on_the_path(resets):
        job = Job(lambda x: (x - centres).cosh().sum() + x.sum() ** 2, 0 * centres, l1=l1)
        job.solve()
        job.opt.param_groups[0]["l1"] = l1 / 2
        if resets:
            job.opt.reset()
        job.solve(max_iter=2)
        return job.H

    assert torch.equal(next_on_the_path(False), next_on_the_path(True)) == starts_anew
