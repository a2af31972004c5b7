"""Fits on which a careless preconditioner does worse than none."""

import io
import itertools
import threading

import pytest
import torch
from torch import nn
from torch.nn import functional

from ..test_cuda import Allocations
from .fits import Fit, Model, changed, drawn, is_watched, logistic, regression

SEEDS = pytest.mark.parametrize("seed", range(3))


def classes(rows, columns, count):
    X = torch.randn(rows, columns)
    return X, drawn(X @ torch.randn(columns, count) / columns**0.5 * 1.5)


@SEEDS
@pytest.mark.parametrize("count", [2, 4, 40])
@pytest.mark.parametrize("constant", [1.0, 2019.0])
def test_a_column_that_repeats_the_bias_leaves_the_weights_small(correction, constant, count, seed):
    torch.manual_seed(seed)
    X, labels = classes(150 * count, 10, count)
    fit = regression(functional.pad(X, (0, 1), value=constant), labels)
    report = fit.solve(**correction)
    assert (report.converged, report.preconditioned, fit.x.abs().max() < 10) == (True, True, True)


@SEEDS
@pytest.mark.parametrize("ridge", [1e-12, 1e-9, 1e-7])
def test_a_softmax_with_a_weak_ridge_converges_soon(correction, ridge, seed):
    torch.manual_seed(seed)
    report = regression(*classes(1000, 20, 4), ridge).solve(**correction)
    assert (report.converged, report.evaluations <= 35) == (True, True)


@SEEDS
def test_a_bias_that_coxs_loss_ignores_stays_where_it_was(seed):
    torch.manual_seed(seed)
    Z, layer = torch.randn(1500, 4), nn.Linear(4, 1)
    X = (Z / 2 + torch.tensor([0, 5, 7, 9])).exp()[(Z.mean(1) + torch.randn(1500)).argsort()]

    def loss():
        scores = layer(X)[:, 0]
        return (scores.logcumsumexp(0) - scores).mean()

    report = Model(layer.parameters(), loss).solve()
    assert (report.converged, report.preconditioned, layer.bias.abs() < 1) == (True, True, True)


def test_a_bias_that_is_at_its_best_is_not_taken_for_one_that_is_ignored():
    fit = changed(loss=lambda f: (f.forward()[:, 0] - f.labels).square().mean() + f.penalty())()
    fit.X += 100
    optimizer = fit.optimizer()
    for ridge in (10, 1, 0.1):
        fit.penalty = lambda ridge=ridge: ridge * fit.W.square().sum()
        report = optimizer.solve(fit.closure)
        assert (report.verified_by, report.evaluations < 20) == ("bound", True)


@pytest.mark.parametrize("size", [2, 5])
def test_a_choice_ignores_what_its_rows_share(size):
    own = torch.randn(800, size, 60) * torch.logspace(-1, 0, 60)
    X, chosen = own + 10 * torch.randn(800, 1, 60), drawn(own @ torch.randn(60))

    def solve(**options):
        w = torch.zeros(60, requires_grad=True)
        return Model([w], lambda: functional.cross_entropy(X @ w, chosen) + 1e-4 * w @ w).solve(
            **options
        )

    on, off = solve(), solve(precondition=False)
    assert (on.converged, on.evaluations < 0.7 * off.evaluations) == (True, True)


def test_rare_levels_without_a_penalty_predict_no_worse():
    totals = {True: 0, False: 0}
    for seed, precondition in itertools.product(range(8), totals):
        torch.manual_seed(seed)
        levels = torch.multinomial(torch.arange(1.0, 13) ** -2, 1200, replacement=True)
        X = torch.cat([torch.randn(1200, 3), functional.one_hot(levels, 12)], 1).double()
        labels = drawn(X @ torch.randn(15, 5).double() / 2)
        fit = regression(X[:200], labels[:200])
        fit.solve(precondition=precondition)
        scores = functional.linear(X[200:], *fit.params)
        totals[precondition] += functional.cross_entropy(scores, labels[200:]).item()
    assert totals[True] <= 1.4 * totals[False]


@pytest.mark.filterwarnings("ignore:`torch.jit.script_method` is deprecated")
def test_two_threads_that_watch_at_once_leave_torch_compile_on():
    """The first to begin watching is also the first to end."""
    arrived, first_is_done = [threading.Event(), threading.Event()], threading.Event()

    def run(fit, own, awaited):
        def penalty():
            if is_watched() and not own.is_set():
                own.set()
                assert awaited.wait(60)
            return fit.W.square().sum()

        fit.penalty = penalty
        fit.solve()

    fits, graphs = [Fit(), Fit()], []
    first = threading.Thread(target=lambda: (run(fits[0], *arrived), first_is_done.set()))
    first.start()
    assert arrived[0].wait(60)
    run(fits[1], arrived[1], first_is_done)
    first.join()
    torch.compile(torch.sin, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(3))
    assert graphs


def test_no_hook_shows_on_a_score_or_outlives_its_call():
    fit, kept = Fit(), []

    def forward():
        kept.append(fit.model(fit.X))  # It gets no gradient in its own call.
        torch.save(kept[-1], io.BytesIO())  # This warns of any hook on the tensor.
        return fit.model(fit.X)

    fit.forward = forward
    assert fit.solve().preconditioned
    for scores in kept:
        handle = scores.grad_fn.register_prehook(print)
        assert list(handle.hooks_dict_ref().values()) == [print]


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="torch has no MKL-DNN")
def test_inputs_of_an_opaque_layout_are_left_alone():
    fit = Fit(dtype=torch.float32)
    fit.forward = lambda: fit.model(fit.X.to_mkldnn()).to_dense()
    report = fit.solve()
    assert (report.converged, report.preconditioned) == (True, False)


def test_an_input_buffer_that_the_closure_overwrites_is_not_trusted():
    fit = Fit()

    def closure():
        buffer = fit.X.clone()
        fit.forward = lambda: fit.model(buffer)
        loss = fit.closure()
        buffer.zero_()
        return loss

    assert fit.optimizer().solve(closure) == Fit().solve()


@pytest.mark.parametrize("chunks", [1, 25])
@pytest.mark.parametrize(
    ("rows", "columns", "outputs", "of_scores"),
    [
        (25_000, 20, 200, lambda z, y: functional.cross_entropy(z, y, reduction="sum")),
        (25_000, 20, 200, lambda z, y: functional.softplus(z * (y[:, None] % 2 - 0.5)).sum()),
        (2_000_000, 2, 1, lambda z, y: functional.softplus(z[:, 0] * (y % 2 - 0.5)).sum()),
    ],
    ids=["softmax", "many labels", "many rows"],
)
def test_the_peak_of_memory_stays_near_that_of_the_closure(
    rows, columns, outputs, of_scores, chunks
):
    X, labels, peaks = torch.randn(rows, columns), torch.randint(200, (rows,)), []
    for precondition in (True, False):
        layer = nn.Linear(columns, outputs)

        def loss(layer=layer):
            pairs = zip(X.chunk(chunks), labels.chunk(chunks), strict=True)
            parts = (of_scores(layer(some), y) + layer.weight.square().sum() for some, y in pairs)
            return sum(part.backward() or part.detach() for part in parts)

        optimizer = (fit := Model(layer.parameters(), loss)).optimizer(
            precondition=precondition, max_iter=5
        )
        with Allocations() as seen:
            optimizer.step(fit.closure)
        peaks.append(seen.peak)
        assert optimizer.report.preconditioned == precondition
    assert peaks[0] <= 1.8 * peaks[1]


LOSSES = {
    "logistic": (1, lambda z, t: logistic(z, t[:, 0] > 0)),
    "softmax": (5, lambda z, t: functional.cross_entropy(z, t.argmax(1))),
    "squares": (2, lambda z, t: functional.mse_loss(z, t[:, :2])),
    "Poisson": (1, lambda z, t: 3 + (z.exp() - t[:, :1].abs().round() * z).mean()),
}
COLUMNS = {
    "correlated": lambda Z: Z / 3 + Z[:, :1],
    "repeated": lambda Z: torch.cat([Z, Z[:, :3], 1 + 0 * Z[:, :1]], 1),
    "units": lambda Z: (Z + 2) * torch.logspace(-2, 0, Z.shape[1]),
    "indicators": lambda Z: torch.cat([Z, (Z > 2).float()], 1),
}


def outcome(seed, loss_name, columns_name, ridge, has_table, precondition):
    torch.manual_seed(seed)
    (outputs, of_scores), Z = LOSSES[loss_name], torch.randn(400, 8)
    X, targets = COLUMNS[columns_name](Z), Z @ torch.randn(8, 5) / 3 + torch.randn(400, 5)
    layer, table, levels = (
        nn.Linear(X.shape[1], outputs),
        nn.Embedding(6, outputs),
        torch.arange(400) % 6,
    )
    weights = [layer.weight, table.weight][: 1 + has_table]

    def loss():
        scores = layer(X) + table(levels) if has_table else layer(X)
        return of_scores(scores, targets) + ridge * sum(w.square().sum() for w in weights)

    fit = Model([*weights, layer.bias], loss)
    return fit.solve(precondition=precondition), fit.x.abs().max()


def test_over_many_kinds_of_fit_the_preconditioner_is_seldom_the_worse_choice():
    harms, kinds = [], list(itertools.product(LOSSES, COLUMNS, (0, 1e-8, 1e-3)))
    for seed, kind in enumerate(kinds):
        (on, size), (off, plain_size) = (
            outcome(seed, *kind, seed % 2, flag) for flag in (True, False)
        )
        assert not on.converged or on.loss <= off.loss * (1 + 2e-4), kind
        is_slower, is_larger = on.evaluations > 1.5 * off.evaluations, size > 10 * plain_size
        harms += [kind] * bool(is_slower or is_larger or on.converged < off.converged)
    assert len(harms) <= 1
