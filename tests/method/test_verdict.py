""" "Converged" must be true, and a run that cannot converge must end."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.nn import functional

from benchmarks.problems.units import TOLERANCE, UnscaledFit, designs
from examples.common.logistic import Logistic
from torch_sr1 import SR1CS, Status, estimate_smoothness, minimize

from ..ending_cases import with_gradient
from ..helpers import Job, bowl, closure_for, noisy_classes, rosenbrock, vector

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])


@pytest.fixture(params=["measured", "paper"])
def start(request, storage):
    """Makes a job under each correction, with an estimated L for the paper's, and each form."""

    def make(fun, x0, **options):
        if request.param == "paper":
            probe = Job(fun, x0)
            options |= {"L": estimate_smoothness([probe.x], probe.closure), "M": 1.0}
        return Job(fun, x0, **storage, **options)

    return make


@pytest.mark.parametrize(
    "design", list(designs(seed=7, sizes=(3, 12, 140)))[::7], ids=lambda design: str(design[:5])
)
def test_unscaled_fits_are_solved(design):
    fit = UnscaledFit(design)
    model = fit.model()
    assert SR1CS(model.parameters()).solve(closure_for(lambda: fit.loss(model))).converged
    assert fit.gap(model) <= TOLERANCE[design.dtype]


@pytest.mark.parametrize("precondition", [True, False])
def test_no_form_of_the_method_converges_falsely(correction, storage, precondition):
    """Without the preconditioner these runs stall early, so the check must catch them."""
    gaps = []
    for design in (tried := list(designs(seed=8, sizes=(8,)))[::5]):
        fit = UnscaledFit(design)
        model = fit.model()
        optimizer = SR1CS(model.parameters(), precondition=precondition, **correction, **storage)
        if optimizer.solve(closure_for(lambda f=fit, m=model: f.loss(m)), max_iter=600).converged:
            gaps.append(fit.gap(model) / TOLERANCE[design.dtype])
    assert max(gaps) <= 1
    assert len(gaps) >= (0.6 if "history_size" in storage else 0.9) * len(tried)


@pytest.mark.parametrize("noise_columns", [0, 140])
def test_a_timestamp_column_in_float32(start, noise_columns):
    rows = 1500
    z = torch.randn(rows, 1 + noise_columns)
    labels = torch.bernoulli((2 * z[:, 0] + 0.5).sigmoid())
    X = torch.cat([1.7e9 + 3e7 * torch.rand(rows, 1), z, torch.ones(rows, 1)], 1)
    loss = functional.binary_cross_entropy_with_logits
    job = start(lambda w: loss(X @ w, labels), torch.zeros(X.shape[1]))
    whitened = torch.linalg.qr(X.double()).Q
    best = minimize(lambda w: loss(whitened @ w, labels.double()), whitened[0] * 0).loss
    assert job.solve().converged
    assert job.opt.report.loss == pytest.approx(best, abs=1e-4)


def test_unit_steps_that_stall_are_not_converged_and_not_restarted():
    job = Job(lambda x: bowl(x) + 1, vector(2, 3), L=1e30, M=1.0, line_search_fn=None)
    report = job.solve()
    assert (report.status, report.converged, report.restarts) == (Status.STALLED, False, 0)


@DTYPES
@pytest.mark.parametrize("power", [2, 4])
def test_a_loss_that_vanishes_at_the_origin_ends_at_32_digits(dtype, power):
    weights = torch.arange(6, dtype=dtype)  # The first parameter plays no part.
    result = minimize(lambda x: (weights * x**power).sum(), torch.linspace(1, 2, 6, dtype=dtype))
    assert (result.converged, result.x[0]) == (True, 1)
    assert result.loss < 1e-30
    assert result.evaluations < 200


def test_a_loss_that_vanishes_to_high_order_ends():
    def denschnd(x):
        a, b, c = x
        return (
            (a**2 + b**3 - c**4) ** 2 + (2 * a * b * c) ** 2 + (2 * a * b - 3 * b * c + a * c) ** 2
        )

    result = minimize(denschnd, vector(10, 10, 10))
    assert result.converged
    assert result.evaluations < 1000


TURN = torch.randn(12, 12, generator=torch.Generator().manual_seed(0)).double()
DISAGREEMENTS = {
    "force": with_gradient(
        lambda x: 1e3 + x.cosh().sum(), lambda x: x.sinh() + 0.3 * (TURN - TURN.T) @ x + 0.2
    ),
    "cached loss": with_gradient(lambda x: 2.0, torch.sinh),
    "forgotten penalty": with_gradient(lambda x: bowl(x) + x.dot(x), torch.func.grad(bowl)),
    "small bias": with_gradient(lambda x: 1 + x.dot(x), lambda x: 2 * x + 1e-3),
}


@pytest.mark.parametrize("name", DISAGREEMENTS)
def test_a_gradient_that_is_not_the_losss_ends_soon_at_the_best_point(start, name):
    losses = []

    def fun(x):
        losses.append((loss := DISAGREEMENTS[name](x)).item())
        return loss

    job = start(fun, torch.randn(12, dtype=torch.float64))
    losses.clear()
    report = job.solve()
    assert report.status is Status.SEARCH_FAILED
    assert "disagree" in report.status.message
    assert report.evaluations < 450
    assert report.loss == fun(job.x).item()
    # A probe of the check may be lower still, but no slope explains that.
    assert report.loss - min(losses) < 0.1 * abs(losses[0] - report.loss) or name == "cached loss"


def test_a_closure_that_always_answers_the_same_is_not_converged(correction):
    report = Job(with_gradient(lambda x: 2.0, torch.ones_like), torch.ones(3), **correction).solve()
    assert report.status is Status.SEARCH_FAILED
    assert report.evaluations < 200


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-10])
def test_sensitivities_from_an_adaptive_ode_solver(tolerance):
    def growth(t, state, rate, capacity):
        u, by_rate, by_capacity = state
        slope = rate * (1 - 2 * u / capacity)
        crowding = 1 - u / capacity
        return [
            rate * u * crowding,
            slope * by_rate + u * crowding,
            slope * by_capacity + rate * (u / capacity) ** 2,
        ]

    def path(p, rtol):
        times = np.linspace(0, 8, 12)
        return torch.from_numpy(
            solve_ivp(
                growth, (0, 8), [0.1, 0, 0], args=p, t_eval=times, rtol=rtol, atol=rtol / 1e3
            ).y
        )

    measured = path((1.2, 3.0), 1e-10)[0] + 0.1 * torch.randn(12)

    def loss(w):
        u, *sensitivities = path(tuple(w.exp().tolist()), tolerance)
        gradient = 2 * torch.stack(sensitivities) @ (u - measured) * w.detach().exp()
        return (u - measured).square().sum() + (w - w.detach()) @ gradient

    result = minimize(loss, vector(0, 1))
    assert result.evaluations < 280
    assert result.converged or (result.status is Status.SEARCH_FAILED and tolerance > 1e-6)
    nearby = [loss(result.x + 10.0**-k * torch.randn(2)).item() for k in range(3, 7) for _ in "abc"]
    assert not result.converged or min(nearby) > result.loss * (1 - 1e-9)


def separable(rows, columns, dtype):
    X = torch.randn(rows, columns, dtype=dtype)
    return X, (X @ torch.randn(columns, dtype=dtype) > 0).to(dtype)


SEPARABLE_LOSSES = {
    "logistic": functional.binary_cross_entropy_with_logits,
    "softplus": lambda z, y: functional.softplus((1 - 2 * y) * z).sum(),
    "softmax": lambda z, y: functional.cross_entropy(torch.stack([-z, z], 1), y.long()),
}


@DTYPES
@pytest.mark.parametrize("name", SEPARABLE_LOSSES)
@pytest.mark.parametrize(("rows", "columns"), [(4, 3), (100, 5), (200, 150)])
def test_separable_rows_end_soon_with_advice(start, dtype, name, rows, columns):
    X, y = separable(rows, columns, dtype)
    job = start(lambda w: SEPARABLE_LOSSES[name](X @ w, y), torch.zeros(columns, dtype=dtype))
    report = job.solve()
    assert report.status is Status.UNBOUNDED
    assert "grow without limit" in report.status.message
    assert "penalty" in report.status.message
    assert report.evaluations < 240
    assert torch.equal(X @ job.x > 0, y > 0)


@DTYPES
def test_separable_rows_of_several_classes_and_again_from_there(start, dtype):
    X, weights = torch.randn(300, 20, dtype=dtype), torch.randn(20, 4, dtype=dtype)
    job = start(lambda w: functional.cross_entropy(X @ w, (X @ weights).argmax(1)), 0 * weights)
    report = job.solve()
    assert report.status is Status.UNBOUNDED
    assert report.evaluations < 240
    for factor in (1, 2, 5):
        assert minimize(job.fun, factor * job.x).status is Status.UNBOUNDED


def test_separable_rows_that_start_saturated():
    X, y = 1e6 * vector(-2, -1, 1, 3)[:, None], vector(0, 0, 1, 1)
    for start, has_underflowed in ((0, False), (0.3, True)):
        result = minimize(lambda w: SEPARABLE_LOSSES["logistic"](X @ w, y), vector(start))
        assert (result.status, result.loss == 0) == (Status.UNBOUNDED, has_underflowed)


def test_a_first_step_on_separable_rows_does_not_leap_to_where_the_loss_underflows():
    X, y = 1e6 * vector(-2, -1, 1, 3)[:, None], vector(0, 0, 1, 1)
    result = minimize(lambda w: SEPARABLE_LOSSES["logistic"](X @ w, y), vector(0))
    assert (result.status, 0 < result.loss < 1e-7) == (Status.UNBOUNDED, True)


def test_unit_steps_that_run_away_end_before_they_overflow():
    result = minimize(lambda x: -x.dot(x), vector(1, 2), L=1.0, M=0, line_search_fn=None)
    assert result.status is Status.UNBOUNDED
    assert result.x.max() < 1e32


def test_tolerance_change_holds_for_the_loss_and_for_the_parameters_alone():
    small_loss = minimize(lambda x: 1e-12 * bowl(x), vector(0, 3), tolerance_change=1e-9)
    small_x = minimize(lambda x: bowl(1e12 * x), vector(0, 3e-12), tolerance_change=1e-9)
    for result in (small_loss, small_x):
        assert (result.status, result.iterations) == (Status.CHANGE_TOLERANCE, 1)


@pytest.mark.filterwarnings("ignore:the closure changes the parameters")
def test_unit_steps_that_the_closure_always_undoes_end():
    def clamped(x):
        x.data.clamp_(max=0.5)
        return bowl(x)

    job = Job(clamped, vector(0.5, 0.5), L=10.0, line_search_fn=None)
    assert job.solve(max_iter=200).status is Status.SEARCH_FAILED


def test_a_compressed_H_that_crawls_is_rescaled():
    fit = UnscaledFit(next(designs(seed=8, sizes=(40,)))._replace(dtype=torch.float64))
    model = fit.model()
    optimizer = SR1CS(model.parameters(), history_size=3)
    assert optimizer.solve(closure_for(lambda: fit.loss(model)), max_iter=450).restarts == 1


def test_an_H_that_only_skips_is_replaced():
    def lennard_jones(x):
        r6 = torch.pdist(x) ** -6
        return 4 * (r6 * r6 - r6).sum()

    probe = Job(lennard_jones, torch.tensor(np.random.default_rng(5).uniform(0, 2.2, (13, 3))))
    L = estimate_smoothness([probe.x], probe.closure)
    report = minimize(lennard_jones, probe.x, L=L, M=1.0, max_iter=3000)
    assert report.loss < -25
    assert report.skipped_updates < report.iterations / 2


def well_scaled(name, n, dtype):
    """A loss in `dtype`, and the same in float64."""
    features, labels = noisy_classes(10 * n, n)
    features = features.to(dtype).double()

    def loss_in(dtype):
        X, y = features.to(dtype), labels.to(dtype)
        return {
            "logistic": Logistic(X, y).loss,
            "least squares": lambda w: (X @ w - y).square().mean(),
            "Rosenbrock": rosenbrock,
        }[name]

    return loss_in(dtype), loss_in(torch.float64)


@DTYPES
@pytest.mark.parametrize("name", ["logistic", "least squares", "Rosenbrock"])
@pytest.mark.parametrize("n", [3, 30, 200])
def test_the_check_is_cheap_on_a_well_scaled_problem(dtype, name, n):
    fun, exact = well_scaled(name, n, dtype)
    losses = []
    job = Job(lambda x: losses.append(exact(x.double()).item()) or fun(x), torch.zeros(n).to(dtype))
    report = job.solve()
    minimum = minimize(exact, job.x.double()).loss
    gap = (1e-12 if dtype == torch.float64 else 1e-6) * (losses[0] - minimum)
    k = next(i for i, loss in enumerate(losses, 1) if loss - minimum <= gap)
    assert report.converged
    assert report.evaluations <= 1.5 * k + 40
    assert job.step().evaluations == 1


@pytest.mark.parametrize("seed", [0, 3])
def test_a_lower_point_that_is_refused_does_not_call_the_check_again(seed):
    torch.manual_seed(seed)
    y = torch.randint(4, (100,))
    X = 100 * (torch.randn(100, 128) + 0.25 * torch.randn(4, 128)[y]).relu()
    model = torch.nn.Linear(128, 4)
    closure = closure_for(
        lambda: functional.cross_entropy(model(X), y) + model.weight.square().sum() / 200
    )
    assert SR1CS(model.parameters(), max_eval=4000).solve(closure).status is not Status.MAX_EVAL


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("ridge", [0, 1e-4], ids=["rare columns without a penalty", "penalty"])
def test_with_tolerance_change_a_float32_run_ends_without_a_check(start, ridge, seed):
    torch.manual_seed(seed)
    X = (torch.rand(2000, 30) < torch.logspace(-3, 0, 30)).float()
    y = torch.bernoulli((X @ torch.randn(30) / 2).sigmoid())

    def loss(w):
        fit = functional.binary_cross_entropy_with_logits(X.to(w) @ w, y.to(w))
        return fit + ridge * w.square().sum()

    job = start(loss, torch.zeros(30), tolerance_change=1e-9)
    report = job.solve()
    assert (report.status, report.check_evaluations) == (Status.CHANGE_TOLERANCE, 0)
    assert report.loss < minimize(loss, job.x.double()).loss + 1e-3


def test_with_tolerance_change_a_wrong_gradient_still_fails():
    result = minimize(lambda x: 2 * bowl(x).detach() - bowl(x), vector(0, 0), tolerance_change=1e-9)
    assert result.status is Status.SEARCH_FAILED
