"""What only a real device shows. Without CUDA, the same code runs small on the CPU."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn import functional

from benchmarks import gpu
from benchmarks.problems import linear
from torch_sr1 import SR1CS, minimize_batch

from . import simulated_device
from .curvature.test_budget import WORKING_VECTORS, Allocations
from .helpers import LOOPBACK, NO_TOLERANCES, Job, assert_near, bowl, closure_for, spd_matrix
from .linear.fits import Fit, Model, with_and_without
from .test_checkpoint import through_a_file

ON_CUDA = torch.cuda.is_available()
DEVICE = "cuda" if ON_CUDA else "cpu"
OTHER_DEVICE = "cuda" if ON_CUDA else simulated_device.NAME
needs_another_device = pytest.mark.skipif(not OTHER_DEVICE, reason="torch cannot simulate a device")


@pytest.fixture
def products_in_tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_tf32_leaves_a_float32_H_its_digits(products_in_tf32):
    L = spd_matrix(600, 10, DEVICE)
    job = Job(bowl, torch.randn(600), DEVICE, L=100 * L, state_dtype=torch.float32, max_iter=40)
    job.step()
    v = torch.randn(600, device=DEVICE)
    exact = job.H.double() @ v.double()
    assert (job.opt._times_inverse_hessian(v) - exact).norm() < 2e-5 * exact.norm()


def test_with_tf32_in_the_model_a_fit_is_right_or_names_the_flag(products_in_tf32):
    fit = Fit(5, 64, torch.float32, DEVICE, rows=4096)
    report, least = fit.solve(), Fit(5, 64, device=DEVICE, rows=4096).solve().loss
    assert report.loss == pytest.approx(least, rel=2e-3)
    assert report.converged or "set_float32_matmul_precision" in report.details


@pytest.mark.parametrize("allow_tf32", [False, True])
def test_a_convolution_converges_without_tf32_and_otherwise_names_its_flag(allow_tf32):
    images, layer = torch.randn(8, 16, 16, 16, device=DEVICE), nn.Conv2d(16, 8, 3).to(DEVICE)
    targets = images[:, :8, 1:-1, 1:-1].sin()
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=allow_tf32):
        closure = closure_for(lambda: functional.mse_loss(layer(images), targets))
        report = SR1CS(layer.parameters()).solve(closure, max_iter=300)
    assert report.converged or (allow_tf32 and "cudnn.allow_tf32 = False" in report.details)


@contextmanager
def host_waits():
    """Gives a function that returns their number so far."""
    if not ON_CUDA:
        yield lambda: simulated_device.counts["waits"]
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield lambda: sum("synchronizing" in str(warning.message) for warning in caught)
        finally:
            torch.cuda.set_sync_debug_mode("default")


@needs_another_device
def test_an_iteration_makes_the_host_wait_twice(storage):
    weights = torch.logspace(0, 4, 300, dtype=torch.float64).to(OTHER_DEVICE)
    job = Job(lambda x: 1 + weights @ x.square(), torch.ones(300).double(), OTHER_DEVICE, **storage)
    job.step()
    marks = []
    with host_waits() as waits:
        job.solve(max_iter=30, callback=lambda _: marks.append(waits()))
    # A compression waits for its eigenvalues, and a trial that rose has waits of its own.
    assert torch.tensor(marks).diff().mode().values == 2


@pytest.mark.filterwarnings("ignore:the exact inverse Hessian")
def test_the_peak_of_memory_stays_within_max_memory():
    n, vectors = 1_000_000 if ON_CUDA else 10_000, 40
    weights = torch.logspace(0, 7, n, dtype=torch.float64, device=DEVICE)
    options = {"max_memory": 8 * n * vectors, "max_iter": 90, **NO_TOLERANCES}

    def run():
        Job(lambda x: weights @ x.square() + x.sum(), weights**0, DEVICE, **options).step()

    if ON_CUDA:
        run()  # cuBLAS and cuSOLVER allocate their workspaces once.
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        peak = torch.cuda.max_memory_allocated() - before
    else:
        with Allocations() as seen:
            run()
        peak = seen.peak
    # The closure, the parameters and their start take a few vectors more.
    assert 8 * n * vectors / 2 < peak <= 8 * n * (vectors + WORKING_VECTORS + 8)


@needs_another_device
@pytest.mark.parametrize("shape", [(1, 12), (5, 40)], ids=["dense", "blocks"])
@pytest.mark.parametrize("places", [("cpu", OTHER_DEVICE), (OTHER_DEVICE, "cpu")])
def test_a_checkpoint_moves_between_devices(shape, places):
    first, second = (Fit(*shape, device=place) for place in places)
    optimizer, resumed = first.optimizer(max_iter=7), second.optimizer()
    optimizer.step(first.closure)
    second.W.data.copy_(first.W.data), second.b.data.copy_(first.b.data)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_near(resumed.inverse_hessian().cpu(), optimizer.inverse_hessian().cpu(), 1e-9)
    reports = resumed.solve(second.closure), optimizer.solve(first.closure)
    assert all(report.converged and report.preconditioned for report in reports)
    assert reports[0].loss == pytest.approx(reports[1].loss, rel=1e-10)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=["COO", "CSR"])
def test_sparse_inputs(layout):
    def make():
        fit = Fit(3, 60, device=DEVICE, rows=5000)
        X = (fit.X * (torch.rand_like(fit.X) < 0.1)).to_sparse(layout=layout)
        fit.forward = lambda: torch.sparse.mm(X, fit.W.T) + fit.b
        return fit

    on, off = with_and_without(make)
    assert on.evaluations < 0.6 * off.evaluations


def test_one_rank_of_a_process_group(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", LOOPBACK)
    store = (tmp_path / "store").as_uri()
    dist.init_process_group("nccl" if ON_CUDA else "gloo", store, world_size=1, rank=0)
    try:
        report = Fit(5, 40, device=DEVICE).solve(process_group=dist.group.WORLD)
    finally:
        dist.destroy_process_group()
    assert (report.converged, report.preconditioned) == (True, True)
    assert report.loss == pytest.approx(Fit(5, 40).solve().loss, rel=1e-10)


def test_a_large_batch_with_error_bars():
    rows = 100_000 if ON_CUDA else 2500
    t = torch.linspace(0, 3, 30, device=DEVICE)
    truth = 1 + torch.rand(rows, 2, device=DEVICE)

    def curves(p):
        return p[:, :1] * (-p[:, 1:] * t).exp()

    def loss(p, y):
        return ((curves(p) - y) / 0.02).square().sum(1) / 2

    y = curves(truth) + 0.02 * torch.randn(rows, 30, device=DEVICE)
    fits = minimize_batch(loss, torch.ones(1, 2, device=DEVICE), y, covariance=True)
    assert fits.converged.float().mean() > 0.999
    within_one_error = (fits.x - truth).abs() < fits.covariance.diagonal(0, 1, 2).sqrt()
    assert within_one_error.float().mean().item() == pytest.approx(0.683, abs=0.03)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_the_blocks_of_a_linear_model(dtype):
    rows, columns = (100_000, 256) if ON_CUDA else (5000, 40)
    on, off = with_and_without(lambda: Fit(5, columns, dtype, DEVICE, rows))
    assert on.evaluations < 0.6 * off.evaluations


LINEAR_MODELS = {
    "probe": lambda size, like: linear.layer_on(
        *linear.features(2000 * size, 64 * size, 100 * size, like), 10
    ),
    "text": lambda size, like: linear.text(2000 * size, 3000 * size, 2, like),
    "text with classes": lambda size, like: linear.text(1000 * size, 1000 * size, 4, like),
    "Rasch": lambda size, like: linear.rasch(5000 * size, 100 * size, 2000 * size, like),
}


@pytest.fixture
def deterministic(monkeypatch):
    """torch then raises on CUDA where an operation has no deterministic kernel."""
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", LINEAR_MODELS)
def test_a_linear_model_ends_by_its_bound_and_resumes_the_same_way(deterministic, name):
    make = LINEAR_MODELS[name](10 if ON_CUDA else 1, torch.empty(0, device=DEVICE))
    whole, resumed = Model(*make()), Model(*make())
    assert whole.solve().verified_by == "bound"
    (first := resumed.optimizer(max_iter=3)).step(resumed.closure)
    (second := resumed.optimizer()).load_state_dict(through_a_file(first.state_dict()))
    second.solve(resumed.closure)
    assert torch.equal(whole.x, resumed.x)


def test_step_returns_a_loss_that_later_calls_do_not_overwrite():
    """As those of a model under CUDA graphs would."""
    job, buffer = Job(bowl, device=DEVICE), torch.zeros((), dtype=torch.float64, device=DEVICE)
    first = bowl(job.x).item()
    assert (
        job.opt.step(lambda: buffer.copy_(job.closure().detach())).item() == first > buffer.item()
    )


@pytest.mark.skipif(ON_CUDA, reason="`make gpu` runs it at full size")
def test_the_whole_command_at_toy_sizes(tmp_path, capfd, monkeypatch):
    """Beside a plugin that warns at its start, as pytest-benchmark does under xdist."""
    (folder := tmp_path / "warner-1.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: warner\nVersion: 1\n")
    (folder / "entry_points.txt").write_text("[pytest11]\nwarner = warner\n")
    hook = "def pytest_configure(config):\n    config.issue_config_time_warning(Warning(), 2)\n"
    (tmp_path / "warner.py").write_text(hook)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(gpu, "REPEATS", 1)
    sizes = gpu.Sizes(
        (300, 8, 2), (300, 8, 3), (300, 8, 20), (200, 300, 2), (500, 20, 30), (20, 4), 60
    )
    selection = [f"{__file__}::test_tf32_leaves_a_float32_H_its_digits", "-p", "no:cacheprovider"]
    assert gpu.main("cpu", sizes, selection, tmp_path / "gpu.md", sizes._replace(calls=3))
    printed, saved = capfd.readouterr().out, (tmp_path / "gpu.md").read_text()
    assert all(words in printed for words in ("TF32 in products: False", "1 passed", "no GPU"))
    assert (saved.count("| LBFGS"), saved.count("PRECISION_LIMIT") >= 18) == (12, True)
    for row in (line.split("|") for line in saved.splitlines() if "PRECISION_LIMIT" in line):
        assert float(row[6]) <= float(row[5])  # LBFGS's loss is reached before the end.


def test_without_a_gpu_the_command_fails_and_says_why():
    settings = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    command, root = ["make", "gpu", f"PYTHON={sys.executable}"], Path(__file__).parent.parent
    result = subprocess.run(command, cwd=root, env=settings, capture_output=True, text=True)
    assert (result.returncode != 0, "needs CUDA" in result.stderr) == (True, True)
