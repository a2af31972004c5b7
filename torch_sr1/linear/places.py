"""Where the weights that a term reads lie in the flat vector."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.parameters import FlatParameters


class View(NamedTuple):
    """A part of one parameter. Its first dimension is the outputs, and the others are columns."""

    parameter: int
    offset: int
    sizes: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def outputs(self) -> int:
        return self.sizes[0]

    @property
    def columns(self) -> int:
        return math.prod(self.sizes[1:])


Weights = Callable[[View], Tensor]
"""Gives the [K, c] entries that one flat vector has in each view."""


class Places:
    def __init__(self, flat: FlatParameters) -> None:
        self.flat = flat
        self._sharing_a_base = defaultdict(list)
        for index, p in enumerate(flat.params):
            self._sharing_a_base[id(_base_of(p))].append(index)

    def parameter_of(self, tensor: object) -> int | None:
        """The index of the parameter that this is, or is a view of."""
        if not isinstance(tensor, Tensor):
            return None
        for index in self._sharing_a_base.get(id(_base_of(tensor)), ()):
            p = self.flat.params[index]
            if 0 <= (offset := _offset(tensor, p)) <= _span(p) - _span(tensor):
                return index if offset < _span(p) and tensor.dtype == p.dtype else None
        return None

    def view_of(self, weights: Tensor) -> View | None:
        """None unless the weights are a parameter's entries, each once."""
        index = self.parameter_of(weights)
        if index is None:
            return None
        # A dimension of size one may have any stride, so equal views would otherwise differ.
        outputs, *columns = zip(weights.shape, weights.stride(), strict=True)
        kept = [outputs if outputs[0] > 1 else (1, 1), *(one for one in columns if one[0] > 1)]
        sizes, strides = zip(*kept, strict=True)
        offset = _offset(weights, self.flat.params[index])
        return View(index, offset, sizes, strides) if all(strides) else None

    def weights_in(self, vector: Tensor) -> Weights:
        return cache(partial(self._read, vector))

    def indices(self) -> Weights:
        return self.weights_in(torch.arange(self.flat.n, device=self.flat.device))

    def _read(self, vector: Tensor, view: View) -> Tensor:
        p = self.flat.params[view.parameter]
        entries = vector[self.flat.parts[view.parameter]]
        if not p.is_contiguous():
            entries = vector.new_empty_strided(p.shape, p.stride()).copy_(entries.view(p.shape))
        offset = int(entries.storage_offset()) + view.offset
        return entries.as_strided(view.sizes, view.strides, offset).reshape(view.outputs, -1)


class Columns:
    """The design's columns: those that dense terms read, then those of sparse ones, then a bias."""

    def __init__(self, dense: list[View], sparse: list[View], bias: View | None) -> None:
        self.views = [*dense, *sparse, *([bias] if bias else [])]
        self.bias, self.outputs = bias, self.views[0].outputs
        self.slices: dict[View, slice] = {}
        self.count = 0
        for view in self.views:
            self.slices[view] = slice(self.count, self.count + view.columns)
            self.count += view.columns
        self.dense = sum(view.columns for view in dense)
        self.weights = self.count - bool(bias)
        """The number of columns without the bias."""

    def order(self, places: Places) -> Tensor:
        """[K, c]: where each weight stands in the flat vector."""
        return torch.cat([*map(places.indices(), self.views)], 1)

    def overlap(self, places: Places) -> bool:
        if len({view.parameter for view in self.views}) == len(self.views):
            return False
        return bool((self.order(places).flatten().sort().values.diff() == 0).any())

    def joined(self, by_view: Mapping[View, Tensor], like: Tensor, rows: int) -> Tensor:
        """[rows, c], with zeros for any view that is missing."""
        whole = like.new_zeros(rows, self.count)
        for view, where in self.slices.items():
            if view in by_view:
                whole[:, where] = by_view[view]
        return whole


def _base_of(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def _offset(tensor: Tensor, p: Tensor) -> int:
    return int(tensor.storage_offset() - p.storage_offset())


def _span(tensor: Tensor) -> int:
    """How many entries of its storage lie between the first and the last one, both included."""
    return 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
