"""Curved valleys, followed by the profile loss.

A straight probe climbs the wall of a curved valley before the floor has fallen by the noise, so
Newton's step predicts too little. Instead, one parameter is moved far along the valley and held
there, and the others are refitted, which leads back down to the floor.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from ...problem.objective import Objective, Point
from .hessian import ScaledHessian
from .probes import OutsideTheDomain, Probing
from .scaling import Scaling

# Newton's step may run along such a valley if its curvature, over a single parameter's, is below
# this multiple of sqrt(eps). Differences of gradients give a curvature no more exactly than that.
UNTRUSTED_CURVATURE = 10.0
# The held parameter moves by this share of itself. Where the floor's fall is spread over the
# parameter's whole size, a fall of ten noises then shows as one.
ALONG_THE_VALLEY = 0.1
# A parameter takes part in the valley if its scaled move is at least this share of the largest.
# Smaller moves may be the errors of Newton's step.
TAKES_PART = 0.1
# The others take this many Newton steps at most. On a loss with few digits each gains about two of
# the ten decades between the wall and the floor.
MAX_REFITS = 8
# A refit ends when its next step promises less than this share of the rise. The rise is then the
# floor's own, as on each side of a minimum.
MADE_UP = 1 / 2
# The wall is steep in only a few directions, so this many steps of conjugate gradients will do.
STEPS_PER_REFIT = 4


def follow_a_valley(
    objective: Objective,
    point: Point,
    scaling: Scaling,
    step: Tensor,
    has_lower_point: Callable[[], bool],
) -> Probing[None]:
    """Go both ways along Newton's step, since its sign may be rounding."""
    units = scaling.units()
    share, leads = way_along(point.x, step, (step / units).abs_())
    units.masked_fill_(leads | (step == 0), 0)
    hessian = ScaledHessian(objective, point, units, math.sqrt(scaling.target), point)
    for sign in (1, -1):
        if not has_lower_point():
            with suppress(OutsideTheDomain):
                yield from _refit(hessian, step * (sign * share), scaling.noise)


def way_along(x: Tensor, step: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
    """The multiple of the step to try, and the parameter to hold. Each may have a row per problem.

    Of the parameters that take part, that is the one which moves most for its size.
    """
    is_bystander = scaled < TAKES_PART * scaled.amax(-1, keepdim=True)
    reaches = (x / step).abs_().masked_fill_(is_bystander, math.inf)
    reach = reaches.amin(-1, keepdim=True)
    return ALONG_THE_VALLEY * reach, reaches == reach


def _refit(hessian: ScaledHessian, move: Tensor, noise: float) -> Probing[None]:
    """From x + move, until the loss is no higher than at x, or the rest cannot be made up."""
    point = hessian.point
    for _ in range(MAX_REFITS):
        probe = yield move
        rise = probe.point.loss - point.loss
        if not (probe.is_finite and rise > noise):
            return
        move, decrease = yield from _short_newton_step(hessian._replace(base=probe.point))
        if not decrease > MADE_UP * rise:
            return
        move.add_(probe.point.x - point.x)


def _short_newton_step(hessian: ScaledHessian) -> Probing[tuple[Tensor, float]]:
    """The step from the Hessian's base, and its predicted decrease."""
    read, units = hessian.objective.read, hessian.units
    direction = residual = -hessian.base.gradient * units
    step, decrease = torch.zeros_like(units), 0.0
    (free,) = read((residual != 0).sum().to(units.dtype))
    for _ in range(min(STEPS_PER_REFIT, int(free))):
        direction = direction / direction.norm()
        product = yield from hessian.times(direction)
        descent, curvature = read(residual.dot(direction), product.dot(direction))
        if not curvature > 0:
            break
        step.add_(direction, alpha=descent / curvature)
        decrease += descent * (descent / curvature) / 2
        residual = residual - product * (descent / curvature)
        direction = residual - direction * (residual.dot(product) / curvature)
    return step.mul_(units), decrease
