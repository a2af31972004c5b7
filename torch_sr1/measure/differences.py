"""Differences of the gradient, of second order and inside the box, for one problem or many.

Every tensor has an entry for each problem, and only the `wanted` problems are evaluated.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..problem.box import Box


class Difference(NamedTuple):
    move: Tensor
    """The move that was asked for, as the box and the parameters' rounding leave it."""
    product: Tensor
    """Hessian move."""
    second_order: Tensor
    """The term in the square of the move, which has been left out of `product`."""

    def where(self, chosen: Tensor, other: "Difference") -> "Difference":
        return Difference(*(a.where(chosen[:, None], b) for a, b in zip(self, other, strict=True)))


class GradientDifferences(NamedTuple):
    x: Tensor
    loss: Tensor
    gradient: Tensor
    box: Box | None
    eps: float
    at: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    """From a move and the wanted problems: the move as it was taken, and the gradient's change."""
    any: Callable[[Tensor], bool]
    """Whether a mask has an entry set."""

    def forward(self, move: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """`at`, on the side where the box has room."""
        return self.at(self.box.turned_inward(self.x, move) if self.box else move, wanted)

    def along(self, move: Tensor, wanted: Tensor) -> Difference:
        """Central where the box allows. Otherwise one-sided, and in two parts if it must be."""
        if self.box is None:
            return self._central(move, wanted)
        ahead, behind = self.box.room(self.x, move), self.box.room(self.x, -move)
        fits = (move.abs() <= ahead.minimum(behind)).all(1)
        central = self._central(move, wanted & fits)
        share = (ahead.maximum(behind) / move.abs() / 2).nan_to_num(1).amin(1, keepdim=True)
        move = move * share.clamp(max=1)
        # A move along a valley that is taken in two parts leaves the valley twice.
        fits_ahead, fits_behind = 2 * move.abs() <= ahead, 2 * move.abs() <= behind
        goes_ahead = (fits_ahead | (ahead >= behind)) & ~fits_behind.all(1, keepdim=True)
        one = self._one_sided(move * goes_ahead, wanted & ~fits & goes_ahead.any(1))
        other = self._one_sided(-move * ~goes_ahead, wanted & ~fits & ~goes_ahead.all(1))
        return central.where(fits, Difference(*(a - b for a, b in zip(one, other, strict=True))))

    def _central(self, move: Tensor, wanted: Tensor) -> Difference:
        (up, rise), (down, fall) = self.at(move, wanted), self.at(-move, wanted)
        return Difference((up - down) / 2, (rise - fall) / 2, (rise + fall) / 2)

    def _one_sided(self, move: Tensor, wanted: Tensor) -> Difference:
        (near, first), (far, second) = self.at(move, wanted), self.at(2 * move, wanted)
        return Difference(2 * near - far / 2, 2 * first - second / 2, second / 2 - first)
