"""From the moments to the inverses of the blocks."""

import math

import torch
from torch import Tensor

# Each diagonal entry grows by this share of itself, so that repeated columns leave H bounded.
FLOOR = 1e-5


def inverses_of(
    d: int,
    has_bias: bool,
    dtype: torch.dtype,
    moments: Tensor,
    mean: Tensor,
    totals: Tensor,
    ridge: Tensor,
    mixed: float,
) -> Tensor:
    """They are NaN if a block is not positive definite."""
    whole = moments.ndim == 3
    if len(totals) > 1:
        shares = (totals / totals.sum()).clamp_(min=FLOOR).view(-1, *[1] * (moments.ndim - 1))
        pooled = moments.sum(0)
        moments.mul_(1 - mixed).addcmul_(pooled, shares, value=mixed)
    # Rounding may leave a sum over the rows indefinite by up to this share.
    floor = max(FLOOR, whole * len(mean) * torch.finfo(dtype).eps)
    diagonal = moments.diagonal(0, 1, 2) if whole else moments
    # A constant column is zero once it is centred, so its floor comes from its mean.
    diagonal.mul_(1 + floor).addcmul_((floor * mean).square_(), totals[:, None]).add_(ridge)
    if whole and has_bias:
        # Centring has moved mean'w into the bias, so the bias's ridge involves the weights.
        tie = torch.cat([-mean[:d], mean.new_ones(1)])
        moments.addcmul_(tie[:, None], tie * ridge[d])[:, d, d] -= ridge[d]
    diagonal.copy_(positive(diagonal))
    if not whole:
        return moments.reciprocal_()
    root, failed = torch.linalg.cholesky_ex(moments)
    return moments.fill_(math.nan) if failed.any() else torch.cholesky_inverse(root)


def positive(curvatures: Tensor) -> Tensor:
    """A parameter that shows no curvature gets the largest, so that it moves cautiously."""
    return curvatures.where(curvatures > 0, curvatures.max())
