"""A start at which a linear model's scores are saturated, and zero as a better one.

`nn.Linear` draws its weights for columns of size one. On raw columns every row then starts
saturated. It shows no curvature, and under `BCELoss` it has no gradient either.
"""

import torch
from torch import Tensor

from ..problem.objective import Objective, Point
from .design import Predictor
from .places import Places, View
from .refusal import Refusal
from .survey import working_dtype

# This many of a predictor's first rows show whether it is saturated.
ROWS = 256
# Beyond this size, a score leaves a sigmoid or a softmax under a hundredth of its curvature.
SATURATED_SCORE = 6.0
# A slope is at a limit if it is within this share of the largest from either zero or the largest.
AT_A_LIMIT = 1e-3
# Large scores alone may be those of a regression on large numbers. They are saturated if this share
# of the slopes is at a limit too.
SHARE_AT_A_LIMIT = 0.1
# Zero is far lower if the loss falls by this share of itself. A start that is nearly as good may be
# the user's own guess.
FAR_LOWER = 0.25


class Saturation:
    """Watches one call at the start."""

    def __init__(self, places: Places, x: Tensor) -> None:
        self._places, self._dtype = places, working_dtype(places)
        self._weights = places.weights_in(x.to(self._dtype))
        self._views: dict[View, None] = {}
        self._gradient: dict[View, Tensor] = {}
        """That of the saturated rows."""
        self.is_saturated = False

    def take(self, predictor: Predictor) -> Refusal | None:
        self._views |= dict.fromkeys(part.view for part in predictor.parts)
        if len(predictor.slopes) and self._looks_saturated(predictor):
            self.is_saturated = True
            for _, piece in predictor.pieces(self._dtype):
                piece.add_transposed_times(piece.slopes, self._gradient)
        return None

    def lower_start(self, point: Point, objective: Objective) -> Point | None:
        """The point with the design's weights at zero, if it is far lower. Masked entries stay."""
        marks, indices = point.x.new_zeros(2, len(point.x)), self._places.indices()
        for view in self._views:
            marks[0][indices(view)] = 1
        for view, gradient in self._gradient.items():
            marks[1][indices(view)] = (gradient != 0).to(marks)
        is_weight, should_have_a_slope = objective.averaged(marks)[0] > 0
        has_no_slope = point.smooth_gradient == 0
        zero = point.x.masked_fill(is_weight & ~(has_no_slope & should_have_a_slope), 0)
        lower = _if_far_lower(zero, point, objective)
        if lower is None:
            return None
        # Where saturated rows had no slope either, a mask shows only at zero.
        is_masked = has_no_slope & (lower.smooth_gradient == 0) & (lower.x != point.x)
        if objective.any(is_masked):
            return _if_far_lower(point.x.where(is_masked, lower.x), point, objective)
        return lower

    def _looks_saturated(self, predictor: Predictor) -> bool:
        first = predictor.part(0, min(ROWS, len(predictor.slopes)), self._dtype)
        if not first.times(self._weights).abs_().amax(1).median() > SATURATED_SCORE:
            return False
        sizes = first.slopes.abs().flatten()
        is_at_a_limit = torch.minimum(sizes, sizes.max() - sizes) <= AT_A_LIMIT * sizes.max()
        # The largest slope is at its limit by definition.
        return bool(is_at_a_limit.sum() - 1 >= SHARE_AT_A_LIMIT * len(sizes))


def _if_far_lower(x: Tensor, point: Point, objective: Objective) -> Point | None:
    probe = objective.probe(point, x)
    return probe if point.loss - probe.loss > FAR_LOWER * abs(point.loss) else None
