"""What a closure may and may not do."""

import gc
import math
import weakref

import pytest
import torch
from torch import nn

from torch_sr1 import SR1CS

from ..helpers import Job, assert_near, bowl, closure_for, gradient_of, vector


@pytest.mark.parametrize("convert", [torch.Tensor.item, lambda t: t.view(1, 1), torch.detach])
def test_the_loss_may_be_a_float_or_any_one_element_tensor(correction, convert):
    job, twin = Job(**correction), Job(**correction)
    job.opt.step(lambda: convert(job.closure()))
    assert job.opt.report == twin.step()


def test_the_closure_may_forget_zero_grad(correction):
    job, twin = Job(**correction), Job(**correction)
    job.x.grad = torch.ones_like(job.x)
    job.opt.step(closure_for(lambda: job.fun(job.x)))
    assert job.opt.report == twin.step()


def test_step_returns_the_first_result_and_works_under_no_grad():
    job, results = Job(), []
    with torch.no_grad():
        returned = job.opt.step(closure=lambda: results.append(job.closure()) or results[-1])
    assert returned == results[0] != results[-1]


@pytest.mark.parametrize(
    ("make", "error", "fix"),
    [
        (lambda job: None, TypeError, r"(?s)closure is needed.*optimizer\.step\(closure\)"),
        (lambda job: job.closure(), TypeError, "closure is needed"),
        (lambda job: lambda: job.fun(job.x).backward(), TypeError, "(?s)None.*return loss"),
        (lambda job: lambda: (job.closure(), 1), TypeError, "returned a tuple"),
        (lambda job: lambda: job.x**2, ValueError, r"shape \(10,\).*loss\.sum\(\)"),
        (lambda job: lambda: job.fun(job.x), RuntimeError, r"loss\.backward\(\)"),
    ],
    ids=["none", "called", "no return", "tuple", "vector", "no backward"],
)
def test_a_wrong_closure_gets_an_error_that_shows_the_fix(correction, make, error, fix):
    job = Job(**correction)
    job.step()
    before = job.x.clone()
    with pytest.raises(error, match=fix):
        job.opt.step(make(job))
    assert torch.equal(job.x, before)


def test_maximize(device, correction):
    job = Job(lambda x: 5 - bowl(x), device=device, maximize=True, max_eval=2, **correction)
    for _ in range(100):
        job.step()
        assert_near(job.x.grad, gradient_of(job.fun, job.x), 1e-10)
    assert job.opt.report.loss == pytest.approx(5)
    assert_near(job.x, 1)


def test_no_graph_is_retained(correction):
    job, losses = Job(**correction), []

    def closure():
        loss = job.closure()
        losses.append(weakref.ref(loss))
        return loss

    job.opt.step(closure)
    gc.collect()
    assert len(losses) > 20
    assert all(loss() is None for loss in losses)
    assert not job.H.requires_grad


@pytest.mark.needs_a_real_device("autocast")
def test_an_enclosing_autocast_does_not_lower_the_optimizers_arithmetic(device, correction):
    x0 = torch.zeros(10)
    inside, outside = (Job(x0=x0, device=device, state_dtype=x0.dtype, **correction) for _ in "ab")
    with torch.autocast(device, dtype=torch.bfloat16):
        inside.step()
        H = inside.H
    outside.step()
    assert torch.equal(inside.x, outside.x)
    assert torch.equal(H, outside.H)


@pytest.mark.needs_a_real_device("autocast")
def test_the_closure_runs_in_the_enclosing_autocast_on_fresh_weights(device):
    model, inputs = nn.Linear(4, 1, device=device), torch.randn(50, 4, device=device)
    targets, dtypes = inputs.sum(1, keepdim=True), set()

    def loss():
        outputs = model(inputs)
        dtypes.add(outputs.dtype)
        return nn.functional.mse_loss(outputs, targets)

    opt = SR1CS(model.parameters())
    with torch.autocast(device, dtype=torch.bfloat16):
        opt.solve(closure_for(loss))
        assert loss().item() == opt.report.loss
    assert dtypes == {torch.bfloat16}
    assert_near(model.weight, 1, 0.02)


@pytest.mark.parametrize("search", ["auto", None])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "project",
    [
        lambda x: x.data.clamp_(min=0),
        lambda x: setattr(x, "data", x.data.clamp(-0.5, 0.5)),
        lambda x: x.detach().div_(x.detach().norm()),
    ],
    ids=["clamp", "rebind", "normalise"],
)
def test_a_closure_that_moves_the_parameters_has_the_last_word(correction, search, dtype, project):
    A = torch.randn(40, 8, dtype=dtype)
    b = A @ torch.randn(8, dtype=dtype) + torch.randn(40, dtype=dtype)

    def loss(x):
        return (A @ x - b).square().sum()

    def fun(x):
        project(x)
        return loss(x)

    job = Job(fun, -torch.ones(8, dtype=dtype), line_search_fn=search, **correction)
    first = fun(job.x.detach().clone())
    with pytest.warns(UserWarning, match="bounds=") as caught:
        for _ in range(10):
            assert job.step().loss == loss(job.x).item()
            assert_near(job.x.grad, gradient_of(loss, job.x), 1e-4)
    assert len(caught) == 1
    assert search is None or job.opt.report.loss < first


def test_a_float32_infinity_does_not_loosen_a_float64_run(correction):
    def run(infinity):
        job = Job(lambda x: (x - x.log()).sum(), vector(30, 0.01), **correction)
        return job.opt.solve(lambda: job.closure() if job.x.min() > 0 else infinity)

    assert run(torch.tensor(math.inf)) == run(math.inf)
