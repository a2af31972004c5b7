"""Watching the closure, and restarting from a preconditioner, do no harm."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import (
    CheckpointPolicy,
    checkpoint,
    create_selective_checkpoint_contexts,
)

from torch_sr1 import SR1CS

from ..helpers import closure_for
from ..test_checkpoint import through_a_file
from .fits import Fit, assert_runs_as_without, changed, is_watched, with_and_without


@pytest.mark.parametrize(
    "options",
    [
        {"L": 100.0, "M": 1.0, "line_search_fn": None},
        {"line_search_fn": None},
        {"L": 100.0, "M": 0},
        {"L": 100.0, "M": 1.0, "local_norm": "hessian"},
        {"L": 10.0, "M": 1e-6},
        {"L": torch.full((13,), 100.0)},
        {"L": 100 * torch.eye(13), "M": 1.0},
    ],
    ids=["paper", "unit steps", "M = 0", "Hessian's norm", "premise", "vector", "matrix"],
)
def test_the_papers_iterates_stay_the_papers(options):
    squares = changed(loss=lambda f: (f.forward()[:, 0] - f.labels).square().mean() / 100)
    assert assert_runs_as_without(squares, max_iter=8, reason="paper's", **options) == 0


def test_a_watched_call_that_rounds_otherwise_is_never_used():
    def in_steps(wrap):
        fit, losses = Fit(), []
        fit.penalty = lambda: fit.W.square().sum() / 1200 + wrap * 1e-9 * is_watched()
        report = fit.optimizer().solve(fit.closure, callback=lambda r: losses.append(r.loss))
        assert report.preconditioned
        return losses

    assert in_steps(True) == in_steps(False)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_a_frozen_transformer_keeps_its_fast_path():
    def make():
        fit = Fit(dtype=torch.float32, rows=40)
        layer = nn.TransformerEncoderLayer(12, 2, 16, batch_first=True)
        encoder = nn.TransformerEncoder(layer, 1).eval().requires_grad_(False)
        tokens, padding = torch.randn(40, 6, 12), torch.arange(6) > torch.randint(6, (40, 1))
        fit.forward = lambda: fit.model(encoder(tokens, src_key_padding_mask=padding).mean(1))
        return fit

    assert_runs_as_without(make)


@pytest.mark.filterwarnings("ignore:`torch.jit.script_method` is deprecated")
def test_a_compiled_model_gains_and_is_not_compiled_again():
    fit, graphs = Fit(3), []
    compiled = torch.compile(fit.model, backend=lambda graph, _: graphs.append(graph) or graph)
    fit.forward = lambda: compiled(fit.X)
    assert fit.solve().preconditioned
    assert len(graphs) == 1


def test_selective_checkpointing_keeps_its_gradient():
    def contexts():
        return create_selective_checkpoint_contexts(lambda *_, **__: CheckpointPolicy.PREFER_SAVE)

    def forward(f):
        return checkpoint(f.model, f.X, use_reentrant=False, context_fn=contexts)

    fit, plain = changed(forward=forward)(), Fit()
    assert fit.solve() == plain.solve()


class Stop(Exception):
    pass


@pytest.mark.parametrize("error", [Stop, RuntimeError, ValueError, torch.OutOfMemoryError])
@pytest.mark.parametrize("call", range(2, 12))
def test_the_closures_own_exception_gets_out_of_any_call(call, error):
    def penalty(fit):
        if fit.calls == call:
            raise error("stop requested")
        return fit.W.square().sum() / 1200

    fit = changed(penalty=penalty)()
    # On raw columns a trial may go so far that an error there means a step that was too long.
    fit.X = (fit.X - fit.X.mean(0)) / fit.X.std(0)
    optimizer = fit.optimizer()
    with pytest.raises(error, match="stop requested"):
        optimizer.solve(fit.closure)
    assert not is_watched()
    assert optimizer.solve(fit.closure).converged
    assert optimizer.report.preconditioned


@pytest.mark.parametrize("chunks", [1, 6])
def test_no_input_is_kept(chunks):
    """A closure that makes its inputs holds one chunk at a time, and may keep its losses."""
    fit, inputs, kept, most = Fit(), [], [], []

    def alive():
        gc.collect(0)
        return sum(reference() is not None for reference in inputs)

    def closure():
        total = 0
        for X, labels in zip(fit.X.chunk(chunks), fit.labels.chunk(chunks), strict=True):
            most.append(alive())
            inputs.append(weakref.ref(X := X.clone()))
            kept.append(loss := (fit.model(X)[:, 0] - labels).cosh().sum())
            loss.backward()
            total += loss.item()
        return total

    between = []
    report = fit.optimizer().solve(closure, callback=lambda _: between.append(alive()))
    assert (report.converged, report.preconditioned) == (True, True)
    assert (max(most), max(between)) == (0, 0)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.parametrize(("rows", "columns"), [(20_000, 100), (3000, 100_000)])
def test_sparse_inputs_stay_sparse(rows, columns):
    where = torch.stack([torch.arange(5 * rows) // 5, (columns * torch.rand(5 * rows) ** 3).long()])
    X = torch.sparse_coo_tensor(where, torch.ones(5 * rows), (rows, columns), check_invariants=True)
    X, y = X.coalesce(), torch.randn(rows, 1)
    w = torch.zeros(columns, 1, requires_grad=True)
    closure = closure_for(lambda: (X @ w - y).square().mean() + 1e-3 * w.square().sum())
    with LargestTensor() as largest:
        report = SR1CS([w], history_size=None if columns < 1000 else 10).solve(closure, max_iter=12)
    assert report.preconditioned
    assert largest.entries <= rows * columns / 3


def test_whole_blocks_are_not_built_where_sparse_calls_cost_far_less():
    X = (torch.rand(3000, 1500) < 0.003).float().to_sparse()
    w, y = torch.zeros(1500, 1, requires_grad=True), torch.randn(3000, 1)
    optimizer = SR1CS([w])
    optimizer.step(closure_for(lambda: (X @ w - y).square().mean() + 1e-4 * w.square().sum()))
    assert optimizer.state_dict()["state"]["sr1cs"]["solver"]["H"]["blocks"]["inverses"].ndim == 2


def test_a_very_short_history_runs_as_without():
    assert assert_runs_as_without(Fit, reason="Raise history_size", history_size=3) == 1


def stored_numbers(optimizer):
    H = optimizer.state_dict()["state"]["sr1cs"]["solver"]["H"]
    blocks = [H["blocks"]["inverses"]] if H["blocks"] and H["blocks"]["inverses"].ndim > 2 else []
    return sum(part.numel() for part in (*H["rows"], *(H["dense"] or []), *blocks))


@pytest.mark.filterwarnings("ignore:the exact inverse Hessian")
@pytest.mark.parametrize("vectors", [40, 60, 120, 300])
@pytest.mark.parametrize("limit", ["history_size", "max_memory"])
def test_blocks_count_against_the_budget(limit, vectors):
    options = {limit: vectors // 2 if limit == "history_size" else 8 * 205 * vectors}
    fit, sizes = Fit(5, 40), []
    optimizer = fit.optimizer(**options)
    report = optimizer.solve(
        fit.closure, callback=lambda _: sizes.append(stored_numbers(optimizer))
    )
    assert max(sizes) <= 205 * vectors
    assert (report.converged, report.preconditioned) == (True, True)
    assert report.evaluations < Fit(5, 40).solve(precondition=False, **options).evaluations


@pytest.mark.parametrize("columns", [12, 40])
@pytest.mark.parametrize("steps_before", [0, 1], ids=["from the start", "between steps"])
def test_a_masked_weight_stays_bit_for_bit(correction, columns, steps_before):
    """Under a strong ridge, the few masked entries do not keep the blocks from being built."""
    fit = Fit(5, columns)
    fit.penalty = lambda: fit.W.square().sum()
    optimizer, kept = fit.optimizer(max_iter=8, **correction), torch.ones_like(fit.W)
    fit.X[:, 3] *= 1e-3
    fit.W.data[1, 3] = 1e-4
    for _ in range(steps_before):
        optimizer.step(fit.closure)
    kept[1, 3] = 0
    fit.W.data[1, 3] = 1e-4
    fit.W.register_hook(lambda gradient: gradient * kept)
    report = optimizer.solve(fit.closure)
    assert (report.converged, report.preconditioned, fit.W[1, 3].item()) == (True, True, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
@pytest.mark.parametrize("shape", [(1, 12), (5, 40)], ids=["dense", "blocks"])
@pytest.mark.parametrize("storage", [{}, {"history_size": 8}], ids=["exact", "limited"])
def test_steps_of_any_length_and_checkpoints_change_no_iterate(correction, storage, shape, dtype):
    whole, split, resumed = (Fit(*shape, dtype) for _ in range(3))
    whole.optimizer(max_iter=20, **correction, **storage).step(whole.closure)
    optimizer = split.optimizer(max_iter=2, **correction, **storage)
    saved = resumed.optimizer(max_iter=1, **correction, **storage).state_dict()
    for count in range(20):
        if count % 2:
            optimizer.step(split.closure)
        (again := resumed.optimizer()).load_state_dict(through_a_file(saved))
        again.step(resumed.closure)
        saved = again.state_dict()
    assert again.report.preconditioned
    assert torch.equal(whole.x, split.x)
    assert torch.equal(whole.x, resumed.x)


@pytest.mark.parametrize("cap", [2, 3, 4, 7])
def test_max_eval_stays_a_hard_cap(cap):
    fit = Fit()
    optimizer = fit.optimizer(max_eval=cap)
    for _ in range(100):
        fit.calls = 0
        optimizer.step(fit.closure)
        assert fit.calls <= cap
    assert (optimizer.report.converged, optimizer.report.preconditioned) == (True, cap > 3)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (-0.1, 0.1)},
        {"history_size": 50},
        {"history_size": 3},
        {"history_size": 50, "l1": 1e-3},
        {"state_dtype": torch.float32},
    ],
    ids=str,
)
def test_options_may_change_while_H_holds_blocks(options):
    fit = Fit(5, 40)
    optimizer = fit.optimizer(max_iter=6)
    optimizer.step(fit.closure)
    assert optimizer.state_dict()["state"]["sr1cs"]["solver"]["H"]["blocks"]
    optimizer.param_groups[0].update(options)
    report = optimizer.solve(fit.closure)
    assert report.converged
    assert report.loss == pytest.approx(Fit(5, 40).solve(**options).loss, rel=1e-4)


@pytest.mark.parametrize("part", ["order", "inverses", "mean", "shift"])
def test_damaged_blocks_are_refused(part):
    fit = Fit(5, 40)
    optimizer = fit.optimizer(max_iter=6)
    optimizer.step(fit.closure)
    saved = optimizer.state_dict()
    blocks = saved["state"]["sr1cs"]["solver"]["H"]["blocks"]
    blocks[part] = 0 * blocks[part] if part == "order" else blocks[part][1:]
    with pytest.raises(ValueError, match=r"damaged.*blocks"):
        optimizer.load_state_dict(saved)


def test_rows_that_are_shuffled_at_every_call_do_no_harm():
    def loss(fit):
        order = torch.randperm(600)
        return (fit.model(fit.X[order])[:, 0] - fit.labels[order]).cosh().mean()

    report = changed(loss=loss)().solve()
    assert (report.converged, report.preconditioned) == (True, False)


def test_a_column_of_zeros_and_a_repeated_column_leave_H_bounded():
    def make():
        fit = changed(penalty=lambda f: 0)()
        fit.X[:, 0], fit.X[:, 1], fit.X[:, 2] = 0, fit.X[:, 3], 7
        return fit

    with_and_without(make)
    fit = make()
    unused = fit.W[0, 0].item()
    fit.solve()
    assert (fit.W[0, 0].item(), fit.x.abs().max() < 10) == (unused, True)
