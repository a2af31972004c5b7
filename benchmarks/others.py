"""Small networks, curves and calibrations: whole runs, against LBFGS with its defaults."""

from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

import torch
from torch import Tensor, nn
from torch.nn import functional

from examples.common.race import Method, Trace, panels, race, sr1cs, table

from .everyday import BUDGET, default_lbfgs
from .output import Result
from .peers import with_papers_correction
from .problems.networks import Problem

SEEDS = range(5)
METHODS = {
    "SR1CS": sr1cs(),
    "SR1CS(L=number, M=1.0)": with_papers_correction,
    "SR1CS with LBFGS's tolerances": sr1cs(tolerance_grad=1e-7, tolerance_change=1e-9),
}


def gaussian_process() -> Problem:
    """Three length scales, a signal and a noise, on 100 points in float64."""
    X, raw = torch.randn(100, 3).double(), torch.zeros(5).double().requires_grad_()
    y = X[:, 0].sin() + 0.5 * X[:, 1] + 0.3 * torch.randn(100)

    def loss() -> Tensor:
        sizes = functional.softplus(raw)
        distances = ((X[:, None] - X) / sizes[:3]).square().sum(2)
        kernel = sizes[3] * (-distances / 2).exp() + (sizes[4] + 1e-4) * torch.eye(100)
        return (y @ torch.linalg.solve(kernel, y) + kernel.logdet()) / 200

    return [raw], loss


def temperature() -> Problem:
    scores, log_temperature = torch.randn(2000, 10), torch.zeros(1, requires_grad=True)
    labels = torch.multinomial((2 * scores).softmax(1), 1)[:, 0]
    return [log_temperature], lambda: functional.cross_entropy(
        5 * scores / log_temperature.exp(), labels
    )


def platt() -> Problem:
    scores, ab = 3 * torch.randn(2000), torch.tensor([1.0, 0.0], requires_grad=True)
    labels = torch.bernoulli((scores / 2 - 0.5).sigmoid())
    return [ab], lambda: functional.binary_cross_entropy_with_logits(ab[0] * scores + ab[1], labels)


def network() -> Problem:
    """A regression through 32 tanh units, with weight decay."""
    X, model = torch.randn(1000, 10), nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 1))
    y = X[:, :1].sin() + X[:, 1:2] * X[:, 2:3] + 0.3 * torch.randn(1000, 1)

    def loss() -> Tensor:
        decay = sum(p.square().sum() for p in model.parameters())
        return functional.mse_loss(model(X), y) + 1e-3 * decay

    return list(model.parameters()), loss


def curve_fit() -> Problem:
    """A peak on a background, from a guess that is off by a fifth."""
    t, truth = torch.linspace(0, 10, 200), torch.tensor([800, 5, 1, 150.0])

    def peak(p: Tensor) -> Tensor:
        return p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp() + p[3]

    y = peak(truth) + 20 * torch.randn(200)
    guess = (truth * (1 + torch.randn(4).sign() / 5)).requires_grad_()
    return [guess], lambda: functional.mse_loss(peak(guess), y)


MODELS = {
    "network": network,
    "curve fit": curve_fit,
    "Gaussian process": gaussian_process,
    "temperature": temperature,
    "Platt scaling": platt,
}


def _draws(method: Method, make: Callable[[], Problem]) -> list[Trace]:
    """The first run loads kernels, so it is made twice."""
    traces = []
    for seed in (SEEDS[0], *SEEDS):
        torch.manual_seed(seed)
        traces.append(race(method, *make(), BUDGET))
    return traces[1:]


def run(data: Path | None) -> Result:
    cells: dict[str, list[str]] = {label: [] for label in METHODS}
    calls_of: dict[str, list[float]] = {label: [] for label in METHODS}
    figure, (panel,) = panels(1)
    for make in MODELS.values():
        theirs = _draws(default_lbfgs, make)
        for label, method in METHODS.items():
            pairs = list(zip(_draws(method, make), theirs, strict=True))
            calls = geometric_mean(own.evaluations / peer.evaluations for own, peer in pairs)
            time = geometric_mean(own.seconds / peer.seconds for own, peer in pairs)
            gap = median((own.loss - peer.loss) / abs(peer.loss) for own, peer in pairs)
            cells[label].append(f"{calls:.2f}; {time:.2f}; {gap:+.0e}")
            calls_of[label].append(calls)
    for label, ratios in calls_of.items():
        panel.plot(list(MODELS), ratios, "o", label=label)
    panel.set(ylabel="calls over LBFGS's")
    header = ["over LBFGS's: calls; time; median change of the loss", *MODELS]
    return [table(header, [[label, *row] for label, row in cells.items()])], figure
