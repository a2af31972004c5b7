"""Differences of the gradient, of second order and inside the box, for one problem or many.

Every tensor has a row for each problem, and only the `wanted` rows are evaluated.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.box import Box


class Difference(NamedTuple):
    move: Tensor
    """The move that was asked for, as the box and the parameters' rounding leave it."""
    product: Tensor
    """Hessian move."""
    bend: Tensor
    """The second-order term that has been left out of `product`."""


class Differences(NamedTuple):
    x: Tensor
    loss: Tensor
    box: Box | None
    eps: float
    at: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    """From a move and the wanted rows: the move as it was taken, and the gradient's change."""
    any: Callable[[Tensor], bool]
    """Whether a mask has an entry set."""

    def along(self, move: Tensor, wanted: Tensor) -> Difference:
        """Central where the box allows. Otherwise each part of the move goes to its wider side."""
        if self.box is None:
            return self._central(move, wanted)
        ahead, behind = self.box.room(self.x, move), self.box.room(self.x, -move)
        fits = (move.abs() <= ahead.minimum(behind)).all(1)
        central = self._central(move, wanted & fits)
        share = (ahead.maximum(behind) / move.abs() / 2).nan_to_num(1).amin(1, keepdim=True)
        move = move * share.clamp(max=1)
        one = self._one_sided(move * (ahead >= behind), wanted & ~fits)
        other = self._one_sided(-move * (ahead < behind), wanted & ~fits)
        parts = zip(central, one, other, strict=True)
        return Difference(*(torch.where(fits[:, None], c, a - b) for c, a, b in parts))

    def _central(self, move: Tensor, wanted: Tensor) -> Difference:
        (up, rise), (down, fall) = self.at(move, wanted), self.at(-move, wanted)
        return Difference((up - down) / 2, (rise - fall) / 2, (rise + fall) / 2)

    def _one_sided(self, move: Tensor, wanted: Tensor) -> Difference:
        (near, first), (far, second) = self.at(move, wanted), self.at(2 * move, wanted)
        return Difference(2 * near - far / 2, 2 * first - second / 2, second / 2 - first)
