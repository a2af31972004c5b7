"""Plateaus: regions where some parameters have next to no effect on the loss.

A decay rate that has overshot lies on one, and so does a weight whose rows are all fitted. The
first can be mended and the second need not be. No derivative at the point tells them apart, so the
loss is tried on their ways back to the start and to zero, and outward where their slope steepens.
"""

import torch
from torch import Tensor

from .probe import REACH, Evidence, Probing, Surroundings, has_any
from .scaling import Scaling

# A walk first leaves half of the distance to its goal, and then the cube of the last share, until
# the loss changes or this share is left. The goal itself may be the end of the domain.
NEAREST = 1e-6
# A small parameter walks out to this multiple of itself, but not beyond the run's largest.
FAR_OUT = 256.0
# Enough to bisect for an edge whose width is a thousandth of its distance.
MAX_EDGE_PROBES = 14
# A rise is proportional to a parameter if it grows as a power of it that is this near 1. A term in
# the parameter's square, which would rise with either sign, is then less than a quarter of it.
POWER_TOLERANCE = 1 / 4


def leave_a_plateau(around: Surroundings, scaling: Scaling, wanted: Tensor) -> Probing[Tensor]:
    """Whether these walks have found the first point that is clearly lower."""
    is_flat = scaling.is_flat | around.is_on_a_plateau
    if not around.any(wanted := wanted & has_any(is_flat)):
        return wanted
    had_lower_point = around.has_lower_point
    has_begun_elsewhere = has_any((around.origin != 0) & is_flat)
    goals = (around.origin, is_flat), (0, is_flat & has_begun_elsewhere)
    is_pulled_out = is_flat & (around.gradient * around.x.sign() < 0)
    # A lifetime that is far too short has a slope, but hardly more of one a little way out.
    far = (FAR_OUT * around.x).clamp_(-around.size, around.size)
    is_small = is_pulled_out & (far.abs() > REACH * around.x.abs())
    outward = (REACH * around.x, is_pulled_out & scaling.steepens), (far, is_small)
    for goal, walks in (*goals, *outward):
        way = (goal - around.x) * walks
        yield from _walk(around, way, scaling.target, wanted & has_any(way != 0))
    return around.has_lower_point & ~had_lower_point


def _walk(around: Surroundings, way: Tensor, target: Tensor, wanted: Tensor) -> Probing[None]:
    """Bisect along `way` for the place where the loss begins to fall or to rise."""
    wanted = wanted & ~around.has_lower_point
    probe = yield from around.probe(way * (1 - NEAREST), wanted, Evidence.ALWAYS)
    # Parameters that have no effect at the goal either, or that a mask holds, walk no further.
    is_level = (probe.change.abs() <= around.noise) & (probe.end_slope.abs() <= around.noise)
    has_effect = has_any((way != 0) & ~around.has_zero_slope) | probe.change.isnan()
    wanted = wanted & ~is_level & has_effect
    # The shares of the way that are left, on each side of the edge.
    flat, risen = torch.ones_like(target), torch.zeros_like(target)
    for _ in range(MAX_EDGE_PROBES):
        left = torch.where(risen > 0, (flat * risen).sqrt(), (flat**3).clamp(NEAREST, 1 / 2))
        if not around.any(wanted := wanted & ~around.has_lower_point & (left < flat)):
            return
        probe = yield from around.probe(way * (1 - left), wanted, Evidence.ALWAYS)
        is_flat, has_risen = probe.change.abs() <= around.noise, ~(probe.change <= target)
        flat, risen = left.where(is_flat, flat), left.where(has_risen, risen)
        # A peak with the wrong sign hides by leaving the data. Bringing it back raises the loss in
        # proportion to its amplitude, so with the other sign the loss falls by as much.
        powers = probe.gradient * probe.x / probe.change
        turns = (way != 0) & ((powers - 1).abs_() < POWER_TOLERANCE)
        is_at_the_edge = (probe.change > around.noise) & ~has_risen & has_any(turns)
        turned = torch.where(turns, -probe.x, probe.x) - around.x
        del probe, powers
        yield from around.probe(turned, is_at_the_edge, Evidence.ALWAYS)
        wanted = wanted & (is_flat | has_risen)
