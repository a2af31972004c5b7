import itertools
import math
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems.bounded import texture
from torch_sr1 import SR1CS
from torch_sr1.curvature.budget import Plan
from torch_sr1.curvature.inverse_hessian import InverseHessian
from torch_sr1.curvature.restricted import Restricted
from torch_sr1.method.direction import box_step as module
from torch_sr1.method.direction.box_step import box_step
from torch_sr1.problem.box import Box
from torch_sr1.problem.objective import Point

from ..helpers import assert_near, closure_for, vector

N = 5


def draw_problem(seed, plan, terms, with_units):
    """Some coordinates start on a bound, some are fixed, and some have only one bound or none."""
    torch.manual_seed(seed)
    units = (2 * torch.randn(N, dtype=torch.float64)).exp() if with_units else None
    H = InverseHessian(N, plan, vector(), 0.7, units)
    for _ in range(terms):
        v = torch.linalg.cholesky(H.to_dense()) @ torch.randn(N, dtype=torch.float64)
        size = v @ torch.linalg.solve(H.to_dense(), v)
        H.update(1.1, [(3 * v, 1.0) if torch.rand(()) < 0.5 else (v / size.sqrt(), -1.0)])
    x, g = torch.randn(2, N, dtype=torch.float64)
    below, above = vector(0, 0.1, 1, math.inf)[torch.randint(4, (2, N))]
    return H, Box(x - below, x + above), Point(x, g, 0.0, 0.0, 0.0)


def brute_force(G, box, point):
    """The best feasible step over every choice of free, lower and upper."""
    below, above, g, steps = box.lower - point.x, box.upper - point.x, point.gradient, []
    for choice in map(torch.tensor, itertools.product((0, 1, 2), repeat=N)):
        d, free = torch.where(choice == 1, below, torch.where(choice == 2, above, 0)), choice == 0
        if d.isfinite().all():
            d[free] = -torch.linalg.solve(G[free][:, free], (g + G @ d)[free])
            if (below <= d).all() and (d <= above).all():
                steps.append(d)
    return min(steps, key=lambda d: g @ d + d @ G @ d / 2)


PROBLEMS = st.builds(
    draw_problem,
    st.integers(0, 10**6),
    st.sampled_from([Plan(0, 2), Plan(3, 2), Plan(9, 0)]),
    st.integers(0, 6),
    st.booleans(),
)


@settings(max_examples=150)
@given(PROBLEMS)
def test_the_step_solves_the_box_QP(problem):
    H, box, point = problem
    G = H.to_dense().inverse()
    d, size = box_step(H, box, point, -(H @ point.gradient))
    assert_near(d, brute_force(G, box, point), 1e-7 * (1 + d.abs().max().item()))
    assert size.item() == pytest.approx((d @ G @ d).item(), rel=1e-6, abs=1e-9)


@given(PROBLEMS)
def test_the_active_set_method_solves_it_too(problem):
    H, box, point = problem
    G = H.to_dense().inverse()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "PATIENCE", -1)
        d, size = box_step(H, box, point, -(H @ point.gradient))
    assert_near(d, brute_force(G, box, point), 1e-7 * (1 + d.abs().max().item()))
    assert size.item() == pytest.approx((d @ G @ d).item(), rel=1e-6, abs=1e-9)


@settings(max_examples=150)
@given(PROBLEMS)
def test_a_clamped_step_is_feasible_descends_and_knows_its_size(problem):
    H, box, point = problem
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "MANY", 0)
        for _ in range(2):  # The second starts from the first's set.
            d, size = box_step(H, box, point, -(H @ point.gradient))
            assert box.longest_step(point.x, d) > 1 - 1e-12
            assert (point.gradient @ d < 0) == box.projected(point.x, point.gradient).any()
            expected = (d @ H.to_dense().inverse() @ d).item()
            assert size.item() == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_a_texture_takes_few_solves_and_resumes_bit_for_bit():
    (x,), loss, bounds = texture()
    optimizer = SR1CS([x], bounds=bounds, history_size=20)
    with mock.patch.object(Restricted, "solve", autospec=True, side_effect=Restricted.solve) as spy:
        optimizer.solve(closure_for(loss), max_iter=50)
    assert spy.call_count < 100
    saved, before, ends = optimizer.state_dict(), x.detach().clone(), []
    for _ in range(2):
        ends.append(optimizer.solve(closure_for(loss), max_iter=5))
        x.data.copy_(before)
        optimizer.load_state_dict(saved)
    assert ends[0] == ends[1]


@given(PROBLEMS)
def test_a_step_cut_short_is_feasible_and_descends(problem):
    H, box, point = problem
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "MAX_SOLVES", 0)
        d, size = box_step(H, box, point, -(H @ point.gradient))
    assert box.longest_step(point.x, d) > 1 - 1e-12
    assert (point.gradient @ d < 0) == box.projected(point.x, point.gradient).any()
    assert size.item() == pytest.approx((d @ H.to_dense().inverse() @ d).item(), rel=1e-6, abs=1e-9)
