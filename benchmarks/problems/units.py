"""Convex fits on columns as people have them: in any unit, and some far from zero."""

import random
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

# Each row's loss, from its prediction z and its target y.
LOSSES = {
    "logistic": lambda z, y: functional.binary_cross_entropy_with_logits(z, y, reduction="none"),
    "least squares": lambda z, y: (z - y).square(),
    "Poisson": lambda z, y: z.exp() - y * z,
    "robust": lambda z, y: (1 + (z - y).square()).sqrt(),
}
# A fit is solved when its loss is within this of the minimum. Every minimum is of order 1.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-9}


class Design(NamedTuple):
    kind: str
    n: int
    decades: int
    dtype: torch.dtype
    zero_start: bool
    seed: int


class UnscaledFit:
    """A linear model with a bias. In half of the fits, a third of the columns is far from zero."""

    def __init__(self, design: Design) -> None:
        self.design = design
        torch.manual_seed(design.seed)
        columns = design.n - 1
        standard = torch.randn(200 + 8 * columns, columns, dtype=torch.float64)
        standard += 0.5 * torch.randn_like(standard[:, :1])
        signal = standard @ torch.randn_like(standard[0]) / columns**0.5 + 0.3
        self.targets = _targets(design.kind, signal).to(design.dtype)

        far = (torch.rand(columns) < 1 / 3) & (torch.rand(()) < 0.5)
        exponents = torch.linspace(0, 1, columns)[torch.randperm(columns)] - 0.7 * torch.rand(())
        units = 10 ** (design.decades * exponents.double())
        self.features = ((standard + 100 * far) * units).to(design.dtype)
        self._start = nn.Linear(columns, 1, dtype=design.dtype).state_dict()

    def model(self) -> nn.Linear:
        """At its start. Where that overflows, the weights are shrunk until it does not."""
        model = nn.Linear(self.design.n - 1, 1, dtype=self.design.dtype)
        factor = 0.0 if self.design.zero_start else 1.0
        while True:
            model.load_state_dict({name: factor * value for name, value in self._start.items()})
            (gradient,) = torch.autograd.grad(loss := self.loss(model), model.weight)
            if loss.isfinite() and gradient.isfinite().all():
                return model
            factor /= 10

    def loss(self, model: nn.Linear) -> Tensor:
        return self._mean_loss(model(self.features).squeeze(1))

    def gap(self, model: nn.Linear) -> float:
        """How far the model's loss lies above the minimum, in float64."""
        z = self.features.double() @ model.weight[0].double() + model.bias.double()
        return self._mean_loss(z).item() - self.minimum()

    def minimum(self) -> float:
        """By Newton's method on whitened columns, where units play no part."""
        features = self.features.double()
        features = (features - features.mean(0)) / features.std(0)
        basis, _ = torch.linalg.qr(functional.pad(features, (0, 1), value=1.0))
        z = torch.zeros_like(basis[:, 0])
        for _ in range(100):
            loss = self._mean_loss(z.requires_grad_())
            (slopes,) = torch.autograd.grad(loss, z, create_graph=True)
            (curvatures,) = torch.autograd.grad(slopes.sum(), z)
            z, slopes = z.detach(), slopes.detach()
            step = basis @ torch.linalg.solve(basis.T * curvatures @ basis, basis.T @ slopes)
            if slopes.dot(step) < 1e-15:
                return loss.item()
            while not self._mean_loss(z - step) <= loss + 1e-14:
                step /= 2
            z = z - step
        raise RuntimeError(f"Newton's method did not finish {self.design}")

    def _mean_loss(self, z: Tensor) -> Tensor:
        return LOSSES[self.design.kind](z, self.targets.to(z.dtype)).mean()


def _targets(kind: str, signal: Tensor) -> Tensor:
    if kind == "logistic":
        return torch.bernoulli(signal.sigmoid())
    if kind == "Poisson":
        return torch.poisson((signal / 2).exp())
    outliers = (torch.rand_like(signal) < 0.05) * (kind == "robust")
    return signal + torch.randn_like(signal) * (0.5 + 10 * outliers)


def designs(seed: int = 0, sizes: tuple[int, ...] = (3, 10, 40, 150, 300)) -> Iterator[Design]:
    draw = random.Random(seed)
    for choice in product(LOSSES, sizes, (4, 8, 12), TOLERANCE, (True, False)):
        yield Design(*choice, seed=draw.randrange(10**6))
