"""A diagonal scaling of the parameters, measured from gradients near the point.

A parameter's step is how far it must move to change the loss by a small, common target. A probe
moves every parameter by a random share of its step. The change of each entry of the gradient then
says whether that step is too long or too short, and its error is halved, in logarithms.
This is Ruiz's equilibration of the Hessian, from products alone. Each step has a limit, which rises
only where the gradient has answered in proportion.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.precision import PARAMETER_ROUNDINGS
from .probe import (
    VANISHED_SLOPE,
    Probe,
    Probing,
    Surroundings,
    dot,
    has_any,
    largest_of,
    random_shares,
)

# Parameters whose units span twelve decades take seven or eight rounds. The other rounds are for
# recovering from overflow, and for a loss with few digits.
MAX_ROUNDS = 24
# A step's response is its length times the change of its entry of the gradient, over the target.
# The step is right if that is within this factor of 1. Below the second, it has had no effect.
RESPONSE_TOLERANCE, NO_RESPONSE = 100.0, 1e-4
# A step that has stayed weak must reach this response. Among columns that are nearly alike, one of
# 1 / 100 would leave it a curvature of 1e-4, and hide a narrow valley. In a small problem every
# step must reach it once. In a large one, chance would make that take many rounds.
LEAST_RESPONSE_FROM_BELOW = 0.25
# The share of right steps that a random probe shows to be weak all the same.
WEAK_BY_CHANCE = 1 / 15
# The target is right if a probe changes it by less than this factor. It also stays this far above
# the noise, so that the probes show more than noise.
TARGET_MARGIN = 10.0
# The most that a probe lengthens a step: far from the target, the response says only which way.
# A response that is weak for the first time may be chance, and earns only the second.
MAX_GROWTH, CAUTIOUS_GROWTH = 1e4, 3.0
# How much shorter the steps are after a probe that left the domain.
SHRINK = 1e3
# A probe moves each parameter by at least this many times its rounding error.
SHORTEST_STEP = 8
# The first limit, as a share of the run's largest parameter. No limit falls below this share of
# its own parameter.
FIRST_LIMIT = 0.1
# Proportion is tested on two probes whose lengths have this ratio. A limit rises or falls by it.
FAR_OVER_NEAR = 30.0
# An entry of the gradient answers in proportion if it is within this share of doing so.
PROPORTION_TOLERANCE = 0.25
# Rounding alone seldom makes a slope this many times steeper.
STEEPER = 10.0
# Over a right step a smooth loss is a parabola, up to this share of its curvature or of the noise.
PARABOLA_TOLERANCE = 0.02, 1 / 8
# A probe has hit a wall if its loss departs from that parabola by this share of its curvature.
WALL = 0.4


class Line(NamedTuple):
    """A move from the point, and what the loss and the slopes did over it."""

    move: Tensor
    change: Tensor
    slope: Tensor
    curvature: Tensor


class Scaling(NamedTuple):
    steps: Tensor
    target: Tensor
    rounding: Tensor
    """What a rounding of every parameter does to the loss."""
    is_moved: Tensor
    """Which parameters the random probes move."""
    is_saturated: Tensor
    """Which have little effect even at their limits, and none in proportion to their moves."""
    steepens: Tensor
    """Which of those have much more effect a little way downhill."""
    is_flat: Tensor
    """Which are saturated, or have had a gradient of zero at every probe."""
    is_idle: Tensor
    """Which are flat, or get no gradient from the closure."""
    is_measured: Tensor
    """Whether any probe has stayed in the loss's domain."""
    is_hopeless: Tensor
    """Whether even the shortest steps hit a wall, or no steps change the loss at all."""

    def units(self) -> Tensor:
        """The inverse roots of the Hessian's diagonal, as far as they are known."""
        limit = math.sqrt(torch.finfo(self.steps.dtype).max) / SHRINK  # Squares must not overflow.
        return (self.steps / self.target.sqrt()).nan_to_num_(1.0).clamp_(1 / limit, limit)


def random_move(around: Surroundings, steps: Tensor, is_moved: Tensor, seed: int) -> Tensor:
    shares = random_shares(steps, seed) / math.sqrt(steps.shape[1])
    return around.oriented(steps * shares).mul_(is_moved)


def measure_scaling(
    around: Surroundings,
    diagonal: Callable[[], Tensor],
    unit: Tensor,
    error: Tensor | None,
    wanted: Tensor,
) -> Probing[tuple[Scaling, Line]]:
    """The scaling and its last probe. It raises the noise to what the parameters' rounding causes.

    H's diagonal is the first guess. `unit` stands in for the size of a loss of zero, and `error` is
    the loss's noise if that has been measured.
    """
    return _Equilibration(around, diagonal(), unit, error).run(wanted)


class _Equilibration:
    def __init__(
        self, around: Surroundings, diagonal: Tensor, unit: Tensor, error: Tensor | None
    ) -> None:
        self.around, x, eps, loss = around, around.x, around.eps, around.loss.abs()
        # Halfway, in digits, between the loss and its rounding, as for any forward difference.
        error = eps * loss if error is None else error.maximum(eps * loss)
        self._least_target = torch.where(loss > 0, error.sqrt() * loss.sqrt(), eps * unit)
        self._least_target.clamp_(min=around.smallest / eps**2)
        self.rounding = around.zeros
        self.target = self._wanted_target()
        steps = diagonal.abs().sqrt_().mul_(self.target.sqrt()).nan_to_num_(1.0)
        # Over a shorter step, rounding alone might keep a gradient of zero at zero.
        self.steps = steps.maximum(
            (around.has_zero_slope | (x == 0)) * (math.sqrt(eps) * around.size)
        )
        self._limit = FIRST_LIMIT * around.size.expand_as(x)
        self._is_free = around.is_used
        if box := around.box:
            is_pinned = box.active(x, around.gradient) | (box.lower == box.upper)
            self._is_free = self._is_free & ~is_pinned
        nowhere = torch.zeros_like(x, dtype=torch.bool)
        self._rounds, self._weak_rounds = 0, nowhere.to(torch.uint8)
        self._was_right = self._has_stayed_weak = self._had_no_effect = nowhere
        self._has_yet_to_reach = nowhere | around.is_small
        self.is_frozen = self.is_saturated = self.steepens = nowhere
        self.is_measured = self._loss_has_moved = self._is_unresponsive = around.nowhere
        self._is_at_a_wall = around.nowhere

    def run(self, wanted: Tensor) -> Probing[tuple[Scaling, Line]]:
        around, zeros, n = self.around, self.around.zeros, self.steps.shape[1]
        shortest = SHORTEST_STEP * PARAMETER_ROUNDINGS * around.eps * math.sqrt(n)
        line = Line(zeros.float(), zeros, zeros, zeros)
        for seed in range(MAX_ROUNDS):
            self.steps = self.steps.minimum(self._limit).maximum(around.x.abs().mul_(shortest))
            self.steps.clamp_(min=around.smallest)
            is_moved = self._is_free & ~(self.is_frozen | self.is_saturated)
            probe = yield from around.probe(random_move(around, self.steps, is_moved, seed), wanted)
            is_inside = wanted & probe.change.isfinite()
            # The move is stored in float32, to halve its memory.
            new = (probe.x - around.x).float(), probe.change, probe.start_slope, probe.curvature
            line = Line(*(torch.where(is_inside, *pair) for pair in zip(new, line, strict=True)))
            del new  # Here and below, its vectors would add to the peak during the next probe.
            is_settled, held_back = self._correct(probe, wanted, is_inside)
            real_sizes = yield from self._look_nearer(probe, is_settled, has_any(held_back))
            del probe
            if around.any(held_back):
                is_settled &= ~(yield from self._raise_limits(held_back, real_sizes))
            if not around.any(wanted := wanted & ~is_settled):
                break
        else:
            is_walled_in = self._is_at_a_wall & has_any(self.steps < around.x.abs() * shortest)
            wanted = wanted & (self._is_unresponsive | is_walled_in)
        around.raise_noise(self.rounding)
        is_flat = self.is_frozen | self.is_saturated
        sizes, is_idle = (self.steps, self.target, self.rounding), is_flat | ~around.is_used
        masks = self._is_free & ~is_flat, self.is_saturated, self.steepens, is_flat, is_idle
        return Scaling(*sizes, *masks, self.is_measured, is_hopeless=wanted), line

    def _correct(self, probe: Probe, wanted: Tensor, is_inside: Tensor) -> tuple[Tensor, Tensor]:
        """Correct the steps. Return the settled problems, and the steps that limits keep weak."""
        around, steps, target = self.around, self.steps, self.target
        freezes = around.has_zero_slope & self._is_free & is_inside & ~self.is_frozen
        self.is_frozen = (self.is_frozen | freezes) & around.has_zero_slope
        counts = self._is_free & ~around.has_zero_slope & ~self.is_saturated & is_inside
        response = self._response(probe).where(counts, 1.0)
        is_wrong, stays_weak, is_at_its_limit = self._judge(response, is_inside)

        uncertainty = (around.x / steps).mul_(PARAMETER_ROUNDINGS * around.eps).where(counts, 0.0)
        rounding = dot(uncertainty.square_(), response) * target
        # At a wall, the response says nothing of a move that is much shorter than the probe.
        self._is_at_a_wall = probe.bend > WALL * probe.curvature.abs() + around.noise
        self.rounding = rounding.where(is_inside & ~self._is_at_a_wall, self.rounding)

        factor = response.rsqrt_().clamp_(1 / MAX_GROWTH**2, MAX_GROWTH)
        factor = factor.where(stays_weak, factor.clamp(max=CAUTIOUS_GROWTH))
        corrected = factor.masked_fill_(wanted & ~is_inside, 1 / SHRINK).mul_(steps)
        is_unmoved = self._see_missing_digits(probe, is_inside)
        self.target = self._wanted_target().where(is_inside, target)
        ratio = self.target / target
        self.steps = corrected.mul_(ratio.sqrt()).minimum(self._limit.maximum(steps))
        self.is_measured = self.is_measured | is_inside
        is_steady = is_inside & (ratio < TARGET_MARGIN) & (ratio > 1 / TARGET_MARGIN) & ~is_unmoved
        is_steady &= ~self._is_unresponsive
        return is_steady & ~has_any(is_wrong | freezes), stays_weak & is_at_its_limit

    def _response(self, probe: Probe) -> Tensor:
        around, steps = self.around, self.steps
        change = (probe.gradient - around.gradient).abs_().mul_(math.sqrt(steps.shape[1]))
        # Where there is no curvature, the slope sets the step: the same share of the distance
        # that would use up the whole loss as elsewhere.
        change.add_(around.gradient.abs(), alpha=around.eps**0.25)
        # A long step may leap onto a plateau. Its gradient vanishes, or only the loss shows it.
        leap = (probe.change - probe.end_slope.abs()) / self.target
        has_vanished = probe.gradient.abs() < VANISHED_SLOPE * around.gradient.abs()
        response = change.mul_(steps).div_(self.target)
        has_vanished &= response > 1 / RESPONSE_TOLERANCE
        leap = leap.where(leap > RESPONSE_TOLERANCE, 0.0).maximum(has_vanished / NO_RESPONSE)
        return response.maximum(leap.mul_(steps > FIRST_LIMIT * around.x.abs()))

    def _judge(self, response: Tensor, is_inside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which steps are wrong, which are weak beyond chance, and which are at their limit."""
        # Another parameter's step that is too long makes this one's seem longer than it is.
        from_below = LEAST_RESPONSE_FROM_BELOW * largest_of(response).clamp(min=1).sqrt()
        must_reach_it = self._has_stayed_weak | self._has_yet_to_reach
        least = from_below.where(must_reach_it, 1 / RESPONSE_TOLERANCE)
        self._has_yet_to_reach = self._has_yet_to_reach & ~(is_inside & (response >= from_below))
        is_weak, is_strong = response < least, response > RESPONSE_TOLERANCE
        self._rounds += 1
        self._weak_rounds = (self._weak_rounds + 1) * is_weak
        # Among n steps, chance makes some weak in this many rounds in a row, less one.
        beyond_chance = max(2, math.ceil(math.log(response.shape[1], 1 / WEAK_BY_CHANCE)))
        stays_weak, is_at_its_limit = self._weak_rounds >= beyond_chance, self.steps >= self._limit
        is_chance = self._was_right & (response > NO_RESPONSE)
        if beyond_chance > 2:
            is_chance = self._weak_rounds < min(self._rounds, beyond_chance)
        is_wrong = is_strong | (is_weak & ~is_chance & ~(stays_weak & is_at_its_limit))
        # A step that goes from weak to strong has hit a wall.
        wall = (self.steps / FAR_OVER_NEAR).maximum(FIRST_LIMIT * self.around.x.abs())
        has_hit_a_wall = is_strong & self._has_stayed_weak
        self._limit = self._limit.minimum(wall).where(has_hit_a_wall, self._limit)

        self._was_right = (~is_weak & ~has_any(is_strong)).where(is_inside, self._was_right)
        self._has_stayed_weak = self._has_stayed_weak | stays_weak
        self._had_no_effect = self._had_no_effect | (response < NO_RESPONSE)
        return is_wrong, stays_weak, is_at_its_limit

    def _see_missing_digits(self, probe: Probe, is_inside: Tensor) -> Tensor:
        """A loss with few digits shows its noise by not moving at all. Return where it has not."""
        around, by_slopes = self.around, (probe.start_slope + probe.curvature / 2).abs()
        is_unmoved = is_inside & (probe.change == 0) & (by_slopes > self.target / TARGET_MARGIN**2)
        is_unmoved &= by_slopes > around.noise
        around.raise_noise(by_slopes.minimum(self.target).where(is_unmoved, 0.0))
        self._loss_has_moved = self._loss_has_moved | (is_inside & (probe.change != 0))
        self._is_unresponsive = (self._is_unresponsive | is_unmoved) & ~self._loss_has_moved
        return is_unmoved

    def _look_nearer(self, far: Probe, is_settled: Tensor, wanted: Tensor) -> Probing[Tensor]:
        """Repeat a part of the probe, to tell the gradient's entries from their rounding.

        Return the larger of each entry's size and its change, or zero if both may be rounding.

        A step may also seem right because it reaches a plateau's edge, which is no parabola.
        """
        around, (of_curvature, of_noise) = self.around, PARABOLA_TOLERANCE
        is_bent = far.bend > of_curvature * far.curvature.abs() + of_noise * around.noise
        if not around.any(wanted := wanted | (is_bent := is_bent & is_settled)):
            return around.zeros
        near = yield from around.probe((far.x - around.x) / FAR_OVER_NEAR, wanted)
        little, much = (probe.gradient - around.gradient for probe in (near, far))
        is_steady = (little.abs() + much.abs()) * FAR_OVER_NEAR < around.gradient.abs()
        proportion = little.mul_(FAR_OVER_NEAR).div_(much)
        is_sudden = (proportion.abs() < 1 / FAR_OVER_NEAR) | self._had_no_effect
        around.mark_plateau(is_bent & is_sudden)
        is_real = is_steady | (proportion.log_().abs_() < -math.log(PROPORTION_TOLERANCE))
        return much.abs_().maximum(around.gradient.abs()).mul_(is_real)

    def _raise_limits(self, chosen: Tensor, real_sizes: Tensor) -> Probing[Tensor]:
        """Move these parameters downhill alone, a little and then by their whole steps.

        The gradient of a column in tiny units stays the same, or changes in proportion, so its
        step may grow. That of a saturated weight levels off, and mere rounding does neither.
        Return the problems in which a limit has risen.
        """
        around, wanted, slope = self.around, has_any(chosen), self.around.gradient
        move = around.oriented((self.steps * chosen).copysign(-slope))
        near = (yield from around.probe(move / FAR_OVER_NEAR, wanted)).gradient - slope
        far = yield from around.probe(move, wanted)
        change, expected = far.gradient - slope, near.mul_(FAR_OVER_NEAR)
        rises = (change - expected).abs_() < PROPORTION_TOLERANCE * change.abs()
        rises |= change.abs() < PROPORTION_TOLERANCE * real_sizes
        rises &= chosen & far.change.isfinite()
        self._limit = self._limit.maximum(self.steps * rises * FAR_OVER_NEAR)
        around.trust(self._limit)
        is_steeper = (change / slope > STEEPER) & (change / expected > 1) & chosen & ~rises
        self.steepens = self.steepens | is_steeper
        self.is_saturated = self.is_saturated | (chosen & ~rises)
        return has_any(rises)

    def _wanted_target(self) -> Tensor:
        least = self._least_target.maximum(TARGET_MARGIN * self.around.noise)
        return least.maximum(self.rounding / math.sqrt(self.around.eps))
