"""The curvature of each row, from two watched calls.

The loss is a sum over rows of a function of the row's outputs z. So between two calls, the changes
dz of the outputs and ds of their slopes form a secant pair for every row. That row's SR1 update
from zero is ds ds' / ds'dz, which is Griewank and Toint's partitioned updating. With one output
it is the row's exact mean curvature.
"""

import torch
from torch import Tensor

# The rows ignore a shift of all outputs, as a softmax does, if each row of ds sums to less than
# this share of its length. That leaves room for the rounding of bfloat16.
SHIFT_TOLERANCE = 0.02
# The outputs do not interact if this share of the products ds_k dz_k is positive, by size.
SEPARATE = 0.99
# SR1's skip rule: a row is left out if the cosine of its ds and dz is below this.
LEAST_COSINE = 1e-3
# A row whose outputs have moved by this share of the mean move counts half. With less, its ds may
# be mostly rounding, or the effect of other rows, as in a ranking loss.
SHORT_MOVE = 3e-3


def row_curvatures(ds: Tensor, dz: Tensor) -> tuple[Tensor, bool]:
    """The [m, K] diagonals of the rows' updates, and whether the rows ignore a common shift."""
    outputs = ds.shape[1]
    if outputs == 1:
        return _diagonals(ds, dz), False
    products = ds * dz
    ignores_shift, are_separate = torch.stack(
        [
            ds.sum(1).norm() <= SHIFT_TOLERANCE * ds.norm(),
            products.clamp(min=0).sum() > SEPARATE * products.abs().sum(),
        ]
    ).tolist()
    if are_separate and not ignores_shift:
        return _diagonals(ds.reshape(-1, 1), dz.reshape(-1, 1)).view(-1, outputs), False
    if ignores_shift:
        dz = dz - dz.mean(1, keepdim=True)
    # The update holds one of the row's r directions. That is all of its curvature if one direction
    # dominates, and 1 / r of it if all are alike. The factor lies midway, in ratio.
    return _diagonals(ds, dz).mul_((outputs - ignores_shift) ** 0.5), ignores_shift


def _diagonals(ds: Tensor, dz: Tensor) -> Tensor:
    along, moves = (ds * dz).sum(1, keepdim=True), _lengths(dz)
    along *= 1 + (SHORT_MOVE * moves.mean() / moves).square_()
    is_sound = along > LEAST_COSINE * _lengths(ds) * moves
    return (ds / along).mul_(ds).where(is_sound, 0.0).nan_to_num_(0, 0, 0)


def _lengths(rows: Tensor) -> Tensor:
    return rows.abs() if rows.shape[1] == 1 else rows.square().sum(1, keepdim=True).sqrt_()
