"""Where a loss that falls towards zero is heading: to the origin, or without limit.

Either takes a quasi-Newton method hundreds of iterations, because the loss only halves in each
until it underflows. A few evaluations on the ray through x settle it. Each call of `advance`
takes one.
"""

import math
from dataclasses import dataclass

from ...problem.objective import Objective, Point
from ..outcome import Finding

# Multiples of x at which the loss must still not rise. Any penalty shows there.
FAR = (16.0, 1024.0)
# Halvings of x in search of a gradient that has not underflowed.
MAX_HALVINGS = 30


@dataclass
class Ray:
    factor: float
    """The multiple of x to evaluate next."""
    loss: float = math.inf
    """At the last multiple, once they rise."""

    @classmethod
    def suggested_by(
        cls, point: Point, radial_slope: float, vanished: bool, rounded_away: bool
    ) -> "Ray | None":
        """The ray to follow, if g'x has the mark of either case.

        `vanished`: the loss has fallen as far as that of an exact fit anywhere else could.
        `rounded_away`: the run has stalled at a loss so small that g'x may be all rounding.
        """
        if point.x_norm == 0:
            return None
        if point.loss == 0 and point.grad_norm == 0:
            return cls(0.5)
        # This is p for a loss like |x|^p, and minus the margin for one like exp(-margin).
        degree = radial_slope / point.loss if point.loss > 0 else 0.0
        if vanished and 1 <= degree <= 20:
            return cls(0.0)
        if -1000 < degree < -0.5:
            return cls(1 + 8 / max(1, -degree))
        return cls(1.25) if rounded_away else None

    def advance(self, objective: Objective, point: Point) -> Finding | Point | None:
        """Return a finding, the origin if the loss vanishes there, or None to go on."""
        factor, eps = self.factor, objective.eps
        outward = point.x
        if factor == 0:
            outward = point.x * (point.gradient != 0)
        elif objective.box is not None:
            outward = point.x * objective.box.room(point.x, point.x).isinf()
        x = point.x + (factor - 1) * outward
        probe, slope, _ = objective.evaluate(x, outward, point.gradient)
        if math.isnan(slope) or probe.loss < 0:
            return Finding.NOTHING
        if factor == 0:
            return probe if probe.loss <= eps * point.loss else Finding.NOTHING
        if factor < 1:
            # A tail that has underflowed comes back gently. A hinge or a bowl does not.
            if probe.grad_norm == 0 and factor > 0.5**MAX_HALVINGS:
                self.factor /= 2
                return None
            holds = probe.loss <= eps**2 and probe.grad_norm > 0
        else:
            # By losses: in a softmax's tail, rounding leaves the slope with either sign.
            holds = probe.loss <= min(self.loss, point.loss)
            self.loss = probe.loss
            if factor < FAR[0]:  # A hinge would be flat by now.
                holds = holds and 0 < probe.grad_norm < point.grad_norm
        if not holds:
            return Finding.NOTHING
        if factor == FAR[-1]:
            return Finding.NO_MINIMUM
        self.factor = next(far for far in FAR if far > factor)
        return None
