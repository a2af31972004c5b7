import math

import numpy as np
import pytest
import torch

from torch_sr1 import SR1CS

from .helpers import Job

INVALID = {
    "L": [0, -1.0, math.inf, math.nan, "1"],
    "M": [-0.1, math.nan, True],
    "lr": [-1, None, math.inf],
    "max_iter": [0, 2.5, None],
    "max_eval": [0, "many"],
    "tolerance_grad": [-1e-3, math.nan],
    "tolerance_change": [-1],
    "line_search_fn": ["armijo", True],
    "local_norm": ["exact", None],
    "history_size": [0, 1.5],
    "max_memory": [0, None, "2GB"],
    "state_dtype": [torch.float16, "float64"],
    "maximize": ["yes", None],
    "process_group": ["world"],
}


@pytest.mark.parametrize(("name", "value"), [(k, v) for k in INVALID for v in INVALID[k]])
def test_an_invalid_option_is_named_with_what_is_allowed(name, value):
    with pytest.raises(ValueError, match=f"{name} must be .+; got "):
        Job(**{name: value})


def test_the_hessian_norm_needs_M():
    with pytest.raises(ValueError, match=r"local_norm.*give M"):
        Job(local_norm="hessian")


def test_numpy_and_tensor_scalars_are_numbers():
    job = Job(L=torch.tensor(1000.0), M=np.float32(1), max_iter=np.int64(7), max_memory=1e9)
    plain = Job(L=1000, M=1, max_iter=7)
    assert job.step() == plain.step()


@pytest.mark.parametrize(("name", "value"), [("lr", 0.5), ("M", 1.0), ("maximize", True)])
def test_groups_that_disagree_are_refused_by_the_options_name(name, value):
    a, b = (torch.zeros(1, requires_grad=True) for _ in range(2))
    with pytest.raises(ValueError, match=f"disagree on {name} "):
        SR1CS([{"params": [a]}, {"params": [b], name: value}])

    opt = SR1CS([a])
    with pytest.raises(ValueError, match=f"disagree on {name} "):
        opt.add_param_group({"params": [b], name: value})
    assert len(opt.param_groups) == 1

    opt.add_param_group({"params": [b]})
    opt.param_groups[1][name] = value
    with pytest.raises(ValueError, match=f"disagree on {name} "):
        opt.step(lambda: None)


@pytest.mark.parametrize("name", ["weight_decay", "momentum", "betas"])
def test_another_optimizers_option_in_a_group_is_not_silently_ignored(name):
    x = torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match=name):
        SR1CS([{"params": [x], name: 0.1}])
    SR1CS([{"params": [x], name: 0, "name": "head"}])
