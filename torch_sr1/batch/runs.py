"""What each row's run knows, and what is too small for it to see, as in `method.noise`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..method import noise
from .rows import PerRow, Points

# A row's code is that of its status. Until it has one, it is iterating, or waits for the
# check, or for the test of whether its loss has a minimum.
ITERATING, TO_CHECK, ON_A_TAIL = -1, -2, -3


@dataclass
class Runs(PerRow):
    points: Points
    H: Tensor
    is_calibrated: Tensor
    code: Tensor
    iterations: Tensor
    first_loss: Tensor
    origin: Tensor
    """The x at which the run began."""
    checked_code: Tensor
    without_effect: Tensor
    """What the last check found."""
    loss_to_beat: Tensor
    """A row that stalls again above this loss ends with `checked_code`, and no other check."""
    loss_at_ray: Tensor

    def mark(self, mask: Tensor, code: int) -> None:
        self.code = self.code.masked_fill(mask, code)

    @property
    def unit(self) -> Tensor:
        return torch.where(self.first_loss == 0, 1.0, self.first_loss.abs().clamp(max=1))

    def noise(self, eps: float) -> Tensor:
        return self.points.loss.abs().mul(eps ** (2 / 3)).maximum(noise.VANISHED_LOSS * self.unit)

    def ceiling(self, eps: float) -> Tensor:
        cancelled = noise.CANCELLED_ROUNDINGS * eps * self.first_loss.abs()
        return self.points.loss.abs().mul(eps**0.5).maximum(cancelled)

    def resolution(self, eps: float) -> Tensor:
        size, zero = self.points.loss.abs(), noise.VANISHED_LOSS * self.unit
        return torch.where(size <= zero, zero, max(eps, noise.FINEST_RESOLUTION) * size)

    def negligible(self, eps: float) -> Tensor:
        """In float64, a decrease below the loss's last digit leaves x right to eight digits."""
        return self.points.loss.abs().mul(max(eps**1.5, torch.finfo(torch.float64).eps))

    def worth_of_rounding(self, eps: float) -> Tensor:
        """What one rounding of every parameter does to the loss at least, as far as H knows."""
        worth = (eps * self.points.x).square() / self.H.diagonal(0, 1, 2)
        return worth.sum(1).nan_to_num(0, 0, 0) * self.is_calibrated

    def have_grown(self, factor: float) -> Tensor:
        """Which rows' parameters have grown by this factor while the loss fell."""
        is_far = self.points.x.abs().amax(1) > factor * self.origin.abs().amax(1).clamp(min=1)
        return is_far & (self.points.loss < self.first_loss)
