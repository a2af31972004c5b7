"""Two gloo ranks on loopback. They run every scenario once, and the tests read the results."""

import copy
import math
import os
import pickle
import warnings
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

from torch_sr1 import SR1CS

from ..helpers import LOOPBACK, assert_near, bowl, closure_for, noisy_classes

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

    opt = SR1CS(model.parameters(), **options)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        report = opt.solve(closure_for(loss))
    return {
        "weights": nn.utils.parameters_to_vector(model.parameters()).detach(),
        "grad": model.weight.grad,
        "converged": report.converged,
        "messages_per_call": all_reduce.call_count / len(calls),
    }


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
    return results


def run_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    torch.save(scenarios(rank), folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(run_rank, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("wrap", [False, True], ids=["plain", "DDP"])
@pytest.mark.parametrize("nan", [False, True], ids=["finite", "NaN on one rank"])
def test_two_ranks_reach_the_optimum_of_one_process_with_equal_bits(ranks, name, wrap, nan):
    first, second = (results[name, wrap, nan] for results in ranks)
    assert first["converged"]
    assert first["messages_per_call"] == 1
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
    [("unequal", "different parameters"), ("pickle", "state_dict"), ("DTensor", "DTensor")],
)
def test_refusals_reach_every_rank(ranks, case, cause):
    assert all(cause in results[case] for results in ranks)
