"""What each problem's run knows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..check.asymptote import Growth
from ..method.noise import Sizes
from .problems import PerProblem, Points

# A problem's code is that of its status. Until it has one, it is iterating, or waits for the
# check, or for the test of whether its loss has a minimum.
ITERATING, TO_CHECK, ON_A_TAIL = -1, -2, -3


@dataclass
class Runs(PerProblem):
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
    """A problem that stalls again above this loss ends with `checked_code`, and no other check."""
    loss_at_ray: Tensor
    stages: Tensor
    """[B, 4]: the fields of `growth`."""
    anchor: Tensor
    """The x at the first of its steady stages."""

    @property
    def growth(self) -> Growth[Tensor]:
        return Growth(*self.stages.unbind(1))

    def record_growth(self) -> None:
        self.anchor = self.anchor.where(self.growth.stages[:, None] > 0, self.points.x)
        growth = self.growth.after(self.points.x.norm(dim=1), self.points.loss)
        self.stages = torch.stack([*vars(growth).values()], 1)

    def mark(self, mask: Tensor, code: int) -> None:
        self.code = self.code.masked_fill(mask, code)

    def sizes(self, eps: float) -> Sizes[Tensor]:
        return Sizes(self.first_loss, eps)

    def worth_of_rounding(self, eps: float) -> Tensor:
        """What one rounding of every parameter does to the loss at least, as far as H knows."""
        worth = (eps * self.points.x).square() / self.H.diagonal(0, 1, 2)
        return worth.sum(1).nan_to_num(0, 0, 0) * self.is_calibrated

    def have_grown(self, factor: float) -> Tensor:
        """Which problems' parameters have grown by this factor while the loss fell."""
        is_far = self.points.x.abs().amax(1) > factor * self.origin.abs().amax(1).clamp(min=1)
        return is_far & (self.points.loss < self.first_loss)
