"""The batched rule and box step are those of the one method."""

import pytest
import torch

from torch_sr1.batch import rule
from torch_sr1.batch.box_step import box_step
from torch_sr1.batch.problems import Points
from torch_sr1.curvature.budget import Plan
from torch_sr1.method.update.measured import MeasuredRule
from torch_sr1.problem.box import Box

from ..helpers import assert_near, spd_matrix
from ..method.test_box_step import brute_force, draw_problem
from ..method.test_rules import applied, products


def test_the_update_equals_the_measured_rules_on_the_same_pairs():
    H = torch.stack([10 ** (4 * torch.rand(()) - 3) * spd_matrix(4, 5) for _ in range(300)])
    u = torch.randn(300, 4, dtype=torch.float64)
    y = torch.stack([spd_matrix(4, 30) @ step for step in u])
    y[:10] *= -1
    bend = (u * y).sum(1) * torch.randn(300) * (torch.arange(300) % 2)
    pairs = [
        products(*row[:3])._replace(bend=row[3].item()) for row in zip(H, u, y, bend, strict=True)
    ]
    batched, is_taken = rule.updated(H, u, y, u.new_tensor([pair.c for pair in pairs]), bend)
    batched = torch.where(is_taken[:, None, None], batched, H)
    updates = [MeasuredRule().update(pair) for pair in pairs]
    assert {(u.rank, u.tau > 1) for u in updates} >= {(0, False), (1, False), (1, True), (2, True)}
    for i, update in enumerate(updates):
        expected = applied(update, H[i], u[i], y[i])
        assert_near(batched[i], expected, 1e-10 * expected.abs().max().item())
        assert is_taken[i] == (update.rank > 0)


@pytest.mark.parametrize(("before", "latest"), [(0.0, 2.0), (3.0, 0.5), (0.1, 0.0)])
def test_the_first_trial_equals_the_measured_rules(before, latest):
    decrease = rule.remembered_decrease(*torch.tensor([[before], [latest]], dtype=torch.float64))
    assert decrease.item() == pytest.approx(MeasuredRule().remembered_decrease(before, latest))
    expected = MeasuredRule().first_trial(-9.0, decrease.item())
    assert rule.first_trial(decrease.new_tensor([-9.0]), decrease).item() == pytest.approx(expected)


@pytest.mark.parametrize("cycles", [False, True])
def test_the_box_step_solves_each_rows_QP_or_at_least_descends(monkeypatch, cycles):
    if cycles:
        monkeypatch.setattr("torch_sr1.batch.box_step.MAX_SOLVES", 0)
    problems = [draw_problem(seed, Plan(0, 2), 4, True) for seed in range(40)]
    parts = [(H.to_dense(), *box, point.x, point.gradient) for H, box, point in problems]
    H, lower, upper, x, g = map(torch.stack, zip(*parts, strict=True))
    steps, sizes = box_step(H, Points(torch.arange(40), x, x[:, 0], g), Box(lower, upper))
    for (_, box, point), G, d, size in zip(problems, H.inverse(), steps, sizes, strict=True):
        assert box.longest_step(point.x, d) > 1 - 1e-12
        assert (point.gradient @ d < 0) == box.projected(point.x, point.gradient).any()
        assert size.item() == pytest.approx((d @ G @ d).item(), rel=1e-6, abs=1e-9)
        if not cycles:
            assert_near(d, brute_force(G, box, point), 1e-7 * (1 + d.abs().max().item()))
