"""Everyday models on which a whole run takes more closure calls than one of LBFGS."""

from pathlib import Path
from statistics import geometric_mean

import torch
from torch import Tensor, nn
from torch.nn import functional

from examples.common.race import panels, race, sr1cs, table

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


def bag_of_words() -> Problem:
    bags, labels = (torch.rand(2000, 10) ** 3 * 2000).long(), torch.randint(10, (2000,))
    model = nn.EmbeddingBag(2000, 10, mode="sum")
    model.weight.data *= 0.01
    return [
        model.weight
    ], lambda: functional.cross_entropy(model(bags), labels) + 1e-4 * model.weight.square().sum()


MODELS = {
    "Gaussian process": gaussian_process,
    "temperature": temperature,
    "Platt scaling": platt,
    "EmbeddingBag": bag_of_words,
}


def run(data: Path | None) -> Result:
    def calls(method, make) -> float:
        counts = []
        for seed in SEEDS:
            torch.manual_seed(seed)
            counts.append(race(method, *make(), BUDGET).evaluations)
        return geometric_mean(counts)

    theirs = [calls(default_lbfgs, make) for make in MODELS.values()]
    figure, (panel,) = panels(1)
    rows = []
    for label, method in METHODS.items():
        ours = [calls(method, make) for make in MODELS.values()]
        ratios = [own / peer for own, peer in zip(ours, theirs, strict=True)]
        rows.append([label, *(f"{ratio:.2f}" for ratio in ratios)])
        panel.plot(list(MODELS), ratios, "o", label=label)
    panel.set(ylabel="calls over LBFGS's")
    return [table(["calls over LBFGS's", *MODELS], rows)], figure
