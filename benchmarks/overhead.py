"""The optimizer's own time, with the closure's taken out."""

import time
from pathlib import Path
from statistics import median

import torch

from examples.common.race import NO_TOLERANCES, Method, lbfgs, panels, race, sr1cs, table
from torch_sr1 import SR1CS

from .output import Result
from .problems.quadratic import Quadratic

SIZES = (300, 1000, 4000, 16000)


def seconds_per_evaluation(method: Method, n: int) -> float:
    problem = Quadratic(n)
    trace = race(method, [problem.x], problem.loss, budget=300)
    return (trace.seconds - trace.closure_seconds) / trace.evaluations


def dense_iteration_over_mv(n: int = 4000) -> float:
    problem, ratios = Quadratic(n), []
    optimizer = SR1CS([problem.x], **NO_TOLERANCES)
    problem.seconds_per_iteration(optimizer, n // 2 + 50)  # Enough terms to make H dense.
    matrix, vector = torch.randn(n, n, dtype=torch.float64), problem.x.detach()
    for _ in range(5):
        began = time.perf_counter()
        for _ in range(100):
            torch.mv(matrix, vector)
        product = (time.perf_counter() - began) / 100
        ratios.append(problem.seconds_per_iteration(optimizer, 128) / product)
    return median(ratios)


def run(data: Path | None) -> Result:
    methods = {"SR1CS": sr1cs(**NO_TOLERANCES), "LBFGS": lbfgs()}
    rows, times = [], []
    for n in SIZES:
        repeats = [[seconds_per_evaluation(m, n) for m in methods.values()] for _ in range(5)]
        ours, theirs = (1e3 * median(column) for column in zip(*repeats, strict=True))
        times.append((ours, theirs))
        rows.append([n, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"])
    figure, (panel,) = panels(1)
    panel.loglog(SIZES, times, "o-", label=list(methods))
    panel.set(title="optimizer time", xlabel="n", ylabel="ms per evaluation")
    panel.legend()
    dense = f"An iteration with H dense at n = 4000, over one mv: {dense_iteration_over_mv():.2f}"
    return [table(["n", "SR1CS, ms", "LBFGS, ms", "LBFGS / SR1CS"], rows), dense], figure
