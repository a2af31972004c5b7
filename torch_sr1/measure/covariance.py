"""The inverse of the Hessian, from two passes of differences of the gradient.

The first pass moves one parameter at a time. Inverting that matrix would magnify its errors by its
condition number. So the second pass moves along its eigenvectors, each scaled to change the loss
alike, and gives a matrix near the identity: the whitened Hessian.

A direction in which that matrix has no clear, positive curvature is undetermined, and so is every
parameter with a share in it. The other parameters' covariances are those of the pseudo-inverse.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..curvature.eigenvalues import eigh
from ..curvature.tf32 import product
from ..problem.box import Box
from ..problem.objective import FLOAT32_EPS
from .differences import GradientDifferences
from .first_pass import SHORTENING, first_pass, target_change

# The n x n matrices that are alive at the peak, with the eigensolver's own workspace.
MATRICES = 7
# How often a move of the second pass may be shortened, and by how much at once.
MAX_SHORTENINGS, LEAST_FACTOR = 5, 1e-4
# Along a curved valley the second-order term lies across the move, and extrapolation removes its
# effect almost exactly. So it may be this many times larger, and the move shows more than rounding.
VALLEY_LEEWAY = 7.0
# The whitened Hessian has eigenvalues near 1. Below this, a curvature is the first pass's error.
LEAST_EIGENVALUE = 0.02
# Only an eigenvalue of the first pass that is below this may belong to a valley of minima.
SOFT = 1e-2
# A curvature is false if the step to the minimum could change it by this share of itself.
MOST_CHANGE = 0.25
# The whitened gradient is taken to be uncertain by this share of the root of the loss's noise.
GRADIENT_ERROR = 0.01
# A parameter has a share in an undetermined direction if, in the first pass's units, its part is
# this share of the largest part there. So it has if its part is that share of its standard error.
SHARE_OF_LARGEST, SHARE_OF_ERROR = 0.05, 0.3
# Beside a bound, the errors are measured again with moves that are these shares as long.
OTHER_LENGTHS = 0.85, 0.7
# A standard error stands if all of those agree with it to this share. It is then right to about 1%.
AGREEMENT = 0.007


def inverses_of_hessians(around: GradientDifferences, free: Tensor) -> Tensor:
    """Each problem's inverse over its free parameters. Undetermined rows and columns are NaN."""
    target, box, x = target_change(around, free), around.box, around.x
    covariance, reach = _inverses(around, free, target)
    if box is None or around.eps < FLOAT32_EPS:
        return covariance
    # A bound in the way makes moves short or one-sided, which can cost float32 most of its digits.
    is_hindered = free & (free & (reach > (x - box.lower).minimum(box.upper - x))).any(
        1, keepdim=True
    )
    errors, disagrees = covariance.diagonal(0, 1, 2).sqrt(), torch.zeros_like(free)
    for share in OTHER_LENGTHS if around.any(is_hindered) else ():
        nearer = around._replace(box=Box(*(x + share * (side - x) for side in box)))
        again = _inverses(nearer, is_hindered, share**2 * target)[0].diagonal(0, 1, 2).sqrt()
        disagrees |= is_hindered & ~((again - errors).abs() <= AGREEMENT * errors)
    return covariance.masked_fill_(disagrees[:, :, None] | disagrees[:, None, :], torch.nan)


def _inverses(around: GradientDifferences, free: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Also how far each parameter would move if no bound were in the way."""
    count = free.shape[1]
    units, scaled = first_pass(around, free, target)
    is_measured = units > 0
    # A matrix with a diagonal of ones has smaller eigenvalues, so what is left out comes last.
    scaled.diagonal(0, 1, 2).add_((count + 1.0) * ~is_measured)
    values, whitening = eigh(scaled)
    del scaled
    # Smaller eigenvalues than this are lost in the first pass's error.
    lengths = values.abs().clamp(min=around.eps ** (2 / 3)).rsqrt()
    whitening.mul_(units[:, :, None]).mul_(lengths[:, None, :])
    is_real = torch.arange(count, device=free.device) < is_measured.sum(1, keepdim=True)
    reach = whitening.abs().amax(2) * target.sqrt()[:, None]
    moves, whitened = _second_pass(around, whitening, target, is_real, values < SOFT)
    del whitening

    values, vectors = eigh(whitened)
    directions, is_lost = product(moves, vectors), values <= LEAST_EIGENVALUE
    del moves, whitened, vectors
    roots = directions * torch.where(is_lost, 0.0, values.rsqrt())[:, None, :]
    covariance = product(roots, roots.mT)
    del roots

    parts = directions.abs_().mul_(is_lost[:, None, :])
    has_share = parts.amax(2) > SHARE_OF_ERROR * covariance.diagonal(0, 1, 2).sqrt()
    parts.div_(units[:, :, None]).nan_to_num_(0, 0, 0)
    has_share |= (parts > SHARE_OF_LARGEST * parts.amax(1, keepdim=True)).any(2)
    # Moves that were rounded away have measured nothing, and leave a variance of zero.
    undetermined = free & (has_share | ~is_measured | (covariance.diagonal(0, 1, 2) == 0))
    covariance.masked_fill_(undetermined[:, :, None] | undetermined[:, None, :], torch.nan)
    return covariance, reach


def _second_pass(
    around: GradientDifferences, whitening: Tensor, target: Tensor, is_real: Tensor, is_soft: Tensor
) -> tuple[Tensor, Tensor]:
    """The moves along the columns of `whitening`, as taken, and the Hessian in their basis."""
    moves, products = torch.empty_like(whitening), torch.empty_like(whitening)
    third_derivatives = torch.empty_like(around.x)
    for i in range(whitening.shape[2]):
        (moves[:, :, i], products[:, :, i]), third_derivatives[:, i] = _measure(
            around, whitening, i, target, is_real[:, i], is_soft[:, i]
        )
    for matrix in (moves, products):
        matrix.masked_fill_(~is_real[:, None, :], 0).nan_to_num_(0, 0, 0)
    whitened = product(moves.mT, products)
    del products, matrix

    # Along a curved valley of minima, a slope across the valley shows as a curvature. That is
    # false if the step to the valley's floor could change it by as much as its own size.
    slope = product(around.gradient[:, None, :], whitening)[:, 0].norm(dim=1)
    slope += GRADIENT_ERROR * (around.eps ** (2 / 3) * around.loss.abs()).sqrt()
    change = third_derivatives * slope[:, None]
    is_false = is_real & is_soft & ~(change <= MOST_CHANGE * whitened.diagonal(0, 1, 2))
    # The move along such a valley leaves it, so only the other moves' products are of use.
    whitened = torch.where(is_false[:, None, :], whitened.mT, whitened)
    whitened.masked_fill_(is_false[:, :, None] & is_false[:, None, :], 0)
    whitened = whitened.add(whitened.mT).div_(2)
    whitened.diagonal(0, 1, 2).add_(1.0 * ~is_real)
    return moves, whitened


class _Trial(NamedTuple):
    pair: Tensor
    """A move, stacked on its product with the Hessian. Both are divided by `length`."""
    length: Tensor
    """As a multiple of the column."""
    second_order: Tensor
    """The size of the whitened second-order term, over that of the first."""


def _measure(
    around: GradientDifferences,
    whitening: Tensor,
    column: int,
    target: Tensor,
    wanted: Tensor,
    is_soft: Tensor,
) -> tuple[Tensor, Tensor]:
    """Along one column: `_Trial.pair` over a nearly linear move, and the third derivative."""
    direction = whitening[:, :, column]
    # Below the first share, the second-order term is negligible. Below the second, it is removable.
    negligible = 10 * around.eps ** (1 / 3)
    removable = torch.where(is_soft, VALLEY_LEEWAY, 1) * around.eps ** (1 / 5)

    def at(length: Tensor, chosen: Tensor) -> _Trial:
        move, change, second_order = around.along(direction * length[:, None], chosen)
        # Rounding may take all of one entry of the move, but the box shortens all entries alike.
        taken = (move / direction).nan_to_num(0, 0, 0).abs().amax(1).minimum(length)
        share = (product(second_order[:, None, :], whitening)[:, 0] / taken[:, None]).norm(dim=1)
        pair = torch.stack([move, change]) / taken[:, None]
        return _Trial(pair, taken.where(taken > 0, length), share.nan_to_num(torch.inf, torch.inf))

    best = at(target.sqrt(), wanted)
    third_derivative = 2 * best.second_order / best.length
    for _ in range(MAX_SHORTENINGS):
        if not around.any(is_long := wanted & (best.second_order > removable)):
            break
        factor = (removable / best.second_order / 2).clamp(min=LEAST_FACTOR)
        shorter = at(
            best.length * factor.where(best.second_order.isfinite(), 1 / SHORTENING), is_long
        )
        # A second-order term that a shorter move makes worse is rounding, which nothing removes.
        is_better = is_long & (
            (shorter.second_order < best.second_order) | best.second_order.isinf()
        )
        wanted = wanted & (is_better | ~is_long)
        best = _Trial(
            shorter.pair.where(is_better[:, None], best.pair),
            *(new.where(is_better, old) for new, old in zip(shorter[1:], best[1:], strict=True)),
        )
        third_derivative = third_derivative.minimum(2 * best.second_order / best.length)
    pair = best.pair
    if around.any(is_curved := wanted & (best.second_order > negligible)):
        extrapolated = (4 * at(best.length / 2, is_curved).pair - pair) / 3  # Richardson's.
        pair = extrapolated.where(is_curved[:, None], pair)
    return pair, third_derivative
