"""The curvature of each row, from its slopes in two watched calls.

The loss is a sum over rows of a function of the row's outputs z. So between two calls, the changes
dz of the outputs and ds of their slopes form a secant pair for every row. That row's SR1 update
from zero is ds ds' / ds'dz, which is Griewank and Toint's partitioned updating. With one output
it is the row's exact mean curvature. A softmax is recognised, and gets its exact curvature.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

# The rows ignore a shift of all outputs, as a softmax does, if their slopes sum to less than this
# share of their length. That leaves room for the rounding of bfloat16.
SHIFT_TOLERANCE = 0.02
# Rows are a softmax's if that explains the change of their slopes up to this share.
SOFTMAX_TOLERANCE = 0.05
# A row's own multiple of a softmax counts half if the square of its change is this share of the
# mean. The multiple of all rows makes up the rest.
SMALL_CHANGE = 1e-4
# The outputs do not interact if this share of the products ds_k dz_k is positive, by size.
SEPARATE = 0.99
# SR1's skip rule: a row is left out if the cosine of its ds and dz is below this.
LEAST_COSINE = 1e-3
# A row whose outputs have moved by this share of the mean move counts half. With less, its ds may
# be mostly rounding, or the effect of other rows, as in a ranking loss.
SHORT_MOVE = 3e-3
# A row is concave if its ds'dz is below zero by this share of the mean. Less may be rounding.
CONCAVE = 1e-4
# Rows with this share of all ds'dz say nothing of the loss. If saturated, they show only rounding.
NEGLIGIBLE = 1e-3
# Rows interact if the sizes of their ds'dz add up to more than this multiple of their sum. Below
# that the errors average out, if more rows carry the curvature than there are parameters.
INTERACTING = 2.0
# Slopes cancel if their sum is below this share of their length.
CANCELLED = 1e-4
# A choice is looked for among up to this many consecutive rows.
LARGEST_GROUP = 64


class Facts(NamedTuple):
    """Sums over the rows. They travel as one tensor in this order, so that pieces add up."""

    rows: float
    curvature: float
    squared_curvature: float
    along: float
    """Of ds'dz."""
    size: float
    """Of the size of ds'dz. The others are its parts from pieces of rows of a certain kind."""
    with_a_concave_row: float
    unless_convex: float
    """This includes rows whose secant does not show all directions."""
    unless_shift_is_ignored: float
    unless_softmax: float

    @property
    def are_some_concave(self) -> bool:
        return self.with_a_concave_row > NEGLIGIBLE * self.size

    @property
    def are_convex(self) -> bool:
        return self.unless_convex <= NEGLIGIBLE * self.size

    @property
    def ignore_a_shift(self) -> bool:
        return self.unless_shift_is_ignored <= NEGLIGIBLE * self.size

    @property
    def are_a_softmax(self) -> bool:
        return self.unless_softmax <= NEGLIGIBLE * self.size

    def interact(self, parameters: float) -> bool:
        """Whether a row's secant shows too much of other rows to stand for its curvature."""
        has_negatives = self.size > (1 + NEGLIGIBLE) * self.along
        # The squared sum over the sum of the squares counts the rows that carry the curvature.
        are_few = self.curvature * self.curvature < parameters * self.squared_curvature
        return (has_negatives and are_few) or not self.size <= INTERACTING * self.along


class Curvatures(NamedTuple):
    h: Tensor
    """[m, K]: the diagonals of the rows' Hessians."""
    facts: Tensor

    @classmethod
    def of(
        cls,
        h: Tensor,
        along: Tensor,
        may_be_convex: bool,
        ignores_shift: bool,
        is_softmax: bool = False,
    ) -> "Curvatures":
        size, flat = along.abs().sum(), h.flatten()
        concave = size * has_a_concave_row(along)
        sums = size.new_full((), len(h)), flat.sum(), flat.dot(flat), along.sum(), size
        others = (size * (not flag) for flag in (ignores_shift, is_softmax))
        return cls(h, torch.stack([*sums, concave, concave if may_be_convex else size, *others]))


def row_curvatures(
    old: Tensor, new: Tensor, dz: Tensor, scores: Callable[[], Tensor], stride: int = 1
) -> Curvatures:
    """`old` has the slopes of only every `stride`-th row. `scores` gives the new z."""
    outputs, ds, dz = new.shape[1], new[::stride] - old, dz[::stride]
    ignores_shift = outputs > 1 and bool(ds.sum(1).norm() <= SHIFT_TOLERANCE * ds.norm())
    if ignores_shift and (exact := _of_a_softmax(ds, dz, scores(), stride)):
        return exact
    products = ds * dz
    are_separate = outputs == 1 or (
        not ignores_shift and bool(products.clamp(min=0).sum() > SEPARATE * products.abs().sum())
    )
    if are_separate:
        along = products.flatten()
        # A level of a table that is at its best hardly moves, and its rows must not get zero.
        squares, least = dz.square(), (SHORT_MOVE * dz.abs().mean()).square_()
        h = products.clamp(min=0)
        h = h.add_(least * h.sum() / squares.sum()).div_(squares.add_(least)).nan_to_num_(0, 0, 0)
    else:
        along, dz = products.sum(1), dz - dz.mean(1, keepdim=True) if ignores_shift else dz
        # The update holds one of the row's r directions. That is all of its curvature if one
        # direction dominates, and 1 / r of it if all are alike. The factor lies midway, in ratio.
        h = _diagonals(ds, dz, along[:, None]).mul_((outputs - ignores_shift) ** 0.5)
    if stride > 1:
        h, sampled = torch.zeros_like(new), h
        h[::stride] = stride * sampled
    # One direction says nothing of the others, so only separate outputs are known to be convex.
    return Curvatures.of(h, along, are_separate, ignores_shift)


def has_a_concave_row(along: Tensor) -> Tensor:
    return along.min() < -CONCAVE * along.abs().mean()


def group_that_cancels(slopes: Tensor) -> int | None:
    """The number of consecutive rows whose slopes always sum to zero, as in a choice among them.

    The loss then ignores whatever such a group shares. It may be all rows, as under Cox's loss.
    """
    rows = len(slopes)
    length, total, *first = torch.cat(
        [slopes.norm()[None], slopes.sum(0), slopes[:LARGEST_GROUP, 0]]
    ).tolist()
    if not abs(total) < CANCELLED * length * rows**0.5:
        return None
    for size, partial_sum in enumerate(accumulate(first), 1):
        may_cancel = size > 1 and rows % size == 0 and abs(partial_sum) < CANCELLED * length
        if may_cancel and slopes.reshape(-1, size).sum(1).norm() < CANCELLED * length:
            return size
    return rows


def _of_a_softmax(ds: Tensor, dz: Tensor, z: Tensor, stride: int) -> Curvatures | None:
    """If each row's slopes have changed by a multiple of the change of its softmax.

    That covers weights for rows or classes, soft labels and label smoothing.
    """
    p = z.softmax(1)
    dp = torch.sub(z[::stride], dz, out=z[::stride]).softmax(1).neg_().add_(p[::stride])
    along, squares = torch.linalg.vecdot(ds, dp), torch.linalg.vecdot(dp, dp)
    typical, least = along.sum() / squares.sum(), SMALL_CHANGE * squares.mean()
    multiples = ((along + typical * least) / (squares + least))[:, None]
    if not dp.mul_(multiples).sub_(ds).norm() < SOFTMAX_TOLERANCE * ds.norm():
        return None
    if stride > 1:
        multiples, known = typical.repeat(len(p), 1), multiples
        multiples[::stride] = known
    h = p.addcmul_(p, p, value=-1).mul_(multiples.clamp(min=0))
    return Curvatures.of(h, along, may_be_convex=True, ignores_shift=True, is_softmax=True)


def _diagonals(ds: Tensor, dz: Tensor, along: Tensor) -> Tensor:
    moves = dz.norm(dim=1, keepdim=True)
    along = along * (SHORT_MOVE * moves.mean() / moves).square_().add_(1)
    is_sound = along > LEAST_COSINE * ds.norm(dim=1, keepdim=True) * moves
    return (ds / along).mul_(ds).where(is_sound, 0.0).nan_to_num_(0, 0, 0)
