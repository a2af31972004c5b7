"""Solving for Newton's step, and the decrease that it predicts.

Conjugate gradients go first. Their preconditioner is H plus a share of the measured scaling: H
saves steps where it is right, and the scaling covers every direction in which it is too small. A
small problem in which they meet a soft direction, or take too long, is handed over to `valley`.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .hessian import ConjugateGradients, ScaledHessian, shortest_mixture
from .probe import CLEAR_DECREASE, REACH, SAME_SLOPE, Probing, dot
from .run import Run
from .valley import SOFT, SOFTEST, WARY_STEPS, solve_in_a_valley

# The weight of the diagonal scaling in the preconditioner. With less, an H that is too small in
# some direction would cost many steps. With more, an accurate H would save few.
SHARE_OF_SCALING = 0.3
# Weights whose rows are fitted exactly leave a residual that hides no decrease, and that
# hundreds of steps would hardly reduce. Beside them, this replaces `SOFT` after the first steps.
SOFT_BESIDE_SATURATION = 4e-5
# Rounding makes conjugate gradients take several times their n steps.
FIRST_STEPS, STEPS_PER_PARAMETER, MAX_STEPS = 10, 4, 600
# The solver has become costly beyond both this many steps and this share of the run's iterations.
GRANTED_STEPS, SHARE_OF_ITERATIONS = 50, 1 / 3
# Beside a soft direction there is often one that is as much softer again, as among a column's
# powers. So a costly solver allows for this multiple of the square of the least curvature seen.
SOFTER = 10.0
# A curvature below this many roundings cannot be measured. A solver that has reached one has
# finished if its residual is safe there, since no more steps could show a softer direction.
SOFT_ROUNDINGS = 8
# The solver stops at a decrease of the target or of this many noises, which fails the check anyway.
CLEAR_FAILURE = 400.0
# On a tail, or between kinks, the loss falls further than predicted. So a prediction above this
# share of the noise is put to the test.
NEAR_THE_NOISE = 1 / 8
# If conjugate gradients stop before they converge, their predicted decrease is multiplied by this.
UNFINISHED = 10
# How often a soft direction is measured again, each time as much farther as the reach allows.
STRETCHES = 4
# Beside saturated weights the loss is a parabola only over a probe that is this much shorter.
SATURATED_PROBE = 1 / 16


class Solution(NamedTuple):
    step: Tensor
    decrease: Tensor
    """NaN if the probes leave the domain."""
    has_stopped_on_rounding: Tensor
    """Whether rounding has stopped the solver while its residual may still hide a decrease."""


def solve(
    hessian: ScaledHessian, run: Run, is_saturated: Tensor, wanted: Tensor
) -> Probing[Solution]:
    around, target = hessian.around, hessian.target
    enough = (CLEAR_FAILURE * around.noise / target).clamp(max=1)
    found, hands_over = yield from _by_conjugate_gradients(
        hessian, run, is_saturated, enough, wanted
    )
    if hands_over is not None:
        solver, has_stopped = yield from solve_in_a_valley(
            hessian, run.has_failed_before, enough, hands_over
        )
        anew = solver.step, solver.decrease, solver.least_residual, has_stopped
        found = [new.where(hands_over, old) for new, old in zip(anew, found, strict=True)]
    step, decrease, residual, has_stopped = found
    # What is left of the residual is worth at least this, since curvatures are about 1.
    decrease = decrease + dot(residual, residual) / 2
    return Solution(step.mul_(hessian.steps), decrease * target, has_stopped)


def _by_conjugate_gradients(
    hessian: ScaledHessian, run: Run, is_saturated: Tensor, enough: Tensor, wanted: Tensor
) -> Probing[tuple[list[Tensor], Tensor | None]]:
    """The scaled step, decrease and residual, and where rounding has stopped the solver.

    Also return the problems that are handed over, if there are any.
    """
    around, steps, target = hessian.around, hessian.steps, hessian.target
    most = min(FIRST_STEPS + STEPS_PER_PARAMETER * steps.shape[1], MAX_STEPS)
    budget = (SHARE_OF_ITERATIONS * run.iterations).clamp(min=GRANTED_STEPS).clamp(max=most)
    error, measurable = math.sqrt(around.eps), SOFT_ROUNDINGS * around.eps
    may_hand_over, hands_over = ~is_saturated & around.is_small, around.nowhere
    has_been_soft = False

    preconditioned = partial(_preconditioned, hessian, run, is_saturated)
    solver = ConjugateGradients(hessian.descent(), preconditioned)
    least, step, decrease = solver.residual, torch.zeros_like(steps), torch.zeros_like(target)
    first = usual = torch.where(is_saturated, SATURATED_PROBE, 1.0).to(target)
    softest, has_stopped = torch.ones_like(target), around.nowhere
    for count in range(most + 1):
        soft = torch.where(is_saturated & (count >= FIRST_STEPS), SOFT_BESIDE_SATURATION, SOFT)
        is_wary = may_hand_over & (run.has_failed_before | (count < WARY_STEPS))
        dangerous = hessian.dangerous_curvature(least)
        wanted = wanted & (dangerous > soft.masked_fill_(is_wary, SOFTEST)) & (decrease <= enough)
        # A poor H can cost conjugate gradients many times the n directions that `valley` needs.
        if count >= min(GRANTED_STEPS, 2 * steps.shape[1]):
            hands_over, wanted = hands_over | (wanted & may_hand_over), wanted & ~may_hand_over
        if count >= min(GRANTED_STEPS, most):
            is_safe = dangerous <= (SOFTER * softest.clamp(min=0) ** 2).clamp(min=measurable)
            gives_up = wanted & (((count >= budget) & is_safe) | (count == most))
            decrease, wanted = decrease.where(~gives_up, decrease * UNFINISHED), wanted & ~gives_up
        if not around.any(wanted):
            break
        descent = dot(solver.residual, solver.direction)
        product, probed = (yield from hessian.times(solver.direction, first, wanted)), first
        if around.any(wanted & (dot(product, solver.direction) < error)):
            has_been_soft = True
            product, probed = yield from _stretched(
                hessian, solver.direction, product, descent, first, wanted & ~may_hand_over
            )
        curvature = dot(product, solver.direction)
        softest = softest.fmin(curvature).where(wanted, softest)
        # Soft directions come in runs, and over a longer probe less of a product is rounding.
        first = usual * torch.where(curvature < error, REACH, 1.0)
        # Where the direction has no minimum, the step is as long as the probe.
        length = (descent / curvature).where(curvature > 0, probed).where(wanted, 0.0)
        gained = decrease + length * (descent - curvature * length / 2)
        # Products that are mostly rounding go on promising more than even the gradient does.
        by_slope = -dot(around.gradient * steps, step.addcmul(solver.direction, length)) / target
        is_rounding = (gained > by_slope) & (curvature > 0) & (count >= FIRST_STEPS)
        hands_over = hands_over | (wanted & may_hand_over & (is_rounding | (curvature < error)))
        has_stopped = has_stopped | (wanted & (is_rounding | (curvature <= 0)))
        wanted = wanted & ~(is_rounding | hands_over)
        step.addcmul_(solver.direction, length.where(wanted, 0.0))
        decrease = gained.where(wanted, decrease)
        solver.advance(product, length, wanted := wanted & (curvature > 0))
        del product  # It would add to the peak during the next probe.
        least = shortest_mixture(least, solver.residual)
    has_stopped = has_stopped & (dangerous > softest.clamp(measurable, error))
    # A few stiff steps hand nothing over, so the usual check is spared a host read.
    is_usual = not has_been_soft and count < min(FIRST_STEPS, 2 * steps.shape[1])
    is_done = is_usual or not around.any(hands_over)
    return [step, decrease, least, has_stopped], None if is_done else hands_over


def _preconditioned(
    hessian: ScaledHessian, run: Run, is_saturated: Tensor, residual: Tensor
) -> Tensor:
    root = hessian.target.sqrt()
    z = run.H((residual / hessian.steps).mul_(root).nan_to_num_(0, 0, 0))
    z = z.mul_(root).div_(hessian.steps).nan_to_num_(0, 0, 0)
    # Unit steps may have left H indefinite. Beside saturated weights, it would lead into the
    # flattest directions, where the products are mostly error.
    helps = (dot(z, residual) > 0) & ~is_saturated
    return z.mul_(helps).add_(residual, alpha=SHARE_OF_SCALING)


def _stretched(
    hessian: ScaledHessian,
    direction: Tensor,
    product: Tensor,
    descent: Tensor,
    length: Tensor,
    wanted: Tensor,
) -> Probing[tuple[Tensor, Tensor]]:
    """A soft direction's product measured again, and the length of the probe that measured it.

    A year beside an intercept makes a valley so soft that, over the usual probe, the gradient
    changes only by its rounding. So the probe grows for as long as the slope stays the same. It
    then finds either a lower point, or a curvature that is more than rounding.
    """
    around = hessian.around
    error = math.sqrt(around.eps)
    for _ in range(STRETCHES):
        curvature = dot(product, direction)
        is_straight = (curvature < error) & (curvature.abs() * length < SAME_SLOPE * descent)
        promised = length * (descent - curvature * length / 2) * hessian.target
        wanted = wanted & (is_straight | (curvature < -error))
        if not around.any(wanted := wanted & (promised < CLEAR_DECREASE * around.noise)):
            break
        length = length.where(~wanted, length * REACH)
        product = (yield from hessian.times(direction, length, wanted)).where(wanted, product)
    return product, length
