"""Peak memory and time per iteration as n grows, each case in a process of its own. Linux only."""

import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from examples.common.race import panels, table
from torch_sr1 import SR1CS

from .output import Result
from .problems.quadratic import Quadratic

# The form, n, options, and the iterations that bring H to its full size.
CASES = [
    ("dense", 800, {}, 450),
    ("dense", 8000, {}, 4100),
    ("history_size=50", 100_000, {"history_size": 50}, 100),
    ("history_size=50", 1_000_000, {"history_size": 50}, 100),
    ("defaults", 10_000_000, {}, 30),
]


def _resident_mib(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(n: int, options: dict, warm_up: int) -> tuple[float, float, int]:
    """Peak MiB above the process with the problem alone, ms per iteration, and warnings."""
    small, problem = Quadratic(200), Quadratic(n)
    small.seconds_per_iteration(SR1CS([small.x], **options), 120)  # Loads the libraries' code.
    problem.loss().backward()
    before = _resident_mib("VmRSS")
    optimizer = SR1CS([problem.x], **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.seconds_per_iteration(optimizer, warm_up)
        seconds = problem.seconds_per_iteration(optimizer, 100)
    return _resident_mib("VmHWM") - before, 1e3 * seconds, len(caught)


def run(data: Path | None) -> Result:
    rows, series = [], {}
    for form, n, options, warm_up in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            peak, milliseconds, warned = process.submit(measure, n, options, warm_up).result()
        rows.append([form, f"{n:,}", f"{peak:.0f}", f"{milliseconds:.1f}", warned])
        series.setdefault(form, []).append((n, peak, milliseconds))
    figure, axes = panels(2)
    for column, label in enumerate(["peak MiB", "ms per iteration"]):
        for form, points in series.items():
            sizes, *values = zip(*points, strict=True)
            axes[column].loglog(sizes, values[column], "o-", label=form)
        axes[column].set(xlabel="n", ylabel=label)
    return [table(["form", "n", "peak MiB", "ms per iteration", "warnings"], rows)], figure
