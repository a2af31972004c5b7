"""Newton's step within the bounds, and whether the loss falls along it as predicted."""

from typing import NamedTuple

import torch
from torch import Tensor

from .hessian import scaled_hessian
from .probe import CLEAR_DECREASE, Probing, Surroundings, dot, has_any
from .run import Run
from .scaling import Scaling
from .solver import NEAR_THE_NOISE, solve

# The step is tried this often, each time at this share of its last length.
TRIALS, BACKTRACK = 4, 0.25
# A line has levelled off when its slope has fallen to this share.
LEVEL = 1 / 16
# How often the step is taken anew, without the parameters that a bound or a tail has stopped.
ACTIVE_SETS = 3
# A step runs along a valley if its curvature is below this share of a single parameter's. A
# straight step may leave such a valley before the loss has fallen by more than its noise.
VALLEY = 1e-2


class Newton(NamedTuple):
    step: Tensor
    predicted: Tensor
    """The decrease. It is NaN if the step leads out of the loss's domain."""
    is_in_a_valley: Tensor
    has_stopped_on_rounding: Tensor


def newton_step(
    around: Surroundings,
    scaling: Scaling,
    run: Run,
    usual_noise: Tensor,
    wanted: Tensor,
) -> Probing[Newton]:
    """The nearly active parameters are held out of the step, and go straight to their bounds."""
    to_bounds, held = steps_to_bounds(around, scaling)
    held, is_saturated = held | scaling.is_idle, has_any(scaling.is_saturated)
    step = predicted = around.zeros
    has_stopped = around.nowhere
    for _ in range(ACTIVE_SETS):
        hessian = yield from scaled_hessian(around, scaling, held, wanted)
        new, gain, stops = yield from solve(hessian, run, is_saturated, wanted)
        step = new.add_(to_bounds).where(wanted, step)
        predicted = (gain - dot(around.gradient, to_bounds)).where(wanted, predicted)
        # Holding parameters may hide the valley in which rounding has stopped the solver.
        has_stopped = has_stopped | (stops & wanted)
        del hessian, new
        is_tested = wanted & (predicted > usual_noise.minimum(NEAR_THE_NOISE * around.noise))
        if not around.any(is_tested):
            break
        predicted, stopped = yield from _backtrack(
            around, step, predicted, scaling.target, is_tested
        )
        wanted = wanted & (predicted > around.noise) & ~around.has_lower_point
        if around.box is not None:
            # The box deflects the step, and in a narrow valley only its straight part descends.
            shares = (around.box.room(around.x, step) / step.abs()).masked_fill_(held, torch.inf)
            share = shares.nan_to_num_(torch.inf).amin(1, keepdim=True)
            yield from around.probe(step * share, wanted & (share < 1))
            stopped = stopped | ((share < 1) & (shares <= share.maximum(around.noise / predicted)))
        if not around.any(wanted := wanted & has_any(stopped & ~held) & ~around.has_lower_point):
            break
        held = held | stopped
    scaled = step / scaling.steps
    is_soft = -dot(around.gradient, step) < VALLEY * (dot(scaled, scaled) * scaling.target)
    return Newton(
        step, predicted, is_soft | (around.fall > NEAR_THE_NOISE * predicted), has_stopped
    )


def _backtrack(
    around: Surroundings, step: Tensor, predicted: Tensor, target: Tensor, wanted: Tensor
) -> Probing[tuple[Tensor, Tensor]]:
    """Try the step until the loss is clearly lower.

    Return the corrected prediction, and the parameters whose slopes have levelled off.
    """
    on_a_tail = around.nowhere
    is_small, is_outside = predicted <= around.noise, around.nowhere
    # The slope along Newton's step is twice its predicted decrease.
    length = (CLEAR_DECREASE * around.noise / (2 * predicted)).where(is_small, 1.0)
    length = length.where(predicted > NEAR_THE_NOISE * around.noise, 1.0)
    for _ in range(TRIALS):
        probe = yield from around.probe(step * length, wanted)
        is_outside = probe.change.isnan().where(wanted, is_outside)
        # A tail levels off, and has then fallen by less than its parabola.
        is_level = (probe.end_slope.abs() < -LEVEL * probe.start_slope) & (probe.change < 0)
        on_a_tail = on_a_tail | (is_level & (probe.gradient.abs() < LEVEL * around.gradient.abs()))
        # Beyond the target the solver has stopped early, so the other parameters may hold more.
        is_level &= predicted <= target
        predicted = predicted.minimum(-probe.change).where(is_level, predicted)
        wanted = wanted & ~((probe.change < -around.noise) & around.has_lower_point)
        length = length * probe.share * torch.where(is_small, 1 / 2, BACKTRACK)
        del probe
        if not around.any(wanted := wanted & (~is_small | (length >= 1))):
            break
    # With a small decrease, the minimum may lie that near the edge of the domain.
    return predicted.masked_fill(is_outside & ~is_small, torch.nan), on_a_tail


def steps_to_bounds(around: Surroundings, scaling: Scaling) -> tuple[Tensor, Tensor]:
    """The steps and the mask of the parameters whose own Newton step would reach a bound."""
    if around.box is None:
        return around.zeros, around.nowhere
    room = around.box.room(around.x, -around.gradient)
    active = room <= around.gradient.abs() * scaling.units().square_()
    return torch.where(active, -around.gradient.sign() * room, 0.0), active
