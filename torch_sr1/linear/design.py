"""The design matrix A as a sum of terms, each with the same few operations.

A term has m rows and c columns, and gives the [m, K] outputs of [K, c] weights.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..curvature.tf32 import product
from .places import View, Weights

# On a CPU, a piece of rows has about this many outputs, so that its temporaries stay in the cache.
CPU_PIECE = 2**17
# On any other device a piece has this many, which makes it worth the launch of its kernels.
DEVICE_PIECE = 2**21
# An input counts for this share of an output in a piece, since it is copied once at most.
INPUT_SHARE = 1 / 16
# This many pieces bound the temporaries by a share of the closure's own. More would only add
# kernels.
MOST_PIECES = 16


class Dense:
    """Inputs with their columns last, which are less their group's mean if `centres` are given."""

    is_sparse = False

    def __init__(self, X: Tensor, centres: Tensor | None = None) -> None:
        self._X, self._centres = X, centres
        self.rows, self.entries = X.shape[:-1].numel(), X.numel()

    def part(self, start: int, stop: int, dtype: torch.dtype) -> "Dense":
        """These rows as a matrix. Only such a part has the operations below."""
        # Rows in several dimensions may have to be copied, so only those that are wanted are.
        inner = max(1, self._X.shape[1:-1].numel())
        X = self._X[start // inner : -(-stop // inner)].flatten(0, -2)
        X = X[start % inner : start % inner + stop - start].to(dtype)
        if self._centres is not None:
            size = self.rows // len(self._centres)
            X = X - self._centres[torch.arange(start, stop, device=X.device) // size]
        return Dense(X)

    def centred(self, size: int) -> "Dense":
        """Less the mean of each group of this many consecutive rows."""
        return Dense(self._X, self._X.reshape(-1, size, self._X.shape[-1]).mean(1))

    def times(self, weights: Tensor) -> Tensor:
        return product(self._X, weights.T)

    def transposed_times(self, outputs: Tensor) -> Tensor:
        return product(outputs.T, self._X)

    def add_rows(self, picked: Tensor, factor: float, out: Tensor, columns: slice) -> None:
        out[:, columns].add_(self._X.index_select(0, picked), alpha=factor)

    def mean_and_variance(self, count: int) -> tuple[Tensor, Tensor]:
        """Of each column, from about `count` evenly spaced rows if they show every column."""
        X = self._X[:: math.ceil(self.rows / count)]
        mean = X.mean(0)
        variance = (X - mean).square_().mean(0)
        # A rare column that those rows miss would get no damping, and its weight could run away.
        if len(X) < self.rows and (variance == 0).any():
            return self.mean_and_variance(self.rows)
        return mean, variance


class Constant:
    """A column of ones, whose weights are biases."""

    is_sparse = False

    def __init__(self, rows: int, like: Tensor) -> None:
        self.rows, self.entries, self._like = rows, 0, like

    def part(self, start: int, stop: int, dtype: torch.dtype) -> "Constant":
        return Constant(stop - start, self._like)

    def times(self, weights: Tensor) -> Tensor:
        return weights.T.expand(self.rows, -1)

    def transposed_times(self, outputs: Tensor) -> Tensor:
        return outputs.sum(0)[:, None]

    def add_rows(self, picked: Tensor, factor: float, out: Tensor, columns: slice) -> None:
        out[:, columns].add_(factor)

    def mean_and_variance(self, count: int) -> tuple[Tensor, Tensor]:
        return self._like.new_ones(1), self._like.new_zeros(1)


class Sparse:
    """Row i has the entries from starts[i] up to starts[i + 1]. A lookup has one in each row."""

    is_sparse = True

    def __init__(self, starts: Tensor, column_of: Tensor, values: Tensor, columns: int) -> None:
        self._starts, self._column_of, self._values = starts.long(), column_of.long(), values
        self._columns, self.rows, self.entries = columns, len(starts) - 1, len(values)

    @classmethod
    def of_matrix(cls, X: Tensor) -> "Sparse":
        if X.layout == torch.sparse_csr:
            return cls(X.crow_indices(), X.col_indices(), X.values(), X.shape[1])
        X = X.to_sparse_coo().coalesce()
        row_of, column_of = X.indices()
        starts = torch.searchsorted(row_of, torch.arange(len(X) + 1, device=X.device))
        return cls(starts, column_of, X.values(), X.shape[1])

    def part(self, start: int, stop: int, dtype: torch.dtype) -> "Sparse":
        starts, some = self._starts, slice(None)
        if stop - start < self.rows:
            some = slice(*starts[start : stop + 1 : stop - start].tolist())
            starts = starts[start : stop + 1] - some.start
        return Sparse(starts, self._column_of[some], self._values[some].to(dtype), self._columns)

    def scaled(self, factors: Tensor) -> "Sparse":
        """By a factor for each entry, or for each row."""
        values = self._values * (factors if len(factors) == self.entries else factors[self._row_of])
        return Sparse(self._starts, self._column_of, values, self._columns)

    def times(self, weights: Tensor) -> Tensor:
        return _bags(self._starts, self._column_of, self._values, weights.T)

    def transposed_times(self, outputs: Tensor, power: int = 1) -> Tensor:
        """The entries may first be raised to a power."""
        values = self._values if power == 1 else self._values**power
        if outputs.shape[1] == 1:
            products = outputs[:, 0].index_select(0, self._row_of).mul_(values)
            return add_at(outputs.new_zeros(self._columns), self._column_of, products)[None]
        # Summed by column, many outputs need no array of the entries times the outputs.
        starts, by_column = self._by_column
        return _bags(starts, self._row_of[by_column], values[by_column], outputs).T

    def add_rows(self, picked: Tensor, factor: float, out: Tensor, columns: slice) -> None:
        starts = self._starts[picked]
        lengths = self._starts[picked + 1] - starts
        row_of = torch.repeat_interleave(lengths)
        entries = (starts + lengths - lengths.cumsum(0)).index_select(0, row_of)
        entries += torch.arange(len(row_of), device=out.device)
        places = self._column_of.index_select(0, entries).add_(row_of, alpha=out.shape[1])
        values = self._values.index_select(0, entries).mul_(factor)
        add_at(out.view(-1)[columns.start :], places, values)

    def mean_and_variance(self, count: int) -> tuple[Tensor, Tensor]:
        """From all rows, as a sample would miss most columns."""
        mean, squares = (
            add_at(values.new_zeros(self._columns), self._column_of, values).div_(self.rows)
            for values in (self._values, self._values.square())
        )
        return mean, squares.addcmul_(mean, mean, value=-1)

    @cached_property
    def _row_of(self) -> Tensor:
        return torch.repeat_interleave(self._starts.diff(), output_size=self.entries)

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor]:
        """Where each column starts among the entries sorted by column, and their order."""
        column_of, order = self._column_of.sort(stable=True)
        every = torch.arange(self._columns + 1, device=order.device)
        return torch.searchsorted(column_of, every), order


Term = Dense | Constant | Sparse


class Part(NamedTuple):
    view: View
    term: Term
    factor: float = 1.0


class Predictor(NamedTuple):
    """Rows whose outputs are the sum of the parts, and the loss's [m, K] slopes in them."""

    parts: list[Part]
    slopes: Tensor
    is_custom: bool = False
    """Whether the first term is inside a custom autograd function."""

    def pieces(self, dtype: torch.dtype, multiple: int = 1) -> Iterator[tuple[int, "Predictor"]]:
        """Each with its first row, which is a multiple of the given number."""
        rows, device = len(self.slopes), self.slopes.device
        size = self.slopes.numel() + INPUT_SHARE * sum(part.term.entries for part in self.parts)
        count = min(size // (CPU_PIECE if device.type == "cpu" else DEVICE_PIECE) + 1, MOST_PIECES)
        height = multiple * max(1, math.ceil(rows / count / multiple))
        for start in range(0, rows, height):
            yield start, self.part(start, min(start + height, rows), dtype)

    def part(self, start: int, stop: int, dtype: torch.dtype) -> "Predictor":
        parts = [one._replace(term=one.term.part(start, stop, dtype)) for one in self.parts]
        return Predictor(parts, self.slopes[start:stop].to(dtype))

    def centred(self, size: int) -> "Predictor":
        """Without what each group of rows shares, which includes any bias. No term is sparse."""
        parts = [
            one._replace(term=one.term.centred(size))
            for one in self.parts
            if isinstance(one.term, Dense)
        ]
        return self._replace(parts=parts)

    def times(self, weights: Weights) -> Tensor:
        """The first part is never a constant, so the sum can be taken in its place."""
        outputs = (
            term.times(weights(view) if factor == 1 else factor * weights(view))
            for view, term, factor in self.parts
        )
        return reduce(Tensor.add_, outputs)

    def add_transposed_times(self, outputs: Tensor, sums: dict[View, Tensor]) -> None:
        for view, term, factor in self.parts:
            add_to(sums, view, term.transposed_times(outputs), factor)


def add_to(sums: dict[View, Tensor], view: View, value: Tensor, factor: float) -> None:
    """The sums may take over the value."""
    if view in sums:
        sums[view].add_(value, alpha=factor)
    else:
        sums[view] = value if factor == 1 else value.mul_(factor)


def add_at(vector: Tensor, indices: Tensor, values: Tensor) -> Tensor:
    """In place, and in the same order every time. Each kind of device has one such operation."""
    if vector.device.type == "cpu":
        return vector.scatter_add_(0, indices, values)
    return vector.index_put_((indices,), values, accumulate=True)


def _bags(starts: Tensor, indices: Tensor, values: Tensor, table: Tensor) -> Tensor:
    """A sparse product, which is faster than torch's own and deterministic on CUDA."""
    table, values = table.contiguous(), values.contiguous()
    return embedding_bag(
        indices, table, starts, mode="sum", per_sample_weights=values, include_last_offset=True
    )
