"""From the moments to a start for H. Nothing here knows of a closure or of ranks.

Output k's block of the Hessian is A' diag(h_k) A + diag(penalty). Centring its columns at their
mean under h_k frees the weights from the bias, and is most of what sets one class's block apart.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..curvature.blocks import Blocks
from ..curvature.eigenvalues import eigh
from .refusal import Form

# A row's update has only rank one, so each whole block is mixed with this share of the blocks' sum.
SHARED = 0.1
# Without a penalty, that much lets the weights of rare levels drift to 1e4 and beyond. Some mixing
# is still needed, since an absent class has no curvature of its own.
SHARED_WITHOUT_PENALTY = 0.005
# The spread within the classes is the whole spread less this share of that between their means.
# With all of it, the error of a sample could leave a direction without any.
BETWEEN = 0.95
# Each diagonal entry grows by this share of itself, so that repeated columns leave H bounded.
FLOOR = 1e-5
# A diagonal overrates the curvature of rare columns, which a few rows can fit exactly. With this
# share of it, the start was never worse than the identity on six sets of text.
DIAGONAL_SHARE = 0.3
# A column only repeats the bias if its spread is below this many roundings of its mean.
CONSTANT_ROUNDINGS = 100
# The curvature of a common shift of all outputs is at least this many times the root of the
# rounding unit, as a share of a typical one. With less, the gradient's rounding would steer it.
LEAST_SHIFT = 30


class Blockwise(NamedTuple):
    """The Hessian of K outputs with d weights each, and then a bias if c = d + 1."""

    weights: Tensor
    """[K]: the sums of h."""
    totals: Tensor
    """[K]: the rows' curvature in each bias."""
    means: Tensor
    """[K, d]: the columns' means under h. They are zero without a bias."""
    sampled: Tensor
    """The centred second moments of the first s columns. [K, s, s] are about each output's own
    mean. [1, s, s] and the diagonal [1, s] are summed over the outputs, about their common mean."""
    squares: Tensor
    """[K, d]: the uncentred second moments of sparse columns, from all rows. Zero for others."""
    penalty: Tensor
    """[K, c]"""
    damping: Tensor
    """[d]: what stands in for the penalty of columns that have none."""
    ignores_shift: bool
    eps: float
    """The rounding unit of the sums."""


def blocks_of(hessian: Blockwise, form: Form, order: Tensor) -> Blocks | None:
    """None if rounding has left a block indefinite."""
    (outputs, d), s, means = hessian.means.shape, hessian.sampled.shape[1], hessian.means
    has_bias, totals = order.shape[1] > d, hessian.totals[:, None]
    shares = (hessian.weights / hessian.weights.sum()).clamp_(min=FLOOR / outputs)[:, None]
    of_bias = totals.maximum(totals.sum() * FLOOR / outputs) + hessian.penalty[:, d:]
    # A bias with a penalty of its own makes up for only this share of a column's mean.
    absorbed = (totals / of_bias).nan_to_num_(0, 0, 0) if has_bias else 0 * totals
    of_means = totals * means * means

    # The diagonals: from all rows for sparse columns, and from the sample for dense ones.
    sampled = hessian.sampled if form is Form.WHOLE else _within_classes(hessian)
    of_sample = sampled if sampled.ndim == 2 else sampled.diagonal(0, 1, 2)
    diagonals = (hessian.squares - of_means).clamp_(min=0)
    # A sample may miss a rare column, so its diagonal is raised to that of all rows.
    of_sample.copy_(
        of_sample.maximum(diagonals[:, :s] if len(sampled) > 1 else diagonals[:, :s].sum(0))
    )
    diagonals[:, :s] = of_sample if form is Form.WHOLE else of_sample * shares
    uncentred = (diagonals + of_means).sum(0)
    # A column that only repeats the bias keeps its uncentred curvature, or rounding would move it.
    is_constant = diagonals.sum(0) < (CONSTANT_ROUNDINGS * hessian.eps) ** 2 * uncentred
    penalty = hessian.penalty[:, :d] + hessian.damping
    added = penalty + of_means * is_constant
    cautious = torch.cat([diagonals + added, of_bias], 1).max()

    def positive(curvatures: Tensor) -> Tensor:
        """A parameter that shows no curvature gets the largest, so that it moves cautiously."""
        return curvatures.where(curvatures > 0, cautious)

    # Rounding may leave a sum over the rows indefinite by up to this share.
    floor, basis = max(FLOOR, s * hessian.eps), None
    unabsorbed = means * (totals * (1 - absorbed)).clamp_(min=0).sqrt_()
    if form is Form.WHOLE:
        mixed = SHARED_WITHOUT_PENALTY if hessian.damping.any() else SHARED
        matrices = _mixed(sampled, shares, mixed).baddbmm_(
            unabsorbed[..., None], unabsorbed[:, None]
        )
        diagonal = matrices.diagonal(0, 1, 2)
        diagonal.copy_(positive(diagonal * (1 + floor) + added))
        inverses = means.new_zeros(outputs, order.shape[1], order.shape[1])
        inverses[:, :d, :d] = _inverses(matrices)
        inverses.diagonal(0, 1, 2)[:, d:] = positive(of_bias).reciprocal_()
    else:
        curvatures = (diagonals + unabsorbed.square()).mul_(DIAGONAL_SHARE).add_(added)
        curvatures = positive(torch.cat([curvatures, of_bias], 1))
        if form is Form.BASIS:
            pooled = sampled[0].addmm_(unabsorbed[:, :s].T, unabsorbed[:, :s])
            ridge = positive(added[:, :s].mean(0) + floor / outputs * pooled.diagonal())
            basis, sizes = _basis(pooled, ridge)
            curvatures[:, :s] = shares * sizes + 1
        inverses = curvatures.reciprocal_()

    shift = None
    if hessian.ignores_shift:
        # A column whose rows are all saturated has no curvature but the damping.
        damped = uncentred / outputs + hessian.damping
        typical = torch.cat([damped, totals.mean(0)])[: order.shape[1]]
        ridges = hessian.penalty.mean(0)
        least = ridges.maximum(LEAST_SHIFT * math.sqrt(hessian.eps) * typical)
        # The loss is flat that way but for a penalty. Without one, any modest size will do.
        shift = positive(least.where(ridges > 0, typical)).reciprocal_()
    mean = torch.cat([means * absorbed, 0 * totals], 1) if has_bias else None
    return Blocks(order, inverses, mean, shift, basis=basis) if inverses.sum().isfinite() else None


def with_missing_mass(hessian: Blockwise, slopes: Tensor) -> Blockwise:
    """For a softmax, whose biases have these slopes.

    A class with less probability than it has rows shows too little curvature, because that grows
    exponentially on the way. Newton's step would overshoot, so the missing mass counts too.
    """
    factors = (slopes.clamp(max=0) / -hessian.totals).nan_to_num_(0, 0, 0).add_(1)
    weights, sampled = hessian.weights * factors, hessian.sampled
    sampled *= factors[:, None, None] if len(sampled) > 1 else weights.sum() / hessian.weights.sum()
    squares = hessian.squares * factors[:, None]
    return hessian._replace(weights=weights, totals=hessian.totals * factors, squares=squares)


def _within_classes(hessian: Blockwise) -> Tensor:
    sampled, totals = hessian.sampled, hessian.totals[:, None]
    if len(totals) == 1:
        return sampled
    means = hessian.means[:, : sampled.shape[1]]
    apart = (means - common_mean(means, totals)).mul_(totals.sqrt())
    if sampled.ndim == 2:
        return sampled.sub_(apart.square().sum(0), alpha=BETWEEN).abs_()
    return sampled.baddbmm_(apart.T[None], apart[None], alpha=-BETWEEN)


def common_mean(means: Tensor, totals: Tensor) -> Tensor:
    """[1, d], from [K, d] and [K, 1]."""
    return (totals.T @ means).div_(totals.sum()).nan_to_num_(0, 0, 0)


def _mixed(matrices: Tensor, shares: Tensor, share: float) -> Tensor:
    if len(matrices) == 1:
        return matrices
    pooled = matrices.sum(0)
    return matrices.mul_(1 - share).addcmul_(pooled, shares[..., None], value=share)


def _inverses(matrices: Tensor) -> Tensor:
    """From their lower triangles. They are NaN if one is not positive definite."""
    root, failed = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    # MPS has no cholesky_inverse up to torch 2.10.
    inverse_root: Tensor = torch.linalg.solve_triangular(root, identity, upper=False)
    return (inverse_root.mT @ inverse_root).masked_fill_(failed.any(), math.nan)


def _basis(matrix: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """T with T' diag(ridge) T = I, and the sizes on the diagonal matrix T' matrix T."""
    units = ridge.rsqrt()
    sizes, vectors = eigh((matrix * units).mul_(units[:, None]).nan_to_num_(0, 0, 0))
    return vectors.mul_(units[:, None]), sizes.abs_()
