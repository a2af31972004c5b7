"""The contract of torch.optim.Optimizer, and the methods that SR1CS adds."""

import dataclasses
import importlib.metadata
import subprocess
import sys

import pytest
import torch

import torch_sr1
from torch_sr1 import SR1CS, Status

from .helpers import Job, assert_near, bowl, closure_for, vector

# Raised inside torch when its compiler is first imported.
IGNORE_TORCH_INTERNALS = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")


def test_the_public_surface():
    names = {"SR1CS", "Report", "Status", "minimize", "MinimizeResult", "estimate_smoothness"}
    assert set(torch_sr1.__all__) == names | {"scipy_method", "minimize_batch", "BatchResult"}
    assert torch_sr1.__version__ == importlib.metadata.version("torch_sr1")
    added = set(dir(Job().opt)) - set(dir(torch.optim.SGD([vector(0)])))
    assert {name for name in added if name[0] != "_"} == {
        "covariance",
        "inverse_hessian",
        "report",
        "reset",
        "solve",
    }


def test_inverse_hessian_is_a_copy_and_reset_forgets_it(correction):
    job = Job(**correction)
    start = torch.eye(10, dtype=torch.float64) / correction.get("L", 1)
    assert torch.equal(job.H, start)
    job.step()
    job.H.zero_()
    assert torch.linalg.eigvalsh(job.H)[0] > 0
    job.opt.reset()
    assert torch.equal(job.H, start)
    assert Job(x0=job.x, **correction).step() == job.step()


def test_a_scheduler_sets_the_first_trial():
    job = Job(lambda x: x.sum(), vector(0), L=1.0, M=1.0, line_search_fn=None, max_iter=1)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(job.opt, 0.5)
    for _ in range(3):
        job.step()
        scheduler.step()
    assert job.x.item() == -1.75


def test_a_warm_up_from_zero_works(correction):
    job = Job(bowl, **correction)
    scheduler = torch.optim.lr_scheduler.LambdaLR(job.opt, lambda epoch: min(1, epoch / 3))
    assert job.step().iterations == 0
    for _ in range(10):
        scheduler.step()
        job.step()
    assert_near(job.x, 1)


def test_step_hooks_run_once_per_step(correction):
    job, events = Job(**correction), []
    job.opt.register_step_pre_hook(lambda *_: events.append(job.calls))
    job.opt.register_step_post_hook(lambda *_: events.append(job.calls))
    report = job.step()
    assert events == [0, report.evaluations]


@IGNORE_TORCH_INTERNALS
def test_a_compiled_model_stays_compiled(correction):
    runs = []

    def backend(graph, inputs):
        return lambda *arguments: runs.append(1) or graph(*arguments)

    torch.compiler.reset()
    job = Job(torch.compile(bowl, backend=backend), **correction)
    job.step(10)
    assert len(runs) == job.calls - 1  # One call runs eagerly, to see whether the model is linear.
    assert_near(job.x, 1)


@IGNORE_TORCH_INTERNALS
def test_a_compiled_function_may_call_step(correction):
    job, twin = Job(**correction), Job(**correction)
    train = torch.compile(lambda: job.opt.step(job.closure), backend="aot_eager")
    for _ in range(2):
        train()
    twin.step(2)
    assert torch.equal(job.x, twin.x)


@IGNORE_TORCH_INTERNALS
@pytest.mark.parametrize("method", ["step", "solve", "covariance"])
def test_compiling_a_method_changes_nothing(method):
    job, twin, graphs = Job(bowl), Job(bowl), []
    torch.compiler.reset()
    compiled = torch.compile(getattr(job.opt, method), backend=lambda g, _: graphs.append(g) or g)
    ours, plain = compiled(job.closure), getattr(twin.opt, method)(twin.closure)
    assert ours == plain if method == "solve" else torch.equal(ours, plain)
    assert (torch.equal(job.x, twin.x), graphs) == (True, [])


@pytest.mark.parametrize("with_closure", [False, True])
def test_grad_scaler_is_refused_with_the_reason(with_closure):
    x = torch.zeros(3, requires_grad=True)
    opt, scaler, closure = SR1CS([x]), torch.amp.GradScaler("cpu"), closure_for(lambda: bowl(x))
    scaler.scale(bowl(x)).backward()
    with pytest.raises(RuntimeError, match=r"GradScaler.*unscaled"):
        scaler.step(opt, *[closure][:with_closure])
    assert opt.solve(closure).converged


def test_nothing_warns_even_in_a_notebook_without_ipywidgets():
    program = """
import sys, types, torch._dynamo
for name in [name for name in sys.modules if name.startswith("tqdm")]:
    del sys.modules[name]
sys.modules["ipywidgets"] = None
sys.modules["ipykernel.zmqshell"] = types.ModuleType("zmqshell")
sys.modules["IPython"] = types.ModuleType("IPython")
sys.modules["IPython"].get_ipython = type("ZMQInteractiveShell", (), {})
from torch_sr1 import minimize, minimize_batch
assert minimize_batch(lambda x: (x - 1).cosh(), torch.zeros(3)).converged.all()
print(minimize(lambda x: (x - 1).cosh().sum(), torch.zeros(3)).converged)
"""
    # As errors, tqdm would swallow its own warnings. torch 2.6 leaves a temporary folder behind.
    command = [sys.executable, "-W", "always", "-W", "ignore::ResourceWarning", "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == ("True\n", "")


def test_a_callback_sees_each_iteration_and_can_stop_the_run(correction):
    job, seen = Job(**correction), []

    def callback(report):
        assert report.loss == job.fun(job.x).item()
        seen.append(report.iterations)
        return report.iterations == 4

    report = job.solve(callback=callback)
    assert (report.status, report.converged, seen) == (Status.CALLBACK, False, [1, 2, 3, 4])
    assert job.opt.report is report
    assert job.solve().converged


@pytest.mark.parametrize("arguments", [{"max_iter": 0}, {"callback": 3}])
def test_solve_checks_its_arguments(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        Job().solve(**arguments)


def test_the_bar_appears_on_request(capsys):
    Job().solve(max_iter=5)
    assert capsys.readouterr().err == ""
    report = Job().solve(progress=True, callback=lambda report: report.iterations == 5)
    bar = capsys.readouterr().err
    assert "5it" in bar
    assert f"loss={report.loss:.8g}, grad_norm=" in bar


def test_a_report_is_frozen_and_readable():
    job = Job()
    assert job.opt.report is None
    report = job.step()
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.loss = 0
    lines = str(report).splitlines()
    assert len(lines) == 5
    assert lines[4].startswith("  not preconditioned. No product or lookup")
    assert lines[0].startswith("Not converged (MAX_ITER)")
    assert "raise max_iter" in lines[0]
    assert f"20 iterations, {job.calls} evaluations" in lines[2]
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.parametrize("steps", [3, 7, 10, 30])
def test_a_schedule_that_ends_at_zero_works(steps):
    job = Job(bowl, lr=0.7)
    scheduler = torch.optim.lr_scheduler.LinearLR(job.opt, 1.0, 0.0, total_iters=steps)
    for _ in range(steps + 1):
        job.step()
        scheduler.step()
    job.opt.param_groups[0]["lr"] -= 1e-17
    assert job.step().iterations == 0
    assert_near(job.x, 1)
