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
from .design import Inputs
from .factor import inverses_of, positive
from .penalty import explains, ridge_of
from .rows import row_curvatures
from .watch import Sighting

# Without a penalty, fitted rows lose their curvature, and Newton's step would send their weights to
# infinity. So the blocks are damped by this share of a ridge that would balance the gradient.
DAMPING = 0.1
# A row's update has only rank one, so each block is mixed with this share of the blocks' sum.
SHARED = 0.2
# Without a ridge, that much lets the weights of rare levels drift to 1e4 and beyond. Some mixing is
# still needed, since an absent class has no curvature of its own.
SHARED_WITHOUT_RIDGE = 0.005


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
        flat, self._d = objective.flat, sighting.layout.columns
        self._order = sighting.layout.order(flat)
        self._has_bias = self._order.shape[1] > self._d and not objective.unused
        # Sums over the rows run in the data's precision, and the small algebra in H's.
        self._dtype = torch.float32 if flat.eps > torch.finfo(torch.float64).eps else torch.float64
        weights = [flat.rounded(one.point.x) for one in self._pair]
        gradients = [one.point.smooth_gradient for one in self._pair]
        self._W, self._G = torch.stack(weights + gradients)[:, self._order].chunk(2)

    def blocks(self, sample: int, whole: bool) -> Blocks | Failure:
        """From about `sample` rows for each output. Unless `whole`, the blocks are diagonal."""
        outputs, c = self._order.shape
        message = self._averaged((3 * outputs * c + outputs + 1,), self._sums)
        sums, totals = message[: -outputs - 1].view(3, outputs, c), message[-outputs - 1 : -1]
        mean = sums[2].sum(0).mul_(self._has_bias / totals.sum()).nan_to_num_(0, 0, 0)
        mean[-1] = 0
        centre, shape = mean.to(self._dtype), (outputs, c, c) if whole else (outputs, c)
        moments = self._averaged(
            shape, lambda: self._inputs.second_moments(self._h, centre, sample, whole)
        )
        ridge, has_ridge = ridge_of(
            rest := self._G - sums[:2], self._W, self._d, self._has_bias, self._objective
        )
        damping = ridge if has_ridge else self._damping(mean).add_(ridge)

        result: Blocks | Failure = Failure.UNEXPLAINED
        with suppress(Exception):
            diagonal = moments.diagonal(0, 1, 2) if whole else moments
            squares = diagonal.sum(0).addcmul_(mean, mean * totals.sum())
            is_explained = explains(
                self._W,
                self._pair[1].slopes,
                self._dtype,
                ridge,
                rest,
                sums[:2],
                squares / totals.sum(),
            )
            facts = torch.stack([squares.sum(), is_explained.to(squares), message[-1]])
            curvature, is_explained, shifting_ranks = facts.tolist()
            shift = None
            if shifting_ranks == 1:
                # The loss is flat that way but for the weights' ridge. Any modest size will do for
                # the rest, where a ridge that is only rounding would let the biases drift far.
                shift = squares / outputs + damping
                shift[: self._d * has_ridge] = ridge[0]
                shift = positive(shift).reciprocal_()
            if curvature == 0:
                result = Failure.NO_CURVATURE
            elif curvature > 0 and is_explained:
                mixed = SHARED if has_ridge else SHARED_WITHOUT_RIDGE
                inverses = inverses_of(
                    self._d, self._has_bias, self._dtype, moments, mean, totals, damping, mixed
                )
                blocks = Blocks(self._order, inverses, mean if self._has_bias else None, shift)
                result = blocks if inverses.sum().isfinite() else Failure.NO_CURVATURE
        worst = max(self._objective.gathered(result.value if isinstance(result, Failure) else 0))
        return Failure(worst) if worst else result

    def _averaged(self, shape: tuple[int, ...], compute: Callable[[], Tensor]) -> Tensor:
        """The mean over the ranks. It is NaN if the work has raised an error on any."""
        try:
            local = compute().to(self._W)
        except Exception:
            local = self._W.new_full(shape, math.nan)
        return self._objective.averaged(local.flatten()).view(shape)

    @cached_property
    def _inputs(self) -> Inputs:
        X = self._sighting.as_rows(self._sighting.inputs, self._d)
        return Inputs(X, self._order.shape[1], float(self._has_bias), self._dtype)

    def _sums(self) -> Tensor:
        """The rows' part of both gradients, h'X, the sums of h, and whether a shift is ignored."""
        old, new = (one.slopes.to(self._dtype) * self._objective.sign for one in self._pair)
        dz = self._inputs.times((self._W[1] - self._W[0]).to(self._dtype))
        self._h, ignores_shift = row_curvatures(new - old, dz)
        sums = self._inputs.weighted_sums(torch.cat([old, new, self._h], 1))
        return torch.cat([sums.flatten(), self._h.sum(0), sums.new_full((1,), ignores_shift)])

    def _damping(self, mean: Tensor) -> Tensor:
        """What stands in for a missing ridge. It is a ridge on standardised columns."""

        def variances() -> Tensor:
            shares = torch.full_like(self._h[:, :1], 1 / max(1, len(self._h)))
            return self._inputs.second_moments(shares, mean.to(shares), len(shares), whole=False)

        spread, W, G = self._averaged(mean.shape, variances), self._W[1], self._G[1]
        spread[self._d :] = 0
        pull = (G.addcmul(G[:, -1:], mean, value=-1) * W)[:, : self._d].abs().sum()
        return spread * (DAMPING * pull / (spread * W * W).sum()).nan_to_num_(0, 0, 0)
