import copy
import inspect
import math
import pickle
import re
from functools import partial

import numpy as np
import pytest
import torch

from torch_sr1 import SR1CS, minimize, minimize_batch

from .helpers import Job, assert_near, bowl, vector
from .test_checkpoint import through_a_file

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


@pytest.mark.parametrize("name", ["weight_decay", "momentum", "betas"])
@pytest.mark.parametrize("error", [TypeError, ValueError])
def test_another_optimizers_keyword_gets_the_same_advice(name, error):
    x = torch.zeros(1, requires_grad=True)
    for call in (partial(SR1CS, [x]), partial(minimize, abs, x), partial(minimize_batch, abs, x)):
        with pytest.raises(error, match=f"no {name} option. Add any penalty to the loss"):
            call(**{name: 0.1})
    assert name not in SR1CS([x], **{name: 0}).defaults


def assigned(bounds):
    job = Job(bowl, vector(1, 1))
    job.opt.param_groups[0]["bounds"] = bounds
    job.step()


@pytest.mark.parametrize(
    "call",
    [
        lambda bounds: Job(bowl, vector(1, 1), bounds=bounds),
        lambda bounds: SR1CS([{"params": [vector(1, 1).requires_grad_()], "bounds": bounds}]),
        assigned,
        lambda bounds: minimize_batch(lambda x: x.sum(1), torch.ones(3, 2), bounds=bounds),
    ],
)
def test_bounds_with_two_readings_are_refused_with_both_spellings(call):
    with pytest.raises(ValueError, match="two readings") as caught:
        call([(0, 5), (2, 7)])
    spellings = re.findall(r"bounds=(\(torch.*?\)\))", str(caught.value))
    ends = [minimize(bowl, vector(1, 1), bounds=eval(one)).x[1] for one in spellings]
    assert ends == [2, 5]


def test_bounds_with_one_reading_are_taken():
    assert minimize(bowl, vector(1, 1), bounds=([0, 2], [2, 7])).x[1] == 2  # Both are the same.
    assert minimize(bowl, vector(1, 1), bounds=([2, 2], [5, 5])).x.tolist() == [2, 2]
    assert minimize(bowl, torch.ones(3, 2), bounds=[(0, 5), (2, 7)]).x[:, 1].tolist() == [5] * 3


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ([(0, 1)] * 3, "SciPy"),
        ([(0, None), (0, None)], "use inf"),
        (([torch.zeros(2, 3), torch.zeros(2)], None), "a group of its own"),
        ((1e39, None), "no finite value"),
        ((None, -1e39), "no finite value"),
    ],
)
def test_bounds_in_a_form_that_cannot_work_are_explained(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        Job(x0=torch.zeros(2), bounds=bounds)


def test_a_side_may_be_a_list_of_tensors_that_need_a_gradient():
    job = Job(bowl, vector(0, 0), bounds=([torch.tensor(2.0, requires_grad=True)] * 2, None))
    assert (job.solve().converged, job.x.tolist()) == (True, [2, 2])


def test_a_repeated_parameter_does_not_lose_its_second_groups_bounds():
    x = torch.zeros(3, requires_grad=True)
    with pytest.raises(ValueError, match="two groups with different bounds"):
        SR1CS([{"params": [x]}, {"params": [x], "bounds": (0, 1)}])
    SR1CS([{"params": [x], "bounds": (0, 1)}, {"params": [x], "bounds": (0, 1)}, {"params": [x]}])


@pytest.mark.parametrize("save", [SR1CS.state_dict, copy.deepcopy, pickle.dumps])
def test_an_assigned_array_is_followed_after_a_checkpoint_too(save):
    job, upper = Job(bowl), np.full(10, 0.8)
    job.opt.param_groups[0]["bounds"] = (None, upper)
    job.solve()
    save(job.opt)
    upper[:] = 0.5
    assert (job.solve().converged, job.x.max()) == (True, 0.5)


@pytest.mark.parametrize("state_dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("computed_in", [torch.float32, torch.float64])
def test_a_matrix_that_is_symmetric_within_rounding_is_taken(state_dtype, computed_in):
    X, weights = torch.randn(100, 10, dtype=computed_in) + 1, torch.rand(100, 1)
    L = (X.T @ (weights * X)).double()
    assert_near(Job(L=L, state_dtype=state_dtype).H.double(), L.inverse(), 1e-5)


@pytest.mark.parametrize("assigned", [False, True])
def test_an_L_with_a_graph_and_numpy_flags_can_be_saved(assigned):
    features = torch.nn.Linear(4, 10)(torch.randn(20, 4))
    options = {"L": features.T @ features + torch.eye(10), "maximize": np.False_}
    options["line_search_fn"] = np.str_("auto")
    job, resumed = Job() if assigned else Job(**options), Job()
    job.opt.param_groups[0].update(options if assigned else {})
    job.step()
    resumed.opt.load_state_dict(through_a_file(job.opt.state_dict()))
    assert torch.equal(resumed.H, copy.deepcopy(job.opt).inverse_hessian())


def test_an_L_of_the_wrong_size_is_refused_on_loading():
    saved = Job(L=torch.eye(10)).opt.state_dict()
    saved["param_groups"][0]["L"] = torch.eye(5)
    with pytest.raises(ValueError, match=r"L has shape \(5, 5\)"):
        Job().opt.load_state_dict(saved)


def test_the_signature_of_step_requires_a_closure():
    closure = inspect.signature(Job().opt.step).parameters["closure"]
    assert closure.default is inspect.Parameter.empty
