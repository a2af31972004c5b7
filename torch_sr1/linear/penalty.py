"""What the rows leave of the gradient, as a diagonal of curvatures.

That rest comes from a penalty, or from parameters such as a dispersion. Each part of a parameter is
judged alone, from its weights and its rest in both calls.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.objective import Point
from ..problem.parameters import FlatParameters
from .bound import Convexity
from .places import Columns, View
from .refusal import Refusal

# An entry of the gradient may be off by this many roundings of the size of its terms.
ROUNDINGS = 4
# A sum of more rows than this has more, in proportion to the root of their number.
SHORT_SUM = 1000
# Beyond its rounding, each entry may miss a ridge by this share.
MISFIT = 0.1
# A penalty acts on each weight alone if this share of its products y_j u_j is positive, by size.
SEPARATE = 0.999
# A weight's own secant counts half if its squared move is this share of the mean.
SHORT_MOVE = 1e-4
# Where the closure has fewer digits than its dtype, as under TF32, the rest may be off by this
# share of the gradient's terms.
LEAST_ROUNDING = 1e-3
# Where the closure has few digits, the rest of the gradient is taken for a ridge's if its cosine
# with the weights is above this.
RIDGE_COSINE = 0.5
# Up to this many parameters outside the design may interact with it, as a dispersion or cutpoints
# do. The next few updates learn how.
FEW = 32
# The weights of two outputs count as equal if they differ by this share of their length.
EQUAL = 1e-3


class Rows(NamedTuple):
    """The rows' part of the gradient, for K outputs and c columns."""

    order: Tensor
    gradients: Tensor
    """[2, K, c]: in both calls."""
    sizes: Tensor
    """[K, c]: of the terms that each entry is the sum of."""
    eps: float
    number: float
    """Of the rows."""


class Rest(NamedTuple):
    curvatures: Tensor
    """[n]"""
    convexity: Convexity | None
    """None unless every parameter but a bias has a ridge."""
    gradients: Tensor
    """[2, n]: the rest itself, in both calls."""
    errors: Tensor
    """[n]: their rounding errors."""
    unproven: Tensor | None
    """[n]: where it is only assumed to act on each weight alone, if anywhere."""

    def is_separate_at(self, gradient: Tensor, is_old: Tensor) -> bool:
        """`gradient` is the rest at a point that has some entries of each call's."""
        if self.unproven is None:
            return True
        old, new = self.gradients
        weights = self.errors.reciprocal().nan_to_num_(0, 0, 0).mul_(self.unproven)
        miss, change = (
            (one * weights).norm() for one in (gradient - old.where(is_old, new), new - old)
        )
        return bool(miss <= MISFIT * change + ROUNDINGS * self.unproven.sum().sqrt())


class Penalty(NamedTuple):
    curvature: float | Tensor
    ridge: float | Tensor | None = None
    """A lower limit, if every entry has a ridge. It is 0 if the rest is only rounding."""
    is_diagonal: bool | None = True
    """If False, the curvature has only the right size. None if two calls cannot tell."""


def rest_of(
    old: Point, new: Point, rows: Rows, columns: Columns, flat: FlatParameters
) -> Rest | Refusal:
    order, weights = rows.order, torch.stack([flat.rounded(old.x), flat.rounded(new.x)])
    rest = torch.stack([old.smooth_gradient, new.smooth_gradient])
    has_no_slope = (rest == 0).all(0)
    rest[:, order] -= rows.gradients
    # A weight at zero that no row reads has no slope under a ridge either.
    is_masked = has_no_slope & ((rest != 0) | (weights != 0)).any(0)
    sizes = rest.abs().amax(0)
    sizes[order] += rows.sizes
    errors = sizes.masked_fill_(is_masked, torch.inf) * rows.eps

    eps = rows.eps * math.sqrt(max(1, rows.number / SHORT_SUM))
    curvatures, ridges = sizes.new_zeros(2, flat.n)
    is_bounded, has_free_bias, interacting, unproven = not is_masked.any(), False, 0, None
    for view, where in _parts(order, columns, flat):
        curvature, ridge, is_diagonal = _penalty_of(weights, rest, sizes, where, eps)
        curvatures[where], ridges[where] = curvature, 0.0 if ridge is None else ridge
        if view and view.columns > 1 and is_diagonal is False:
            return Refusal.PENALTY
        if view and view.columns > 1 and is_diagonal is None:
            unproven = torch.zeros_like(is_masked) if unproven is None else unproven
            unproven[where] = True
        interacting += len(where) if view is None and ridge is None else 0
        is_absent = isinstance(ridge, float) and ridge == 0
        has_free_bias |= is_absent and view is not None and view == columns.bias
        is_bounded &= ridge is not None and (not is_absent or bool(view and view == columns.bias))
    if interacting > FEW:
        return Refusal.OTHER_PARAMETERS
    convexity = None
    if is_bounded and not _has_equal_outputs(weights[1][order]):
        convexity = Convexity.of(ridges, errors, order if has_free_bias else None)
    return Rest(curvatures, convexity, rest, errors, unproven)


def _parts(
    order: Tensor, columns: Columns, flat: FlatParameters
) -> Iterator[tuple[View | None, Tensor]]:
    """The flat indices of each view, and then of what is left of each parameter."""
    for view, where in columns.slices.items():
        yield view, order[:, where].flatten()
    if order.numel() < flat.n:
        is_left = torch.ones(flat.n, dtype=torch.bool, device=order.device)
        is_left[order] = False
        for part in flat.parts:
            if len(indices := is_left[part].nonzero()[:, 0] + part.start):
                yield None, indices


def _has_equal_outputs(weights: Tensor) -> bool:
    """Outputs that start equal may stay so, and then no secant shows a saddle between them."""
    if len(weights) == 1:
        return False
    ranked = weights[weights.sum(1).argsort()]
    return bool((ranked.diff(dim=0).norm(dim=1) <= EQUAL * ranked[1:].norm(dim=1)).any())


def _penalty_of(weights: Tensor, rest: Tensor, sizes: Tensor, where: Tensor, eps: float) -> Penalty:
    """Of these entries. `sizes` are those of the terms of each entry of the gradient.

    An entry whose size is infinite is left out, as a masked one must be.
    """
    scale = sizes.index_select(0, where).reciprocal_().nan_to_num_(0, 0, 0)
    # Each has the old values, the new ones and their change, in units of the sizes.
    u, y = scale.new_empty(2, 3, len(where))
    for scaled, pair in ((u, weights), (y, rest)):
        torch.index_select(pair, 1, where, out=scaled[:2])
        torch.sub(scaled[1], scaled[0], out=scaled[2])
        scaled *= scale
    pairs = (u, y), (u, u), (y, y)
    products = torch.cat([left[:, None] @ right[..., None] for left, right in pairs]).view(3, 3)
    uy, uu, yy = ((old + new, move) for old, new, move in products.tolist())
    rounding = ROUNDINGS * eps
    about_zero, by_secant = (uy[i] / uu[i] if uu[i] > 0 else 0.0 for i in (0, 1))

    def fits(ridge: float, rows: slice) -> bool:
        misfits = (
            after.add(before, alpha=-ridge)
            .abs_()
            .sub_(before.abs(), alpha=MISFIT * abs(ridge))
            .max()
            for before, after in zip(u[rows], y[rows], strict=True)
        )
        return bool(torch.stack([*misfits]).max() <= 2 * rounding)

    if fits(about_zero, slice(None)):
        return _ridge(about_zero, math.sqrt(uu[0]), rounding)
    # One entry alone fits any secant.
    if len(scale) > 1 and by_secant * math.sqrt(uu[1]) > rounding and fits(by_secant, slice(2, 3)):
        return _ridge(by_secant, math.sqrt(uu[1]), rounding)

    ridge = about_zero if uy[0] > RIDGE_COSINE * math.sqrt(uu[0] * yy[0]) else 0.0
    unexplained = math.sqrt(max(0.0, yy[0] - ridge * uy[0])) - MISFIT * math.sqrt(yy[0])
    along = u[2] * y[2]
    if uy[1] > 0 and along.clamp(min=0).sum() > SEPARATE * along.abs().sum():
        move, change = ((one[2] / scale).nan_to_num_(0, 0, 0) for one in (u, y))
        squares = move.square()
        least = SHORT_MOVE * squares.mean()
        secants = (move * change).clamp_(min=0).add_(by_secant * least) / (squares + least)
        # A ridge for each weight has the same ratio in the secant as from zero.
        expected = y[1] * u[2]
        allowed = MISFIT * expected.abs() + 2 * rounding * (u[1].abs() + u[2].abs())
        if ((y[2] * u[1] - expected).abs() <= allowed).all():
            least_ridges = (1 - MISFIT) * (y[1] * u[1].sign() - rounding) / u[1].abs()
            return Penalty(secants, least_ridges if (least_ridges > 0).all() else None)
        if unexplained > 0:
            return Penalty(secants, is_diagonal=None)

    if unexplained <= max(eps ** (2 / 3), LEAST_ROUNDING) * math.sqrt(2 * len(scale)):
        return Penalty(ridge)
    return Penalty(math.sqrt(yy[1] / uu[1]) if uu[1] > 0 else 0.0, is_diagonal=False)


def _ridge(ridge: float, length: float, rounding: float) -> Penalty:
    """From a fit to weights of this length, whose error is then at most rounding / length."""
    if ridge * length <= rounding:
        return Penalty(0.0, ridge=0.0 if abs(ridge) * length <= rounding else None)
    return Penalty(ridge, ridge=(1 - MISFIT) * (ridge - rounding / length))
