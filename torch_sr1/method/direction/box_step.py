"""The step d that minimises the quadratic model g'd + d'H^-1 d / 2 over the box.

For a set A of coordinates held on their bounds, at distances e, the model's gradient z there and
the step are

    z_A = H_AA^-1 (e + Hg)_A        d = -Hg + Hz        H^-1 d = z - g

With K any positive diagonal, the wish w = d - Kz lies beyond a bound exactly where d leaves the box
or z pushes against it. So A is right when it is the set that clamping w changes. It is found by
block principal pivoting (Judice and Pires), which mends every wrong coordinate at once. On an
ill-conditioned H that may cycle, and a primal active-set method takes over, which only descends.
"""

from itertools import count

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...curvature.restricted import Restricted
from ...problem.box import Box
from ...problem.objective import Point

# Solves that may fail to lower the number of wrong coordinates before pivoting gives up.
PATIENCE = 3
# For each of the two methods. Pivoting usually takes one to four.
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

    def times_inverse(self, d: Tensor) -> Tensor:
        """H^-1 d, for the step that has the held coordinates on their bounds."""
        return (d - self.wish).div_(self._restricted.diagonal).sub_(self._gradient)


def box_step(H: InverseHessian, box: Box, point: Point, free_step: Tensor) -> tuple[Tensor, Tensor]:
    """From -Hg, return d and d'H^-1 d."""
    model = _Model(H, box, point, free_step)
    fewest, patience = len(free_step) + 1, PATIENCE
    for _ in range(MAX_SOLVES):
        d = model.wish.clamp(model.below, model.above)
        sides = (d - model.wish).sign_()
        wrong = (sides != model.side).nonzero()[:, 0]
        if len(wrong) == 0:
            return d, d.dot(model.times_inverse(d))
        fewest, patience = (len(wrong), PATIENCE) if len(wrong) < fewest else (fewest, patience - 1)
        if patience < 0:
            break
        # A coordinate is freed before it may cross to its other bound.
        may_hold = (model.side[wrong] == 0) | (model.below[wrong] == model.above[wrong])
        model.hold(wrong, sides[wrong] * may_hold)
    return _descend(_Model(H, box, point, free_step))


def _descend(model: _Model) -> tuple[Tensor, Tensor]:
    """From d = 0, go towards each solution as far as the box allows. The model only falls."""
    d, inverse_d = torch.zeros_like(model.wish), torch.zeros_like(model.wish)
    for solves in count():
        bounds = torch.where(model.side > 0, model.below, model.above)
        goal = torch.where(model.side == 0, model.wish, bounds)
        inside = goal.clamp(model.below, model.above)
        shares = torch.where(inside != goal, (inside - d) / (goal - d), 1.0)
        share = shares.min()
        d, inverse_d = d.lerp(goal, share), inverse_d.lerp(model.times_inverse(goal), share)
        sides = torch.where(shares <= share, (inside - goal).sign_(), 0.0)
        changing = sides.nonzero()[:, 0]
        if len(changing) == 0:
            # Release those that the model pulls off their bounds.
            pulled = (model.side * (goal - model.wish) < 0) & (model.below < model.above)
            changing = pulled.nonzero()[:, 0]
        # Steps of length zero only add to the held set, so they come to an end.
        if len(changing) == 0 or not share >= 0 or (solves >= MAX_SOLVES and share > 0):
            break
        model.hold(changing, sides[changing])
    return d.clamp(model.below, model.above), d.dot(inverse_d)
