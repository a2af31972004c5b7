"""Newton's step and the decrease that it predicts, by conjugate gradients.

The preconditioner is H plus a share of the measured scaling. H saves steps where it is right, and
the scaling covers every direction in which it is too small.
"""

import math

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from .hessian import ScaledHessian
from .probes import CLEAR_DECREASE, Probing
from .scaling import Scaling

# The weight of the diagonal scaling in the preconditioner. With less, an H that is too small in
# some direction would cost many steps. With more, an accurate H would save few.
SHARE_OF_SCALING = 0.3
# A residual r may hide a decrease of r'r / 2 divided by the curvature along it, which is unknown.
# So the steps go on until that is below the noise even for the smallest curvature that we allow
# for. In float64, the first steps allow for the smallest that differences of gradients can show.
FIRST_STEPS, SOFTEST = 10, 1e-11
# The smallest scaled curvature that later steps allow for. It is that of 100 columns whose means
# are 100 times their spread.
SOFT = 1e-8
# The same when some weights are saturated, which means that their rows are fitted perfectly. They
# leave a residual that hides no decrease, and that hundreds of steps would hardly reduce.
SOFT_BESIDE_SATURATION = 4e-5
# Rounding makes conjugate gradients take several times their n steps.
STEPS_PER_PARAMETER, MAX_STEPS = 4, 600
# If even those do not finish, they are taken to have found one part in this many of the decrease.
UNFINISHED = 10
# A soft direction is measured again over a probe that is between these factors longer. Less would
# gain no digit, and more would reach beyond any region that is nearly quadratic.
LEAST_STRETCH, MOST_STRETCH = 2.0, 1e4


def newton_step(
    hessian: ScaledHessian, scaling: Scaling, H: InverseHessian | None
) -> Probing[tuple[Tensor, float]]:
    """The step and its predicted decrease."""
    read, units, length, soft = hessian.objective.read, hessian.units, hessian.length, SOFT
    if scaling.is_saturated:
        # H would lead into the flattest directions, where the products are mostly error.
        H, soft = None, SOFT_BESIDE_SATURATION
    # The residual of conjugate gradients rises and falls. `least` is the shortest mixture of the
    # residuals so far, which only falls, and so gives a steadier test.
    least = residual = -hessian.point.gradient * units
    direction, step, decrease = _preconditioned(residual, units, H), torch.zeros_like(least), 0.0
    (square,) = read(least.dot(least))
    softest = SOFTEST if hessian.objective.eps < SOFTEST else SOFT

    for count in range(min(FIRST_STEPS + STEPS_PER_PARAMETER * len(step), MAX_STEPS)):
        may_hide = square / 2 / (softest if count < FIRST_STEPS else soft)
        # A decrease that is well above the noise already fails the check, whatever its exact size.
        if not may_hide > scaling.noise or decrease > scaling.target:
            break
        direction = direction / direction.abs().max()  # Or the norm might overflow.
        direction /= direction.norm()
        stretch, along = 1.0, residual.dot(direction)
        while True:
            product = yield from hessian.times(direction, stretch)
            second_derivative = product.dot(direction)
            left = residual - product * (along / second_derivative)
            mixed = _shortest_mixture(least, left)
            descent, curvature, next_square = read(along, second_derivative, mixed.dot(mixed))
            if stretch > 1 or (stretch := _stretch(hessian, scaling, descent, curvature)) == 1:
                break
            del product, left, mixed
        residual, least = left, mixed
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
        if H is not None:
            # An H that is far too large in some direction magnifies the products' errors there.
            del direction, step, least, residual, left, mixed
            return (yield from newton_step(hessian, scaling, None))
        decrease *= UNFINISHED
    # What is left of the residual is worth at least this, since curvatures are about 1.
    return step.mul_(units), decrease + square / 2


def _stretch(hessian: ScaledHessian, scaling: Scaling, descent: float, curvature: float) -> float:
    """How much longer a probe must be to measure this direction, or 1 if the usual one has.

    A year beside an intercept makes a valley so soft that, over the usual probe, the gradient
    changes only by its rounding. So there the probe goes as far as the slope promises a clear
    decrease. It then finds either a lower point, or a curvature that is more than rounding.
    """
    if not (curvature < math.sqrt(hessian.objective.eps) and descent > 0):
        return 1.0
    stretch = min(CLEAR_DECREASE * scaling.noise / descent / hessian.length, MOST_STRETCH)
    if curvature > 0:
        stretch = min(stretch, curvature**-0.5)  # This changes the loss as much as a usual probe.
    return stretch if stretch > LEAST_STRETCH else 1.0


def _shortest_mixture(one: Tensor, other: Tensor) -> Tensor:
    between = other - one
    return between.mul_((-one.dot(between) / between.dot(between)).nan_to_num_(0, 0, 0)).add_(one)


def _preconditioned(residual: Tensor, units: Tensor, H: InverseHessian | None) -> Tensor:
    if H is None:
        return residual
    z = (H @ (residual / units).nan_to_num_(0, 0, 0)).div_(units).nan_to_num_(0, 0, 0)
    # Unit steps may have left H indefinite.
    return z.mul_(z.dot(residual) > 0).add_(residual, alpha=SHARE_OF_SCALING)
