"""Saddles. Newton's step cannot find one, since it never enters a direction without a slope."""

import torch
from torch import Tensor

from .hessian import ConjugateGradients, scaled_hessian
from .probe import CLEAR_DECREASE, Probing, Surroundings, dot, has_any, largest_of, random_shares
from .scaling import Scaling

# The search takes this many steps. Each is a probe of this length, in the scaling's steps: at a
# saddle many parameters act only at a higher order, which short probes leave out.
MAX_STEPS, LENGTH = 8, 1 / 16
# Two parameters count as equal within this many roundings. Farther apart, their gradient has a part
# along the way down from the saddle, which Newton's step finds.
SAME_ROUNDINGS = 64


def leave_a_saddle(
    around: Surroundings, scaling: Scaling, held: Tensor, wanted: Tensor
) -> Probing[None]:
    """Conjugate gradients from a random vector go on until a direction curves downward."""
    if not around.any(wanted := wanted & _may_be_symmetric(around, scaling.steps, ~held)):
        return
    hessian = yield from scaled_hessian(around, scaling, held, wanted)
    error, length = around.eps**0.25 * LENGTH, torch.full_like(around.loss, LENGTH)
    solver = ConjugateGradients(random_shares(around.x, seed=0) * (hessian.steps > 0))
    found = torch.zeros_like(length)
    for _ in range(min(MAX_STEPS, around.x.shape[1])):
        # A residual as small as the products' error points nowhere.
        if not around.any(wanted := wanted & (dot(solver.residual, solver.residual) > error**2)):
            break
        product = yield from hessian.times(solver.direction, length, wanted)
        curvature = dot(product.add_(solver.direction, alpha=error), solver.direction)
        found = (curvature - error).where(wanted & (curvature < 0), found)
        wanted = wanted & (curvature > 0)
        solver.advance(product, dot(solver.residual, solver.direction) / curvature, wanted)

    length = (2 * CLEAR_DECREASE * around.noise / scaling.target / -found).sqrt()
    # Amplitudes and rates that start at zero are mostly positive, and the other way may lead off to
    # infinity. So the way up is tried first, and then the other, since a bound may stop one.
    move = solver.direction * hessian.steps * length.copysign(solver.direction.sum(1, keepdim=True))
    for sign in (1, -1):
        yield from around.probe(move * sign, (found < 0) & ~around.has_lower_point)


def _may_be_symmetric(around: Surroundings, steps: Tensor, free: Tensor) -> Tensor:
    """A gradient method stays on a saddle only if some symmetry has kept it there.

    Then an entry is zero, has never moved, or began with the size of another and still has it.
    Each holds only up to rounding, since a GPU's sums vary in their last bits.
    """
    x, origin, rounding = around.x, around.origin, SAME_ROUNDINGS * around.eps
    # A step is about the fourth root of eps times the distance over which its parameter matters.
    scale = (steps * around.eps**-0.25).add_(x.abs())
    moved = (x - origin).abs_().div_(scale)
    # From a start at the answer, every entry moves little, so each is compared with the others.
    has_stayed = (x == 0) | (
        moved <= rounding * largest_of(moved).clamp(max=1).where(origin != 0, 1)
    )
    sizes, order = (x.abs() + origin.abs()).where(free, torch.nan).sort(1)
    began_alike = origin.abs().gather(1, order).diff() == 0
    are_alike = began_alike & (sizes.diff() <= rounding * scale.gather(1, order)[:, 1:])
    return has_any(has_stayed & free) | has_any(are_alike)
