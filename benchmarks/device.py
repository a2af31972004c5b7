"""Kernels and host waits per iteration, counted on the tests' simulated device."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import torch

from examples.common.race import NO_TOLERANCES, fair_lbfgs, panels, table
from torch_sr1 import SR1CS

from .output import Result

N, WARM_UP, ITERATIONS = 1000, 100, 100
METHODS = {
    "SR1CS": lambda x: SR1CS([x], **NO_TOLERANCES),
    "SR1CS, history 50": lambda x: SR1CS([x], history_size=50, **NO_TOLERANCES),
    "SR1CS, bounds": lambda x: SR1CS([x], bounds=(-0.5, 2), **NO_TOLERANCES),
    "LBFGS": lambda x: fair_lbfgs([x]),
}


def count() -> dict[str, list[float]]:
    """On a diagonal quadratic, once LBFGS's history is full. The closure's calls are left out."""
    from tests.simulated_device import NAME, counts

    if NAME is None:
        sys.exit("error: this torch cannot simulate a device here, so nothing can be counted")
    weights, found = torch.logspace(0, 8, N, dtype=torch.float64).to(NAME), {}
    centre = torch.linspace(-1, 1, N, dtype=torch.float64).to(NAME)
    for label, make in METHODS.items():
        x = torch.ones_like(weights).requires_grad_()
        optimizer = make(x)

        def closure(x: torch.Tensor = x) -> torch.Tensor:
            before, x.grad = Counter(counts), None
            (loss := weights @ (x - centre).square()).backward()
            counts.subtract(counts - before)
            return loss

        for iterations in (WARM_UP, ITERATIONS):
            counts.clear()
            optimizer.param_groups[0]["max_iter"] = iterations
            optimizer.step(closure)
        found[label] = [counts[kind] / ITERATIONS for kind in ("kernels", "waits")]
    return found


def run(data: Path | None) -> Result:
    # The device must be set up before a process's first backward().
    command = [sys.executable, "-m", __name__]
    # Nor can it be set up beside a GPU.
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    found = json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, env=hidden).stdout
    )
    figure, (panel,) = panels(1)
    panel.barh(list(found), [kernels for kernels, _ in found.values()])
    panel.set(xlabel="kernels per iteration")
    rows = [[label, f"{kernels:.0f}", f"{waits:.1f}"] for label, (kernels, waits) in found.items()]
    return [table(["per iteration", "kernels", "host waits"], rows)], figure


if __name__ == "__main__":
    print(json.dumps(count()))
