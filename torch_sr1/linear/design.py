"""The sums over a linear map's inputs X that its blocks need, for dense and sparse X alike."""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from ..curvature.tf32 import product

# Rows are taken in pieces of about this many numbers. On a CPU they then stay in the cache, and on
# any other device they are worth a kernel's launch.
CPU_PIECE, DEVICE_PIECE = 2**18, 2**24
# A block is symmetric, so it is summed in strips of this many rows, each up to the diagonal.
STRIP = 80


class Inputs:
    """m rows of c columns. If X has one fewer, the last is the bias's constant."""

    def __init__(self, X: Tensor, c: int, constant: float, dtype: torch.dtype) -> None:
        self.is_sparse = X.layout != torch.strided
        self._X = (X.to_sparse_coo().coalesce() if self.is_sparse else X).to(dtype)
        self._columns, self._has_bias, self._constant = X.shape[1], c > X.shape[1], constant
        self._height = max((CPU_PIECE if X.device.type == "cpu" else DEVICE_PIECE) // c, 256)

    def times(self, parameters: Tensor) -> Tensor:
        """The [m, K] outputs for [K, c] parameters."""
        weights = parameters[:, : self._columns]
        outputs = (
            self._scattered(weights, to=0).T if self.is_sparse else product(self._X, weights.T)
        )
        return outputs.add_(parameters[:, -1], alpha=self._constant) if self._has_bias else outputs

    def weighted_sums(self, weights: Tensor, power: int = 1) -> Tensor:
        """weights' X, for [m, K] weights. The entries of a sparse X may be raised to a power."""
        if self.is_sparse:
            sums = self._scattered(weights.T, to=1, power=power)
        else:
            pieces = map(product, weights.T.split(self._height, 1), self._X.split(self._height))
            sums = reduce(Tensor.add_, pieces)
        of_constant = self._constant * weights.sum(0)[:, None]
        return torch.cat([sums, of_constant], 1) if self._has_bias else sums

    def _scattered(self, vectors: Tensor, to: int, power: int = 1) -> Tensor:
        """Each vector's product with a sparse X, which leaves the dimension `to`.

        torch's own products take five to ten times as long on this layout.
        """
        indices, values = self._X.indices(), self._X.values() ** power
        results = vectors.new_zeros(len(vectors), self._X.shape[to])
        for vector, result in zip(vectors.contiguous(), results, strict=True):
            result.scatter_add_(
                0, indices[to], vector.index_select(0, indices[1 - to]).mul_(values)
            )
        return results

    def second_moments(self, weights: Tensor, mean: Tensor, count: int, whole: bool) -> Tensor:
        """(X - mean)' diag(w) (X - mean) for each column w of the weights, or only its diagonal.

        Of more than `count` rows, a sample of that size stands in for all. Of a whole matrix, only
        the lower triangle is complete.
        """
        if self.is_sparse and not whole:
            sums, squares = self.weighted_sums(weights), self.weighted_sums(weights, 2)
            return (squares - mean * (2 * sums - mean * weights.sum(0)[:, None])).clamp_(min=0)
        outputs, c = weights.shape[1], len(mean)
        moments = weights.new_zeros((outputs, c, c) if whole else (outputs, c))
        for some, picked, shares in _pieces(weights.T, count, self._height):
            rows = self._rows(picked).sub_(mean).mul_(shares.sqrt()[..., None])
            if not whole:
                moments[some] += rows.square_().sum(1)
                continue
            for top in range(0, c, STRIP):
                strip, left = slice(top, top + STRIP), slice(top + STRIP)
                moments[some, strip, left] += product(rows[..., strip].mT, rows[..., left])
        return moments

    def _rows(self, picked: Tensor) -> Tensor:
        """A dense copy of these rows, with any constant column."""
        X, wanted = self._X, picked.flatten()
        if not self.is_sparse:
            rows = torch.nn.functional.pad(
                X.index_select(0, wanted), (0, int(self._has_bias)), value=self._constant
            )
            return rows.view(*picked.shape, -1)
        rows = X.values().new_zeros(len(wanted), self._columns + self._has_bias)
        rows[:, self._columns :] = self._constant
        row_of, column_of = X.indices()
        starts = torch.searchsorted(row_of, wanted)
        lengths = torch.searchsorted(row_of, wanted, right=True) - starts
        places = torch.repeat_interleave(lengths)
        entries = (
            torch.arange(len(places), device=X.device)
            + (starts + lengths - lengths.cumsum(0))[places]
        )
        rows[places, column_of[entries]] = X.values()[entries]
        return rows.view(*picked.shape, -1)


def _pieces(weights: Tensor, count: int, height: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Some of the outputs, some of the rows for each, and those rows' weights.

    A sample takes rows in proportion to their weights, at even spaces along the weights' running
    sum. So it needs no random numbers.
    """
    outputs, m = weights.shape
    if count < m:
        running = weights.cumsum(1)
        shares = (running[:, -1:] / count).expand(-1, count)
        places = shares * torch.arange(0.5, count, device=weights.device, dtype=weights.dtype)
        picked = torch.searchsorted(running.contiguous(), places).clamp_(max=m - 1)
    else:
        picked, shares = torch.arange(m, device=weights.device).expand(outputs, m), weights
    at_once = max(1, height // max(1, picked.shape[1]))
    for first in range(0, outputs, at_once):
        some = slice(first, first + at_once)
        for top in range(0, picked.shape[1], height):
            yield some, picked[some, top : top + height], shares[some, top : top + height]
