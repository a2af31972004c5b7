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
from torch import Tensor, nn
from torch.nn import functional

from examples.common.burgers import derivative, tanh_network
from examples.common.race import Closure, Method, race, sr1cs, table

from .everyday import default_lbfgs
from .peers import with_papers_correction

ROOT = Path(__file__).parent.parent
# The tests are stopped after this many seconds, and no race starts after the second number. A race
# is cut off after the third. Together they keep the whole command within eight minutes.
TEST_SECONDS, LAST_START, RACE_SECONDS = 270, 440, 15
# Each worker holds a CUDA context of its own, and more of them only queue for the one card.
MOST_WORKERS = 8
# Closure calls before the clock starts. They include a restart from a linear model's rows.
WARM_UP = 20
HEADER = ["problem", "dtype", "method", "calls", "seconds", "peak MiB", "loss", "ending"]

Problem = tuple[list[Tensor], Closure]


class Sizes(NamedTuple):
    logistic: tuple[int, int, int] = 1_000_000, 500, 2
    softmax: tuple[int, int, int] = 200_000, 512, 100
    """Rows, columns and classes."""
    points: int = 20_000
    width: int = 32
    calls: int = 1000


def regression(shape: tuple[int, int, int], like: Tensor) -> Callable[[], Problem]:
    """Correlated columns with their own units and means, and scikit-learn's penalty."""
    (rows, columns, classes), outputs = shape, 1 if shape[2] == 2 else shape[2]
    torch.manual_seed(0)
    hidden = like.new_empty(rows, columns // 4).normal_()
    X = hidden @ like.new_empty(columns // 4, columns).normal_() / (columns // 4) ** 0.5
    X.add_(torch.randn_like(X), alpha=0.4).mul_((0.7 * torch.randn_like(X[0])).exp())
    X += torch.randn_like(X[0])
    scores = hidden @ like.new_empty(columns // 4, classes).normal_() * (4 / columns) ** 0.5
    labels = (scores + torch.randn_like(scores)).argmax(1)
    targets = labels.to(like)

    def problem() -> Problem:
        torch.manual_seed(0)
        model = nn.Linear(columns, outputs).to(like)

        def loss() -> Tensor:
            penalty = model.weight.square().sum() / (2 * rows)
            if outputs > 1:
                return functional.cross_entropy(model(X), labels) + penalty
            return functional.binary_cross_entropy_with_logits(model(X)[:, 0], targets) + penalty

        return list(model.parameters()), loss

    return problem


def poisson(points: int, width: int, like: Tensor) -> Callable[[], Problem]:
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


METHODS = {
    "SR1CS": sr1cs(),
    "SR1CS(L=number, M=1.0)": with_papers_correction,
    "LBFGS": default_lbfgs,
}


def timed(
    method: Method, problem: Callable[[], Problem], calls: int, on_cuda: bool
) -> list[object]:
    """One run to its end, from a quiet device to a quiet one. The peak leaves out the data."""
    race(method, *problem(), WARM_UP)
    (params, loss), before = problem(), 0
    if on_cuda:
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    began = time.perf_counter()
    trace = race(method, params, loss, calls, most_seconds=RACE_SECONDS)
    if on_cuda:
        torch.cuda.synchronize()
    seconds = time.perf_counter() - began
    peak = f"{(torch.cuda.max_memory_allocated() - before) / 2**20:.0f}" if on_cuda else "-"
    ending = trace.result.status.name if trace.result else "stopped"
    ending = "cut off" if trace.out_of_budget else ending
    return [trace.evaluations, f"{seconds:.2f}", peak, f"{trace.loss:.8g}", ending]


def races(device: str, sizes: Sizes) -> Iterator[list[object]]:
    makers = {
        "logistic, {} x {}".format(*sizes.logistic): partial(regression, sizes.logistic),
        "softmax, {} x {} x {}".format(*sizes.softmax): partial(regression, sizes.softmax),
        f"Poisson network, {sizes.points} points": partial(poisson, sizes.points, sizes.width),
    }
    for dtype in (torch.float32, torch.float64):
        for name, make in makers.items():
            problem = make(torch.empty(0, dtype=dtype, device=device))
            for label, method in METHODS.items():
                cells = timed(method, problem, sizes.calls, device == "cuda")
                yield [name, str(dtype).removeprefix("torch."), label, *cells]


def description(device: str) -> str:
    card = torch.cuda.get_device_name() if device == "cuda" else f"{device}, and no GPU"
    return (
        f"{card}; Python {platform.python_version()}, torch {torch.__version__}, "
        f"CUDA {torch.version.cuda}; TF32 in products: {torch.backends.cuda.matmul.allow_tf32}, "
        f"in convolutions: {torch.backends.cudnn.allow_tf32}"
    )


def run_tests(selection: list[str]) -> bool:
    workers = min(MOST_WORKERS, os.cpu_count() or 1)
    command = [sys.executable, "-m", "pytest", f"--numprocesses={workers}", "--dist=worksteal"]
    # The examples run in processes of their own, and the package need not be installed.
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    settings = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": paths, "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen([*command, "--tb=short", *selection], cwd=ROOT, env=settings) as tests:
        try:
            return tests.wait(TEST_SECONDS) == 0
        except subprocess.TimeoutExpired:
            tests.send_signal(signal.SIGINT)  # pytest then stops its workers and prints a summary.
            print(f"the tests were stopped after {TEST_SECONDS} s")
            return False


def main(device: str, sizes: Sizes, selection: list[str], out: Path) -> bool:
    """Return whether every test has passed and every race has run."""
    began, rows = time.perf_counter(), []
    print(machine := description(device))
    has_passed = run_tests(selection)
    out.parent.mkdir(parents=True, exist_ok=True)
    print(*HEADER, sep=" | ")
    for row in races(device, sizes):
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
