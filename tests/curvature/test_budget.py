"""Budgets, and what the optimizer asks of the device."""

import math
import re
import weakref
from collections import Counter
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_sr1 import estimate_smoothness, minimize
from torch_sr1.curvature.inverse_hessian import InverseHessian
from torch_sr1.method.stopping import stall
from torch_sr1.method.stopping.verdict import Stage

from ..helpers import NO_TOLERANCES, Job, assert_near, bowl, rosenbrock

aten = torch.ops.aten


class Allocations(TorchDispatchMode):
    """Tracks the bytes of the live storages that torch operations have made."""

    def __init__(self):
        super().__init__()
        self.live, self.peak, self.sizes, self.operations = {}, 0, [], Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.operations[operation] += 1
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and id(tensor.untyped_storage()) not in self.live:
                storage = tensor.untyped_storage()
                self.live[id(storage)] = storage.nbytes()
                self.sizes.append(storage.nbytes())
                weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        return result


class BulkReads(TorchFunctionMode):
    """Counts the host reads that never reach the dispatcher on a CPU."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function in (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.cpu)
        return function(*args, **(kwargs or {}))


def slow_job(n, **options):
    weights = torch.logspace(0, 7, n, dtype=torch.float64)
    x0 = torch.ones_like(weights)
    # Without the shift, the minimum is at zero and one jump may reach it.
    return Job(lambda x: (weights * x * x).sum() + x.sum(), x0, **NO_TOLERANCES, **options)


@pytest.mark.parametrize("n", [10, 140])
@pytest.mark.parametrize("extra", [{}, {"line_search_fn": None}, {"local_norm": "hessian", "M": 1}])
def test_two_host_reads_per_iteration_that_accepts_its_first_trial(correction, storage, n, extra):
    # A loss that falls towards zero would also be tested for a missing minimum.
    job = Job(lambda x: 1 + bowl(x), torch.zeros(n).double(), **{**correction, **storage, **extra})
    operations, bulk, marks = Allocations(), BulkReads(), []
    syncing = (aten._local_scalar_dense.default, aten.equal.default, aten.nonzero.default)

    def mark(report):
        reads = bulk.count + sum(map(operations.operations.get, syncing, [0] * 3))
        marks.append((report.evaluations, reads, lowering.call_count))

    add = InverseHessian.add_multiple
    counted = mock.patch.object(InverseHessian, "add_multiple", autospec=True, side_effect=add)
    with operations, bulk, counted as lowering:
        job.solve(max_iter=10, callback=mark)
    calls, reads, lowerings = torch.tensor(marks).diff(dim=0).T
    accepted = calls == (2 if "local_norm" in extra else 1)
    assert accepted.sum() >= 4
    assert (reads[accepted] == 2 + lowerings[accepted]).all()


@pytest.mark.parametrize("n", [10, 140])
@pytest.mark.parametrize("extra", [{}, {"local_norm": "hessian", "M": 1}])
def test_nothing_is_allocated_on_the_default_device(correction, storage, n, extra):
    x0, options = torch.zeros(n).double(), {**correction, **storage, **extra, **NO_TOLERANCES}
    expected = Job(bowl, x0, **options).solve()
    with torch.device("meta"):
        job = Job(bowl, x0, **options)
        assert estimate_smoothness([job.x], job.closure) > 0
        job.opt.load_state_dict(job.opt.state_dict())
        assert job.opt.solve(lambda: job.closure().item()) == expected
        job.opt.load_state_dict(job.opt.state_dict())
        assert job.H.device.type == "cpu"


def test_one_product_per_update_batched_folds_and_no_square_temporary():
    n = 200
    job, update = slow_job(n), InverseHessian.update
    with Allocations() as seen:
        job.solve(max_iter=150)
        before = seen.operations.copy()
        counted = mock.patch.object(InverseHessian, "update", autospec=True, side_effect=update)
        with counted as updates:
            report = job.solve(max_iter=100)
    assert report.iterations == 100
    assert sum(size >= 8 * n * n for size in seen.sizes) == 1
    spent = seen.operations - before
    # One for the dense part, and at most one for the terms not yet folded.
    assert updates.call_count <= spent[aten.mv.default] <= 2 * report.evaluations
    assert spent[aten.addmv_.default] <= report.evaluations
    assert 0 < spent[aten.addmm_.default] < 15


WORKING_VECTORS, VECTORS_IN_A_CHECK = 20, 24


@pytest.mark.filterwarnings("ignore:the exact inverse Hessian")
@pytest.mark.parametrize(
    ("n", "rows", "options"),
    [
        (300, 340, {"max_memory": 8 * 300 * 340}),
        (300, 290, {"max_memory": 8 * 300 * 290}),
        (20_000, 40, {"max_memory": 8 * 20_000 * 40}),
        (20_000, 20, {"history_size": 10}),
    ],
    ids=["dense", "nearly dense", "max_memory", "history_size"],
)
def test_the_peak_stays_within_the_budget_and_memory_stays_flat(
    monkeypatch, correction, n, rows, options
):
    monkeypatch.setattr(stall, "MAX_SETBACKS", math.inf)  # A restart would solve it at once.
    job = slow_job(n, max_iter=60, **correction, **options)
    with Allocations() as seen:
        job.step(2)
        held = sum(seen.live.values())
        assert job.step(2).iterations == 60
        assert sum(seen.live.values()) == held
    assert seen.peak <= 8 * n * (rows + WORKING_VECTORS)


def test_a_restart_frees_the_old_H_before_it_fills_the_new():
    n, rows = 20_000, 40
    job = slow_job(n, history_size=rows // 2, max_iter=30)
    with Allocations() as seen:
        job.step()
        job.opt._session.state.ending.stage = Stage.CHECK
        assert job.step().restarts == 1
    assert seen.peak <= 8 * n * (rows + VECTORS_IN_A_CHECK)


def test_max_memory_warns_once_when_it_first_forces_compression(correction, recwarn):
    job = slow_job(1000, max_iter=3, max_memory=8 * 1000 * 30, **correction)
    job.step()
    assert not recwarn
    assert job.solve(callback=lambda _: len(recwarn)).iterations < 30
    job.step(30)
    assert len(recwarn) == 1
    assert "max_memory=240000" in str(recwarn[0].message)


@pytest.mark.parametrize("n", [1, 5, 30, 10_000])
@pytest.mark.filterwarnings("ignore:the exact inverse Hessian")
def test_a_useless_budget_is_refused_with_the_bytes_that_suffice(n):
    x0 = torch.zeros(n).double()
    with pytest.raises(ValueError, match=r"max_memory=16 .* at least \d+ bytes") as refusal:
        Job(bowl, x0, max_memory=16)
    needed = int(re.findall(r"(\d+) bytes", str(refusal.value))[0])
    with pytest.raises(ValueError, match="max_memory"):
        Job(bowl, x0, max_memory=needed - 1)
    assert_near(minimize(bowl, x0, max_memory=needed).x, 1, 1e-6)


@pytest.mark.parametrize("n", [20, 140])
@pytest.mark.parametrize(("before", "after"), [(3, 5), (3, None), (None, 500)])
def test_H_is_kept_when_the_budget_changes(n, before, after):
    job = Job(bowl, torch.zeros(n).double(), max_iter=12, history_size=before)
    job.step()
    H = job.H
    job.opt.param_groups[0]["history_size"] = after
    assert_near(job.H, H, 1e-12)
    job.opt.param_groups[0]["history_size"] = 2
    assert job.solve().converged
    assert_near(job.x, 1)


def test_an_inverse_hessian_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="needs 80000000000 bytes"):
        Job(x0=torch.zeros(100_000)).opt.inverse_hessian()


@pytest.mark.parametrize("history_size", [1, 2, 5, 6, 7, 100])
def test_any_history_size_converges(history_size):
    result = minimize(rosenbrock, torch.zeros(10).double(), history_size=history_size)
    assert result.evaluations < 300
    assert_near(result.x, 1)
