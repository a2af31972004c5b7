"""The step d that minimises the quadratic model g'd + d'H^-1 d / 2 over the box.

For a set A of coordinates held on their bounds, at distances e, the model's gradient z there and
the step are

    z_A = H_AA^-1 (e + Hg)_A        d = -Hg + Hz        H^-1 d = z - g

With K any positive diagonal, the wish w = d - Kz lies beyond a bound exactly where d leaves the box
or z pushes against it. So A is right when it is the set that clamping w changes. It is found by
block principal pivoting (Judice and Pires): mend every wrong coordinate at once, and only one if
that cycles.
"""

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...curvature.restricted import Restricted
from ...problem.box import Box
from ...problem.objective import Point

# Solves that may fail to lower the number of wrong coordinates before single pivots take over.
PATIENCE = 3
# It usually takes one to four. Single pivots always finish, but may take too long.
MAX_SOLVES = 50


class _Model:
    """The model, with some coordinates held: `side` is 1 on a lower bound, and -1 on an upper."""

    def __init__(self, H: InverseHessian, box: Box, point: Point, free_step: Tensor) -> None:
        self.below, self.above = box.lower - point.x, box.upper - point.x
        self._gradient, self._free_step = point.gradient, free_step
        self.side = (point.gradient - box.projected(point.x, point.gradient)).sign_()
        held = self.side.abs()
        self._restricted = Restricted(H, held, (free_step * held).neg_())
        self.wish = self._restricted.solve().add_(free_step)

    def hold(self, indices: Tensor, side: Tensor) -> None:
        """Give these indices a new side, and solve again."""
        self.side.index_copy_(0, indices, side)
        distance = torch.where(side > 0, self.below[indices], self.above[indices])
        target = torch.where(side != 0, distance - self._free_step[indices], 0.0)
        self._restricted.change(indices, side.abs(), target)
        self.wish = self._restricted.solve().add_(self._free_step)

    def size_of(self, d: Tensor) -> Tensor:
        """d'H^-1 d."""
        return d.dot((d - self.wish).div_(self._restricted.diagonal).sub_(self._gradient))


def box_step(H: InverseHessian, box: Box, point: Point, free_step: Tensor) -> tuple[Tensor, Tensor]:
    """From -Hg, return d and d'H^-1 d."""
    model = _Model(H, box, point, free_step)
    fewest, patience = len(free_step) + 1, PATIENCE
    for _ in range(MAX_SOLVES):
        d = model.wish.clamp(model.below, model.above)
        sides = (d - model.wish).sign_()
        wrong = (sides != model.side).nonzero()[:, 0]
        if len(wrong) == 0:
            return d, model.size_of(d)
        fewest, patience = (len(wrong), PATIENCE) if len(wrong) < fewest else (fewest, patience - 1)
        wrong = wrong if patience >= 0 else wrong[-1:]
        # A coordinate is freed before it may cross to its other bound.
        may_hold = (model.side[wrong] == 0) | (model.below[wrong] == model.above[wrong])
        model.hold(wrong, sides[wrong] * may_hold)
    return _cautious_step(_Model(H, box, point, free_step), box, point)


def _cautious_step(model: _Model, box: Box, point: Point) -> tuple[Tensor, Tensor]:
    """Hold only what stands on a bound already, and only add. That ends, and gives descent."""
    while True:
        d = model.wish * (model.side == 0)
        pushed = (box.projected(point.x, -d) + d).nan_to_num_().sign_().neg_()
        leaving = pushed.nonzero()[:, 0]
        if len(leaving) == 0:
            t = box.longest_step(point.x, d).clamp(max=1)
            return t * d, t * t * model.size_of(d)
        model.hold(leaving, pushed[leaving])
