"""Small problems for the tests."""

import sys
from importlib.util import find_spec

import pytest
import torch

from examples.common.logistic import Logistic
from torch_sr1 import SR1CS

NO_TOLERANCES = {"tolerance_grad": 0, "tolerance_change": 0}
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
DEVICE_FAULTS = [
    torch.OutOfMemoryError("CUDA"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
    RuntimeError("cusolver error: CUSOLVER_STATUS_ALLOC_FAILED"),
    RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"),
    torch.distributed.DistBackendError("the communicator was aborted"),
    *([torch.AcceleratorError("a launch failed")] if hasattr(torch, "AcceleratorError") else []),
]


def skip_without(*clients):
    """Unlike `pytest.importorskip`, it spends no time on an import."""
    if missing := [name for name in clients if find_spec(name) is None]:
        pytest.skip(f"{' and '.join(missing)} is not installed")


def vector(*values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def bowl(x):
    """Convex, not quadratic, with its minimum of 0 where every entry is 1."""
    z = x.flatten() - 1
    weights = torch.linspace(1, 20, len(z), dtype=x.dtype, device=x.device)
    return (weights * z * z + 0.1 * z**4).sum() + z.sum() ** 2


def softmax_rows(x):
    """A linear model of 12 columns and 10 outputs, with its minimum at zero."""
    X = torch.arange(480, dtype=x.dtype, device=x.device).square().sin().view(40, 12)
    scores = X @ x[:120].view(12, 10) + x[120:]
    return (scores.logsumexp(1) - scores.mean(1)).mean() + 1e-4 * x.square().sum()


def softmax_and_more(x):
    """The same, and parameters that are no part of the model."""
    return softmax_rows(x[:130]) + x[130:].square().sum()


def spd_matrix(n, condition, device="cpu"):
    """Eigenvalues from 1 to `condition`."""
    basis, _ = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64))
    matrix = basis * condition ** torch.linspace(0, 1, n, dtype=torch.float64) @ basis.T
    return ((matrix + matrix.T) / 2).to(device)


def noisy_classes(m=80, n=6):
    features = torch.randn(m, n, dtype=torch.float64)
    return features, (features.sum(1) + 2 * torch.randn(m)).sign()


def logistic(m=80, n=6, device="cpu"):
    return Logistic(*(t.to(device) for t in noisy_classes(m, n)))


def closure_for(loss_fn):
    def closure():
        loss = loss_fn()
        loss.backward()
        return loss

    return closure


def gradient_of(fun, x):
    return torch.func.grad(fun)(x.detach())


def assert_near(actual, expected, tolerance=1e-7):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual.detach(), expected.expand_as(actual), rtol=0, atol=tolerance)


class Job:
    """A function of one tensor, with its optimizer and a closure that counts its calls."""

    def __init__(self, fun=rosenbrock, x0=None, device="cpu", **options):
        x0 = torch.linspace(-1, 0.5, 10, dtype=torch.float64) if x0 is None else x0
        self.fun, self.calls = fun, 0
        self.x = x0.detach().to(device, copy=True).requires_grad_()
        self.opt = SR1CS([self.x], **options)

    def closure(self):
        self.calls += 1
        self.opt.zero_grad()
        loss = self.fun(self.x)
        loss.backward()
        return loss

    def step(self, times=1):
        for _ in range(times):
            self.opt.step(self.closure)
        return self.opt.report

    def solve(self, **arguments):
        return self.opt.solve(self.closure, **arguments)

    def iterates(self, count):
        seen = [self.x.detach().clone()]
        self.solve(max_iter=count, callback=lambda _: seen.append(self.x.detach().clone()))
        return seen

    @property
    def H(self):
        return self.opt.inverse_hessian()
