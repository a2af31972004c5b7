"""Algorithm 1 ends in n + 1 steps on a quadratic. How much of that survives rounding?"""

from pathlib import Path

import torch
from torch import Tensor

from examples.common.race import NO_TOLERANCES, draw, panels, table
from torch_sr1 import SR1CS

from .output import Result

# n, the condition number, and L over the top eigenvalue.
CASES = [(5, 10, 2), (8, 100, 1.5), (10, 10, 1), (30, 100, 1)]
SEEDS = range(40)


def distances(n: int, condition: float, excess: float, seed: int) -> Tensor:
    """From the minimum, after each of 2 n unit steps. The start is at a distance of 1."""
    torch.manual_seed(seed)
    basis, _ = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64))
    A = basis * condition ** torch.linspace(0, 1, n, dtype=torch.float64) @ basis.T
    minimum = torch.nn.functional.normalize(torch.randn_like(A[0]), dim=0)
    x, b = torch.zeros_like(minimum, requires_grad=True), A @ minimum
    unit_steps = {"line_search_fn": None, "max_iter": 1, **NO_TOLERANCES}
    optimizer = SR1CS([x], L=excess * condition, M=0, **unit_steps)

    def closure() -> Tensor:
        loss = x @ A @ x / 2 - b @ x
        loss.backward()
        return loss

    found = []
    for _ in range(2 * n):
        optimizer.step(closure)
        found.append((x.detach() - minimum).norm())
    return torch.stack(found)


def run(data: Path | None) -> Result:
    rows, curves = [], {}
    for n, condition, excess in CASES:
        runs = torch.stack([distances(n, condition, excess, seed) for seed in SEEDS])
        curves[f"n = {n}"] = medians = runs.median(0).values.tolist()
        rows.append([n, condition, excess, f"{medians[n]:.0e}", f"{medians[-1]:.0e}"])
    figure, (panel,) = panels(1)
    draw(panel, curves, "Algorithm 1 on quadratics", "median distance", xlabel="steps")
    header = ["n", "condition number", "L / top eigenvalue", "after n + 1 steps", "after 2n steps"]
    return [table(header, rows)], figure
