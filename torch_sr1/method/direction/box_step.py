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
# With more coordinates than this, as in an image, the exact step is not worth its solves.
MANY = 4096
# A solution that is merely clamped must give this share of the decrease that is in sight.
KEPT_DECREASE = 0.5


class _Model:
    """The model, with some coordinates held: `side` is 1 on a lower bound, and -1 on an upper."""

    def __init__(
        self,
        H: InverseHessian,
        box: Box,
        point: Point,
        free_step: Tensor,
        guess: Tensor | None = None,
    ) -> None:
        """It starts with the active coordinates held, and any that `guess` marks with a 1."""
        self.below, self.above = box.lower - point.x, box.upper - point.x
        self._gradient, self._free_step = point.gradient, free_step
        self.side = (point.gradient - box.projected(point.x, point.gradient)).sign_()
        target = -free_step
        if guess is not None:
            nearer = torch.where(-self.below < self.above, self.below, self.above)
            is_guessed = (guess > 0) & (self.side == 0) & nearer.isfinite()
            self.side = torch.where(is_guessed, (nearer == self.below) * 2.0 - 1, self.side)
            target += torch.where(is_guessed, nearer, 0.0)
        held = self.side.abs()
        self.restricted = Restricted(H, held, target.mul_(held))
        self.solve()

    def hold(self, indices: Tensor, side: Tensor) -> None:
        """Give these indices a new side."""
        self.side[indices] = side
        distance = torch.where(side > 0, self.below[indices], self.above[indices])
        target = torch.where(side != 0, distance - self._free_step[indices], 0.0)
        self.restricted.change(indices, side.abs(), target)

    def solve(self) -> None:
        self.wish = self.restricted.solve().add_(self._free_step)

    def solution(self) -> Tensor:
        """The step with the held coordinates on their bounds. The others may leave the box."""
        return torch.where(self.side == 0, self.wish, self.below.where(self.side > 0, self.above))

    def times_inverse(self, d: Tensor) -> Tensor:
        """H^-1 d, for d = `solution()`."""
        return (d - self.wish).div_(self.restricted.diagonal).sub_(self._gradient)


def box_step(H: InverseHessian, box: Box, point: Point, free_step: Tensor) -> tuple[Tensor, Tensor]:
    """From -Hg, return d and d'H^-1 d."""
    last = H.terms.known_gram
    model = _Model(H, box, point, free_step, guess=last[0] if last else None)
    step = _pivot(model, H, point.gradient)
    model.restricted.leave_for_the_next()
    return step or _descend(_Model(H, box, point, free_step))


def _pivot(model: _Model, H: InverseHessian, gradient: Tensor) -> tuple[Tensor, Tensor] | None:
    """None if it cycles."""
    fewest, patience = len(gradient) + 1, PATIENCE
    may_clamp = len(gradient) > MANY and H.terms.count and not H.is_dense
    for _ in range(MAX_SOLVES):
        d = model.wish.clamp(model.below, model.above)
        sides = (d - model.wish).sign_()
        wrong = (sides != model.side).nonzero()[:, 0]
        if len(wrong) == 0:
            return d, d.dot(model.times_inverse(d))
        clamped = _clamped(model, H, gradient) if may_clamp else None
        fewest, patience = (len(wrong), PATIENCE) if len(wrong) < fewest else (fewest, patience - 1)
        if patience < 0 and not clamped:
            break
        # A coordinate is freed before it may cross to its other bound.
        may_hold = (model.side[wrong] == 0) | (model.below[wrong] == model.above[wrong])
        model.hold(wrong, sides[wrong] * may_hold)
        if clamped:
            return clamped  # The next iteration starts from the mended set.
        model.solve()
    return None


def _clamped(model: _Model, H: InverseHessian, gradient: Tensor) -> tuple[Tensor, Tensor] | None:
    """The present solution, put in the box as L-BFGS-B does, unless that spoils it."""
    solution = model.solution()
    d = solution.clamp(model.below, model.above)
    cut, inverse = d - solution, model.times_inverse(solution)
    size = (d + cut).dot(inverse) + H.inverse_form(cut)
    # Coordinates that are wrongly held would each add a decrease of their own.
    pull = model.wish.clamp(model.below, model.above).sub_(d)
    whole = gradient.dot(solution) + solution.dot(inverse) / 2
    whole -= pull.dot(pull / model.restricted.diagonal) / 2
    is_good = (gradient.dot(d) + size / 2 <= KEPT_DECREASE * whole) & (whole < 0) & (size > 0)
    return (d, size) if is_good else None


def _descend(model: _Model) -> tuple[Tensor, Tensor]:
    """From d = 0, go towards each solution as far as the box allows. The model only falls."""
    d, inverse_d = torch.zeros_like(model.wish), torch.zeros_like(model.wish)
    for solves in count():
        goal = model.solution()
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
        model.solve()
    return d.clamp(model.below, model.above), d.dot(inverse_d)
