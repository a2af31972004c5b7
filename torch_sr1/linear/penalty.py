"""What the rows leave of the gradient."""

import math

import torch
from torch import Tensor

from ..problem.objective import Objective

# What the rows leave of the gradient is taken for a ridge's if its cosine with the weights is above
# this. Below it, that rest is rounding or another penalty.
RIDGE_COSINE = 0.5
# The ridge may leave this share of that rest unexplained. Under any other penalty, the blocks
# would be a poorer start than the H that they replace.
UNEXPLAINED = 0.1
# The gradient's rounding errors are taken to be at least this share of its terms, as under TF32.
LEAST_ROUNDING = 1e-3


def ridge_of(
    rest: Tensor, W: Tensor, d: int, has_bias: bool, objective: Objective
) -> tuple[Tensor, bool]:
    """Each column's, from what the rows leave of the gradients, and if the weights have one.

    The biases have a ridge of their own.
    """
    products = torch.stack([rest * W, rest * rest, W * W]).sum((1, 2))
    numbers = objective.read(*products[:, :d].sum(1), *products[:, -1])
    of_weights, of_biases = (
        along / w_w if along > RIDGE_COSINE * math.sqrt(r_r * w_w) > 0 else 0.0
        for along, r_r, w_w in (numbers[:3], numbers[3:])
    )
    ridge = torch.full_like(products[0], of_weights)
    ridge[d:] = of_biases * has_bias
    return ridge, of_weights > 0


def explains(
    W: Tensor,
    slopes: Tensor,
    dtype: torch.dtype,
    ridge: Tensor,
    rest: Tensor,
    of_rows: Tensor,
    squares: Tensor,
) -> Tensor:
    """Whether the ridge accounts for that rest. `squares` are the columns' mean squares."""
    units = squares.rsqrt().nan_to_num_(0, 0, 0)
    parts = torch.stack([rest.addcmul(ridge, W, value=-1), rest, of_rows]).mul_(units)
    unexplained, whole_rest, explained = parts.flatten(1).norm(dim=1)
    terms = slopes.to(dtype).norm() * math.sqrt(len(units)) + explained
    rounding = max(torch.finfo(slopes.dtype).eps ** (2 / 3), LEAST_ROUNDING)
    is_explained: Tensor = unexplained <= UNEXPLAINED * whole_rest + rounding * terms
    return is_explained
