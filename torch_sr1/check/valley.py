"""Newton's step for a small problem whose valley is too narrow for conjugate gradients.

A direction that misses a valley's floor by 1e-3 has a curvature of 1e-6, however soft the valley
is. So the stiff directions are measured first. The gradient at the end of a probe along the valley
then shows how far up its side that probe has gone, and the direction is corrected before the probe
grows. A valley that bends is followed in the same way, along a chord from floor to floor.
"""

import math

import torch
from torch import Tensor

from .conjugate import ConjugateDirections, Measured
from .hessian import ScaledHessian, normalised
from .probe import CLEAR_DECREASE, REACH, SAME_SLOPE, Probing, dot

# A residual r may hide a decrease of r'r / 2 divided by the curvature along it, which is unknown.
# So a solver goes on until that is below the noise even for this scaled curvature. It is that of
# 100 columns whose means are 100 times their spread.
SOFT = 1e-8
# A small problem can afford to allow for this curvature instead. A residual that is safe there is
# only a few times a float32 gradient's rounding.
SOFTEST = 1e-11
# That holds for this many steps, and once a valley has shown itself or failed a check. Doing so
# always would make a softmax with a weak ridge take three times the calls.
WARY_STEPS = 3
# A probe grows by this factor. On a bend, its rise up the valley's side grows by the fourth power.
GROWTH = 3.0
# A soft direction's probe must curve by this share of the target, to stand clear of rounding.
LEAST_BEND = 1 / 64
# A curvature has settled if it is within this share of the last probe's, and of its corrected self.
TOLERANCE = 0.25
# The valley's floor is lost if the curvature has not settled in this many probes of one length.
MOST_REPEATS = 6
# The most probes of one direction. They let it grow a millionfold, with a repeat at each length.
MOST_PROBES = 24


def solve_in_a_valley(
    hessian: ScaledHessian, has_failed_before: Tensor, enough: Tensor, wanted: Tensor
) -> Probing[tuple[ConjugateDirections, Tensor]]:
    """Return the solver, and where it has lost the floor while its residual may hide a decrease.

    It stops early at a decrease of `enough`.
    """
    around, error = hessian.around, math.sqrt(hessian.around.eps)
    solver = ConjugateDirections(hessian.descent())
    free = (hessian.steps > 0).sum(1, keepdim=True)
    first, is_on_the_floor, has_stopped = torch.ones_like(enough), around.nowhere, around.nowhere
    for count in range(hessian.steps.shape[1]):
        dangerous = hessian.dangerous_curvature(solver.least_residual)
        is_wary = has_failed_before | is_on_the_floor | (count < WARY_STEPS)
        wanted = wanted & (dangerous > torch.where(is_wary, SOFTEST, SOFT))
        wanted = wanted & (solver.decrease <= enough) & (count < free)
        if not around.any(wanted):
            break
        direction = solver.next_direction()
        new = Measured(direction, (yield from hessian.times(direction, first, wanted)), first)
        # Seen from its side, a valley that bends has a curvature which its floor has not.
        if count and around.any(descends := wanted & (new.curvature < error) & ~is_on_the_floor):
            hessian = yield from hessian.moved(solver.step, descends)
            is_on_the_floor = is_on_the_floor | descends
        new, is_lost = yield from _settled(hessian, solver, new, wanted)
        solver.follow_the_slope(new, stops := wanted & is_lost & (dangerous > SOFT))
        has_stopped = has_stopped | stops
        solver.advance(new, wanted := wanted & ~is_lost)
        # Soft directions come in runs, so the next begins with a longer probe.
        first = torch.where(new.curvature < error, REACH, 1.0).to(enough)
    return solver, has_stopped


def _settled(
    hessian: ScaledHessian, solver: ConjugateDirections, new: Measured, wanted: Tensor
) -> Probing[tuple[Measured, Tensor]]:
    """Correct the direction and lengthen its probe until its curvature has settled.

    Also return where it has not settled, or not above zero.
    """
    around, error = hessian.around, math.sqrt(hessian.around.eps)
    last, repeats, is_unsettled = new.curvature, around.zeros, around.nowhere
    for count in range(1, MOST_PROBES + 1):
        (corrected, excess), curvature, length = solver.corrected(new), new.curvature, new.length
        descent = dot(solver.residual, new.direction)
        # A curvature below zero may come from a bend, so it adds nothing to what the slope gains.
        promised = length * (descent - curvature.clamp(min=0) * length / 2) * hessian.target
        may_pass = (promised < CLEAR_DECREASE * around.noise) & ~around.has_lower_point
        is_soft, margin = curvature < error, TOLERANCE * curvature.abs()
        is_straight = is_soft & (curvature.abs() * length < SAME_SLOPE * descent)
        is_short = is_soft & (curvature.abs().maximum(excess) * length**2 < LEAST_BEND)
        grows = may_pass & (is_straight | is_short | (curvature < -error))
        # For as long as the loss falls as the slopes say, going on spares the run another check.
        grows |= is_straight & (around.fall > promised / 2)
        grows &= hessian.has_room(new.direction, length * GROWTH)
        is_off_the_floor = excess > margin
        has_changed = may_pass & ((curvature - last).abs() > margin)
        is_unsettled = (grows | is_off_the_floor | has_changed).where(wanted, is_unsettled)
        last, repeats = curvature, (repeats + 1) * ~grows
        wanted = wanted & is_unsettled & (repeats < MOST_REPEATS)
        if count == MOST_PROBES or not around.any(wanted):
            break
        direction = normalised(corrected.direction)
        length = length.where(~grows, length * GROWTH)
        again = Measured(direction, (yield from hessian.times(direction, length, wanted)), length)
        new = again.where(wanted, new)
    new = new.where(is_off_the_floor, corrected)
    return new, is_unsettled | (new.curvature <= 0)
