"""What docs/method.md promises of the check, on seeded models, alone and in a batch."""

from itertools import pairwise
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.distributions import Normal, StudentT
from torch.nn import functional

from torch_sr1 import SR1CS, Status, minimize, minimize_batch
from torch_sr1.check.probe import Surroundings
from torch_sr1.check.sequence import check

from ..helpers import DEVICE_FAULTS, bowl, closure_for

SEEDS = pytest.mark.parametrize("seed", range(3))


class Ending(NamedTuple):
    x: torch.Tensor
    status: Status
    without_effect: int


def alone(fun, start, **options):
    result = minimize(fun, start, max_iter=300, **options)
    return Ending(result.x, result.status, result.without_effect)


def in_a_batch(fun, start):
    result = minimize_batch(lambda x: fun(x[0])[None], start[None], max_iter=300)
    return Ending(result.x[0], result.status[0], int(result.without_effect))


@pytest.fixture(params=[alone, in_a_batch])
def solve(request):
    return request.param


class Check(NamedTuple):
    x: torch.Tensor
    loss: float
    size: float
    """The run's largest parameter."""
    around: Surroundings
    probes: list


class Checks(list):
    is_probing = False


@pytest.fixture
def checks(monkeypatch):
    """Each check of the test's runs."""
    seen = Checks()

    def watched(around, run):
        size = max(around.x.abs().max(), around.origin.abs().max()).item()
        seen.append(Check(around.x[0], around.loss.item(), size, around, []))
        probing, answer, seen.is_probing = check(around, run), None, True
        try:
            while True:
                request = probing.send(answer)
                seen[-1].probes.append(request.x)
                answer = yield request
        except StopIteration as stop:
            seen.is_probing = False
            return stop.value

    monkeypatch.setattr("torch_sr1.method.stopping.verdict.check", watched)
    monkeypatch.setattr("torch_sr1.batch.check.check", watched)
    return seen


def softmax_on_large_features():
    X, y = 100 * torch.randn(12, 8).relu(), torch.arange(12) % 3
    return lambda w: functional.cross_entropy(X @ w, y) + w.square().sum() / 24, torch.zeros(8, 3)


def dummy_that_predicts_its_rows():
    X = torch.randn(100, 4, dtype=torch.float64).index_fill(1, torch.tensor(3), 0)
    y = torch.bernoulli(X.sum(1).sigmoid())
    X[:5, 3] = y[:5] = 1
    return lambda w: functional.binary_cross_entropy((X @ w).sigmoid(), y), 0 * X[0]


def bias_before_a_norm():
    X, y = torch.randn(60, 3), torch.randn(60)

    def loss(p):
        hidden = functional.batch_norm(X + p[:3], None, None, training=True)
        return (hidden @ p[3:] - y).square().mean()

    return loss, torch.rand(6)


def relu_network():
    X = torch.randn(30, 2)

    def loss(p):
        return (
            (X @ p[:2]).relu() @ p[2] - X.sum(1).sin()
        ).square().mean() + 1e-3 * p.square().sum()

    return loss, torch.randn(3, 3)


def peak_beside_the_data():
    t = torch.linspace(0, 10, 30)
    y = 2 + 0.1 * torch.randn(30)
    start = torch.tensor([1.0, 14, 0])
    return lambda p: (p[0] * (-((t - p[1]) ** 2)).exp() + p[2] - y).square().sum(), start


def wrong_gradient():
    bias = torch.randn(4)
    return lambda x: bowl(x) + bias @ (x - x.detach()), torch.randn(4)


MODELS = pytest.mark.parametrize(
    "model",
    [
        softmax_on_large_features,
        dummy_that_predicts_its_rows,
        bias_before_a_norm,
        relu_network,
        peak_beside_the_data,
        wrong_gradient,
    ],
)


@SEEDS
@MODELS
def test_checks_are_bounded_stay_near_and_need_a_fall_between_them(solve, checks, model, seed):
    torch.manual_seed(seed)
    fun, start = model()
    # A convex linear model would end by its bound, with no check.
    solve(fun, start, precondition=False) if solve is alone else solve(fun, start)
    assert checks
    assert all(later.loss < earlier.loss for earlier, later in pairwise(checks))
    for *_, size, _, probes in checks:
        assert len(probes) <= 100  # The longest takes about half of that.
        assert all(x.abs().max() <= 10 * size for x in probes)


def test_a_probe_goes_farther_where_the_gradient_answers_in_proportion(solve):
    ending = solve(lambda x: 1 + (x[0] - 1) ** 2 + (1e-12 * x[1] - 1) ** 2, torch.ones(2).double())
    assert ending.x[1] == pytest.approx(1e12, rel=1e-4)


@SEEDS
@MODELS
def test_entries_without_a_gradient_come_back_bit_for_bit(solve, model, seed):
    """They do change the loss, as a padding row or a fixed atom does."""
    torch.manual_seed(seed)
    fun, start = model()
    fixed = torch.randn(3).to(start)

    def with_fixed(x):
        return fun(x[3:].view(start.shape)) + (x[:3].detach() - fixed + 0.3).square().sum()

    ending = solve(with_fixed, torch.cat([fixed, start.flatten()]))
    assert torch.equal(ending.x[:3], fixed)
    if model in (dummy_that_predicts_its_rows, bias_before_a_norm, softmax_on_large_features):
        assert (ending.status, ending.without_effect >= 3) == (Status.PRECISION_LIMIT, True)


@SEEDS
def test_a_fall_that_no_slope_explains_is_not_followed(solve, checks, seed):
    torch.manual_seed(seed)
    centre = torch.randn(3, dtype=torch.float64)

    def garbage_at_every_probe(x):
        return 2 + (x - centre).cosh().sum() - float(checks.is_probing and len(checks) == 1)

    ending = solve(garbage_at_every_probe, 0 * centre)
    assert (ending.x - centre).abs().max() < 1e-7


@pytest.mark.parametrize("far_slope", [0, -1e5], ids=["by neither end", "by a wrong far end"])
def test_a_lasting_fall_that_no_slope_explains_is_not_followed(solve, far_slope):
    """Beyond a tiny distance from the minimum, the formula returns a loss that is too low."""

    def fun(x):
        distance = x.square().sum()
        wrong = far_slope * 1e4 * (distance - distance.detach()) - 1
        return 2 + x.cosh().sum() + (distance > 1e-12) * wrong

    assert not solve(fun, torch.zeros(3, dtype=torch.float64)).x.any()


def test_degrees_of_freedom_seldom_move_to_where_lgamma_cancels(solve, checks):
    """In float32 the loss is garbage there, so rounding decides whether a run stumbles in."""
    strayed = 0
    for seed in range(20, 60):
        torch.manual_seed(seed)
        data = (3 + 2 * torch.randn(100, dtype=torch.float64)).float()

        def loss(p, data=data):
            return -StudentT(p[0].exp(), p[1], p[2].exp()).log_prob(data).mean()

        checks.clear()
        x = solve(loss, torch.tensor([1.5, 3, 0.5])).x
        # These losses are in float64.
        rises = any(loss(seen.around.lowest_x[0]) >= loss(seen.x) + 1e-3 for seen in checks)
        strayed += bool(rises or (x[1] - data.mean()).abs() >= 0.2 or x[0] >= 15)
    assert strayed <= 8


@SEEDS
@pytest.mark.parametrize("error", [RuntimeError, IndexError, AssertionError, ValueError])
def test_an_error_at_a_probe_means_outside_the_domain(solve, checks, error, seed):
    torch.manual_seed(seed)
    fun, start = dummy_that_predicts_its_rows()
    refusals = []

    def refusing(w):
        if checks.is_probing and 0 < w[3] < 0.95 * checks[-1].size:
            refusals.append(w)
            raise error
        return fun(w)

    assert solve(refusing, start).status is Status.PRECISION_LIMIT
    assert refusals


@pytest.mark.parametrize("error", [RuntimeError, IndexError, AssertionError])
def test_an_error_at_the_point_itself_too_gets_out(solve, checks, error):
    def broken_since_the_check(x):
        if checks:
            raise error("a fault of the closure")
        return 1 + bowl(x)

    with pytest.raises(error, match="a fault of the closure"):
        solve(broken_since_the_check, torch.zeros(2))


@pytest.mark.parametrize(
    "error",
    DEVICE_FAULTS,
    ids=repr,
)
def test_a_fault_of_the_device_at_a_probe_gets_out(solve, checks, error):
    def greedy(x):
        if checks.is_probing and len(checks[0].probes) == 1:
            raise error
        return 1 + bowl(x)

    with pytest.raises(RuntimeError):
        solve(greedy, torch.zeros(2))


@SEEDS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_sums_in_a_new_order_at_each_call_converge(solve, dtype, seed):
    torch.manual_seed(seed)
    t = torch.linspace(0, 3, 30, dtype=dtype)
    counts = 1e4 * ((-t).exp() + 0.2)

    def deviance(p):
        parts = [share * p[0] * (-p[1] * t).exp() for share in (0.2, 0.3, 0.5)] + [p[2]]
        mean = 1e4 * sum(parts[index] for index in torch.randperm(4))
        return 2 * (mean - counts + counts * (counts.log() - mean.log())).sum()

    start = t.new_tensor([1, 1, 0.2]) * (1 + 0.05 * torch.randn(3))
    assert solve(deviance, start).status is Status.PRECISION_LIMIT


@SEEDS
@pytest.mark.parametrize("share", [0.02, 0.5])
def test_dropout_is_found_out(solve, share, seed):
    torch.manual_seed(seed)
    X = torch.randn(100, 4)
    y = X.sum(1) + torch.randn(100)
    ending = solve(lambda w: (functional.dropout(X, share) @ w - y).square().mean(), 0 * X[0])
    assert ending.status is not Status.PRECISION_LIMIT


@SEEDS
def test_batch_norm_keeps_its_statistics(correction, seed):
    torch.manual_seed(seed)
    X = torch.randn(200, 5)
    y = (X[:, :3] + torch.randn(200, 3)).argmax(1)
    model = nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Linear(4, 3))
    closure = closure_for(lambda: functional.cross_entropy(model(X), y))
    report = SR1CS(model.parameters(), **correction).solve(closure)
    assert report.converged
    assert functional.cross_entropy(model.eval()(X), y) < 1.1 * report.loss


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
@pytest.mark.parametrize("value", [0.3, 5.0])
@pytest.mark.parametrize("scale", [torch.exp, torch.abs])
def test_a_scale_that_collapses_onto_constant_data_is_not_converged(solve, dtype, value, scale):
    data = torch.full((20,), value, dtype=dtype)

    def loss(p):
        return -Normal(p[0], scale(p[1]), validate_args=False).log_prob(data).mean()

    assert solve(loss, data.new_tensor([0, 1])).status is not Status.PRECISION_LIMIT


def test_the_reports_count_what_has_no_effect_and_what_the_check_cost(checks):
    t = torch.linspace(0, 10, 40, dtype=torch.float64)
    y = 2 + 0.1 * torch.randn_like(t)

    def loss(p):
        return (p[..., :1] * (-((t - p[..., 1:2]) ** 2)).exp() + p[..., 2:] - y).square().sum(-1)

    lost = minimize(loss, t.new_tensor([1, -500, 0]), bounds=([-9, -600, -9], [9, -400, 9]))
    assert (lost.converged, lost.without_effect) == (True, 2)
    assert lost.check_evaluations == sum(len(probes) for *_, probes in checks)
    assert all(word in str(lost) for word in ("without effect: 2", "plateau", "unused", "mask"))
    sound = minimize(lambda x: 1 + bowl(x), torch.zeros(3))
    assert (sound.without_effect, "without effect" in str(sound)) == (0, False)


def test_the_report_says_where_in_params_the_parameters_without_effect_lie():
    frozen, layer, X = torch.zeros(2), nn.Linear(4, 1), torch.randn(30, 4)
    X[:, 1:3] = 0
    closure = closure_for(lambda: (layer(X) - X[:, :1].sin()).square().mean())
    report = SR1CS([frozen, layer.bias, layer.weight]).solve(closure)
    assert (report.without_effect, report.details) == (2, "without effect: 2 of 4 in params[2]")
    assert report.details in str(report)


def test_a_batch_counts_what_has_no_effect_by_row():
    mask = torch.tensor([[1.0, 1, 1], [1, 0, 0]])
    result = minimize_batch(lambda x, mask: (mask * (x - 1).cosh()).sum(1), 0 * mask, mask)
    assert result.without_effect.tolist() == [0, 2]
    assert "problems with parameters without effect: 1" in str(result)


@pytest.mark.parametrize("status", [Status.SEARCH_FAILED, Status.STALLED])
def test_a_failure_names_kinks(status):
    assert "kink" in status.message


def test_a_stalled_run_hears_of_kinks_first():
    assert Status.STALLED.message.index("ReLU") < Status.STALLED.message.index("rounding")
