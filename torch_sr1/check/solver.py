"""Solving for Newton's step, and the decrease that it predicts, by conjugate gradients.

The preconditioner is H plus a share of the measured scaling. H saves steps where it is right, and
the scaling covers every direction in which it is too small.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .hessian import ConjugateGradients, ScaledHessian
from .probe import CLEAR_DECREASE, REACH, SAME_SLOPE, Probing, dot
from .run import Run

# The weight of the diagonal scaling in the preconditioner. With less, an H that is too small in
# some direction would cost many steps. With more, an accurate H would save few.
SHARE_OF_SCALING = 0.3
# A residual r may hide a decrease of r'r / 2 divided by the curvature along it, which is unknown.
# So the steps go on until that is below the noise even for this scaled curvature. It is that of
# 100 columns whose means are 100 times their spread.
SOFT = 1e-8
# Weights whose rows are fitted exactly leave a residual that hides no decrease, and that
# hundreds of steps would hardly reduce. Beside them, this replaces `SOFT` after the first steps.
SOFT_BESIDE_SATURATION = 4e-5
# Rounding makes conjugate gradients take several times their n steps.
FIRST_STEPS, STEPS_PER_PARAMETER, MAX_STEPS = 10, 4, 600
# The solver has become costly beyond both this many steps and this share of the run's iterations.
GRANTED_STEPS, SHARE_OF_ITERATIONS = 50, 1 / 3
# Beside a soft direction there is often one that is as much softer again, as among a column's
# powers. So the solver allows for this multiple of the square of the least curvature seen so far.
SOFTER = 10.0
# The softest curvature that a small problem's first steps allow for. A residual that is safe there
# is as small as a float32 gradient's rounding. In later steps, a very weak ridge would fail this.
SOFTEST = 1e-10
# A curvature below this many roundings cannot be measured. A solver that has reached one has
# finished if its residual is safe there, since no more steps could show a softer direction.
SOFT_ROUNDINGS = 8
# Where rounding stops the solver earlier, its curvatures are mostly error. A small problem's
# residual must then also be safe at this curvature. A large one's seldom falls so far.
NEARLY_SOFT = 100 * SOFT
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
    hessian: ScaledHessian,
    run: Run,
    is_saturated: Tensor,
    wanted: Tensor,
) -> Probing[Solution]:
    around, steps, target = hessian.around, hessian.steps, hessian.target

    most, count = min(FIRST_STEPS + STEPS_PER_PARAMETER * steps.shape[1], MAX_STEPS), 0
    is_small = around.is_small
    budget = (SHARE_OF_ITERATIONS * run.iterations).clamp(min=GRANTED_STEPS).clamp(max=most)

    def preconditioned(residual: Tensor) -> Tensor:
        root = target.sqrt()
        z = run.H((residual / steps).mul_(root).nan_to_num_(0, 0, 0))
        z = z.mul_(root).div_(steps).nan_to_num_(0, 0, 0)
        # Unit steps may have left H indefinite. Beside saturated weights, it would lead into the
        # flattest directions, where the products are mostly error.
        helps = (dot(z, residual) > 0) & ~is_saturated
        # A small problem's solver can finish without H, which may be what has been holding it up.
        helps &= (count < budget / 2) | (not is_small)
        return z.mul_(helps).add_(residual, alpha=SHARE_OF_SCALING)

    solver = ConjugateGradients((around.gradient * steps).div_(-target), preconditioned)
    # The residual of conjugate gradients rises and falls. `least` is the shortest mixture of the
    # residuals so far, which only falls, and so gives a steadier test.
    least, step, decrease = solver.residual, torch.zeros_like(steps), torch.zeros_like(target)
    first = usual = torch.where(is_saturated, SATURATED_PROBE, 1.0).to(target)
    enough, softest = (CLEAR_FAILURE * around.noise / target).clamp(max=1), torch.ones_like(target)
    has_stopped, measurable = around.nowhere, SOFT_ROUNDINGS * around.eps
    has_run_out = around.nowhere
    for count in range(most + 1):
        if count < FIRST_STEPS:
            soft = (SOFTER * softest**2).clamp(SOFTEST if is_small else SOFT, SOFT)
            soft.masked_fill_(is_saturated, SOFT)
        else:
            soft = torch.where(is_saturated, SOFT_BESIDE_SATURATION, SOFT)
        # Along a curvature below this, the residual would hide more than the noise.
        dangerous = dot(least, least) * target / (2 * around.noise)
        wanted = wanted & (dangerous > soft) & (decrease <= enough)
        if count >= min(GRANTED_STEPS, most):
            is_safe = dangerous <= _safe_when_costly(softest, measurable)
            is_too_costly = (count >= budget) & (not is_small)
            gives_up = wanted & ((is_too_costly & is_safe) | (count == most))
            decrease, wanted = decrease.where(~gives_up, decrease * UNFINISHED), wanted & ~gives_up
            # Only rounding keeps a solver from converging in several times n steps.
            has_run_out = has_run_out | (gives_up & is_small)
        if not around.any(wanted):
            break
        descent = dot(solver.residual, solver.direction)
        product, probed = yield from _measure(hessian, solver.direction, descent, first, wanted)
        curvature = dot(product, solver.direction)
        softest = softest.fmin(curvature).where(wanted, softest)
        # Soft directions come in runs, and over a longer probe less of a product is rounding.
        first = usual * torch.where(curvature < math.sqrt(around.eps), REACH, 1.0)
        # Where the direction has no minimum, the step is as long as the probe.
        length = (descent / curvature).where(curvature > 0, probed).where(wanted, 0.0)
        gained = decrease + length * (descent - curvature * length / 2)
        # Products that are mostly rounding go on promising more than even the gradient does.
        by_slope = -dot(around.gradient * steps, step.addcmul(solver.direction, length)) / target
        is_rounding = (gained > by_slope) & (curvature > 0) & (count >= FIRST_STEPS)
        has_stopped = has_stopped | (wanted & (is_rounding | (curvature <= 0)))
        wanted = wanted & ~is_rounding
        step.addcmul_(solver.direction, length.where(wanted, 0.0))
        decrease = gained.where(wanted, decrease)
        solver.advance(product, length, wanted := wanted & (curvature > 0))
        del product  # It would add to the peak during the next probe.
        least = _shortest_mixture(least, solver.residual)
    safe = _safe_after_rounding(softest, measurable, around.eps, is_small)
    # A decrease near the noise along a curvature that is mostly rounding may really be any size.
    is_unsure = (softest <= measurable) & (decrease * target > NEAR_THE_NOISE * around.noise)
    has_stopped = has_run_out | (is_unsure & is_small) | (has_stopped & (dangerous > safe))
    # What is left of the residual is worth at least this, since curvatures are about 1.
    return Solution(step.mul_(steps), (decrease + dot(least, least) / 2) * target, has_stopped)


def _safe_when_costly(softest: Tensor, measurable: float) -> Tensor:
    """The softest curvature that a solver must allow for if it gives up to save its steps."""
    return (SOFTER * softest.clamp(min=0) ** 2).clamp(min=measurable)


def _safe_after_rounding(softest: Tensor, measurable: float, eps: float, is_small: bool) -> Tensor:
    """The same for one that rounding has stopped. A small one has had several times n steps."""
    safe = SOFTER * softest**2 if is_small else softest.clamp(max=math.sqrt(eps))
    safe = safe.where(softest > measurable, measurable)
    return safe.clamp(max=NEARLY_SOFT) if is_small else safe


def _measure(
    hessian: ScaledHessian, direction: Tensor, descent: Tensor, length: Tensor, wanted: Tensor
) -> Probing[tuple[Tensor, Tensor]]:
    """The product with the direction, and the length of the probe that measured it.

    A year beside an intercept makes a valley so soft that, over the usual probe, the gradient
    changes only by its rounding. So the probe grows for as long as the slope stays the same. It
    then finds either a lower point, or a curvature that is more than rounding.
    """
    around = hessian.around
    error = math.sqrt(around.eps)
    product = yield from hessian.times(direction, length, wanted)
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


def _shortest_mixture(one: Tensor, other: Tensor) -> Tensor:
    between = other - one
    return between.mul_((-dot(one, between) / dot(between, between)).nan_to_num_(0, 0, 0)).add_(one)
