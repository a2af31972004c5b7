"""What the check measures: saddles, kinks, narrow valleys, noise, and the edges of a box."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from benchmarks.peers import with_papers_correction
from benchmarks.problems.networks import mnist_digits
from benchmarks.problems.units import Design, UnscaledFit
from benchmarks.units import METHODS, judge
from torch_sr1 import SR1CS, Status, minimize
from torch_sr1.check.decide import STATUSES
from torch_sr1.check.hessian import scaled_hessian
from torch_sr1.check.newton import newton_step
from torch_sr1.check.noise import measured_noise
from torch_sr1.check.run import Run
from torch_sr1.check.scaling import Scaling, measure_scaling
from torch_sr1.check.sequence import check
from torch_sr1.check.solver import Solution
from torch_sr1.method.stopping.inquiry import Inquiry, surroundings_of

from ..helpers import Job, assert_near, bowl, closure_for, logistic, spd_matrix, vector
from ..method.test_verdict import DTYPES, start  # noqa: F401


def inquired(fun, x, begin, **options):
    """The result of `begin(surroundings)` at x, and the evaluations that it takes."""
    job = Job(fun, x, **options)
    objective = job.opt._session.objective(job.opt._setting(), job.closure)
    with objective.visiting():
        point, inquiry = objective.start(), Inquiry()
        noise = objective.eps ** (2 / 3) * abs(point.loss)
        around = surroundings_of(objective, point, point.x, noise)
        while not inquiry.advance(lambda: begin(around), objective, point):
            pass
    return inquiry.result, job.calls - 1


def scaling_of(around):
    """Steps of the usual length for a Hessian whose diagonal is 1."""
    target, every = around.eps**0.5 * around.loss, torch.ones_like(around.x, dtype=torch.bool)
    masks = every, *[~every] * 4, around.everywhere, around.nowhere
    return Scaling(target.sqrt() * every, target, around.zeros, *masks)


def run_without_H(around):
    one = torch.ones_like(around.loss)
    numbers = 0 * one, one, around.eps**0.5 * around.loss.abs(), around.nowhere
    numbers += around.x, around.nowhere, one
    return Run(torch.zeros_like, lambda: torch.ones_like(around.x), *numbers)


def checked(fun, x, **options):
    """The check alone, with no H."""
    return inquired(fun, x, lambda around: check(around, run_without_H(around)), **options)


def passes(finding):
    return STATUSES[finding.decision.code] is Status.PRECISION_LIMIT


def valley(x):
    """Its minimum is at (9, 11), beyond a bound at x[0] = 9.999."""
    return 1 + 1e4 * (x.sum() - 20) ** 2 + 1e-3 * (x[0] - 9) ** 2


@pytest.mark.parametrize(
    ("fun", "x", "bounds", "is_minimum", "evaluations"),
    [
        # One probe for the scaling, one for Newton's step, and one for a saddle.
        (lambda x: 1 + (x - 5) @ (x - 5), [5 + 1e-9], None, True, 3),
        (lambda x: 1 + (x - 5) @ (x - 5), [5.001], None, False, 3),
        (lambda x: 1 + (x - 5).abs().sum() + 3 * (x - 5) @ (x - 5), [5 + 1e-13], (0, 9), False, 14),
        (valley, [10, 10], ([9.999, 0], None), False, 8),
    ],
    ids=["minimum", "slope", "kink in a box", "valley cut by a bound"],
)
def test_the_check_spends_no_more_than_its_answer_needs(fun, x, bounds, is_minimum, evaluations):
    finding, spent = checked(fun, vector(*x), bounds=bounds)
    assert (passes(finding), spent) == (is_minimum, evaluations)


def test_a_tail_that_holds_more_than_its_prediction_is_not_converged():
    noise = 2.0 ** (-52 * 2 / 3)
    finding, _ = checked(lambda x: 1 + (-x).exp().sum(), vector(-math.log(1.5 * noise)))
    assert finding.decision.predicted_decrease > finding.noise


@pytest.mark.parametrize("index", range(6))
def test_a_saddle_in_a_corner_is_found_whichever_way_the_probes_point(index):
    curvatures = torch.ones(6, dtype=torch.float64).index_fill(0, torch.tensor(index), -1)
    finding, _ = checked(lambda x: 1 + curvatures @ x**2, 0 * curvatures, bounds=(0, 1))
    assert not passes(finding)


def test_a_product_with_the_hessian_may_point_out_of_the_box():
    A, direction = spd_matrix(3, 10), vector(0.6, -0.8, 0)

    def product(around):
        scaling, one = scaling_of(around), torch.ones_like(around.loss)
        hessian = yield from scaled_hessian(around, scaling, ~around.everywhere, around.everywhere)
        return (yield from hessian.times(direction[None], one, around.everywhere))

    found, _ = inquired(
        lambda x: 1 + x @ A @ x / 2 + x.sum(), 0 * direction, product, bounds=(0, 1)
    )
    assert_near(found[0], A @ direction)


def test_a_product_with_the_hessian_retreats_from_the_edge_of_the_domain():
    def product(around):
        scaling, one = scaling_of(around), torch.ones_like(around.loss)
        hessian = yield from scaled_hessian(around, scaling, ~around.everywhere, around.everywhere)
        return (yield from hessian.times(one, one, around.everywhere))

    found, _ = inquired(
        lambda x: 1 + x @ x / 2 + 0 * (1 + 1e-6 - x).sqrt().sum(), vector(1), product
    )
    assert found.item() == pytest.approx(1)


@pytest.mark.parametrize(("move", "is_on_a_plateau"), [(1e-2, False), (1.0, True)])
def test_a_slope_that_vanishes_without_a_fall_shows_a_plateau(move, is_on_a_plateau):
    def probed(around):
        yield from around.probe(vector(move, 1e-2)[None], around.everywhere)
        return around.is_on_a_plateau[0].tolist()

    def fun(x):
        return 1 + 1e-3 * (-30 * (x[0] - 10)).exp() + x[1] ** 2

    assert inquired(fun, vector(10, 0), probed)[0] == [is_on_a_plateau, False]


def test_the_report_shows_the_inequality_that_ended_the_run():
    problem = logistic()
    job = Job(problem.loss, problem.zeros(), max_iter=3)
    assert (job.step().predicted_decrease, job.opt.report.noise) == (None, None)
    assert "predicted" not in str(job.opt.report)
    report = job.solve()
    assert report.status is Status.PRECISION_LIMIT
    assert 0 <= report.predicted_decrease <= report.noise
    assert report.noise == pytest.approx(2.0 ** (-52 * 2 / 3) * report.loss)
    assert f"decrease {report.predicted_decrease:.2g} <= noise {report.noise:.2g}" in str(report)
    assert "tolerance" not in str(report)
    assert job.step().noise == report.noise


def test_a_failed_check_shows_its_inequality_too():
    result = minimize(lambda x: 2 * bowl(x).detach() - bowl(x), vector(0, 0))
    assert f"> noise {result.noise:.2g}" in str(result)


def test_the_predicted_decrease_is_the_gap_of_a_quadratic():
    A = spd_matrix(6, 100)
    x0 = 1 + 1e-7 * torch.randn(6, dtype=torch.float64)
    result = minimize(lambda x: 1 + (x - 1) @ A @ (x - 1), x0, L=1e30, line_search_fn=None)
    assert result.predicted_decrease == pytest.approx(
        ((x0 - 1) @ A @ (x0 - 1)).item(), rel=1e-2, abs=0
    )


@pytest.mark.parametrize("L", [1e308, 1e-300])
def test_an_absurd_L_is_overcome(L):
    result = minimize(lambda x: (x - 2).square().sum(), vector(0, 0, 0), L=L)
    assert result.converged
    assert_near(result.x, 2)


def test_a_loss_of_zero_with_a_slope_is_no_minimum():
    assert minimize(lambda x: ((x - 1) ** 2 - 1).sum(), vector(0), L=1e308).loss == -1


@DTYPES
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("n", [1, 5, 200])
def test_a_start_on_a_symmetry_is_left(start, dtype, unit, n):  # noqa: F811
    def loss(x):
        z = x[0] / unit
        return x[1:] @ x[1:] - z**2 + z**4 + 1

    report = start(loss, vector(0, *[1] * (n - 1)).to(dtype)).solve()
    assert report.converged
    assert report.loss == pytest.approx(0.75, abs=report.noise)


def test_a_saddle_that_no_single_parameter_shows_is_left():
    Q = torch.linalg.qr(torch.randn(30, 30, dtype=torch.float64)).Q
    A = Q * vector(-0.2, *np.linspace(0.5, 2, 29)) @ Q.T
    result = minimize(lambda x: x @ A @ x + (x @ x) ** 2 + 1, 0 * A[0])
    assert result.loss == pytest.approx(0.99, abs=1e-9)


@DTYPES
@pytest.mark.parametrize("activation", [nn.Tanh, nn.ReLU])
def test_a_network_of_zeros_learns(correction, dtype, activation):
    X = torch.randn(100, 3, dtype=dtype)
    y = 1 + X[:, :1] + X[:, 1:2].sin()
    network = nn.Sequential(nn.Linear(3, 8), activation(), nn.Linear(8, 1)).to(dtype)
    for p in network.parameters():
        nn.init.zeros_(p)
    optimizer = SR1CS(network.parameters(), **correction)
    report = optimizer.solve(closure_for(lambda: (network(X) - y).square().mean()), max_iter=150)
    assert report.loss < y.var() / 4
    assert max(p.abs().max() for p in network.parameters()) < 100


@DTYPES
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_a_standard_deviation_leaves_its_bound_of_zero(correction, dtype, seed, sign):
    torch.manual_seed(seed)
    y = 2 + torch.randn(100, 5, dtype=dtype) + 0.5 * torch.randn(100, 1, dtype=dtype)
    means = y.mean(1)
    within = (y - means[:, None]).square().sum()

    def loss(x):
        rows, groups = x[1] ** 2, x[1] ** 2 + 5 * x[2] ** 2
        between = 5 * (means - x[0]).square().sum()
        return (400 * rows.log() + within / rows + 100 * groups.log() + between / groups) / 1000

    side = (0, math.inf) if sign > 0 else (-math.inf, 0)
    bounds = [-math.inf, 1e-3, side[0]], [math.inf, math.inf, side[1]]
    result = minimize(loss, y.new_tensor([0, 1, 0]), bounds=bounds, **correction)
    assert result.converged
    assert_near(sign * result.x[2], (means.var(correction=0) - within / 2000).sqrt(), 1e-3)


def median_regression(X, y):
    (rows, n), A = X.shape, X.numpy()
    costs, equations = np.r_[np.zeros(n), np.ones(2 * rows)], np.c_[A, np.eye(rows), -np.eye(rows)]
    bounds = [(None, None)] * n + [(0, None)] * 2 * rows
    least = scipy.optimize.linprog(costs, A_eq=equations, b_eq=y.numpy(), bounds=bounds).fun / rows
    return lambda w: (X.to(w) @ w - y.to(w)).abs().mean(), least


def lasso(X, y):
    def split(w):
        return (X @ (w[0] - w[1]) - y).square().mean() + 0.3 * w.sum()

    least = minimize(split, 0 * X[:2], bounds=(0, None)).loss
    return lambda w: (X.to(w) @ w - y.to(w)).square().mean() + 0.3 * w.abs().sum(), least


def hinge(X, y):
    signed = X * y.sign()[:, None] / len(y)
    dual = minimize(lambda a: (a @ signed).square().sum() / 0.2 - a.mean(), 0 * y, bounds=(0, 1))
    return lambda w: (1 - len(y) * signed.to(w) @ w).relu().mean() + 0.05 * w @ w, -dual.loss


@DTYPES
@pytest.mark.parametrize("make", [median_regression, lasso, hinge])
@pytest.mark.parametrize("n", [4, 15])
def test_a_kink_is_not_converged_above_the_minimum(start, dtype, make, n):  # noqa: F811
    X = torch.randn(60, n, dtype=torch.float64) + torch.randn(60, 1)
    loss, least = make(X, X[:, 0] - X[:, 1] + torch.randn(60))
    job = start(loss, torch.zeros(n, dtype=dtype), max_eval=500)
    report = job.solve()
    assert loss(job.x.double()) <= least + (2 * report.noise if report.converged else 0.01 * least)
    # Float64 cannot come within its noise of a kink's minimum in so few calls.
    assert not (report.converged and dtype is torch.float64)


@pytest.mark.parametrize("jump", [1e-2, 0])
def test_a_slope_that_jumps_is_not_taken_for_a_curvature(jump):
    """Newton's step predicts less than the noise, but at a kink that says nothing."""

    def fun(x):
        return 1 + ((x - 5).square() + 1e-5 * (x - 5) + jump * (5 - x).relu()).sum()

    finding, _ = checked(fun, vector(5 + 1e-13))
    assert (passes(finding), bool(finding.decision.predicted_decrease.isinf())) == (
        not jump,
        jump > 0,
    )


@pytest.mark.parametrize(("dtype", "mean"), [(torch.float32, 100), (torch.float64, 1e4)])
def test_a_start_on_the_floor_of_a_narrow_valley_is_not_converged(storage, dtype, mean):
    X = torch.randn(400, 40, dtype=torch.float64)
    X[:, :15] += mean
    y = X[:, 15:].sum(1) / 5 + torch.randn(400)
    best, (_, _, directions) = (
        torch.linalg.lstsq(X, y).solution,
        torch.linalg.svd(X / X.norm(dim=0)),
    )
    away = directions[-1] / X.norm(dim=0)
    gap = 300 * torch.finfo(dtype).eps ** (2 / 3)
    x0 = best + away * (gap / (X @ away).square().mean()).sqrt()
    A, b = X.to(dtype), y.to(dtype)
    result = minimize(lambda w: (A @ w - b).square().mean(), x0.to(dtype), L=1e30, **storage)
    assert (X @ (result.x - best)).square().mean() < gap / 10


def test_a_loss_that_is_noisier_than_its_dtype_converges_and_says_how_noisy():
    generator = torch.Generator().manual_seed(0)

    def loss(x):
        return bowl(x) + 1 + 2e-9 * torch.rand((), generator=generator, dtype=torch.float64)

    for seed in range(5):
        torch.manual_seed(seed)
        result = minimize(loss, torch.randn(8, dtype=torch.float64))
        assert result.converged
        assert result.noise < 2e-8
        assert_near(result.x, 1, 1e-5)


@DTYPES
@pytest.mark.parametrize("maximize", [False, True])
def test_a_minimum_on_a_bound_where_the_slope_is_infinite(correction, dtype, maximize):
    def loss(x):
        value = x[0].sqrt() + (2 - x[1]) ** 0.7 + (x[2] - 1 - x[0]).cosh() + (x[3] - x[2]) ** 2
        return -value if maximize else value

    x0, options = vector(1, 1, 0, 0).to(dtype), {"bounds": (0, 2), "maximize": maximize}
    for _ in range(2):  # The second run starts on the bounds.
        result = minimize(loss, x0, **options, **correction)
        assert (result.converged, result.x[:2].tolist()) == (True, [0, 2])
        assert_near(result.x[2:], 1, 1e-3)
        x0 = result.x


def test_a_square_root_reaches_its_bound_in_few_evaluations():
    result = minimize(lambda x: x.sqrt().sum(), vector(1), bounds=(0, 10))
    assert (result.converged, result.x.item()) == (True, 0)
    assert result.evaluations < 30


def test_an_infinite_slope_that_leads_into_the_box_is_refused_at_the_start():
    with pytest.raises(ValueError, match="gradient is inf"):
        minimize(lambda x: -x.sqrt().sum(), vector(0), bounds=(0, 10))


@pytest.mark.parametrize(("form", "limit"), [("matrix", 60), ("number", 2000)])
def test_the_papers_method_deconvolves_in_float32_with_bounds(form, limit):
    t, centres = torch.linspace(0, 1, 200).double(), torch.linspace(0, 1, 150).double()
    X = (-(((t[:, None] - centres) / 0.04) ** 2)).exp()
    y = X[:, [20, 70, 78, 120]] @ vector(1, 2, 1, 0.5) + 0.02 * torch.randn(200)
    X, y = torch.cat([X, 0.01 * torch.eye(150)]), torch.cat([y, torch.zeros(150)])
    L = X.T @ X if form == "matrix" else torch.linalg.matrix_norm(X, 2).item() ** 2
    A, b, options = X.float(), y.float(), {"L": L, "M": 1.0, "bounds": (0, None), "max_eval": limit}
    result = minimize(lambda x: (A @ x - b).square().sum() / 2, torch.zeros(150), **options)
    assert result.converged
    assert result.loss == pytest.approx(scipy.optimize.nnls(X, y)[1] ** 2 / 2, rel=5e-5)


def fitted_raw_pixels(data, rows, **options):
    pixels, labels = (part[:rows] for part in mnist_digits(data / "mnist"))
    model, pixels = nn.Linear(784, 10), pixels.float()

    def loss():
        penalty = model.weight.square().sum() / (2 * rows)
        return nn.functional.cross_entropy(model(pixels), labels) + penalty

    return with_papers_correction(list(model.parameters()), closure_for(loss), **options)


def test_raw_pixels_are_fitted_with_their_biases(data):
    assert fitted_raw_pixels(data, 1000).loss == pytest.approx(2.693e-5, rel=2e-3)  # In float64.


def test_raw_pixels_do_not_converge_before_the_biases_have_moved(data):
    """Without a preconditioner the runs stall there, with a gradient that is mostly rounding."""
    least = fitted_raw_pixels(data, 100).loss
    reports = [fitted_raw_pixels(data, 100, precondition=False) for _ in range(4)]
    early = [report for report in reports if report.loss > 1.01 * least]
    assert early
    assert not any(report.converged for report in early)


def test_a_small_problems_short_step_is_lengthened():
    """With three like columns, a step that is 20 times too short would hide their valley."""
    A = torch.ones(3, 3, dtype=torch.float64) + 1e-3 * torch.eye(3)

    def begin(around):
        guess, one = vector(1, 1, 20.0**-2)[None], torch.ones_like(around.loss)
        scaling, _ = yield from measure_scaling(around, lambda: guess, one, None, around.everywhere)
        return scaling.steps[0]

    steps, _ = inquired(lambda x: 1 + (x - 1) @ A @ (x - 1) / 2, vector(1, 1, 1), begin)
    assert steps[2] > steps[:2].min() / 4


def test_rounding_that_stopped_one_solve_is_not_forgotten_in_the_next(monkeypatch):
    """The first step promises too much, and the second holds the parameter that it has levelled."""
    calls = []

    def solve(hessian, *_):
        around = hessian.around
        calls.append(is_first := not calls)
        decrease = is_first * 2 * hessian.target
        return Solution(is_first * -around.gradient, decrease, around.everywhere & is_first)
        yield

    def begin(around):
        given = run_without_H(around), around.noise, around.everywhere
        return newton_step(around, scaling_of(around), *given)

    monkeypatch.setattr("torch_sr1.check.newton.solve", solve)
    newton, _ = inquired(lambda x: 1 + (x - 1) @ (x - 1) / 2, vector(1 + 1e-6), begin)
    assert (calls, bool(newton.has_stopped_on_rounding)) == ([True, False], True)


def test_a_step_in_the_loss_is_not_measured_as_noise():
    def begin(around):
        return measured_noise(
            around, scaling_of(around), around.eps**0.5 * around.loss, around.everywhere
        )

    noise, _ = inquired(lambda x: 1 + x.sum() + 5 * (x[0] > 1), vector(1), begin)
    assert noise < 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_a_gap_along_a_valley_of_years_is_seen_in_float32(seed):
    torch.manual_seed(seed)
    Z = torch.randn(400, 2, dtype=torch.float64)
    X = nn.functional.pad(Z * vector(1, 15) + vector(2015, 45), (0, 1), value=1).float()
    y = torch.bernoulli((0.2 * Z[:, 0] + Z[:, 1]).sigmoid())

    def loss(w, X=X):
        return nn.functional.binary_cross_entropy_with_logits(X.to(w) @ w, y.to(w))

    # The best fit in which the year has no effect of its own.
    rest = minimize(lambda w: loss(w, X[:, :2]), vector(0, 0)).x
    x = nn.functional.pad(rest, (0, 1))
    finding, _ = checked(loss, x.float())
    assert loss(x) - minimize(loss, x).loss > 10 * finding.noise
    assert not passes(finding)


@pytest.mark.parametrize(
    ("form", "kind", "n", "decades", "zero_start", "seed"),
    [
        ("SR1CS(L=number, M=1.0)", "robust", 150, 4, True, 954220),
        ("SR1CS(L=number, M=1.0)", "least squares", 40, 4, False, 912755),
        ("SR1CS", "robust", 150, 4, True, 880753),
        ("SR1CS", "Poisson", 10, 12, False, 444314),
    ],
    ids=["a misleading H", "a late valley", "a softer one", "a wall within a few roundings"],
)
def test_what_hides_a_decrease_from_newtons_step_gets_a_true_verdict(
    form, kind, n, decades, zero_start, seed
):
    fit = UnscaledFit(Design(kind, n, decades, torch.float32, zero_start, seed))
    solved, claimed, _ = judge(fit, METHODS[form])
    assert solved == claimed
