from types import SimpleNamespace

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from benchmarks.broyden import SelfScaledBroyden
from torch_sr1.method.update.formulas import SKIP, Products, Update, bfgs
from torch_sr1.method.update.measured import MeasuredRule
from torch_sr1.method.update.paper import Corrections, PaperRule
from torch_sr1.method.update.safeguard import DefiniteSR1, SafeguardedRule

from ..helpers import assert_near, spd_matrix, vector

IDENTITY = torch.eye(2, dtype=torch.float64)
measured_update = MeasuredRule().update


def rule_with(past, kind=SafeguardedRule, M=2.0):
    options = SimpleNamespace(L=1.0, M=M, lr=1.0, local_norm="secant", line_search_fn="auto")
    return kind(options, None, past)


def paper_update(pair, tau, kind=PaperRule):
    """The paper's rule, with a past that gives this tau."""
    past = Corrections(last_r=1 / tau - 1, premise_may_hold=False)
    return rule_with(past, kind).update(pair._replace(probed=0.0))


def products(H, u, y):
    Hy = H @ y
    numbers = [y @ Hy, u @ y, u @ torch.linalg.solve(H, u), u @ u, u @ Hy, Hy @ Hy, y @ y]
    return Products(*map(float, numbers), eps=2.0**-52)


def applied(update, H, u, y):
    vectors = [(w, p * u + q * (H @ y)) for w, p, q in update.terms]
    return update.tau * H + sum(w * torch.outer(v, v) for w, v in vectors)


@given(seed=st.integers(0, 10**6), exponent=st.floats(-3, 3), M=st.none() | st.floats(0, 100))
def test_updates_under_a_search_are_definite_and_satisfy_the_secant_equation(seed, exponent, M):
    torch.manual_seed(seed)
    H, u = 10**exponent * spd_matrix(4, 30), torch.randn(4, dtype=torch.float64)
    y = spd_matrix(4, 30) @ u / 100
    pair = products(H, u, y)
    tau = 1 / (1 + (M or 0))
    update = measured_update(pair) if M is None else paper_update(pair, tau, SafeguardedRule)
    H_next = applied(update, H, u, y)
    assert torch.linalg.eigvalsh(H_next)[0] > 0
    assume(update.terms)
    assert_near(H_next @ y, u, 1e-8)


@pytest.mark.parametrize(
    ("u", "y", "tau", "rank"),
    [
        ((4, 0), (1, 0.75), 6.4, 1),  # Too small: c/b = 4 and q = 2.4.
        ((4, 0), (1, 1.25), 1.0, 1),  # b/a = 1.56
        ((1, 0), (2, 1), 1.0, 1),  # c/b = 0.5
        ((1, 0), (2, 4), 1.0, 2),  # c/b = 0.5, but ac/b^2 = 5
        ((1, 0), (0.5, 1), 2.0, 2),  # 1 lies between b/a and c/b.
        ((1, 0), (1.25, 1), 1.0, 2),  # Within the margin.
        ((4, 0), (1, 0), 4.0, 0),  # Scaling alone satisfies the secant equation.
    ],
)
def test_each_case_of_the_measured_correction(u, y, tau, rank):
    update = measured_update(products(IDENTITY, vector(*u), vector(*y)))
    assert (update.tau, len(update.terms)) == (pytest.approx(tau), rank)


@pytest.mark.parametrize("y", [(-1, 1), (0, 1), (0, 0)])
def test_H_stays_as_it_is_without_positive_curvature(y):
    pair = products(IDENTITY, vector(1, 0), vector(*y))
    assert measured_update(pair) == SKIP
    assert paper_update(pair, 0.5) == paper_update(pair, 0.5, SafeguardedRule) == SKIP


def test_a_negligible_denominator_leaves_the_correction_alone():
    # tau = 1/2 and b - tau a = 1e-10, while v is far from zero.
    pair = products(IDENTITY, vector(1 + 1e-10, 0), vector(1, 1))
    assert paper_update(pair, 0.5) == Update(0.5)


def test_an_indefinite_update_is_avoided_only_under_a_search():
    u, y = vector(1, 0), vector(0.5, 1)
    pair = products(IDENTITY, u, y)
    assert paper_update(pair, 1.0, DefiniteSR1) == SKIP
    assert paper_update(pair, 1.0, SafeguardedRule) == bfgs(pair, 1.0)
    literal = paper_update(pair, 1.0)
    assert torch.linalg.eigvalsh(applied(literal, IDENTITY, u, y))[0] < 0


@pytest.mark.parametrize(("bend", "multiple"), [(0.0, 1.0), (0.4, 1.2), (-9.0, 0.6), (99.0, 4.0)])
def test_the_losses_scale_y_within_limits(bend, multiple):
    u, y = vector(1, 0), vector(2, 1)
    update = measured_update(products(IDENTITY, u, y)._replace(bend=bend))
    assert_near(applied(update, IDENTITY, u, y) @ (multiple * y), u, 1e-12)


@given(seed=st.integers(0, 10**6), exponent=st.floats(-3, 3))
def test_the_broyden_peer_is_definite_and_satisfies_the_secant_equation(seed, exponent):
    torch.manual_seed(seed)
    H, u = 10**exponent * spd_matrix(4, 30), torch.randn(4, dtype=torch.float64)
    y = spd_matrix(4, 30) @ u / 100
    H_next = applied(SelfScaledBroyden(4).update(products(H, u, y)), H, u, y)
    assert torch.linalg.eigvalsh(H_next)[0] > 0
    assert_near(H_next @ y, u, 1e-8)


@pytest.mark.parametrize(
    ("y", "rank"),
    [((0.4, 0.1), 1), ((1.4, 1), 1), ((1.3, 1), 2)],
    ids=["G above J", "safely definite", "nearly singular"],
)
def test_the_safeguard_takes_SR1_wherever_it_is_safe(y, rank):
    pair = products(IDENTITY, vector(1, 0), vector(*y))
    assert paper_update(pair, 1.0, SafeguardedRule).rank == rank


@pytest.mark.parametrize(
    ("at_stake", "loss", "shortfall", "left_at_stake"),
    [(40, 0.9, 2, 0), (100, 0.9, 2, 99), (100, 0.4, 2, 0), (100, 0.9, 70, 0)],
    ids=["little is learnt", "much is learnt", "the loss still falls", "much time is lost"],
)
def test_L_is_kept_where_lowering_it_would_spoil_too_much(at_stake, loss, shortfall, left_at_stake):
    past = Corrections(L=1.0, premise_may_hold=False, loss_at_L=1.0, steps_at_stake=at_stake)
    H = SimpleNamespace(scale=1.0, can_hold=lambda _: True, add_multiple=print)
    pair = products(IDENTITY, vector(1, 0), vector(1 / shortfall, 0))
    rule = rule_with(past, M=1e-12)
    rule.observe(H, pair := pair._replace(in_metric=100.0, loss=loss))
    lowering = rule.enlargement(H, pair)
    assert (lowering is None) == (past.L == 1) == (past.loss_at_L == 1) == (left_at_stake > 0)
    assert past.steps_at_stake == pytest.approx(left_at_stake)
    rule.restart(vector(1, 1))
    assert (past.steps_at_stake, past.loss_at_L) == (0, None)


def test_steps_that_the_factors_have_erased_do_not_keep_L_from_being_lowered():
    past = Corrections(L=1.0, premise_may_hold=False, loss_at_L=1.0, steps_at_stake=100)
    pair = products(IDENTITY, vector(1, 0), vector(1, 0))._replace(in_metric=1.0, loss=1.0)
    rule_with(past).observe(None, pair)
    assert past.steps_at_stake == 100 / 2 + 1
