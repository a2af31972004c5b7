"""Newton's step and the decrease that it predicts, by conjugate gradients.

The preconditioner is H plus a share of the measured scaling. H saves steps where it is right, and
the scaling covers every direction in which it is too small.
"""

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from .hessian import ScaledHessian
from .probes import Probing
from .scaling import Scaling

# Less makes a wrong H slow, and more wastes a right one.
SHARE_OF_SCALING = 0.3
# A residual r may hide a decrease of r'r / 2 over the curvature along it, so the steps go on while
# that could pass the noise. In float64, the first ones allow for any valley that it can show.
FIRST_STEPS, SOFTEST = 10, 1e-11
# The rest allow for that of a hundred columns whose means are a hundred times their spread.
SOFT = 1e-8
# Saturated weights leave a residual that hides nothing, and that hundreds of steps hardly reduce.
SOFT_BESIDE_SATURATION = 4e-5
# Rounding makes conjugate gradients take several times their n steps.
STEPS_PER_PARAMETER, MAX_STEPS = 4, 600
# If even those do not finish, they are taken to have found one part in this many of the decrease.
UNFINISHED = 10


def newton_step(
    hessian: ScaledHessian, scaling: Scaling, H: InverseHessian | None
) -> Probing[tuple[Tensor, float]]:
    """The step and its predicted decrease."""
    read, units, length, soft = hessian.objective.read, hessian.units, hessian.length, SOFT
    if scaling.is_saturated:
        # H would lead into the flattest directions, where the products are mostly error.
        H, soft = None, SOFT_BESIDE_SATURATION
    # The least residual that a mixture of the steps so far would leave. It only falls.
    least = residual = -hessian.point.gradient * units
    direction, step, decrease = _preconditioned(residual, units, H), torch.zeros_like(least), 0.0
    (square,) = read(least.dot(least))
    softest = SOFTEST if hessian.objective.eps < SOFTEST else SOFT

    for count in range(min(FIRST_STEPS + STEPS_PER_PARAMETER * len(step), MAX_STEPS)):
        may_hide = square / 2 / (softest if count < FIRST_STEPS else soft)
        # Beyond the target, a decrease is plain and its size irrelevant.
        if not may_hide > scaling.noise or decrease > scaling.target:
            break
        direction = direction / direction.abs().max()  # Or the norm might overflow.
        direction /= direction.norm()
        product = yield from hessian.times(direction)
        along, bend = residual.dot(direction), product.dot(direction)
        residual = residual - product * (along / bend)
        least = _shortest_mixture(least, residual)
        descent, curvature, next_square = read(along, bend, least.dot(least))
        if not curvature > 0:
            # There is no minimum along this direction, so the step is as long as the probe.
            step.add_(direction, alpha=length)
            decrease += descent * length - curvature * length**2 / 2
            break
        step += direction * (descent / curvature)
        decrease, square = decrease + descent * (descent / curvature) / 2, next_square
        ahead = _preconditioned(residual, units, H)
        direction = direction.mul_(-ahead.dot(product) / curvature).add_(ahead)
        del ahead, product  # They would add to the peak during the next probe.
    else:
        decrease *= UNFINISHED
    # What is left of the residual is worth at least this, since curvatures are about 1.
    return step.mul_(units), decrease + square / 2


def _shortest_mixture(one: Tensor, other: Tensor) -> Tensor:
    between = other - one
    return between.mul_((-one.dot(between) / between.dot(between)).nan_to_num_(0, 0, 0)).add_(one)


def _preconditioned(residual: Tensor, units: Tensor, H: InverseHessian | None) -> Tensor:
    if H is None:
        return residual
    z = (H @ (residual / units).nan_to_num_(0, 0, 0)).div_(units).nan_to_num_(0, 0, 0)
    # Unit steps may have left H indefinite.
    return z.mul_(z.dot(residual) > 0).add_(residual, alpha=SHARE_OF_SCALING)
