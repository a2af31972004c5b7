"""Bounds on the parameters, as two flat vectors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Box(NamedTuple):
    """Each bound is a number that its parameter's dtype holds exactly."""

    lower: Tensor
    upper: Tensor

    def clamp_(self, x: Tensor) -> Tensor:
        return x.clamp_(self.lower, self.upper)

    def room(self, x: Tensor, direction: Tensor) -> Tensor:
        """How far each coordinate may go in its direction."""
        return torch.where(direction > 0, self.upper - x, x - self.lower)

    def turned_inward(self, x: Tensor, move: Tensor) -> Tensor:
        """The move, with each entry reversed that does not fit and has more room the other way."""
        is_blocked = self.room(x, move) < move.abs().minimum(self.room(x, -move))
        return torch.where(is_blocked, -move, move)

    def longest_step(self, x: Tensor, direction: Tensor) -> Tensor:
        """The largest t that keeps x + t * direction inside."""
        up, down = direction / (self.upper - x), (direction / (x - self.lower)).neg_()
        shares = up.nan_to_num_(0, math.inf).maximum(down.nan_to_num_(0, math.inf))
        return shares.max().abs().reciprocal()

    def projected(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient, with zeros where it pushes against a bound. Comparing would be slower."""
        huge = torch.finfo(x.dtype).max
        return gradient.clamp((x - self.upper).mul_(huge), (x - self.lower).mul_(huge))

    def active(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Which coordinates stand on a bound that takes up their gradient."""
        return self.projected(x, gradient) != gradient
