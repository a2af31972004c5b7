"""Curves with four parameters and 40 noisy points each, for NumPy and for torch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

TIMES = torch.linspace(0, 1, 40, dtype=torch.float64)


class Curve(NamedTuple):
    model: Callable[..., Any]
    """Of exp, the times and the four parameters."""
    least: tuple[float, ...]
    most: tuple[float, ...]
    """The true parameters are drawn between these. Every fit starts halfway."""
    guess: Callable[[Tensor, Tensor], Tensor] = lambda halfway, measured: halfway
    """Unless this finds a better start."""

    def draw(self, rows: int, seed: int = 0) -> tuple[Tensor, Tensor]:
        """The starts, and the measurements."""
        torch.manual_seed(seed)
        least, most = TIMES.new_tensor([self.least, self.most])
        exact = self.values(least + (most - least) * torch.rand(rows, 4))
        measured = exact + 0.02 * torch.randn_like(exact)
        return self.guess(((least + most) / 2).repeat(rows, 1), measured), measured

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The range of the true parameters, so that some fits end on a bound."""
        return TIMES.new_tensor(self.least), TIMES.new_tensor(self.most)

    def values(self, x: Tensor) -> Tensor:
        return self.model(torch.exp, TIMES.to(x), *x[..., None].unbind(-2))

    def loss(self, x: Tensor, measured: Tensor) -> Tensor:
        return (self.values(x) - measured).square().sum(-1)


def _at_the_highest_point(halfway: Tensor, measured: Tensor) -> Tensor:
    height, index = measured.max(1)
    return torch.column_stack([height, TIMES[index], halfway[:, 2:]])


CURVES = {
    "Gaussian peak": Curve(
        lambda exp, t, height, centre, width, base: (
            height * exp(-(((t - centre) / width) ** 2)) + base
        ),
        (1, 0.4, 0.1, -0.2),
        (3, 0.6, 0.2, 0.2),
    ),
    "two exponentials": Curve(
        lambda exp, t, a, fast, b, slow: a * exp(-fast * t) + b * exp(-slow * t),
        (1, 10, 1, 0.5),
        (2, 20, 2, 2),
    ),
    "dose-response": Curve(
        lambda exp, t, low, high, middle, slope: (
            low + (high - low) / (1 + exp(slope * (middle - t)))
        ),
        (0, 0.8, 0.3, 8),
        (0.2, 1.2, 0.7, 20),
    ),
}
CURVES["Gaussian peak, guessed"] = CURVES["Gaussian peak"]._replace(guess=_at_the_highest_point)
