"""Weights that have no finite optimum, or no effect, do no harm."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from benchmarks.flat import METHODS, judge
from benchmarks.problems.flat import GENERATED, LOSSES, PUBLIC, Design, FlatFit, designs
from torch_sr1 import SR1CS, Status, minimize

from ..helpers import Job, assert_near, closure_for, vector

DESIGNS = st.builds(
    Design,
    st.sampled_from(GENERATED),
    st.sampled_from(list(LOSSES)),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(150, 400),
    st.integers(0, 10**6),
)


def assert_harmless(fit, method):
    """And again, when a new optimizer starts from the result."""
    model = fit.model()
    first, again = (judge(fit, method, model) for _ in range(2))
    for outcome in (first, again):
        assert (outcome.claim, outcome.solved) == (True, True)
        assert outcome.growth < 3
    assert again.largest_weight < 3 * first.largest_weight
    return first


@settings(max_examples=20)
@given(DESIGNS, st.sampled_from(["SR1CS", "SR1CS(L=number, M=1.0)"]))
def test_a_fit_without_a_penalty_converges_with_moderate_weights(design, method):
    assert assert_harmless(FlatFit(design), METHODS[method]).largest_weight < 1e4


def test_softmax_weights_of_rare_levels_stay_small():
    fits = [
        FlatFit(Design("rare levels", "softmax", torch.float64, 328, s)) for s in range(9000, 9009)
    ]
    largest = sorted(judge(fit, METHODS["SR1CS"], fit.model()).largest_weight for fit in fits)
    assert largest[len(largest) // 2] < 60


@pytest.mark.parametrize("table", PUBLIC)
def test_logistic_regression_on_public_rows_in_float32(data, table):
    fit = FlatFit(Design(table, "logistic", torch.float32, 2000, seed=0), data)
    peer = judge(fit, METHODS["LBFGS"], fit.model())
    assert assert_harmless(fit, METHODS["SR1CS"]).held_out_loss < 3 * peer.held_out_loss


@pytest.mark.parametrize("seed", [974070, 960213])
def test_softmax_regression_with_hundreds_of_saturated_weights(data, seed):
    fit = FlatFit(Design("w8a", "softmax", torch.float32, 3000, seed), data)
    model = fit.model()
    report = SR1CS(model.parameters()).solve(closure_for(lambda: fit.loss(model)))
    assert report.converged
    assert report.evaluations < 1000


def test_a_saturated_column_does_not_shift_all_classes_without_limit(data):
    """One of these fits needs weights of 1e4, beside which float32 may not confirm its result."""
    claims = []
    for dtype, seed in (torch.float32, 469730), (torch.float64, 335601):
        fit = FlatFit(Design("w8a", "softmax", dtype, 1000, seed), data)
        for method in "SR1CS", "SR1CS(L=number, M=1.0)":
            solve, model = METHODS[method], fit.model()
            claims.append(solve([*model.parameters()], closure_for(partial(fit.loss, model))))
            assert model.weight.abs().max() < 1e7
    assert claims.count(True) >= 3


def test_such_fits_end_soon_after_the_loss_is_within_its_noise():
    fits = [FlatFit(d) for d in designs(tables=GENERATED) if d.dtype == torch.float32][::2]
    slow = [not judge(fit, METHODS["SR1CS"], fit.model()).ends_soon for fit in fits]
    assert sum(slow) <= 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rare_levels_beside_columns_in_any_units(dtype):
    fit = FlatFit(Design("rare levels", "logistic", dtype, 300, seed=1))
    X, y = fit.features * vector(1e-6, 1e5, *[1] * 37).to(dtype), fit.targets.to(dtype)

    def loss(w):
        return functional.binary_cross_entropy_with_logits(X @ w, y)

    result = minimize(loss, 0 * X[0])
    assert result.converged
    assert result.loss - fit.infimum < 10 * result.noise
    again = minimize(loss, result.x)
    assert again.converged
    assert again.x.abs().max() < 3 * result.x.abs().max()


@pytest.mark.parametrize("search", ["auto", None])
def test_a_decrease_below_the_noise_pays_for_no_long_move(search):
    result = minimize(lambda x: 1 + (-x).exp().sum(), vector(25), L=1e-14, line_search_fn=search)
    assert (result.converged, result.x.item()) == (True, 25)


def test_unit_steps_may_grow_small_weights_once_the_check_has_seen_a_way_down():
    result = minimize(
        lambda x: 1 + (x * x - 1).square().sum(), vector(1e-9), L=10.0, line_search_fn=None
    )
    assert result.converged
    assert_near(result.x, 1)


def test_from_the_origin_a_decrease_below_the_noise_is_followed():
    assert_near(minimize(lambda x: 1e12 + (x - 1).square().sum(), vector(0, 0)).x, 1)


def test_a_failed_run_does_not_end_on_a_long_probe_that_gained_nothing():
    def loss(x):
        wrong = 1e-3 * (x[0] - x[0].detach())
        return 1 + (x[0] - 1) ** 2 + wrong - 1e-13 * (x[1].abs() > 5)

    job = Job(loss, vector(1, 1))
    assert job.solve().status is Status.SEARCH_FAILED
    assert job.x.abs().max() < 2


def test_the_papers_call_does_not_learn_H_again_and_again_as_the_curvature_fades(data):
    fit = FlatFit(Design("w8a", "Poisson", torch.float64, 1000, seed=316089), data)
    outcome = judge(fit, METHODS["SR1CS(L=number, M=1.0)"], fit.model())
    assert (outcome.claim, outcome.solved) == (True, True)
    assert outcome.evaluations < 700
