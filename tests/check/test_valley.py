"""Valleys that are too narrow for conjugate gradients in float32, straight and bent."""

from functools import partial
from itertools import cycle, product

import pytest
import torch
from torch.nn import functional

from torch_sr1 import minimize, minimize_batch
from torch_sr1.check.conjugate import ConjugateDirections, Measured
from torch_sr1.check.hessian import scaled_hessian
from torch_sr1.check.valley import solve_in_a_valley

from ..helpers import assert_near, spd_matrix, vector
from .test_measurements import checked, inquired, passes, scaling_of

NOISE = torch.finfo(torch.float32).eps ** (2 / 3)


def fits_on_a_year(years, count, in_a_batch, other_columns=0, their_scale=1):
    """Which logistic fits on a year and its square converge, and which stay far too high.

    The layer is hidden, so no preconditioner centres the columns.
    """
    year = torch.randint(2005 - years // 2, 2006 + years // 2, (count, 600)).double()
    scores = 0.5 - (4 * (year - 2005) / years) ** 2
    tables = torch.stack([year, year**2, year**0], 2).float()
    labels = torch.bernoulli(scores.sigmoid()).float()
    tables = torch.cat([tables, their_scale * torch.randn(count, 600, other_columns)], 2)
    start = torch.zeros(tables.shape[2])

    def loss(w, X, y):
        z = (X * w[..., None, :]).sum(-1)
        return functional.binary_cross_entropy_with_logits(z, y, reduction="none").mean(-1)

    if in_a_batch:
        fits = minimize_batch(loss, start[None], tables, labels)
        converged, losses = fits.converged, fits.loss
    else:
        fits = [
            minimize(partial(loss, X=X, y=y), start, precondition=False)
            for X, y in zip(tables, labels, strict=True)
        ]
        converged, losses = map(
            torch.tensor, zip(*[(f.converged, f.loss) for f in fits], strict=True)
        )
    at_the_truth = loss(torch.ones(1), scores[..., None], labels.double())
    return converged, losses > at_the_truth + 0.01


@pytest.mark.parametrize(
    ("years", "count", "in_a_batch", "other_columns"),
    [
        (31, 60, False, 0),
        (9, 20, False, 0),
        (31, 300, True, 0),
        (15, 600, True, 0),
        (9, 600, True, 0),
        (9, 200, True, 8),
    ],
)
def test_a_year_beside_its_square_does_not_converge_unfitted(
    years, count, in_a_batch, other_columns
):
    """Its valley is 1e10 to 1e12 times softer than the rest, so rounding decides each run."""
    converged, is_unfitted = fits_on_a_year(years, count, in_a_batch, other_columns)
    assert not (converged & is_unfitted).any()
    assert is_unfitted.sum() <= count / 5


def test_a_valley_at_the_limit_of_float32_is_seldom_converged_unfitted():
    """Over five years, the slope along the valley is a few roundings of the gradient."""
    converged, is_unfitted = fits_on_a_year(5, 600, in_a_batch=True)
    assert (converged & is_unfitted).sum() <= 9


def test_columns_of_zeros_add_no_directions_to_a_valley(monkeypatch):
    solvers, next_direction = [], ConjugateDirections.next_direction

    def counted(solver):
        solvers.append(solver)
        return next_direction(solver)

    monkeypatch.setattr(ConjugateDirections, "next_direction", counted)
    fits_on_a_year(31, 50, True, other_columns=3, their_scale=0)
    assert max(map(solvers.count, solvers)) == 3


def bent(x, stiffness, softness):
    """Its minimum is 1, at (3, 9)."""
    return 1 + stiffness * (x[..., 1] - x[..., 0] ** 2) ** 2 + softness * (x[..., 0] - 3) ** 2


def test_bent_valleys_seldom_get_a_wrong_verdict():
    cases = product((30, 300, 1e3, 1e4), (3e-2, 3e-3, 1e-3, 2e-4), (-1, 0, 1, 2, 5, 7))
    *shapes, first = torch.tensor(list(cases)).T
    fits = minimize_batch(bent, torch.stack([first, first**2], 1), *shapes)
    excess = (bent(fits.x.double(), *shapes) - 1) / NOISE
    assert (fits.converged & (excess > 10)).sum() <= 6
    assert (~fits.converged & (excess < 1)).sum() <= 4


def test_a_bound_just_beyond_a_valleys_minimum_does_not_fail_it():
    cases = product((30, 1e3), (3e-2, 1e-3), (0, 1, 2), (2.5, 3.001, 3.05, 4))
    stiffness, softness, first, most = torch.tensor(list(cases)).T
    start, upper = torch.stack([first, first**2], 1), torch.stack([most, most + 100], 1)
    fits = minimize_batch(bent, start, stiffness, softness, bounds=(-10, upper))
    least = 1 + softness * (most.clamp(max=3) - 3) ** 2
    is_low = bent(fits.x.double(), stiffness, softness) < least + 10 * NOISE
    assert (fits.converged & is_low).sum() >= len(least) - 2


@pytest.mark.parametrize("stiffness", [1e3, 1e4])
@pytest.mark.parametrize(("first", "is_minimum"), [(1, False), (2, False), (3.01, True)])
def test_a_bent_valley_is_judged_by_its_floor_also_from_its_side(stiffness, first, is_minimum):
    """A tenth of a noise above the floor, the bend alone would pass for the valley's curvature."""
    x = torch.tensor([first, first**2 - (0.1 * NOISE / stiffness) ** 0.5])
    finding, _ = checked(partial(bent, stiffness=stiffness, softness=1e-3), x)
    assert passes(finding) is is_minimum


def in_a_valley(around):
    """What the solver finds, in the scaling of a Hessian whose diagonal is 1."""
    wanted = around.everywhere
    hessian = yield from scaled_hessian(around, scaling_of(around), ~wanted, wanted)
    solver, has_stopped = yield from solve_in_a_valley(hessian, ~wanted, around.zeros + 1, wanted)
    predicted = solver.decrease * hessian.target
    return (predicted / around.noise).item(), bool(has_stopped), bool(around.has_lower_point)


def test_a_probe_grows_along_a_downward_curve_until_the_loss_has_fallen():
    """Beside a ridge the slope is too small to count, so only a fall shows that there is more."""
    (*_, has_lower_point), spent = inquired(
        lambda x: 1 - (x - 1) @ (x - 1) / 40, torch.tensor([1 + 5e-6]), in_a_valley
    )
    assert (has_lower_point, spent <= 5) == (True, True)


def test_a_slope_whose_curvature_never_settles_is_not_passed():
    curvatures = cycle([5e-5, 1.5e-4])

    def fun(x):
        return 1 + 1e-5 * x.sum() + next(curvatures) * x @ x

    (predicted, has_stopped, has_lower_point), _ = inquired(fun, torch.zeros(1), in_a_valley)
    assert (predicted < 1, has_stopped, has_lower_point) == (True, True, False)


@pytest.mark.parametrize(
    ("fun", "bounds", "expected"),
    [
        (lambda x: 1 + x @ x / 2, None, 1.0),
        (lambda x: 1 + x @ x / 2, (-1, 0.5), 0.5 - 2**-13),
        (lambda x: 1 + x @ x / 2 + 0 * (0.5 - x).sqrt().sum(), None, 0.0),
    ],
    ids=["free", "in a box", "outside the domain"],
)
def test_probes_that_start_from_the_end_of_a_step_keep_their_room(fun, bounds, expected):
    def moved(around):
        wanted = around.everywhere
        hessian = yield from scaled_hessian(around, scaling_of(around), ~wanted, wanted)
        return (yield from hessian.moved(1 / hessian.steps, wanted))

    hessian, _ = inquired(fun, vector(0), moved, bounds=bounds)
    assert (hessian.shift.item(), hessian.base_gradient.item()) == pytest.approx((expected,) * 2)


def measured(A, direction, length=1.0):
    return Measured(direction, direction @ A, torch.full_like(direction[:, :1], length))


def test_n_conjugate_directions_solve_a_system_and_leave_an_unwanted_one_alone():
    A, b = spd_matrix(8, 1e8), torch.randn(2, 8, dtype=torch.float64)
    solver = ConjugateDirections(b)
    for _ in range(8):
        new, _ = solver.corrected(measured(A, solver.next_direction()))
        solver.advance(new, torch.tensor([[True], [False]]))
    solution = torch.linalg.solve(A, b[0])
    assert (solver.step[0] - solution).norm() < 1e-6 * solution.norm()
    assert solver.decrease[:, 0].tolist() == pytest.approx([float(b[0] @ solution) / 2, 0])
    assert torch.equal(solver.residual[1], b[1])


@pytest.mark.parametrize(("length", "excess"), [(3.0, 1e-6), (1.0, 0.0)])
def test_a_direction_is_corrected_against_those_that_took_no_longer_probe(length, excess):
    A, solver = vector(1, 1e-10).diag(), ConjugateDirections(vector(1, 1)[None])
    solver.advance(measured(A, vector(1, 0)[None], 3.0), torch.tensor([[True]]))
    corrected, found = solver.corrected(measured(A, vector(1e-3, 1)[None], length))
    assert found.item() == pytest.approx(excess)
    assert_near(corrected.direction[0], vector(1e-3 * (not excess), 1))
