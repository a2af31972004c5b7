"""From two watched calls to a start for H: the sums over the ranks, the penalty and the factors.

All ranks pass through the same collectives, and agree on any refusal before the next one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..curvature.blocks import Blocks
from ..problem.closure import is_out_of_memory
from ..problem.objective import Objective, Point
from .bound import Convexity
from .cost import Choice
from .factor import Blockwise, blocks_of, common_mean, with_missing_mass
from .moments import Moments
from .penalty import Rest, Rows, rest_of
from .places import Places
from .refusal import Form, Refusal
from .rows import Facts
from .survey import Survey

# Without a penalty, fitted rows lose their curvature, and Newton's step would send their weights to
# infinity. So the blocks are damped by this multiple of a ridge that would balance the gradient.
DAMPING = 1.0
# With several outputs, `DAMPING` lets the weights of rare levels grow further, and predict worse.
DAMPING_OF_SEVERAL = 2.0

_REFUSALS = list(Refusal)
Result = TypeVar("Result")
SurveyAt = Callable[[Tensor], tuple[Point, Survey] | Refusal]


class Restart(NamedTuple):
    blocks: Blocks
    convexity: Convexity | None
    """None unless the rows are convex, and every parameter but a bias has a ridge."""
    has_a_concave_row: bool


class Sums(NamedTuple):
    """Over all ranks, for K outputs and c columns."""

    old_gradient: Tensor
    new_gradient: Tensor
    weighted: Tensor
    squares: Tensor
    """These four are [K, c], as `Survey` and `Moments` describe them."""
    column_sums: Tensor
    weights: Tensor
    slope_squares: Tensor
    facts: Tensor


def agreed(objective: Objective, refusal: Refusal | None) -> Refusal | None:
    """The same on every rank. It is None only if it is on all."""
    worst = max(code for (code,) in objective.gathered(_REFUSALS.index(refusal) if refusal else -1))
    return _REFUSALS[worst] if worst >= 0 else None


class Build:
    def __init__(
        self, objective: Objective, places: Places, survey: Survey, moments: Moments, choice: Choice
    ) -> None:
        self._objective, self._survey, self._moments = objective, survey, moments
        self._columns, self._form, self._like = survey.columns, choice.form, objective.flat.like
        self._order = self._columns.order(places)

    def between(self, old: Point, new: Point, survey_at: SurveyAt) -> Restart | Refusal:
        objective, d = self._objective, self._columns.weights
        if isinstance(own := self._on_every_rank(self._own_sums), Refusal):
            return own
        sums = Sums(*objective.averaged(*own))
        facts = Facts(*objective.read(*sums.facts))
        if not 0 < facts.curvature < torch.inf:
            return Refusal.NO_CURVATURE
        if facts.interact(self._order.numel() / objective.rank_count):
            return Refusal.ROWS_INTERACT
        if isinstance(penalty := self._penalty(old, new, sums, facts, survey_at), Refusal):
            return penalty
        curvatures, convexity = penalty

        totals = sums.weighted[:, d:].sum(1, keepdim=True)
        means = (sums.weighted[:, :d] / totals).nan_to_num_(0, 0, 0)
        if isinstance(own := self._on_every_rank(lambda: [self._centred(means, totals)]), Refusal):
            return own
        (sampled,) = objective.averaged(*own)

        def factored() -> Restart | Refusal:
            of_blocks, eps = curvatures[self._order], torch.finfo(self._survey.dtype).eps
            damping = self._damping(new, of_blocks[:, :d], sums.column_sums / facts.rows, means)
            of_rows = sums.weights, totals[:, 0], means, sampled, sums.squares[:, :d]
            hessian = Blockwise(*of_rows, of_blocks, damping, facts.ignore_a_shift, eps)
            if self._columns.bias and facts.are_a_softmax:
                hessian = with_missing_mass(hessian, objective.sign * sums.new_gradient[:, d])
            if (blocks := blocks_of(hessian, self._form, self._order)) is None:
                return Refusal.NO_CURVATURE
            return Restart(blocks.with_others(curvatures), convexity, facts.are_some_concave)

        return self._on_every_rank(factored)

    def _penalty(
        self, old: Point, new: Point, sums: Sums, facts: Facts, survey_at: SurveyAt
    ) -> tuple[Tensor, Convexity | None] | Refusal:
        objective, columns = self._objective, self._columns
        rest = self._on_every_rank(
            lambda: rest_of(old, new, self._rows(sums, facts), columns, objective.flat)
        )
        if isinstance(rest, Refusal):
            return rest
        # Both of these decide whether the closure is called, so the ranks must agree on them.
        flags = objective.gathered(rest.unproven is not None, rest.convexity is None)
        is_unproven, is_unbounded = map(any, zip(*flags, strict=True))
        if is_unproven and (refusal := self._unless_separate(old, new, rest, survey_at)):
            return refusal
        return rest.curvatures, rest.convexity if facts.are_convex and not is_unbounded else None

    def _unless_separate(
        self, old: Point, new: Point, rest: Rest, survey_at: SurveyAt
    ) -> Refusal | None:
        """One more call, with every other weight as it was. Each must show its own call's rest."""
        objective, columns = self._objective, self._columns
        is_old = torch.arange(len(new.x), device=new.x.device) % 2 == 0
        if isinstance(found := survey_at(old.x.where(is_old, new.x)), Refusal):
            return found
        point, survey = found
        (of_rows,) = objective.averaged(
            columns.joined(survey.gradient, self._like, columns.outputs)
        )
        gradient = point.smooth_gradient.clone()
        gradient[self._order] -= objective.sign * of_rows
        return agreed(objective, None if rest.is_separate_at(gradient, is_old) else Refusal.PENALTY)

    def _on_every_rank(self, compute: Callable[[], Result | Refusal]) -> Result | Refusal:
        result: Result | Refusal
        try:
            result = compute()
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            result = Refusal.OUT_OF_MEMORY
        return agreed(self._objective, result if isinstance(result, Refusal) else None) or result

    def _own_sums(self) -> list[Tensor] | Refusal:
        survey, moments, like = self._survey, self._moments, self._like
        if not moments.is_complete:
            return Refusal.ROWS_CHANGE
        by_view = survey.gradient, moments.gradient, moments.sums, moments.squares
        sums = [self._columns.joined(one, like, self._columns.outputs) for one in by_view]
        column_sums = self._columns.joined(survey.column_sums, like, 2)
        others = moments.weights, moments.slope_squares, moments.facts
        return [*sums, column_sums, *(one.to(like) for one in others)]

    def _centred(self, means: Tensor, totals: Tensor) -> Tensor:
        """This rank's second moments of the sample, about the means of all ranks."""
        moments, like = self._moments, self._like
        centre, total, first, second = (
            one.to(like)
            for one in (
                moments.centre,
                moments.sample_total,
                moments.sample_sums,
                moments.sample_squares,
            )
        )
        means = means[:, : len(centre)]
        apart = (means if self._form is Form.WHOLE else common_mean(means, totals)) - centre
        half = first.addcmul(apart, total, value=-0.5)
        if second.ndim == 2:
            return second.addcmul_(apart, half, value=-2).clamp_(min=0)
        return second.baddbmm_(
            torch.stack([apart, half], 2), torch.stack([half, apart], 1), alpha=-1
        )

    def _rows(self, sums: Sums, facts: Facts) -> Rows:
        gradients = torch.stack([sums.old_gradient, sums.new_gradient]).mul_(self._objective.sign)
        # By Cauchy and Schwarz, the terms of an entry of the gradient add up to no more than this.
        sizes = torch.outer(sums.slope_squares.sqrt(), sums.column_sums[1].sqrt())
        return Rows(self._order, gradients, sizes, self._survey.eps, facts.rows)

    def _damping(
        self, point: Point, penalty: Tensor, column_means: Tensor, means: Tensor
    ) -> Tensor:
        """A ridge on the standardised columns that have no penalty."""
        d, order = penalty.shape[1], self._order
        is_free = (penalty == 0).all(0)
        if not is_free.any():
            return penalty.new_zeros(d)
        mean, squares = column_means[:, :d]
        spread = (
            squares.addcmul(mean, mean, value=-bool(self._columns.bias)).clamp_(min=0) * is_free
        )
        W, G = point.x[order[:, :d]], point.smooth_gradient[order]
        pull = (G[:, :d].addcmul(G[:, -1:], means, value=-1) * W).mul_(is_free).abs_().sum()
        factor = DAMPING if len(order) == 1 else DAMPING_OF_SEVERAL
        damping: Tensor = spread * (factor * pull / (spread * W * W).sum()).nan_to_num_(0, 0, 0)
        return damping
