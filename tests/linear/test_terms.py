"""Sums of terms, in each of their spellings, and in chunks."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from .fits import Fit, Model, changed, drawn, logistic, table, with_and_without

ROWS, LEVELS = 1200, 30


class Data:
    """A table of [levels, K] weights, and codes of which a few are frequent."""

    def __init__(self, outputs, device="cpu"):
        torch.manual_seed(0)
        codes = torch.multinomial(torch.arange(1.0, LEVELS + 1) ** -1.5, 3 * ROWS, True)
        self.bags = codes.view(ROWS, 3).to(device)
        self.one, self.other = self.bags[:, 0], self.bags[:, 1]
        self.values = torch.rand(ROWS, 3, dtype=torch.float64).to(device)
        self.X = table(ROWS)[0].to(device)
        self.targets = torch.randn(ROWS, outputs, dtype=torch.float64).to(device)
        self.T = torch.randn(LEVELS, outputs, dtype=torch.float64).to(device).requires_grad_()
        self.T.data[2] = 0  # The row for padding.
        self.W = torch.randn(outputs, 12, dtype=torch.float64).to(device).requires_grad_()
        self.b = torch.randn(outputs, dtype=torch.float64).to(device).requires_grad_()


def in_bags(d, **options):
    return functional.embedding_bag(d.bags, d.T, **options)


def with_offsets(d):
    offsets = torch.arange(0, 3 * ROWS + 1, 3, device=d.T.device)
    offsets[5] = offsets[4]  # An empty bag.
    return functional.embedding_bag(d.bags.flatten(), d.T, offsets, include_last_offset=True)


def as_pixels(d):
    pixels = d.X.view(12, 10, 10, 12).movedim(-1, 1)
    return functional.conv2d(pixels, d.W[..., None, None], d.b).movedim(1, -1)


ANY_OUTPUTS = {
    "einsum": lambda d: torch.einsum("nd,kd->nk", d.X, d.W) + d.b,
    "einsum, transposed": lambda d: (
        torch.einsum("kd,...d->k...", [d.W, d.X.view(24, 50, 12)]).flatten(1).T
    ),
    "a product and a sum": lambda d: (d.X[:, None] * d.W).sum(-1) + d.b,
    "a 1 x 1 convolution": as_pixels,
    "Embedding": lambda d: functional.embedding(d.one, d.T),
    "Embedding, padded": lambda d: functional.embedding(d.one, d.T, padding_idx=2),
    "Embedding, summed": lambda d: functional.embedding(d.bags, d.T).sum(1) + d.b,
    "EmbeddingBag, summed": lambda d: in_bags(d, mode="sum"),
    "EmbeddingBag, averaged": lambda d: in_bags(d, mode="mean", padding_idx=2),
    "EmbeddingBag, weighted": lambda d: in_bags(d, mode="sum", per_sample_weights=d.values),
    "EmbeddingBag, with offsets": with_offsets,
    "indexing": lambda d: d.T[d.one - LEVELS],
    "indexing the columns": lambda d: d.T.T[:, d.one].T,
    "index_select": lambda d: d.T.index_select(0, d.one),
    "gather": lambda d: d.T.gather(0, d.one[:, None].expand(-1, d.T.shape[1])),
    "a difference": lambda d: d.T[d.one] - d.T[d.other],
    "a layer and a table": lambda d: functional.linear(d.X, d.W, d.b) + d.T[d.one],
    "scales and an offset": lambda d: d.values[:, :1] + d.X @ d.W.T / 3 - 2 * d.T[d.one] - d.b,
    "a slope for each level": lambda d: d.X @ d.W.T + d.T[d.one] * d.X[:, :1],
    "lookups times values": lambda d: (d.values[..., None] * d.T[d.bags]).sum(1),
    "two layers": lambda d: d.X[:, :5] @ d.W[:, :5].T + d.X[:, 5:] @ d.W[:, 5:].T,
    "one layer twice": lambda d: d.X @ d.W.T - d.X.flip(0) @ d.W.T / 2,
    "more rows": lambda d: torch.cat([functional.linear(X, d.W, d.b) for X in d.X.split(400)]),
}
ONE_OUTPUT = {
    "einsum of a vector": lambda d: torch.einsum("nd,d", d.X, d.W[0]),
    "a product with a vector": lambda d: (d.W[0] * d.X).sum(1) + d.b,
    "two indices": lambda d: d.T.view(5, 6)[d.one // 6, d.one % 6],
    "take": lambda d: d.T.take(d.one),
    "gather from an expanded vector": lambda d: d.T.T.expand(ROWS, -1).gather(1, d.one[:, None]),
}


@pytest.mark.parametrize(
    ("name", "outputs"),
    [*((name, 3) for name in ANY_OUTPUTS), *((name, 1) for name in ANY_OUTPUTS | ONE_OUTPUT)],
)
def test_on_least_squares_each_spelling_gives_the_inverse_hessian(device, name, outputs):
    """So the step after the restart lands on the minimum."""
    d, forward = Data(outputs, device), (ANY_OUTPUTS | ONE_OUTPUT)[name]

    def loss():
        residuals = forward(d).reshape(d.targets.shape) - d.targets
        return residuals.square().sum() + d.T.square().sum() + 2 * d.W.square().sum() + d.b @ d.b

    optimizer = (fit := Model([d.T, d.W, d.b], loss)).optimizer()
    report = optimizer.solve(fit.closure, callback=lambda report: report.preconditioned)
    assert report.preconditioner == "whole blocks"
    after = optimizer.solve(fit.closure, max_iter=1).grad_norm
    assert after < 0.03 * report.grad_norm
    assert optimizer.solve(fit.closure).verified_by == "bound"


def test_a_weight_may_be_stored_transposed():
    fit = Fit(3)
    fit.W = fit.model.weight = nn.Parameter(fit.W.detach().T.contiguous().T)
    assert not fit.W.is_contiguous()
    assert fit.solve().evaluations == Fit(3).solve().evaluations


@pytest.mark.parametrize("decay", [0, 1e-3], ids=["unused", "only decayed"])
def test_an_unused_head_does_not_turn_it_off(decay):
    fit, head = Fit(3), torch.randn(500, dtype=torch.float64, requires_grad=True)
    before = head.detach().clone()
    loss = (lambda: fit.loss() + decay * head @ head) if decay else fit.loss
    report = Model([head, fit.W, fit.b], loss).solve()
    assert (report.converged, report.preconditioned, report.evaluations < 45) == (True, True, True)
    torch.testing.assert_close(
        head.detach(), before * (decay == 0), rtol=0, atol=1e-6 * bool(decay)
    )


def test_a_dispersion_beside_the_weights(correction):
    def make():
        fit, log_scale = Fit(columns=30), torch.zeros((), dtype=torch.float64, requires_grad=True)

        def loss():
            law = torch.distributions.Normal(fit.forward()[:, 0], log_scale.exp())
            return -law.log_prob(fit.labels).mean()

        return Model([fit.W, fit.b, log_scale], loss)

    on, off = with_and_without(make, **correction)
    assert on.evaluations < 0.7 * off.evaluations


@pytest.mark.parametrize(
    "penalty",
    [
        lambda f: 1e-3 * (f.W - 1).square().sum(),
        lambda f: (f.W.square() * torch.logspace(-4, 0, 40)).sum(),
        lambda f: ((f.W - torch.linspace(-1, 1, 40)).square() * torch.logspace(-4, 0, 40)).sum(),
        lambda f: 0.1 * (torch.eye(40).double().diff(2, 0) @ f.W.T).square().sum(),
    ],
    ids=["a centre", "for each weight", "both", "a roughness as a product"],
)
def test_other_ridges_gain_too(correction, penalty):
    on, off = with_and_without(lambda: changed(penalty=penalty)(columns=40), **correction)
    assert on.evaluations < 0.5 * off.evaluations


def in_chunks(fit, chunks):
    def loss():
        pairs = zip(fit.X.chunk(chunks), fit.labels.chunk(chunks), strict=True)
        of_scores = functional.cross_entropy if len(fit.b) > 1 else logistic
        parts = ((of_scores(fit.model(X), y) + fit.penalty()) / chunks for X, y in pairs)
        return sum(torch.autograd.backward(part) or part.detach() for part in parts)

    return Model([fit.W, fit.b], loss)


@pytest.mark.parametrize("kept", [2**19, 1000], ids=["all slopes", "few slopes"])
@pytest.mark.parametrize("outputs", [1, 5])
def test_chunks_gain_as_much_as_the_whole(monkeypatch, device, correction, outputs, kept):
    monkeypatch.setattr("torch_sr1.linear.survey.KEPT_SLOPES", kept)
    whole, chunked = (
        in_chunks(Fit(outputs, 30, device=device, rows=6000), n).solve(**correction)
        for n in (1, 12)
    )
    assert (chunked.verified_by, chunked.loss) == ("bound", pytest.approx(whole.loss, rel=1e-12))
    assert chunked.evaluations <= whole.evaluations + (2 if kept > 1000 else 8)


def wide_text(outputs, device="cpu", words=20_000, dense=0, rows=3000):
    torch.manual_seed(0)
    bags = (words ** torch.rand(rows, 12)).long()
    X = table(rows, max(dense, 1), torch.float32)[0][:, :dense]
    scores = torch.randn(words, max(outputs, 2))[bags].sum(1) + X[:, :1].sum(
        1, keepdim=True
    ) * torch.randn(max(outputs, 2))
    labels, bags, X = (one.to(device) for one in (drawn(scores / 2), bags, X))
    shapes = (words, outputs), (outputs,), (dense, outputs)
    params = T, b, W = [torch.zeros(shape).to(device).requires_grad_() for shape in shapes]

    def loss():
        z = functional.embedding_bag(bags, T, mode="sum") + b
        z = z + X @ W if dense else z
        of_rows = functional.cross_entropy(z, labels) if outputs > 1 else logistic(z, labels)
        return of_rows + (T.square().sum() + W.square().sum()) / (2 * rows)

    return Model(params[: 2 + bool(dense)], loss)


@pytest.mark.parametrize("outputs", [1, 4])
@pytest.mark.parametrize(("dense", "form"), [(0, "a diagonal"), (20, "one basis for all outputs")])
def test_wide_sparse_rows_gain_and_end_by_the_bound(correction, outputs, dense, form):
    on, off = with_and_without(lambda: wide_text(outputs, dense=dense), **correction)
    assert (on.preconditioner, on.verified_by) == (form, "bound")
    assert on.evaluations < 0.6 * off.evaluations


def test_a_resume_of_a_sum_of_terms_goes_the_same_way(device):
    whole, resumed = (wide_text(3, device, words=2000, dense=5) for _ in range(2))
    report = whole.solve()
    saved = resumed.optimizer(max_iter=3).state_dict()
    for _ in range(report.iterations // 3 + 2):
        (optimizer := resumed.optimizer()).load_state_dict(saved)
        optimizer.step(resumed.closure)
        saved = optimizer.state_dict()
    assert (optimizer.report.verified_by, torch.equal(whole.x, resumed.x)) == ("bound", True)


def test_a_masked_row_of_a_table_stays_bit_for_bit():
    fit = wide_text(3, words=2000)
    fit.params[0].data[1] = 0.25
    fit.params[0].register_hook(lambda gradient: gradient * (torch.arange(2000) != 1)[:, None])
    report = fit.solve()
    assert (report.converged, report.preconditioned, fit.params[0][1].tolist()) == (
        True,
        True,
        [0.25] * 3,
    )
