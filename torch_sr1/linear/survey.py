"""The first of a build's two calls: the design's columns and size, and the old slopes."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .design import Constant, Predictor, add_to
from .places import Columns, Places, View
from .refusal import Refusal

# A closure in chunks has this many of its slopes kept, or as many as its largest chunk has. Beyond
# that, only evenly spaced rows are kept.
KEPT_SLOPES = 2**19
# The space between those rows grows by this factor. An even one would meet only one of two classes
# that alternate.
THINNING = 3
# The columns' means and variances only set scales, so this many entries of a dense term will do.
SCALE_ENTRIES = 2**18
# A column's mean and variance come from at least this many rows.
SCALE_ROWS = 256


class Size(NamedTuple):
    """What the cost of a call and of a build depend on."""

    rows: int
    dense_entries: int
    sparse_entries: int
    transposed_entries: int
    """The sparse ones that go through torch's own backward pass."""
    predictors: int


class Kept(NamedTuple):
    """What is left of one predictor."""

    views: list[View]
    rows: int
    slopes: Tensor
    """Those of every `Survey.stride`-th row."""
    size: Size


def working_dtype(places: Places) -> torch.dtype:
    """Sums over the rows run in the data's precision, and the small algebra in H's."""
    return torch.float32 if places.flat.eps > torch.finfo(torch.float64).eps else torch.float64


class Survey:
    def __init__(self, places: Places) -> None:
        self._places, self.dtype = places, working_dtype(places)
        self._kept: list[Kept] = []
        self._largest = self._held = 0
        self._sparse: set[View] = set()
        self._weights: set[View] = set()
        """The views that a term other than a constant reads."""
        self.stride, self.eps = 1, torch.finfo(self.dtype).eps
        self.gradient: dict[View, Tensor] = {}
        """The rows' part of the closure's gradient."""
        self.column_sums: dict[View, Tensor] = {}
        """[2, c]: of each column's entries, and of their squares."""

    def take(self, predictor: Predictor) -> Refusal | None:
        parts, slopes, _ = predictor
        self.eps = max(self.eps, torch.finfo(slopes.dtype).eps)
        entries = [0, 0]
        for view, term, _ in parts:
            entries[term.is_sparse] += term.entries
            self._sparse |= {view} if term.is_sparse else set()
            self._weights |= set() if isinstance(term, Constant) else {view}
        for _, piece in predictor.pieces(self.dtype):
            piece.add_transposed_times(piece.slopes, self.gradient)
            self._add_column_sums(piece, share=len(piece.slopes) / len(slopes))
        kept = slopes if self.stride == 1 else slopes[:: self.stride].clone()
        size = Size(len(slopes), entries[0], entries[1], entries[1] * (not predictor.is_custom), 1)
        self._kept.append(Kept([part.view for part in parts], len(slopes), kept, size))
        self._thin(slopes.numel(), kept.numel())
        return None

    @cached_property
    def columns(self) -> Columns:
        """Of the terms with as many outputs as the largest. The others' weights are left over."""
        outputs = max(sorted(self._weights), key=lambda view: view.outputs * view.columns).outputs
        views = dict.fromkeys(view for one in self._kept for view in one.views)
        own = [view for view in views if view.outputs == outputs]
        bias = next((view for view in own if view not in self._weights), None)
        dense = [view for view in own if view not in self._sparse and view != bias]
        return Columns(dense, [view for view in own if view in self._sparse], bias)

    @cached_property
    def kept(self) -> list[Kept]:
        return [one for one in self._kept if one.views[0] in self.columns.slices]

    @property
    def size(self) -> Size:
        return Size(*map(sum, zip(*(one.size for one in self.kept), strict=True)))

    def _add_column_sums(self, piece: Predictor, share: float) -> None:
        rows, like = len(piece.slopes), self._places.flat.like
        for view, term, factor in piece.parts:
            count = max(SCALE_ROWS, SCALE_ENTRIES // view.columns) * share
            mean, variance = torch.stack(term.mean_and_variance(int(count) + 1)).to(like)
            sums = torch.stack([mean * factor, variance.addcmul_(mean, mean).mul_(factor**2)])
            add_to(self.column_sums, view, sums, rows)

    def _thin(self, outputs: int, added: int) -> None:
        self._largest, self._held = max(self._largest, outputs), self._held + added
        # Chunks of one row each cannot be thinned.
        while self._held > max(KEPT_SLOPES, self._largest) and self.stride < self._largest:
            self.stride *= THINNING
            for index, one in enumerate(self._kept):
                self._kept[index] = one._replace(slopes=one.slopes[::THINNING].clone())
            self._held = sum(one.slopes.numel() for one in self._kept)
