import copy

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from torch_sr1.method.direction.carry import InPlane, rewritten

from ..helpers import NO_TOLERANCES, Job, assert_near, vector

EPS = 2.0**-52


def matrix_of(terms):
    return sum(sign * torch.outer(vector(p, q), vector(p, q)) for p, q, sign in terms)


def stiff_job(n=300, **options):
    """Most of its updates have two terms."""
    weights = torch.logspace(0, 8, n, dtype=torch.float64)
    x0 = torch.ones_like(weights)
    return Job(lambda x: x.dot(weights.to(x) * x) / 2, x0, **NO_TOLERANCES, **options)


@given(seed=st.integers(0, 10**6), count=st.integers(2, 3), exponent=st.integers(-100, 100))
def test_the_rewritten_terms_have_the_same_sum_in_any_units(seed, count, exponent):
    torch.manual_seed(seed)
    sizes = vector(10.0**exponent, 3 * 10.0 ** (exponent / 2))
    multiples, ahead = torch.randn(2, count, 2, dtype=torch.float64) / sizes
    signs = torch.randn(count).sign().tolist()
    terms = [InPlane(*pair, sign) for pair, sign in zip(multiples.tolist(), signs, strict=True)]
    found = rewritten(terms, ahead.tolist(), sizes.tolist(), EPS)
    assume(found)
    term, weight = found
    error = matrix_of([term, (*ahead.sum(0).tolist(), weight)]) - matrix_of(terms)
    assert_near(error * sizes * sizes[:, None], 0, 1e-11)


@pytest.mark.parametrize(
    ("ahead", "sizes"),
    [
        ([(1.0, 1.0)], (1.0, 1.0)),
        ([(1.0, 1.0001)], (1.0, 1.0)),
        ([(1.0, 0.0), (-1.0, 1e-6)], (1.0, 1.0)),
        ([(0.0, 0.0)], (1.0, 1.0)),
        ([(1.0, 2.0)], (1.0, 0.0)),
        ([(1.0, 2.0)], (1.0, float("inf"))),
    ],
    ids=["no pivot", "small pivot", "cancelled direction", "no direction", "no size", "overflow"],
)
def test_terms_are_left_alone_where_rounding_would_suffer(ahead, sizes):
    terms = [InPlane(1.0, 0.0, 1.0), InPlane(0.0, 1.0, -1.0)]
    assert rewritten(terms, [(1.0, 2.0)], (1.0, 1.0), EPS)
    assert rewritten(terms, ahead, sizes, EPS) is None


@pytest.mark.parametrize("L", [None, torch.linspace(1e6, 1e8, 300)], ids=["no L", "vector L"])
def test_H_is_the_same_in_about_one_row_for_each_iteration(monkeypatch, device, L):
    def after_28_iterations():
        job = stiff_job(L=L, device=device)
        job.solve(max_iter=28)  # Each iteration multiplies their difference by about five.
        return job.H, job.opt._session.state.descent.H.terms.count

    H, rows = after_28_iterations()
    monkeypatch.setattr("torch_sr1.method.direction.secant.rewritten", lambda *_: None)
    expected, plain_rows = after_28_iterations()
    assert rows <= 31 < 38 <= plain_rows
    assert_near(H / expected.max(), expected / expected.max(), 1e-5)


@pytest.mark.parametrize("history_size", [None, 1, 10])
def test_the_direction_stays_minus_Hg_through_folds_compressions_and_copies(history_size):
    job, carried = stiff_job(140, history_size=history_size, max_iter=1), 0
    for _ in range(100):
        twin = copy.deepcopy(job)
        job.step(), twin.step()
        assert torch.equal(job.H, twin.H)
        known = job.opt._session.state.descent.known
        carried += known.carried != 0
        assert (job.H @ known.gradient + known.d).norm() <= 1e-9 * known.d.norm()
    assert carried or history_size == 1


def test_a_carried_term_stays_in_H_when_a_bound_or_another_loss_turns_the_direction():
    for change in (
        lambda job: job.opt.param_groups[0].update(bounds=(job.x.detach() - 0.01, None)),
        lambda job: setattr(job, "fun", lambda x, fun=job.fun: fun(x + 0.1)),
    ):
        job = stiff_job(max_iter=1)
        job.step(10)
        plain = copy.deepcopy(job)
        descent = plain.opt._session.state.descent
        assert descent.known.carried
        descent.known = descent.known._replace(carried=0.0)
        for each in (job, plain):
            change(each)
            each.step(3)
        assert_near(job.H / plain.H.max(), plain.H / plain.H.max(), 1e-9)
