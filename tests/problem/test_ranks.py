"""Two gloo ranks on loopback. They run every scenario once, and the tests read the results."""

import copy
import math
import os
import pickle
import warnings
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from filelock import FileLock
from torch import nn

from torch_sr1 import SR1CS, estimate_smoothness
from torch_sr1.curvature.inverse_hessian import InverseHessian
from torch_sr1.linear.design import Dense
from torch_sr1.problem.ranks import Ranks

from ..helpers import (
    LOOPBACK,
    Job,
    assert_near,
    bowl,
    closure_for,
    logistic,
    noisy_classes,
    rosenbrock,
    vector,
)
from ..linear.fits import Fit, is_watched

COLLECTIVES = ("all_reduce", "broadcast", "all_gather")
GAINS = ["plain", "DDP", "an empty shard", "chunks on one rank", "a saturated start"]
FAULTS = ["nothing to see", "other terms", "an error when watched"]
FAULTS += ["no memory for sums", "no inverse"]
OPTIONS = {
    "measured": {},
    "paper": {"L": 2.0, "M": 1.0},
    "measured, limited": {"history_size": 2},
    "paper, limited": {"L": 2.0, "M": 1.0, "history_size": 2, "local_norm": "hessian"},
}


def train(rows, options, wrap=False, nan_at=None):
    torch.manual_seed(0)
    features, labels = (tensor[rows] for tensor in noisy_classes())
    model = nn.Linear(6, 1, dtype=torch.float64)
    forward = nn.parallel.DistributedDataParallel(model) if wrap else model
    calls = []

    def loss():
        calls.append(1)
        value = nn.functional.softplus(-labels * forward(features).squeeze(1)).mean()
        return value * math.nan if len(calls) == nan_at else value

    opt = SR1CS(model.parameters(), precondition=False, **options)
    counted = {name: mock.Mock(wraps=getattr(dist, name)) for name in COLLECTIVES}
    with mock.patch.multiple(dist, **counted):
        report = opt.solve(closure_for(loss))
    return {
        "weights": nn.utils.parameters_to_vector(model.parameters()).detach(),
        "grad": model.weight.grad,
        "converged": report.converged,
        "messages_per_call": {name: spy.call_count / len(calls) for name, spy in counted.items()},
    }


def linear_fit(rank, group, case):
    """Five classes on 40 columns, in unequal shards. The second rank may be made to go wrong."""
    fit, rows = Fit(5, 40), slice(0, 450) if rank == 0 else slice(450, 600)
    if case == "an empty shard":
        rows = slice(600 * (1 - rank))
    model = nn.parallel.DistributedDataParallel(fit.model) if case == "DDP" else fit.model
    fault = case if rank == 1 else None

    if case == "a saturated start":
        fit.W.data *= 100

    def loss_on(rows):
        X = fit.X[rows].to_sparse() if fault == "other terms" else fit.X[rows]
        if fault == "an error when watched" and is_watched():
            X = X @ X
        z = X @ (1 * fit.W).T + fit.b if fault == "nothing to see" else model(X)
        return nn.functional.cross_entropy(z, fit.labels[rows], reduction="sum") * 2 / 600

    def closure():
        chunks = torch.arange(600)[rows].chunk(3 if fault == "chunks on one rank" else 1)
        losses = [loss_on(chunk) + fit.penalty() / len(chunks) for chunk in chunks]
        return sum(loss.backward() or loss.detach() for loss in losses)

    failing = {
        "no memory for sums": (Dense, "transposed_times"),
        "no inverse": (torch.linalg, "cholesky_ex"),
    }
    patched, error = failing.get(fault), torch.OutOfMemoryError
    with mock.patch.object(*patched, side_effect=error) if patched else nullcontext():
        report = fit.optimizer(**group).solve(closure)
    return report.converged, report.preconditioned, report.verified_by, report.evaluations, fit.x


def refusal(action):
    try:
        action()
    except (TypeError, ValueError) as error:
        return str(error)
    return "no error"


def scenarios(rank):
    from torch.distributed.tensor import Replicate, distribute_tensor, init_device_mesh

    rows, group, results = slice(rank, None, 2), {"process_group": dist.group.WORLD}, {}
    for name, options in OPTIONS.items():
        for wrap in (False, True):
            for nan in (False, True):
                nan_at = 5 if nan and rank == 1 else None
                results[name, wrap, nan] = train(rows, options | group, wrap, nan_at)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = torch.zeros(3, requires_grad=True)
        opt = SR1CS([x])
        for _ in range(3):
            opt.step(closure_for(lambda: bowl(x)))
    results["warnings"] = [str(warning.message) for warning in caught]

    x = torch.full((3,), float(rank), requires_grad=True)
    opt = SR1CS([x], **group)
    results["unequal"] = refusal(lambda: opt.step(closure_for(lambda: bowl(x))))
    results["pickle"] = refusal(lambda: pickle.dumps(opt))

    heads = [torch.zeros(2, requires_grad=True) for _ in range(2)]
    opt = copy.deepcopy(SR1CS(heads, **group))
    heads = opt.param_groups[0]["params"]
    opt.solve(closure_for(lambda: bowl(heads[rank])))
    results["heads"] = torch.cat(heads).detach()

    sharded = distribute_tensor(torch.zeros(2), init_device_mesh("cpu", (2,)), [Replicate()])
    results["DTensor"] = refusal(lambda: SR1CS([nn.Parameter(sharded)]))
    results["FSDP"] = refusal(lambda: SR1CS(fsdp(use_orig_params=False).parameters()))
    results["FSDP, original"] = refusal(lambda: SR1CS(fsdp(use_orig_params=True).parameters()))
    results |= {("linear", case): linear_fit(rank, group, case) for case in GAINS + FAULTS}
    return results | disagreements(rank, group) | agreements(rank, group)


def fsdp(**options):
    from torch.distributed.fsdp import FullyShardedDataParallel

    return FullyShardedDataParallel(nn.Linear(4, 4), device_id=torch.device("cpu"), **options)


def disagreements(rank, group):
    def reloaded_on_one_rank():
        job, resumed = Job(**group), Job(**group)
        job.step()
        if rank == 0:
            resumed.opt.load_state_dict(job.opt.state_dict())
        resumed.step()

    def scheduled_by_its_own_loss():
        job = Job(max_iter=2, **group)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(job.opt, patience=0)
        for epoch in range(4):
            job.step()
            scheduler.step(rank * epoch - epoch / 2)

    def seeded_apart(seed):
        torch.manual_seed(2 * seed + rank)
        Job(x0=torch.randn(2000), state_dtype=torch.float32, **group).step()

    shuffled = torch.arange(4.0).roll(rank)
    return {
        "checkpoint": refusal(reloaded_on_one_rank),
        "own L": refusal(Job(L=10.0 + rank, M=1.0, **group).step),
        "scheduler": refusal(scheduled_by_its_own_loss),
        "option": refusal(Job(max_eval=[None, 5][rank], **group).step),
        "bounds": refusal(Job(bounds=(-rank, None), **group).step),
        "l1": refusal(Job(l1=1 + rank, **group).step),
        "sizes": refusal(Job(x0=torch.zeros(3 + rank), **group).step),
        "same sum": refusal(Job(x0=shuffled, **group).step),
        "seeds": "".join({refusal(partial(seeded_apart, seed)) for seed in range(20)}),
    }


def agreements(rank, group):
    """Runs that must end with the same bits. The second rank rounds every product differently."""
    torch.manual_seed(rank)
    shard, jobs, results = logistic(600, 150), {}, {}
    probe = Job(shard.loss, shard.zeros())
    results["L"] = estimate_smoothness([probe.x], probe.closure, **group)
    results["Hessian"] = shard.hessian(shard.zeros())
    units = torch.logspace(-6, 6, 150, dtype=torch.float64)
    jobs["terms"] = Job(shard.loss, shard.zeros(), **group)
    jobs["paper"] = Job(shard.loss, shard.zeros(), L=results["L"] * (1 + 1e-9 * rank), M=1, **group)
    jobs["compressed"] = Job(shard.loss, shard.zeros(), history_size=5, **group)
    jobs["restarts"] = Job(lambda x: shard.loss(x * units), shard.zeros(), **group)
    jobs["bounds"] = Job(shard.loss, shard.zeros(), bounds=(0, 0.2), history_size=5, **group)
    jobs["l1"] = Job(shard.loss, shard.zeros(), l1=0.01, **group)
    jobs["last bit"] = Job(rosenbrock, vector(-1.2, 1 + rank * 2e-16), **group)

    product = InverseHessian.__matmul__

    def rounded_otherwise(H, v):
        return product(H, v) * (1 + rank * 1e-15 * torch.randn_like(v))

    with mock.patch.object(InverseHessian, "__matmul__", rounded_otherwise):
        for name, job in jobs.items():
            results["bits", name] = job.solve().converged, job.x.detach()

    job = Job(lambda x: shard.loss(x.repeat(30)), shard.zeros()[:5], **group)
    results["bits", "covariance"] = job.solve().converged, job.opt.covariance(job.closure)
    job = Job(lambda x: (x - x.log()).sum(), vector(30, 0.01), **group)
    infinity = torch.tensor(math.inf) if rank else math.inf
    report = job.opt.solve(lambda: job.closure() if job.x.min() > 0 else infinity)
    results["bits", "float32 infinity"] = report.converged, job.x.detach()
    return results


def run_rank(rank, folder):
    if rank == 1:
        os.environ["MKL_CBWR"] = "COMPATIBLE"
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    torch.save(scenarios(rank), folder / f"{rank}.pt")
    for _ in range(40):  # With torch 2.6, a group's end can deadlock with its last message.
        group = dist.new_group()
        Ranks(group).follow(torch.ones(3))
        dist.destroy_process_group(group)
        del group
    dist.barrier()
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """The scenarios run once, whichever of pytest's workers needs them first."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "ranks"
    folder.mkdir(exist_ok=True)
    with FileLock(folder / "lock"):
        if not (folder / "1.pt").exists():
            torch.multiprocessing.spawn(run_rank, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("wrap", [False, True], ids=["plain", "DDP"])
@pytest.mark.parametrize("nan", [False, True], ids=["finite", "NaN on one rank"])
def test_two_ranks_reach_the_optimum_of_one_process_with_equal_bits(ranks, name, wrap, nan):
    first, second = (results[name, wrap, nan] for results in ranks)
    assert first["converged"]
    assert first["messages_per_call"]["all_reduce"] == 1
    # Three in an iteration, and one for each branch that the check takes.
    assert sum(first["messages_per_call"].values()) < 4.5
    assert torch.equal(first["weights"], second["weights"])
    assert torch.equal(first["grad"], second["grad"])
    assert_near(first["weights"], train(slice(None), {})["weights"], 1e-8)


def test_ranks_may_use_different_parameters_and_a_copy_keeps_the_group(ranks):
    assert torch.equal(ranks[0]["heads"], ranks[1]["heads"])
    assert_near(ranks[0]["heads"], 1, 1e-5)


def test_several_ranks_without_a_group_warn_once(ranks):
    (message,) = ranks[0]["warnings"]
    assert "process_group=" in message


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("unequal", "different parameters"),
        ("same sum", "different parameters"),
        ("seeds", "different parameters"),
        ("pickle", "state_dict"),
        ("DTensor", "DTensor"),
        ("FSDP", "FSDP"),
        ("FSDP, original", "FSDP"),
        ("checkpoint", "Load a checkpoint, or call reset(), on every rank"),
        ("own L", "disagree on L. Compute it once"),
        ("scheduler", "disagree on lr"),
        ("option", "disagree on max_eval"),
        ("sizes", "sizes"),
        ("l1", "disagree on l1"),
        ("bounds", "disagree on bounds"),
    ],
)
def test_refusals_reach_every_rank(ranks, case, cause):
    assert cause in ranks[0][case]
    assert "no error" not in ranks[0][case]
    assert ranks[0][case] == ranks[1][case]


@pytest.mark.parametrize(
    "name",
    [
        "terms",
        "paper",
        "compressed",
        "restarts",
        "bounds",
        "l1",
        "covariance",
        "last bit",
        "float32 infinity",
    ],
)
def test_ranks_that_round_differently_end_with_the_same_bits(ranks, name):
    (converged, x), (also_converged, other_x) = (results["bits", name] for results in ranks)
    assert converged
    assert also_converged
    assert torch.equal(x, other_x)


def test_ranks_estimate_one_L_for_their_average_loss(ranks):
    top = torch.linalg.eigvalsh((ranks[0]["Hessian"] + ranks[1]["Hessian"]) / 2)[-1]
    assert top <= ranks[0]["L"] == ranks[1]["L"] <= 1.11 * top


@pytest.mark.parametrize("case", GAINS + FAULTS)
def test_ranks_sum_their_blocks_or_all_go_on_without(ranks, case):
    (*outcome, evaluations, x), other = (results["linear", case] for results in ranks)
    assert outcome == [True, case in GAINS, "bound" if case in GAINS else "check"]
    assert (*outcome, evaluations) == other[:4]
    assert torch.equal(x, other[4])
    alone = Fit(5, 40)
    assert (evaluations < 1.3 * alone.solve().evaluations) == (case in GAINS)
    assert_near(x[:200], alone.x[:200], 1e-5)
