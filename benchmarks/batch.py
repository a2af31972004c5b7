"""Many small problems at once, beside loops of SciPy and of `minimize`, and beside BoTorch."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.functional import softplus

from examples.common.race import panels, table
from torch_sr1 import minimize, minimize_batch

from .output import Result
from .problems.curves import CURVES, TIMES, Curve
from .problems.mgh import mgh_fits
from .problems.nist import nist_fits

PROBLEMS = 10_000
# The loops run on this many of the problems, and their times are scaled up.
LEASTSQ_PROBLEMS, SLOW_PROBLEMS = 2000, 200
# Two losses are the same within this share, or if both are this near zero.
SAME, ZERO = 1e-8, 1e-20


class Batch(NamedTuple):
    fun: Callable[..., Tensor]
    x0: Tensor
    data: tuple[Tensor, ...] = ()
    bounds: tuple | None = None

    def solve(self):
        return minimize_batch(self.fun, self.x0, *self.data, bounds=self.bounds)

    def alone(self, problem: int, x0: Tensor) -> float:
        """The loss that `minimize` reaches on one problem."""
        data = [tensor[problem : problem + 1] for tensor in self.data]
        with suppress(ValueError):
            options = {"bounds": self.bounds, "max_iter": 1000}
            return minimize(lambda x: self.fun(x[None], *data)[0], x0, **options).loss
        return np.inf

    def judge(self) -> np.ndarray:
        """Problems judged; solved here; solved by `minimize`; and converged where it goes lower."""
        result, counts = self.solve(), np.zeros(4, dtype=int)
        for problem in range(min(SLOW_PROBLEMS, len(self.x0))):
            ours, theirs = (
                result.loss[problem].nan_to_num(np.inf).item(),
                self.alone(problem, self.x0[problem]),
            )
            is_false = result.converged[problem] and not _is_within(
                ours, self.alone(problem, result.x[problem])
            )
            counts += 1, _is_within(ours, theirs), _is_within(theirs, ours), bool(is_false)
        return counts


def _is_within(loss: float, other: float) -> bool:
    return loss <= other + SAME * abs(other) + ZERO and loss < np.inf


def seconds(action: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return median(once() for _ in range(repeats))


def curve_batch(curve: Curve, count: int = PROBLEMS, is_bounded: bool = False) -> Batch:
    x0, measured = curve.draw(count)
    return Batch(curve.loss, x0, (measured,), curve.bounds if is_bounded else None)


def speedup(curve: Curve, is_bounded: bool) -> float:
    batch, times = curve_batch(curve, PROBLEMS, is_bounded), TIMES.numpy()
    count, bounds = (
        SLOW_PROBLEMS if is_bounded else LEASTSQ_PROBLEMS,
        [b.numpy() for b in curve.bounds],
    )

    def residuals(x: np.ndarray, measured: np.ndarray) -> np.ndarray:
        return curve.model(np.exp, times, *x) - measured

    def loop() -> None:
        for x0, measured in zip(batch.x0[:count].numpy(), batch.data[0].numpy(), strict=False):
            if is_bounded:
                scipy.optimize.least_squares(
                    residuals, x0.clip(*bounds), bounds=bounds, args=(measured,)
                )
            else:
                scipy.optimize.leastsq(residuals, x0, (measured,))

    # In turns, so that both meet the same load on the machine.
    return median(seconds(loop, 1) * PROBLEMS / count / seconds(batch.solve, 1) for _ in range(7))


def rounds(curve: Curve) -> str:
    """The evaluations that finish 99% of the problems, and how many more the rest take."""
    evaluations = curve_batch(curve).solve().evaluations.sort().values
    most = int(evaluations[PROBLEMS * 99 // 100 - 1])
    return f"{most} + {int(evaluations[-1]) - most}"


def bootstrap(resamples: int = 1000, rows: int = 300, n: int = 10) -> Batch:
    torch.manual_seed(0)
    X = torch.randn(rows, n, dtype=torch.float64)
    signed = X * (X.sum(1) + 3 * torch.randn(rows)).sign()[:, None]
    counts = X.new_zeros(resamples, rows)
    counts.scatter_add_(1, torch.randint(rows, counts.shape), torch.ones_like(counts))
    x0 = X.new_zeros(resamples, n)
    return Batch(lambda w, times: (times * softplus(-w @ signed.T)).mean(1), x0, (counts,))


def perturbed(fits: Iterator, starts: int = 3) -> Iterator[Batch]:
    """Each entry of each start is off by about 5%."""
    torch.manual_seed(0)
    for fit in list(fits):
        x0 = fit.start * (1 + 0.05 * torch.randn(starts, len(fit.start)))
        yield Batch(lambda x, fit=fit: torch.stack([fit.loss(problem) for problem in x]), x0)


def log_ei() -> list[list[object]]:
    """From 64 starts in six dimensions, on a Gaussian process with 60 points."""
    from botorch import fit_gpytorch_mll
    from botorch.acquisition import LogExpectedImprovement
    from botorch.generation import gen_candidates_scipy
    from botorch.models import SingleTaskGP
    from botorch.test_functions import Hartmann
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    points, starts = torch.rand(60, 6).double(), torch.rand(64, 1, 6).double()
    model = SingleTaskGP(points, values := Hartmann(negate=True)(points)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acquisition = LogExpectedImprovement(model, values.max())

    def ours(**options: float) -> Tensor:
        return -minimize_batch(lambda x: -acquisition(x), starts, bounds=(0, 1), **options).loss

    methods = {
        "BoTorch's batched L-BFGS-B": lambda: gen_candidates_scipy(starts, acquisition, 0, 1)[1],
        "minimize_batch, tolerance_grad=1e-5": lambda: ours(tolerance_grad=1e-5),
        "minimize_batch, checked": ours,
    }
    found = {label: (method().detach(), seconds(method)) for label, method in methods.items()}
    (_, theirs), *_ = found.values()
    return [
        [label, f"{took / theirs:.2f}", f"{ends.max():.6f}", f"{ends.mean():.3f}"]
        for label, (ends, took) in found.items()
    ]


def growth() -> list[object]:
    from tests.curvature.test_budget import Allocations

    costs = []
    for count in (PROBLEMS, 10 * PROBLEMS):
        batch = curve_batch(CURVES["dose-response"], count)
        with Allocations() as allocated:
            batch.solve()
        costs.append((seconds(batch.solve), allocated.peak))
    return ["dose-response", *(f"{large / small:.1f}" for small, large in zip(*costs, strict=True))]


def run(data: Path) -> Result:
    warnings.simplefilter("ignore")
    speedups = {name: [speedup(c, False), speedup(c, True)] for name, c in CURVES.items()}
    curves = [
        curve_batch(c, PROBLEMS, bounded) for c in CURVES.values() for bounded in (False, True)
    ]
    sets = {
        "those batches, and a bootstrap": [*curves, bootstrap()],
        "NIST": perturbed(nist_fits(data / "nist")),
        "MGH": perturbed(mgh_fits()),
    }
    counts = [[name, *sum(batch.judge() for batch in batches)] for name, batches in sets.items()]

    figure, (panel,) = panels(1)
    panel.barh(list(speedups), [free for free, _ in speedups.values()])
    panel.set(xlabel="times faster than a loop of leastsq")
    ratios = [
        [name, *(f"{ratio:.1f}" for ratio in both), rounds(CURVES[name])]
        for name, both in speedups.items()
    ]
    header = ["times faster than a loop of", "leastsq", "least_squares, with bounds"]
    return [
        table([*header, "rounds: 99% of the problems + the rest"], ratios),
        table(["", "problems", "solved", "solved by minimize", "falsely converged"], counts),
        table(["100,000 problems over 10,000", "time", "memory"], [growth()]),
        table(["LogEI", "time over BoTorch's", "best", "mean"], log_ei()),
    ], figure
