"""Whether a loss that falls towards zero has no minimum, as on separable rows.

A quasi-Newton method would take hundreds of iterations, because the loss only halves in each until
it underflows. Two evaluations on the ray through x settle it.
"""

from typing import TypeVar

from torch import Tensor

from .probe import REACH, Evidence, Probing, Surroundings, dot, has_any, largest_of

# -g'x / f is the margin of a loss like exp(-margin). Below this range it is no tail, and above it
# the tail would have underflowed.
LEAST_MARGIN, MOST_MARGIN = 0.5, 1000.0
# The first look adds this to the margin: enough to show the tail, and too little to underflow.
ADDED_MARGIN = 8.0
# The margin that is assumed when the loss is so near zero that its slope is only rounding.
ROUNDED_MARGIN = 32.0
# Halvings of x in search of a gradient that has not underflowed.
MAX_HALVINGS = 30

Number = TypeVar("Number", float, Tensor)


def looks_like_a_tail(loss: Number, radial_slope: Number) -> Tensor | bool:
    """From f and g'x."""
    return (LEAST_MARGIN * loss < -radial_slope) & (-radial_slope < MOST_MARGIN * loss)


def has_no_minimum(around: Surroundings) -> Probing[Tensor]:
    x, loss, eps, box = around.x, around.loss, around.eps, around.box
    radial_slope, steepest = dot(around.gradient, x), largest_of(around.gradient)
    is_marked = around.everywhere & looks_like_a_tail(loss, radial_slope)
    if not around.any(wanted := (is_marked | (loss <= eps)) & (loss >= 0)):
        return wanted
    outward = x if box is None else x * box.room(x, x).isinf()
    wanted &= has_any(outward != 0)
    margin = (-radial_slope / loss).clamp(min=1).where(is_marked, ROUNDED_MARGIN)
    near = yield from around.probe(
        outward * (ADDED_MARGIN / margin), wanted & (steepest > 0), Evidence.NEVER
    )
    # The losses are compared and not the slopes, to which rounding gives either sign for a
    # softmax. A hinge has a minimum, and differs from a tail in having no gradient here.
    near_steepest, lowest = largest_of(near.gradient), near.loss
    is_tail = (lowest >= 0) & (lowest <= loss) & (near_steepest > 0) & (near_steepest < steepest)
    del near

    # A tail that has underflowed is still tiny where its gradient first comes back, on the way to
    # zero. A hinge or a quadratic is not.
    has_underflowed = wanted & (loss == 0) & (steepest == 0)
    for halvings in range(1, MAX_HALVINGS + 1):
        if not around.any(has_underflowed):
            break
        inner = yield from around.probe(
            outward * (0.5**halvings - 1), has_underflowed, Evidence.NEVER
        )
        is_back = has_underflowed & has_any(inner.gradient != 0)
        is_tail |= is_back & (inner.loss >= 0) & (inner.loss <= eps**2)
        has_underflowed &= ~is_back

    # Any penalty shows here. A steep wall falls like a tail too, but levels off above zero.
    far = yield from around.probe(outward * REACH, is_tail, Evidence.NEVER)
    vanishes = (far.loss <= eps**2) | (
        (far.loss <= eps) & looks_like_a_tail(far.loss, far.end_slope)
    )
    return is_tail & (far.loss >= 0) & (far.loss <= lowest) & vanishes
