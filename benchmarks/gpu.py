"""`make gpu`: describe the machine, run the CUDA tests, and race SR1CS against LBFGS."""

import os
import platform
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from examples.common.burgers import derivative, tanh_network
from examples.common.race import Method, Trace, race, sr1cs, table

from .everyday import ROUNDINGS, default_lbfgs
from .peers import with_papers_correction
from .problems.linear import Maker, features, layer_on, rasch, text
from .problems.networks import Problem

ROOT = Path(__file__).parent.parent
# The tests are stopped after this many seconds.
TEST_SECONDS = 200
# No race starts after this many, which keeps the whole command within eight minutes.
LAST_START = 440
# A run is cut off after this many seconds.
RUN_SECONDS = 10
# A run is timed up to this many times, and the least time counts.
REPEATS = 3
# A run is not timed again once its timings have taken this many seconds.
SLOW = 2.0
# Each worker holds a CUDA context of its own, and more of them only queue for the one card.
MOST_WORKERS = 8
HEADER = [
    "problem",
    "dtype",
    "method",
    "calls",
    "seconds",
    "to LBFGS's loss",
    "peak MiB",
    "loss",
    "ending",
]


class Sizes(NamedTuple):
    logistic: tuple[int, int, int] = 1_000_000, 500, 2
    softmax: tuple[int, int, int] = 200_000, 512, 100
    probe: tuple[int, int, int] = 100_000, 1024, 1000
    text: tuple[int, int, int] = 500_000, 1_000_000, 2
    """These four are rows, columns and classes."""
    rasch: tuple[int, int, int] = 5_000_000, 100_000, 10_000
    """Rows, people and items."""
    network: tuple[int, int] = 20_000, 32
    """Points and width."""
    calls: int = 1000


# A whole run of this size comes before each race, so that every kernel has been loaded.
SMALL = Sizes(
    (2000, 16, 2), (2000, 16, 5), (2000, 96, 60), (1000, 3000, 2), (3000, 50, 2000), (20, 3), 200
)


def regression(shape: tuple[int, int, int], like: Tensor) -> Maker:
    """Correlated columns with their own units and means, and scikit-learn's penalty."""
    rows, columns, classes = shape
    torch.manual_seed(0)
    hidden = like.new_empty(rows, columns // 4).normal_()
    X = hidden @ like.new_empty(columns // 4, columns).normal_() / (columns // 4) ** 0.5
    X.add_(torch.randn_like(X), alpha=0.4).mul_((0.7 * torch.randn_like(X[0])).exp())
    X += torch.randn_like(X[0])
    scores = hidden @ like.new_empty(columns // 4, classes).normal_() * (4 / columns) ** 0.5
    labels = (scores + torch.randn_like(scores)).argmax(1)
    return layer_on(X, labels)


def poisson(points: int, width: int, like: Tensor) -> Maker:
    """u = sin(pi x) sin(2 pi y) on the unit square, from its Laplacian at random points."""

    def problem() -> Problem:
        torch.manual_seed(0)
        network = tanh_network(2, width, width, width, 1).to(like)
        x, y = (torch.rand(points).to(like).requires_grad_() for _ in range(2))
        source = (5 * torch.pi**2 * (torch.pi * x).sin() * (2 * torch.pi * y).sin()).detach()

        def loss() -> Tensor:
            u = x * (1 - x) * y * (1 - y) * network(torch.stack([x, y], 1))[:, 0]
            laplacian = sum(derivative(derivative(u, z), z) for z in (x, y))
            return (laplacian + source).square().mean()

        return list(network.parameters()), loss

    return problem


# LBFGS comes first, because the others are also timed to its final loss.
METHODS = {
    "LBFGS": default_lbfgs,
    "SR1CS": sr1cs(),
    "SR1CS(L=number, M=1.0)": with_papers_correction,
}


def timed(method: Method, problem: Maker, calls: int, on_cuda: bool) -> tuple[Trace, str]:
    """One run to its end, from a quiet device to a quiet one, and its peak without the data."""
    (params, loss), before = problem(), 0
    if on_cuda:
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    trace = race(method, params, loss, calls, most_seconds=RUN_SECONDS)
    if not on_cuda:
        return trace, "-"
    returned = time.perf_counter()
    torch.cuda.synchronize()
    trace.seconds += time.perf_counter() - returned
    return trace, f"{(torch.cuda.max_memory_allocated() - before) / 2**20:.0f}"


def fastest(method: Method, problem: Maker, calls: int, on_cuda: bool) -> tuple[Trace, str]:
    runs: list[tuple[Trace, str]] = []
    while len(runs) < REPEATS and sum(trace.seconds for trace, _ in runs) < SLOW:
        runs.append(timed(method, problem, calls, on_cuda))
    return min(runs, key=lambda run: run[0].seconds)


def _makers(sizes: Sizes) -> dict[str, Callable[[Tensor], Maker]]:
    def probe(like: Tensor) -> Maker:
        return layer_on(*features(*sizes.probe, like), C=10)

    return {
        "logistic, {} x {}".format(*sizes.logistic): partial(regression, sizes.logistic),
        "softmax, {} x {} x {}".format(*sizes.softmax): partial(regression, sizes.softmax),
        "probe, {} x {} x {}".format(*sizes.probe): probe,
        "text, {} x {}".format(*sizes.text): partial(text, *sizes.text),
        "Rasch, {} answers".format(*sizes.rasch): partial(rasch, *sizes.rasch),
        "Poisson network, {} points".format(*sizes.network): partial(poisson, *sizes.network),
    }


def races(device: str, sizes: Sizes, small: Sizes) -> Iterator[list[object]]:
    for dtype in (torch.float32, torch.float64):
        like = torch.empty(0, dtype=dtype, device=device)
        for (name, make), warm_up in zip(
            _makers(sizes).items(), _makers(small).values(), strict=True
        ):
            problem, goal = make(like), None
            for label, method in METHODS.items():
                race(method, *warm_up(like)(), small.calls)
                trace, peak = fastest(method, problem, sizes.calls, device == "cuda")
                goal = goal or trace.loss + ROUNDINGS * torch.finfo(dtype).eps * abs(trace.loss)
                ending = trace.result.status.name if trace.result else "stopped"
                times = f"{trace.seconds:.2f}", f"{trace.seconds_to(goal):.2f}"
                cells = trace.evaluations, *times, peak, f"{trace.loss:.8g}"
                ending = "cut off" if trace.out_of_budget else ending
                yield [name, str(dtype).removeprefix("torch."), label, *cells, ending]


def description(device: str) -> str:
    card = torch.cuda.get_device_name() if device == "cuda" else f"{device}, and no GPU"
    return (
        f"{card}; Python {platform.python_version()}, torch {torch.__version__}, "
        f"CUDA {torch.version.cuda}; TF32 in products: {torch.backends.cuda.matmul.allow_tf32}, "
        f"in convolutions: {torch.backends.cudnn.allow_tf32}"
    )


def run_tests(selection: list[str]) -> bool:
    workers = min(MOST_WORKERS, os.cpu_count() or 1)
    command = [sys.executable, "-m", "pytest", "-p", "xdist.plugin"]
    command += [f"--numprocesses={workers}", "--dist=worksteal"]
    # The examples run in processes of their own, and the package need not be installed.
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    settings = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": paths, "PYTHONUNBUFFERED": "1"}
    # Warnings are errors in this suite, and a plugin such as pytest-benchmark warns under xdist.
    settings["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    with subprocess.Popen([*command, "--tb=short", *selection], cwd=ROOT, env=settings) as tests:
        try:
            return tests.wait(TEST_SECONDS) == 0
        except subprocess.TimeoutExpired:
            tests.send_signal(signal.SIGINT)  # pytest then stops its workers and prints a summary.
            print(f"the tests were stopped after {TEST_SECONDS} s")
            return False


def main(device: str, sizes: Sizes, selection: list[str], out: Path, small: Sizes = SMALL) -> bool:
    """Return whether every test has passed and every race has run."""
    began, rows = time.perf_counter(), []
    print(machine := description(device))
    has_passed = run_tests(selection)
    out.parent.mkdir(parents=True, exist_ok=True)
    print(*HEADER, sep=" | ")
    for row in races(device, sizes, small):
        print(*row, sep=" | ")
        rows.append(row)
        out.write_text(f"# {machine}\n\n{table(HEADER, rows)}\n")
        if time.perf_counter() - began > LAST_START:
            print("no time is left for the other races")
            return False
    print(f"saved {out}; the tests {'passed' if has_passed else 'FAILED'}")
    return has_passed


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit(f"error: make gpu needs CUDA, and torch {torch.__version__} finds no CUDA device")
    sys.exit(not main("cuda", Sizes(), ["-k", "cuda"], Path("results/gpu.md")))
