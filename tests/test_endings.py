"""Every form of the method gives each case of the table its right point and status."""

from contextlib import suppress
from itertools import islice

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.typed import curve_fits, nist_bootstraps, regressions
from benchmarks.typed import FORMS as TYPED_FORMS
from benchmarks.typed import judge
from torch_sr1 import Status, estimate_smoothness, minimize, minimize_batch

from .ending_cases import CASES, CONVERGED, Case
from .helpers import Job

# The slopes refine a parameter of size 1 until it has nearly half of its digits.
X_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-7}


def alone(case, start, **options):
    result = minimize(case.fun, start, bounds=case.bounds, max_iter=1000, **options)
    return result.status, result.x


def paper(case, start, **options):
    job, L = Job(case.fun, start), 1.0
    with suppress(ValueError):  # A start without curvature suggests no L.
        L = estimate_smoothness([job.x], job.closure)
    return alone(case, start, L=L, M=1.0, **options)


def batch(case, start):
    def fun(x):
        return torch.stack([case.fun(row) for row in x])

    result = minimize_batch(fun, start[None], bounds=case.bounds)
    return result.status[0], result.x[0]


FORMS = {
    "default": alone,
    "limited": lambda case, start: alone(case, start, history_size=3),
    "paper": paper,
    "batch": batch,
}


@pytest.mark.parametrize("dtype", X_TOLERANCE, ids=["32", "64"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", CASES)
def test_ending(name, form, dtype, **options):
    case = CASES[name](dtype)
    start = torch.as_tensor(case.start, dtype=dtype)
    if case.raises_unless_batched and form != "batch":
        with pytest.raises(case.raises_unless_batched):
            FORMS[form](case, start)
        return
    status, x = FORMS[form](case, start, **options)
    assert_right(case, status, x)
    if case.status is CONVERGED:
        # A new run from that result agrees, also if it is not given the first one's L.
        assert_right(case, *FORMS["default" if form == "paper" else form](case, x))


def assert_right(case, status, x):
    assert status in (case.status if isinstance(case.status, set) else {case.status})
    if case.x is not None:
        errors = (x.abs() if case.any_sign else x) - x.new_tensor(case.x)
        assert errors.abs().max() <= case.x_slack * X_TOLERANCE[x.dtype]
    if case.loss is not None and status is CONVERGED:
        noise = torch.finfo(x.dtype).eps ** (2 / 3) * abs(case.loss)
        assert case.fun(x.double()).item() <= case.loss + case.noises * noise


@pytest.mark.parametrize("form", ["default", "batch"])
def test_a_closure_that_begins_to_raise_everywhere_is_not_taken_for_a_small_domain(form):
    calls = []

    def fun(x):
        calls.append(1)
        if len(calls) > 1:
            raise ValueError("a fault of the closure")
        return 1 + (x - 1).square().sum()

    with pytest.raises(ValueError, match="a fault of the closure"):
        FORMS[form](Case(fun, None), torch.ones(2))


def test_a_nan_gradient_is_refused_with_the_advice_to_mask():
    y = torch.tensor([1, torch.nan])
    with pytest.raises(ValueError, match=r"gradient is nan.*mask"):
        minimize(lambda k: (k.exp() - y).square().nansum(), torch.ones(1))


@pytest.mark.parametrize("status", [Status.SEARCH_FAILED, Status.STALLED])
def test_a_failure_names_rounding_and_its_cures(status):
    assert all(word in status.message for word in ("rounding", "float64", "centre"))


def test_centring_cures_years_and_money_in_float32():
    X = torch.randn(200, 2) * torch.tensor([3, 2e5]) + torch.tensor([2015, 7e5])
    Z, prices = (X - X.mean(0)) / X.std(0), X[:, 1] + 1e4 * torch.randn(200)
    centred = minimize(lambda w: (Z @ w[:2] + w[2] - prices).square().mean(), torch.zeros(3))
    assert centred.converged


@pytest.mark.parametrize("form", TYPED_FORMS)
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(0, 119), st.sampled_from(list(X_TOLERANCE)))
def test_a_typed_regression_is_solved(form, seed, index, dtype):
    fit = next(islice(regressions(seed), index, None)).to(dtype)
    assert judge(fit, TYPED_FORMS[form](fit)).solved


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # By torch's own jacfwd.
@pytest.mark.parametrize("form", TYPED_FORMS)
def test_typed_curve_fits_get_true_verdicts(form):
    fits = [fit.to(dtype) for fit in islice(curve_fits(7), 0, None, 9) for dtype in X_TOLERANCE]
    outcomes = [judge(fit, TYPED_FORMS[form](fit)) for fit in fits]
    assert sum(outcome.falsely_converged + outcome.falsely_failed for outcome in outcomes) <= 1
    assert sum(outcome.solved for outcome in outcomes) >= 0.9 * len(fits)


# Fits that stray onto a plateau, by what leads them off it: a seed, and an index among its fits.
STRAYING = {
    "the start": (3, 134),  # A growth curve from ones. The others are peaks.
    "the other sign": (3, 80),
    "the other sign, but not of the background": (8, 80),
    "an early probe of the scaling": (2, 78),
}


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.parametrize("dtype", X_TOLERANCE, ids=["32", "64"])
@pytest.mark.parametrize("form", ["minimize", "minimize_batch"])
@pytest.mark.parametrize("way", STRAYING)
def test_a_fit_that_strays_onto_a_plateau_does_not_converge_there(way, form, dtype):
    seed, index = STRAYING[way]
    fit = next(islice(curve_fits(seed), index, None)).to(dtype)
    assert not judge(fit, TYPED_FORMS[form](fit)).falsely_converged


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_a_batch_learns_the_noise_of_a_close_fit_and_follows_its_valley(data):
    fit = next(fit for fit in nist_bootstraps(data / "nist") if fit.name == "Lanczos3/2")
    fit = fit.to(torch.float32)
    assert not judge(fit, TYPED_FORMS["minimize_batch"](fit)).falsely_converged


def test_a_valley_between_large_parameters_that_cancel_is_not_unbounded():
    name = "lifetime, counts of 3000 over 0.05, ones"
    fit = next(fit for fit in curve_fits() if fit.name == name).to(torch.float32)
    assert paper(Case(fit.loss, None), fit.start)[0] is not Status.UNBOUNDED


@pytest.mark.parametrize("form", ["default", "batch"])
@pytest.mark.parametrize("dtype", X_TOLERANCE, ids=["32", "64"])
def test_a_curved_valley_is_followed_to_its_floor(form, dtype):
    def fun(x):
        return 1 + 1e3 * (x[1] - x[0] ** 2) ** 2 + 1e-3 * (x[0] - 3) ** 2

    for start in (1, 5):
        case = Case(fun, [start, start**2], loss=1, noises=10)
        assert_right(case, *FORMS[form](case, torch.tensor(case.start, dtype=dtype)))
