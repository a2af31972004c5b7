"""Whether a loss that falls towards zero has no minimum, as on separable rows.

A quasi-Newton method would take hundreds of iterations, because the loss only halves in each until
it underflows. Two evaluations on the ray through x settle it.
"""

import math

from torch import Tensor

from ...problem.objective import Objective, Point
from .probes import Probing

# -g'x / f is the margin of a loss like exp(-margin). Below this range it is no tail, and above it
# the tail would have underflowed.
LEAST_MARGIN, MOST_MARGIN = 0.5, 1000.0
# The first look adds this to the margin: enough to show the tail, and too little to underflow.
ADDED_MARGIN = 8.0
# The margin that is assumed when the loss is so near zero that its slope is only rounding.
ROUNDED_MARGIN = 32.0
# The multiple of x at which the loss must have vanished, or still fall. Any penalty shows there.
FAR = 1024.0
# Halvings of x in search of a gradient that has not underflowed.
MAX_HALVINGS = 30


def margin_of_tail(loss: float, radial_slope: float) -> float | None:
    """From f and g'x. None unless they have the mark of an exponential tail."""
    margin = -radial_slope / loss if loss > 0 else 0.0
    return max(1.0, margin) if LEAST_MARGIN < margin < MOST_MARGIN else None


def has_no_minimum(objective: Objective, point: Point) -> Probing[bool]:
    x, box = point.x, objective.box
    steepest = point.grad_norm * math.sqrt(len(x)) * point.x_norm
    if point.loss > max(objective.eps, steepest / LEAST_MARGIN):
        return False  # No direction is steep enough, which saves most runs a host read.
    outward = x if box is None else x * box.room(x, x).isinf()
    radial_slope, length = objective.read(point.gradient.dot(x), outward.norm())
    if length == 0:
        return False
    margin = margin_of_tail(point.loss, radial_slope)
    if point.loss == 0 and point.grad_norm == 0:
        lowest, is_tail = 0.0, (yield from _comes_back_gently(outward, objective.eps))
    elif margin or 0 <= point.loss <= objective.eps:
        near = yield outward * (ADDED_MARGIN / (margin or ROUNDED_MARGIN))
        # The losses are compared and not the slopes, to which rounding gives either sign for a
        # softmax. A hinge has a minimum, and differs from a tail in having no gradient here.
        lowest = near.point.loss
        is_tail = 0 <= lowest <= point.loss and 0 < near.point.grad_norm < point.grad_norm
    else:
        return False
    if not is_tail:
        return False
    far = yield outward * (FAR - 1)
    loss = far.point.loss
    # A steep wall falls like a tail too, but levels off above zero.
    vanishes = loss <= objective.eps**2 or margin_of_tail(loss, far.end_slope) is not None
    return far.is_finite and 0 <= loss <= lowest and vanishes


def _comes_back_gently(outward: Tensor, eps: float) -> Probing[bool]:
    """Whether the loss is still tiny where its gradient first comes back, on the way to zero.

    That is so for a tail that has underflowed, and not for a hinge or a quadratic.
    """
    for halvings in range(1, MAX_HALVINGS + 1):
        inner = (yield outward * (0.5**halvings - 1)).point
        if inner.grad_norm != 0:
            return 0 <= inner.loss <= eps**2
    return False
