"""Plateaus: regions where some parameters have next to no effect on the loss.

A decay rate that has overshot lies on one, and so does a weight whose rows are all fitted. The
first can be mended and the second need not be. No derivative at the point tells them apart, so the
loss is tried farther away.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...problem.objective import Objective, Point
from .probes import CLEAR_DECREASE, Probing
from .scaling import LONG_STEP, Scaling

# A walk first leaves half of the distance to its goal, and then the cube of the last share, until
# the loss changes or less than this share is left.
NEAREST = 1e-8
# Enough to bisect for an edge whose width is a thousandth of its distance.
MAX_EDGE_PROBES = 14
# A rise is proportional to a parameter if it grows as a power of it that is this near 1. A term in
# the parameter's square, which would rise with either sign, is then less than a quarter of it.
POWER_TOLERANCE = 1 / 4
# The loss has levelled off if, over a move of this multiple of a parameter, the slope at the end
# and the change of the loss are both within this share of what the first slope promised. A parabola
# keeps one of the two above a half.
OUTWARD, EASED = 15.0, 1 / 4


def leave_a_plateau(
    objective: Objective,
    point: Point,
    scaling: Scaling,
    origin: Tensor,
    has_lower_point: Callable[[], bool],
) -> Probing[None]:
    """Move the parameters without effect: down their slopes, back to `origin`, and to zero."""
    if scaling.is_faint is not None and not has_lower_point():
        down = scaling.steps.square().mul_(-point.gradient * scaling.is_faint)
        down = objective.without_unused(down)
        (slope,) = objective.read(down.dot(point.gradient))
        if slope < 0:
            yield down.mul_(CLEAR_DECREASE * scaling.noise / -slope)
        del down  # It would add to the peak.
    if scaling.seemed_on_a_plateau is None:
        return
    for goal in (origin, 0):
        way = objective.without_unused((goal - point.x) * scaling.seemed_on_a_plateau)
        if objective.read(way.abs().max())[0] > 0 and not has_lower_point():
            yield from _walk_to_the_edge(point, scaling, way)
            if goal is origin and not has_lower_point():
                yield way  # A fall may lie beyond the first rise.


def levelled_off(objective: Objective, point: Point, steps: Tensor) -> Probing[Tensor]:
    """Of the parameters whose `steps` are long, those whose slopes lead onto a plateau.

    That of a lifetime does, on data without any decay.
    """
    x, box = point.x, objective.box_at(point)
    chosen = (steps > LONG_STEP * x.abs()) & (point.gradient * x != 0)
    if box is not None:
        chosen &= (box.lower < x) & (x < box.upper)
    if objective.read(chosen.sum().to(x.dtype))[0]:
        far = yield steps.maximum(OUTWARD * x.abs()).copysign(-point.gradient) * chosen
        eased = -EASED * far.start_slope
        chosen &= abs(far.end_slope) <= eased and abs(far.point.loss - point.loss) <= eased
    return chosen


def _walk_to_the_edge(point: Point, scaling: Scaling, way: Tensor) -> Probing[None]:
    """Bisect along `way` for the place where the loss begins to fall or to rise."""
    flat, risen = 1.0, 0.0  # The shares of the way that are left, on each side of the edge.
    for _ in range(MAX_EDGE_PROBES):
        left = math.sqrt(flat * risen) if risen else min(1 / 2, flat**3)
        probe = yield way * (1 - left)
        rise = probe.point.loss - point.loss if probe.is_finite else math.inf
        if abs(rise) <= scaling.noise and left > NEAREST:
            flat = left
        elif rise > scaling.target:
            risen = left
        else:
            if rise > scaling.noise:
                yield mirrored(probe.point.x, probe.point.gradient, way, rise) - point.x
            return


def mirrored(x: Tensor, gradient: Tensor, way: Tensor, rise: Tensor | float) -> Tensor:
    """x at a plateau's edge, with a change of sign in what the loss's rise is proportional to.

    A peak with the wrong sign hides by leaving the data. Bringing it back raises the loss in
    proportion to its amplitude, so with the other sign the loss falls by as much. Only the
    parameters that moved along `way` are on the plateau, so the others keep their signs.
    """
    powers = gradient * x / rise
    return torch.where((way != 0) & ((powers - 1).abs() < POWER_TOLERANCE), -x, x)
