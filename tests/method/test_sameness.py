"""Runs whose every evaluation differs in its last bits, as with CUDA's atomics."""

import pytest
import torch

from examples.common.logistic import Logistic
from torch_sr1.problem.closure import Closure

from .. import test_endings
from ..helpers import Job, assert_near, bowl, noisy_classes
from . import test_loop, test_verdict
from .test_verdict import DTYPES, start  # noqa: F401

STEEP_STARTS = "exp wall", "quartic wall", "cosh wall", "stiff", "tiny"


@pytest.fixture
def jitter(monkeypatch):
    """Move the loss and each entry of the gradient by up to two roundings."""
    exact, generator = Closure.__call__, torch.Generator().manual_seed(1)

    def jittered(closure):
        def shaken(tensor):
            ulps = torch.randint(-2, 3, tensor.shape, generator=generator).to(tensor)
            return tensor * (1 + closure._flat.eps * ulps)

        return tuple(map(shaken, exact(closure)))

    monkeypatch.setattr(Closure, "__call__", jittered)


@pytest.mark.usefixtures("jitter")
class TestUnderJitter:
    """The core tests that do not compare bits."""


for module, names in {
    test_loop: [
        "rosenbrock_is_solved_even_with_L_1000_times_too_small",
        "a_nan_trial_shortens_the_step",
        "the_scale_of_the_loss_does_not_matter",
        "an_unbounded_loss_is_named",
        "a_failed_search_is_not_convergence",
        "awkward_losses_converge",
        "under_a_huge_offset_the_slopes_find_the_minimum",
        "a_start_at_the_minimum_is_convergence",
        "a_tolerance_ends_the_run_until_it_is_lowered",
        "float32_stops_by_itself_at_the_limit_of_precision",
        "H_is_kept_when_the_objective_changes",
    ],
    test_verdict: [
        "unscaled_fits_are_solved",
    ],
}.items():
    for name in names:
        setattr(TestUnderJitter, f"test_{name}", staticmethod(getattr(module, f"test_{name}")))


@DTYPES
@pytest.mark.usefixtures("jitter")
@pytest.mark.parametrize("form", ["default", "paper"])
@pytest.mark.parametrize("name", [*STEEP_STARTS, "unbounded valley", "unbounded oblique valley"])
def test_endings_hold_under_jitter(name, form, dtype, storage):
    test_endings.test_ending(name, form, dtype, **storage)


def shuffled(name, dtype):
    """A full batch whose rows come in a new order at every call."""
    features, labels = (tensor.to(dtype) for tensor in noisy_classes(300, 10))
    exact = features @ torch.randn(10, dtype=dtype)

    def loss(w):
        rows = torch.randperm(300)
        if name == "logistic":
            return Logistic(features[rows], labels[rows]).loss(w)
        columns = torch.randperm(10)
        return (features[rows][:, columns] @ w[columns] - exact[rows]).square().mean()

    return loss


@DTYPES
@pytest.mark.parametrize("name", ["logistic", "exact fit"])
def test_a_step_after_convergence_costs_one_call(correction, storage, dtype, name):
    job = Job(shuffled(name, dtype), torch.zeros(10, dtype=dtype), **correction, **storage)
    assert job.solve().converged
    job.calls = 0
    assert job.step(20).converged
    assert job.calls == 20


@DTYPES
def test_the_smallest_max_eval_still_converges(correction, dtype):
    job = Job(shuffled("logistic", dtype), torch.zeros(10, dtype=dtype), max_eval=2, **correction)
    assert job.step(200).converged


@pytest.mark.parametrize("options", [{}, {"L": 1e30}], ids=["sound H", "tiny H"])
@pytest.mark.parametrize("tilt", [1e-6, 1.0])
def test_a_new_gradient_under_the_same_loss_is_a_new_objective(options, tilt):
    job = Job(lambda x: bowl(x) + 1, torch.ones(1, dtype=torch.float64), **options)
    assert job.solve().converged
    job.fun = lambda x: bowl(x) + 1 + tilt * (x - 1).sum()
    assert job.solve().evaluations > 1
    assert_near(job.x.grad, 0, 1e-7)
