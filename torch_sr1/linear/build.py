"""Blocks from the rows' curvatures h. That of output k is X' diag(h_k) X + ridge I."""

import math
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..curvature.blocks import Blocks
from ..problem.objective import Objective, Point
from .inputs import Inputs
from .rows import row_curvatures
from .watch import Sighting

# What the rows leave of the gradient is taken for a ridge's if its cosine with the weights is above
# this. Below it, that rest is rounding or another penalty.
RIDGE_COSINE = 0.5
# The ridge may leave this share of that rest unexplained. Under any other penalty, the blocks
# would be a poorer start than the H that they replace.
UNEXPLAINED = 0.1
# The gradient's rounding errors are taken to be at least this share of its terms, as under TF32.
LEAST_ROUNDING = 1e-3
# Without a penalty, fitted rows lose their curvature, and Newton's steps overshoot. So the ridge is
# at least this share of the one that would hold the weights where they are.
IMPLIED_RIDGE = 0.1
# A row's update has only rank one, so each block is mixed with this share of the blocks' sum.
SHARED = 0.2
# Each diagonal entry grows by this share of itself, so that repeated columns leave H bounded.
FLOOR = 1e-5


class Watched(NamedTuple):
    point: Point
    slopes: Tensor
    """[m, K]: the gradient of the closure's loss with respect to the outputs."""


class Failure(Enum):
    NO_CURVATURE = auto()
    """As when all rows are saturated. A later pair of calls may show some."""
    UNEXPLAINED = auto()
    """The rows and a ridge do not add up to the gradient, or the work has raised an error."""


class Build:
    """All ranks pass through the same collectives, whatever happens on one of them."""

    def __init__(
        self, objective: Objective, sighting: Sighting, old: Watched, new: Watched
    ) -> None:
        self._objective, self._sighting, self._pair = objective, sighting, (old, new)
        flat, layout = objective.flat, sighting.layout
        self._shape = _, c = layout.outputs, flat.n // layout.outputs
        self._has_bias = c > layout.columns and not objective.unused
        # Sums over the rows run in the data's precision, and the small algebra in H's.
        self._dtype = flat.params[0].dtype if flat.eps < 1e-10 else torch.float32
        self._order = layout.order(flat)
        points = [flat.rounded(one.point.x) for one in self._pair]
        self._W = torch.stack(points)[:, self._order]

    def blocks(self, sample: int, whole: bool) -> Blocks | Failure:
        """From about `sample` rows for each output. Unless `whole`, the blocks are diagonal."""
        outputs, c = self._shape
        message = self._averaged(3 * outputs * c + outputs + 1, self._sums)
        sums = message[: 3 * outputs * c].view(3, outputs, c)
        totals, ignores_shift = message[-outputs - 1 : -1], message[-1]
        mean = sums[2].sum(0).div_(totals.sum()).nan_to_num_(0, 0, 0).mul_(self._has_bias)
        mean[-1] = 0
        shape = (outputs, c, c) if whole else (outputs, c)
        moments = self._averaged(
            math.prod(shape),
            lambda: self._inputs.second_moments(self._h, mean.to(self._dtype), sample, whole),
        ).view(shape)

        result: Blocks | Failure = Failure.UNEXPLAINED
        with suppress(Exception):
            result = self._inverted(moments, mean, totals, sums[:2], ignores_shift)
        worst = max(self._objective.gathered(result.value if isinstance(result, Failure) else 0))
        return Failure(worst) if worst else result

    def _averaged(self, size: int, compute: Callable[[], Tensor]) -> Tensor:
        """The mean over the ranks. It is NaN if the work has raised an error on any."""
        try:
            local = compute().flatten().to(self._W)
        except Exception:
            local = self._W.new_full((size,), math.nan)
        return self._objective.averaged(local)

    @cached_property
    def _inputs(self) -> Inputs:
        columns = self._sighting.layout.columns
        X = self._sighting.as_rows(self._sighting.inputs, columns)
        return Inputs(X, self._shape[1], float(self._has_bias), self._dtype)

    def _sums(self) -> Tensor:
        """The rows' part of both gradients, h'X, the sums of h, and whether a shift is ignored."""
        old, new = (one.slopes.to(self._dtype) * self._objective.sign for one in self._pair)
        dz = self._inputs.times((self._W[1] - self._W[0]).to(self._dtype))
        self._h, ignores_shift = row_curvatures(new - old, dz)
        sums = self._inputs.weighted_sums(torch.cat([old, new, self._h], 1))
        return torch.cat([sums.flatten(), self._h.sum(0), sums.new_full((1,), ignores_shift)])

    def _inverted(
        self, moments: Tensor, mean: Tensor, totals: Tensor, of_rows: Tensor, ignores_shift: Tensor
    ) -> Blocks | Failure:
        (outputs, c), whole, total = self._shape, moments.ndim == 3, totals.sum()
        diagonal = moments.diagonal(0, 1, 2) if whole else moments
        squares = diagonal.sum(0).addcmul_(mean, mean * total)
        ridge, is_explained = self._ridge(of_rows, (total / squares).sqrt_().nan_to_num_(0, 0, 0))
        facts = torch.stack([squares.sum(), is_explained.to(total), ignores_shift])
        curvature, is_explained, shifting_ranks = facts.tolist()
        if curvature == 0:
            return Failure.NO_CURVATURE
        if not is_explained or math.isnan(curvature):
            return Failure.UNEXPLAINED
        d = self._sighting.layout.columns
        W, seen = self._W[1, :, :d], ridge.clone()
        implied = (of_rows[1, :, :d] * W).abs_().sum() / W.square().sum() * IMPLIED_RIDGE
        ridge[:d] = seen[:d].where(seen[:d] > 0, implied.nan_to_num_(0, 0, 0))
        shift = None
        if shifting_ranks == 1:
            # Without a penalty the loss is flat that way, and any modest size will do.
            shift = 1 / _positive(seen.where(seen > 0, squares / outputs + ridge))
        if outputs > 1:
            shares = (totals / total).clamp_(min=FLOOR).view(-1, *[1] * (moments.ndim - 1))
            pooled = moments.sum(0)
            moments.mul_(1 - SHARED).addcmul_(pooled, shares, value=SHARED)
        # Rounding may leave a sum over the rows indefinite by up to this share.
        floor = max(FLOOR, whole * c * torch.finfo(self._dtype).eps)
        # A constant column is zero once it is centred, so its floor comes from its mean.
        diagonal.mul_(1 + floor).addcmul_((floor * mean).square_(), totals[:, None])
        if whole and self._has_bias:
            # Centring has moved mean'w into the bias, so the bias's ridge involves the weights.
            tie = torch.cat([-mean[:d], mean.new_ones(1)])
            moments.addcmul_(tie[:, None], tie * ridge[d])
            ridge[d] = 0
        diagonal.add_(ridge)
        diagonal.copy_(_positive(diagonal))
        if whole:
            root, failed = torch.linalg.cholesky_ex(moments)
            if failed.any():
                return Failure.NO_CURVATURE
        inverses = torch.cholesky_inverse(root) if whole else moments.reciprocal_()
        if not inverses.sum().isfinite():
            return Failure.NO_CURVATURE
        return Blocks(self._order, inverses, mean if self._has_bias else None, shift)

    def _ridge(self, of_rows: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's ridge, and whether it explains what the rows leave of both gradients.

        The biases have a ridge of their own. `units` are the inverse sizes of the columns.
        """
        gradients = torch.stack([one.point.smooth_gradient for one in self._pair])
        rest, d = gradients[:, self._order].sub_(of_rows), self._sighting.layout.columns
        ridge = torch.zeros_like(units)
        for part in (slice(d), slice(d, None))[: 1 + self._has_bias]:
            r, w = rest[..., part].flatten(), self._W[..., part].flatten()
            along, square = r.dot(w), w.dot(w)
            is_parallel = along > RIDGE_COSINE * (square * r.dot(r)).sqrt()
            ridge[part] = (along / square).where(is_parallel, 0.0)
        slopes = self._pair[1].slopes
        share = max(torch.finfo(slopes.dtype).eps ** (2 / 3), LEAST_ROUNDING)
        terms = slopes.to(self._dtype).norm() * math.sqrt(len(units)) + (of_rows * units).norm()
        allowed = UNEXPLAINED * (rest * units).norm() + share * terms
        return ridge, rest.addcmul(ridge, self._W, value=-1).mul_(units).norm() <= allowed


def _positive(curvatures: Tensor) -> Tensor:
    """A parameter that shows no curvature gets the largest, so that it moves cautiously."""
    return curvatures.where(curvatures > 0, curvatures.max())
