"""The second of a build's two calls: the sums over the rows, weighted by their curvatures h."""

import math
from functools import partial

import torch
from torch import Tensor

from ..curvature.tf32 import product
from .cost import Choice
from .design import Predictor, Sparse, add_to
from .places import Places, View
from .refusal import Form, Refusal
from .rows import Facts, group_that_cancels, has_a_concave_row, row_curvatures
from .survey import Kept, Survey

# A Gram matrix is symmetric, so it is summed in this many strips at most, each up to the diagonal.
MOST_STRIPS = 8
# A narrower strip than this would slow the product more than it saves.
NARROWEST_STRIP = 80
# On a CPU, the sampled rows are copied in blocks of about this many entries.
BLOCK = 2**19
# A sample is copied in at most this many blocks, since each one costs a few kernels.
MOST_BLOCKS = 8
# A sample is drawn by a running sum of integers, which no device reorders. A weight is rounded to
# this many parts of the largest.
WEIGHT_STEPS = 2**22


class Moments:
    """It holds this rank's sums. Those of the sample are of the rows less `centre`."""

    def __init__(
        self, places: Places, sign: float, survey: Survey, choice: Choice, old: Tensor, new: Tensor
    ) -> None:
        self._survey, self._choice, self._sign, self._dtype = survey, choice, sign, survey.dtype
        self._columns, self._waiting = survey.columns, survey.kept[::-1]
        old, new = places.flat.rounded(old), places.flat.rounded(new)
        self._new, self._move = (places.weights_in(x.to(self._dtype)) for x in (new, new - old))
        self.gradient: dict[View, Tensor] = {}
        """The rows' part of the closure's gradient."""
        self.sums: dict[View, Tensor] = {}
        """Of h times each column times the bias's column. The bias's own is the total of h."""
        self.squares: dict[View, Tensor] = {}
        """Of h times the square of each sparse column, unless the sample has all of it."""
        like = new.new_empty(0, dtype=self._dtype)
        outputs, c = self._columns.outputs, choice.columns
        self.weights, self.slope_squares = like.new_zeros(2, outputs)
        """The sums of h and of the squared slopes, for each output."""
        self.facts = like.new_zeros(len(Facts._fields))

        groups = outputs if choice.form is Form.WHOLE else 1
        self.centre = self._centre().to(like)
        self.sample_total, self.sample_sums = like.new_zeros(groups, 1), like.new_zeros(groups, c)
        shape = (groups, c) if choice.form is Form.DIAGONAL else (groups, c, c)
        self.sample_squares = like.new_zeros(shape)
        """Of a matrix, only the lower triangle is complete."""

    @property
    def is_complete(self) -> bool:
        return not self._waiting

    def take(self, predictor: Predictor) -> Refusal | None:
        if predictor.slopes.shape[1] != self._columns.outputs:
            return None
        seen = [part.view for part in predictor.parts], len(predictor.slopes)
        if not self._waiting or (kept := self._waiting.pop())[:2] != seen:
            return Refusal.ROWS_CHANGE
        stride = self._survey.stride
        for start, piece in self._without_what_is_shared(predictor, kept).pieces(
            self._dtype, stride
        ):
            old = kept.slopes[start // stride :][: math.ceil(len(piece.slopes) / stride)]
            self._add(piece, old.to(self._dtype))
        return None

    def _centre(self) -> Tensor:
        """Near the mean, so that columns far from zero keep their digits in the sums of squares."""
        columns, sums = self._columns, self._survey.column_sums
        centre = self._new(columns.views[0]).new_zeros(self._choice.columns)
        for view, where in columns.slices.items():
            if columns.bias in sums and where.stop <= min(columns.dense, len(centre)):
                centre[where] = sums[view][0] / sums[columns.bias][0]
        return centre.nan_to_num_(0, 0, 0)

    def _without_what_is_shared(self, predictor: Predictor, kept: Kept) -> Predictor:
        parts, slopes, _ = predictor
        if slopes.shape[1] > 1 or any(part.term.is_sparse for part in parts):
            return predictor
        size = group_that_cancels(slopes.to(self._dtype))
        if size == len(slopes):
            # The slopes also cancel where a bias is at its best. Then the rows follow their scores.
            stride = self._survey.stride
            _, piece = next(predictor.pieces(self._dtype, stride))
            ds = piece.slopes[::stride]
            along = (ds - kept.slopes[: len(ds)]) * piece.times(self._move)[::stride]
            size = size if has_a_concave_row(along * self._sign) else None
        return predictor.centred(size) if size else predictor

    def _add(self, piece: Predictor, old: Tensor) -> None:
        new = piece.slopes
        piece.add_transposed_times(new, self.gradient)
        self.slope_squares += torch.linalg.vecdot(new, new, dim=0)
        slopes = (old, new) if self._sign > 0 else (-old, -new)
        scores, stride = partial(piece.times, self._new), self._survey.stride
        h, facts = row_curvatures(*slopes, piece.times(self._move), scores, stride)
        self.facts += facts
        self.weights += h.sum(0)

        bias = sum(part.factor for part in piece.parts if part.view == self._columns.bias)
        for view, term, factor in piece.parts:
            if bias:
                add_to(self.sums, view, term.transposed_times(h), factor * bias)
            is_in_the_sample = self._columns.slices[view].stop <= self._choice.columns
            if isinstance(term, Sparse) and not (is_in_the_sample and self._choice.share == 1):
                add_to(self.squares, view, term.transposed_times(h, power=2), factor**2)
        if self._choice.columns:
            is_whole = self._choice.form is Form.WHOLE
            self._add_sample(piece, h.T if is_whole else h.sum(1)[None], bias)

    def _add_sample(self, piece: Predictor, h: Tensor, bias: float) -> None:
        """Each row of h has a sample of its own."""
        c, slices = self._choice.columns, self._columns.slices
        count = math.ceil(self._choice.share * h.shape[1])
        height = max(BLOCK // (len(h) * c), math.ceil(count / MOST_BLOCKS))
        height = height if h.device.type == "cpu" else count
        for picked, weights in zip(
            *(one.split(height, 1) for one in _sample(h, count)), strict=True
        ):
            rows = (self.centre * -bias).repeat(picked.numel(), 1)
            for view, term, factor in piece.parts:
                if slices[view].stop <= c:
                    term.add_rows(picked.flatten(), factor, rows, slices[view])
            roots = weights.sqrt()[..., None]
            rows = rows.view(len(h), -1, c).mul_(roots)
            if bias:
                self.sample_total.add_(weights.sum(1, keepdim=True), alpha=bias * bias)
                self.sample_sums.add_(product(roots.mT, rows)[:, 0], alpha=bias)
            self._add_squares(rows)

    def _add_squares(self, rows: Tensor) -> None:
        if self.sample_squares.ndim == 2:
            self.sample_squares += rows.square_().sum(1)
            return
        c = rows.shape[2]
        width = max(NARROWEST_STRIP, math.ceil(c / MOST_STRIPS))
        for top in range(0, c, width):
            strip, left = slice(top, top + width), slice(top + width)
            self.sample_squares[:, strip, left] += product(rows[..., strip].mT, rows[..., left])


def _sample(weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For each row of the weights, the indices of `count` rows of the data, and their new weights.

    Rows are taken in proportion to their weights, at even spaces along the weights' running sum.
    So it needs no random numbers.
    """
    groups, m = weights.shape
    if count >= m:
        return torch.arange(m, device=weights.device).expand(groups, m), weights
    steps = (weights / weights.amax(1, keepdim=True)).nan_to_num_(0, 0, 0).mul_(WEIGHT_STEPS)
    running = steps.long().cumsum(1).contiguous()
    halves = torch.arange(1, 2 * count, 2, device=weights.device)
    picked = torch.searchsorted(running, running[:, -1:] // (2 * count) * halves, right=True)
    return picked.clamp_(max=m - 1), (weights.sum(1, keepdim=True) / count).expand(-1, count)
