"""Fits whose decrease is hidden from the check by rounding, a symmetry or a missing gradient."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from benchmarks.problems.typed import nist_bootstraps
from torch_sr1 import SR1CS, Status, minimize, minimize_batch

from ..helpers import bowl, closure_for


def fitted(X, labels, dtype=torch.float32, from_zero=False):
    """The report and the loss in float64. With no preconditioner, the check is on its own."""
    model = nn.Linear(X.shape[1], int(labels.max()) + 1, dtype=dtype)
    for p in model.parameters():
        p.data *= not from_zero
    closure = closure_for(lambda: functional.cross_entropy(model(X.to(dtype)), labels))
    report = SR1CS(model.parameters(), precondition=False).solve(closure, max_iter=1000)
    return report, functional.cross_entropy(model.double()(X.to(dtype).double()), labels).item()


def softmax_fits(scales, offsets, count):
    """Each one's report, and its loss's excess over the minimum."""
    for seed in range(count):
        torch.manual_seed(seed)
        Z = torch.randn(200, len(scales), dtype=torch.float64)
        labels = (Z @ torch.randn(len(scales), 3).double() / 2 + torch.randn(200, 3)).argmax(1)
        report, loss = fitted(Z * torch.tensor(scales) + torch.tensor(offsets), labels)
        yield report, loss / fitted(Z, labels, torch.float64)[1] - 1


def test_a_year_that_was_never_fitted_is_not_converged():
    fits = list(softmax_fits([3, 2e5, 15, 1], [2015, 7e5, 45, 0], 16))
    too_high = [report.status for report, excess in fits if excess > 2e-3]
    assert too_high.count(Status.PRECISION_LIMIT) <= 1
    assert too_high.count(Status.STALLED) >= 0.7 * len(too_high) > 0


def test_a_random_start_on_timestamps_is_left_for_weights_of_zero():
    fits = list(softmax_fits([3e7, 15, 1], [1.7e9, 45, 0], 10))
    assert not any(report.converged and excess > 2e-3 for report, excess in fits)
    assert sum(excess < 2e-3 for _, excess in fits) >= 7


def test_an_exact_fit_in_a_valley_converges_though_rounding_stops_the_solver(data):
    fits = [fit for fit in nist_bootstraps(data / "nist") if fit.name.startswith("Lanczos1")]
    assert [minimize(f.to(torch.float32).loss, f.start.float()).converged for f in fits] == [
        True
    ] * 2


@pytest.mark.parametrize("start", [0.0, 3.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_gradient_that_is_wiped_does_not_pass_for_a_minimum(start, dtype):
    x0 = torch.full((3,), start, dtype=dtype)

    def wiped(x):
        return bowl(x.detach()) + 0 * x.sum()

    alone, batch = minimize(wiped, x0), minimize_batch(lambda x: wiped(x[0])[None], x0[None])
    assert alone.status is batch.status[0] is Status.SEARCH_FAILED
    assert torch.equal(alone.x, x0)
    assert minimize(lambda x: 1 + 0 * x.sum(), x0).converged


class VaryingLastBit(torch.autograd.Function):
    """The identity, with a gradient such as atomic sums give."""

    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient * (
            1 + torch.finfo(gradient.dtype).eps * torch.randint_like(gradient, -1, 2)
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_saddle_is_left_though_its_symmetry_holds_only_up_to_rounding(dtype):
    data = torch.cat([torch.linspace(-2, -0.5, 30), torch.linspace(0.5, 2, 30)]).to(dtype)

    def mixture(means):
        squares = (data[:, None, None] - VaryingLastBit.apply(means)).square()
        return -(-squares / 2).logsumexp(2).mean(0)

    fits = minimize_batch(mixture, 3 * torch.randn(100, 1, dtype=dtype).repeat(1, 2))
    assert not (fits.converged & (fits.x.diff().abs()[:, 0] < 0.1)).any()


@pytest.mark.parametrize(("words", "classes"), [(300, 4), (3000, 8)])
def test_chance_does_not_keep_the_scaling_of_many_parameters_from_settling(words, classes):
    bags, labels = (torch.rand(1000, 10) ** 3 * words).long(), torch.randint(classes, (1000,))
    table = (0.01 * torch.randn(words, classes)).requires_grad_()

    def loss():
        scores = functional.embedding_bag(bags, table, mode="sum")
        return functional.cross_entropy(scores, labels) + 1e-4 * table.square().sum()

    report = SR1CS([table]).solve(closure_for(loss))
    assert (report.converged, report.check_evaluations <= 40) == (True, True)


def test_one_parameter_in_tiny_units_among_many_is_still_found():
    units = torch.ones(3000, dtype=torch.float64).index_fill(0, torch.tensor(7), 1e-9)
    result = minimize(lambda x: 1 + (x * units - 1).square().sum(), 0.5 * torch.ones_like(units))
    assert result.x[7] == pytest.approx(1e9, rel=1e-4)


def test_voxels_of_noise_hardly_ever_fail_their_search():
    """Many lifetimes run to infinity, where Newton's step predicts far more than the tail holds."""
    t, signals = torch.linspace(0.01, 0.3, 12), torch.randn(1000, 12).abs()

    def squares(p, signal):
        return (p[:, :1] * (-t / p[:, 1:]).exp() - signal).square().sum(1)

    fits = minimize_batch(squares, torch.tensor([[100, 0.08]]), signals, bounds=(1e-6, None))
    assert (fits.status == Status.SEARCH_FAILED).sum() <= 4


def alone(loss, start):
    result = minimize(loss, start, max_iter=1000)
    return result.status, result.x


def in_a_batch(loss, start):
    result = minimize_batch(lambda x: loss(x[0])[None], start[None], max_iter=1000)
    return result.status[0], result.x[0]


FORMS = pytest.mark.parametrize("solve", [alone, in_a_batch])


@FORMS
def test_the_slopes_finish_a_fit_whose_loss_has_no_digits(solve):
    """A negative binomial of counts near a million. In float32 its loss is uncertain by tens."""
    groups, excesses = torch.arange(16) % 2, []
    for _ in range(10):
        counts = torch.distributions.Gamma(20.0, 20.0).sample([16]).mul(7e5 + 3e5 * groups).round()

        def loss(w, y=counts):
            scores, y = w[0] + w[1] * groups, y.to(w)
            return ((y + 20) * torch.logaddexp(scores, w.new_tensor(20).log()) - y * scores).sum()

        first, second = (counts[groups == group].double().mean().log() for group in (0, 1))
        status, x = solve(loss, torch.tensor([0.1, -0.1]))
        if status is Status.PRECISION_LIMIT:
            excesses.append(loss(x.double()) - loss(torch.stack([first, second - first])))
    assert (len(excesses) >= 6, max(excesses) < 0.1) == (True, True)


def squares_of(curve, t, truth):
    y = curve(truth, t) + 0.02 * truth[0] * torch.randn_like(t)
    return lambda p: (curve(p, t) - y).square().sum()


@FORMS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_valley_that_leads_to_infinity_is_seldom_converged(solve, dtype):
    """With the wrong signs, a saturation curve can only tend to a straight line."""
    t, truth = torch.linspace(0.2, 10, 40, dtype=dtype), torch.tensor([700, 0.3, 70], dtype=dtype)
    statuses = []
    for _ in range(8):
        loss = squares_of(lambda p, t: p[0] * (1 - (-p[1] * t).exp()) + p[2], t, truth)
        status, x = solve(loss, truth.new_tensor([-10, -0.1, 0]))
        statuses += [status] * bool(loss(x) > loss(truth))
    assert len(statuses) >= 4
    assert statuses.count(Status.PRECISION_LIMIT) <= 2


def test_the_parameters_that_go_to_infinity_are_named():
    t, truth = torch.linspace(0.2, 10, 40), torch.tensor([700, 0.3, 70])
    curves = (
        squares_of(lambda p, t: p[0] * (1 - (-p[1] * t).exp()) + p[2], t, truth) for _ in range(8)
    )
    results = [minimize(loss, torch.tensor([-10, -0.1, 0])) for loss in curves]
    named = [result.details for result in results if result.status is Status.UNBOUNDED]
    assert len(named) >= 3
    assert set(named) == {"growing without limit: entry 0 of params[0]"}


@FORMS
def test_a_minimum_that_is_merely_far_away_is_converged(solve):
    status, x = solve(
        lambda p: 1 + (p[0] / 1e6 - 1) ** 2 + (p[1] / p[0] - 2) ** 2, torch.ones(2).double()
    )
    assert (status, x[0]) == (Status.PRECISION_LIMIT, pytest.approx(1e6, rel=1e-3))


@FORMS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_curved_valley_that_falls_evenly_to_its_minimum_is_not_unbounded(solve, dtype):
    def loss(p):
        return 100 + 100 * (p[1:] - p[0] ** 2).square().sum() + (p[0] / 5 - 1) ** 2

    statuses = [solve(loss, start)[0] for start in torch.randn(6, 5, dtype=dtype) / 2]
    assert Status.UNBOUNDED not in statuses


@FORMS
def test_gains_that_fade_on_the_way_to_a_distant_minimum_are_converged(solve):
    """A saturation curve that is nearly a line over its data."""
    t = torch.linspace(0.2, 10, 40, dtype=torch.float64)
    y = 3000 * t / (3000 + t)
    for start in 1 + torch.rand(4, 2, dtype=torch.float64):
        status, x = solve(lambda p: 1 + (p[0] * t / (p[1] + t) - y).square().sum(), start)
        assert (status, x[1]) == (Status.PRECISION_LIMIT, pytest.approx(3000, rel=0.01))


@FORMS
def test_a_lifetime_that_starts_far_too_short_leaves_its_plateau(solve):
    t, truth = torch.linspace(60, 3000, 40), torch.tensor([800.0, 650, 15])
    loss = squares_of(lambda p, t: p[0] * (-t / p[1]).exp() + p[2], t, truth)
    status, x = solve(loss, torch.ones(3))
    assert (status, loss(x) <= loss(truth)) == (Status.PRECISION_LIMIT, True)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_network_spends_few_calls_in_the_check(seed):
    torch.manual_seed(seed)
    X, network = torch.randn(400, 10), nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 1))
    y = X[:, :1].sin() + X[:, 1:2] / 2 + 0.7 * torch.randn(400, 1)

    def loss():
        decay = sum(p.square().sum() for p in network.parameters())
        return functional.mse_loss(network(X), y) + 0.01 * decay

    report = SR1CS(network.parameters()).solve(closure_for(loss))
    assert (report.converged, report.check_evaluations <= 100) == (True, True)
