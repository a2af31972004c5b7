"""The optimizer's own time, with the closure's taken out."""

import time
import timeit
from bisect import bisect
from pathlib import Path
from statistics import median

import numpy as np
import scipy.optimize
import torch

from examples.common.race import NO_TOLERANCES, Method, lbfgs, named, panels, race, sr1cs, table
from torch_sr1 import SR1CS, scipy_method
from torch_sr1.curvature.budget import plan_storage

from .output import Result
from .problems.quadratic import Quadratic

SIZES = (300, 1000, 4000, 16000)


def seconds_per_evaluation(method: Method, n: int) -> float:
    problem = Quadratic(n)
    trace = race(method, [problem.x], problem.loss, budget=300)
    return (trace.seconds - trace.closure_seconds) / trace.evaluations


def iteration_in_reads(n: int, rows: int, warm_up: int, **options: int) -> float:
    """The time of an iteration over that of one `sum` of a float64 array of rows x n."""
    problem, array, ratios = Quadratic(n), torch.ones(rows, n, dtype=torch.float64), []
    optimizer = SR1CS([problem.x], **NO_TOLERANCES, **options)
    problem.seconds_per_iteration(optimizer, warm_up)
    for _ in range(3):
        read = median(timeit.repeat(array.sum, number=1, repeat=25))
        ratios.append(problem.seconds_per_iteration(optimizer, 95) / read)
    return median(ratios)


def over_lbfgsb(n: int = 10) -> float:
    """Our time per evaluation over L-BFGS-B's, both through SciPy, on Rosenbrock."""
    inside = 0.0

    def rosenbrock(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal inside
        began = time.perf_counter()
        result = scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)
        inside += time.perf_counter() - began
        return result

    def seconds(method: object) -> float:
        began = time.perf_counter() - inside
        result = scipy.optimize.minimize(rosenbrock, np.zeros(n), jac=True, method=method)
        return (time.perf_counter() - inside - began) / result.nfev

    return median(seconds(scipy_method) / seconds("L-BFGS-B") for _ in range(21))


def largest_exact_n() -> int:
    """Under the default max_memory."""
    return bisect(range(1, 10**6), False, key=lambda n: not plan_storage(n, 8, None, 2**31).batch)


def run(data: Path | None) -> Result:
    methods = {"SR1CS": sr1cs(**NO_TOLERANCES), "LBFGS": lbfgs()}
    rows, times = [], []
    for n in SIZES:
        repeats = [[seconds_per_evaluation(m, n) for m in methods.values()] for _ in range(5)]
        ours, theirs = (1e3 * median(column) for column in zip(*repeats, strict=True))
        times.append((ours, theirs))
        rows.append([n, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"])
    figure, (panel,) = panels(1)
    for label, column in zip(methods, zip(*times, strict=True), strict=True):
        panel.loglog(SIZES, column, "o-", **named(label))
    panel.set(title="optimizer time", xlabel="n", ylabel="ms per evaluation")
    others = [
        [
            "Dense iteration at n = 6000, in passes over its memory",
            f"{iteration_in_reads(6000, 6000, 3050):.2f}",
        ],
        [
            "history_size=50 at n = 200,000, in passes over its memory",
            f"{iteration_in_reads(200_000, 100, 100, history_size=50):.2f}",
        ],
        ["Time per evaluation over L-BFGS-B's at n = 10", f"{over_lbfgsb():.1f}"],
        ["Largest n with an exact H in 2 GiB", f"{largest_exact_n():,}"],
    ]
    header = ["n", "SR1CS, ms", "LBFGS, ms", "LBFGS / SR1CS"]
    return [table(header, rows), table(["", "SR1CS"], others)], figure
