"""Differences of the gradient around one point, of second order and inside the box."""

from typing import NamedTuple

from torch import Tensor

from ..problem.objective import Objective, Point


class Difference(NamedTuple):
    move: Tensor
    """The move that was asked for, as the box and the parameters' rounding leave it."""
    product: Tensor
    """Hessian move."""
    bend: Tensor
    """The second-order term that has been left out of `product`."""


class Differences(NamedTuple):
    objective: Objective
    point: Point

    def along(self, move: Tensor) -> Difference:
        """Central where the box allows. Otherwise each part of the move goes to its wider side."""
        box, x = self.objective.box, self.point.x
        if box is not None:
            ahead, behind = box.room(x, move), box.room(x, -move)
            if self.objective.read((move.abs() - ahead.minimum(behind)).max())[0] > 0:
                move = move * (ahead.maximum(behind) / move.abs() / 2).nan_to_num(1).min().clamp(
                    max=1
                )
                one = self._one_sided(move * (ahead >= behind))
                other = self._one_sided(-move * (ahead < behind))
                return Difference(*(a - b for a, b in zip(one, other, strict=True)))
        (up, rise), (down, fall) = self.at(move), self.at(-move)
        return Difference((up - down) / 2, (rise - fall) / 2, (rise + fall) / 2)

    def at(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """The move as the parameters took it, and the change of the gradient."""
        objective, point = self
        gradient = objective.gradient_at(point.x + move)
        return objective.flat.read() - point.x, gradient - point.smooth_gradient

    def _one_sided(self, move: Tensor) -> Difference:
        (near, first), (far, second) = self.at(move), self.at(2 * move)
        return Difference(2 * near - far / 2, 2 * first - second / 2, second / 2 - first)
