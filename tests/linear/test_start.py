"""A saturated start gives way to zero."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from .fits import Fit, Model, drawn, regression

SEEDS = pytest.mark.parametrize("seed", range(4))


def raw_columns(count=2):
    """An income, a debt that is mostly zero, an age and a year. Also the best loss."""
    Z = torch.randn(800, 4)
    Z[:, 1] = (Z[:, 1] - 1).relu()
    labels = drawn(Z @ torch.randn(4, count) * 0.7)
    X = Z * torch.tensor([2e4, 5e4, 12, 3]) + torch.tensor([6e4, 0, 45, 2015])
    return X, labels, regression(Z.double(), labels).solve().loss


def with_a_sigmoid(X, labels):
    model = nn.Sequential(nn.Linear(4, 1), nn.Sigmoid())
    return Model(
        model.parameters(), lambda: functional.binary_cross_entropy(model(X)[:, 0], labels.float())
    )


@SEEDS
def test_a_sigmoid_with_bce_loss_is_solved_on_raw_columns(correction, seed):
    torch.manual_seed(seed)
    X, labels, least = raw_columns()
    report = with_a_sigmoid(X, labels).solve(**correction)
    assert (report.converged, report.loss) == (True, pytest.approx(least, rel=1e-4))


@SEEDS
def test_a_softmax_on_a_raw_year_reaches_its_minimum(seed):
    torch.manual_seed(seed)
    X, labels, least = raw_columns(3)
    assert regression(X, labels).solve().loss == pytest.approx(least, rel=1e-3)


def test_it_goes_on_as_a_run_from_zero_does_for_one_more_call():
    X, labels, _ = raw_columns()
    saturated, from_zero = (with_a_sigmoid(X, labels) for _ in range(2))
    for p in from_zero.params:
        p.data.zero_()
    reports = saturated.solve(), from_zero.solve()
    assert torch.equal(saturated.x, from_zero.x)
    assert reports[0].evaluations == reports[1].evaluations + 1


def visits_zero(fit, **options):
    seen = []
    fit.optimizer(**options).solve(lambda: seen.append(fit.x.any()) or fit.closure(), max_iter=8)
    return not all(seen)


def test_zero_is_tried_only_where_the_start_looks_saturated():
    X, labels, _ = raw_columns()
    layer = nn.Linear(4, 1)
    prices = Model(layer.parameters(), lambda: (layer(X)[:, 0] - X[:, 0] * labels).square().mean())
    assert [*map(visits_zero, (regression(X, labels), prices, Fit()))] == [True, False, False]


@pytest.mark.parametrize(
    "options",
    [{"precondition": False}, {"line_search_fn": None}, {"L": 1e9, "M": 0}],
    ids=str,
)
def test_the_papers_iterates_do_not_visit_zero(options):
    assert not visits_zero(regression(*raw_columns()[:2]), **options)


def test_a_warm_start_that_is_saturated_is_kept():
    X = 30 * torch.randn(300, 3)
    fit = regression(X, X[:, 0] > 0, ridge=1e-3)
    fit.solve()
    before = fit.x
    assert visits_zero(fit)
    torch.testing.assert_close(fit.x, before, rtol=0, atol=1e-3)


@SEEDS
@pytest.mark.parametrize("make", [with_a_sigmoid, regression])
def test_masked_and_frozen_entries_stay_bit_for_bit(make, seed):
    torch.manual_seed(seed)
    X, labels, _ = raw_columns()
    weight, bias = (fit := make(X, labels)).params
    weight.data[0, 2] = 0.01
    weight.register_hook(lambda gradient: gradient * torch.tensor([1, 1, 0, 1]))
    before = weight[0, 2].item(), bias.requires_grad_(False).item()
    assert fit.solve().loss < 0.8
    assert (weight[0, 2].item(), bias.item()) == before


def test_bounds_hold():
    X, labels, _ = raw_columns()
    fit, lowest = regression(X, labels), []
    fit.params[0].data.abs_()
    optimizer = fit.optimizer(bounds=(1e-7, None))
    report = optimizer.solve(lambda: lowest.append(fit.x.min()) or fit.closure(), max_iter=1)
    assert (report.loss < 0.8, min(lowest) >= 1e-7) == (True, True)


def test_weights_that_are_drawn_again_under_the_same_optimizer_are_a_new_start():
    X, labels, least = raw_columns()
    optimizer = (fit := with_a_sigmoid(X, labels)).optimizer()
    optimizer.solve(fit.closure)
    fit.params[0].data.fill_(0.3)
    assert optimizer.solve(fit.closure).loss == pytest.approx(least, rel=1e-4)
