"""The table from each torch operation that can be a term of a linear model to that term.

A rule takes the gradient of the operation's result, and then the operation's own arguments. Any
tensor among those that was computed from parameters has been replaced by `COMPUTED`. A tensor
that still requires a gradient is therefore a parameter, or a view of one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .design import Constant, Dense, Sparse, Term
from .refusal import Refusal

COMPUTED = torch.empty(0, device="meta", requires_grad=True)
_SPARSE_LAYOUTS = torch.sparse_coo, torch.sparse_csr, torch.sparse_csc


class Site(NamedTuple):
    """One operation: the [m, K] slopes of its result, and its terms."""

    slopes: Tensor
    terms: list[tuple[Tensor, Term, float]]
    """Each with its factor, and before it its weights, which have the outputs first."""
    is_custom: bool = False


Result = Site | Refusal | None


def _is_weight(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad and value is not COMPUTED


def _rows(gradient: Tensor, axis: int | None) -> Tensor:
    """As a matrix with the outputs last. Without an axis there is one output."""
    if axis is None:
        return gradient.reshape(-1, 1)
    return gradient.movedim(axis, -1).reshape(-1, gradient.shape[axis])


def _matrix(slopes: Tensor, X: Tensor, weights: Tensor) -> Result:
    """The inputs have their columns last."""
    if X.layout == torch.strided:
        return Site(slopes, [(weights, Dense(X), 1.0)]) if X.ndim > 1 else None
    is_matrix = X.layout in _SPARSE_LAYOUTS and X.ndim == X.sparse_dim() == 2
    return Site(slopes, [(weights, Sparse.of_matrix(X), 1.0)]) if is_matrix else None


def _with_bias(site: Result, bias: Any, factor: float = 1.0) -> Result:
    if isinstance(site, Site) and _is_weight(bias) and bias.numel() == site.slopes.shape[1]:
        constant = Constant(len(site.slopes), site.slopes.new_empty(0))
        site.terms.append((bias.squeeze() if bias.numel() > 1 else bias[None], constant, factor))
    return site


def _unless_one_is_data(gradient: Tensor, *factors: Tensor) -> Refusal | None:
    """A single number from two such factors is a penalty, such as w @ w."""
    is_product = all(factor.requires_grad for factor in factors) and gradient.numel() > 1
    return Refusal.PRODUCT if is_product else None


def _linear(gradient: Tensor, input: Tensor, weight: Tensor, bias: Any = None) -> Result:
    if input.requires_grad or not _is_weight(weight):
        return _matmul(gradient, input, weight.t())
    return _with_bias(_matmul(gradient, input, weight.t()), bias)


def _matmul(gradient: Tensor, input: Tensor, other: Any = None, **named: Any) -> Result:
    other = next(iter(named.values())) if other is None else other
    if input.requires_grad and other.requires_grad:
        return _unless_one_is_data(gradient, input, other)
    if _is_weight(other) and other.ndim <= 2:
        weights, axis = (other.t(), -1) if other.ndim == 2 else (other[None], None)
        return _matrix(_rows(gradient, axis), input, weights)
    if _is_weight(input) and input.ndim <= 2 <= other.ndim:
        weights, axis = (input, -2) if input.ndim == 2 else (input[None], None)
        return _matrix(_rows(gradient, axis), other.transpose(-1, -2), weights)
    return None


def _addmm(
    gradient: Tensor, input: Any, *factors: Any, beta: float = 1, alpha: float = 1, **named: Any
) -> Result:
    site = _matmul(gradient, *factors, *named.values())
    if isinstance(site, Site):
        site.terms[0] = (*site.terms[0][:2], alpha)
    return _with_bias(site, input, beta)


def _einsum(gradient: Tensor, equation: str, *operands: Any) -> Result:
    if sum(operand.requires_grad for operand in operands) > 1:
        return _unless_one_is_data(gradient, *(one for one in operands if one.requires_grad))
    sides, arrow, result = equation.replace(" ", "").replace("...", "*").partition("->")
    if len(operands) != 2:
        return None
    pairs = zip(sides.split(","), operands, strict=True)
    (of_inputs, X), (of_weights, W) = sorted(pairs, key=lambda pair: pair[1].requires_grad)
    if not arrow:
        result = "".join(sorted(set(of_inputs) ^ set(of_weights)))
    summed = "".join(letter for letter in of_weights if letter not in result)
    output = "".join(letter for letter in of_weights if letter in result)
    rows = result.replace(output, "") if output else result
    is_matrix = len(summed) == 1 and len(output) <= 1 and "*" not in of_weights
    if not (is_matrix and sorted(of_inputs) == sorted(rows + summed)):
        return None
    X = torch.einsum(f"{of_inputs}->{rows}{summed}".replace("*", "..."), X)
    slopes = torch.einsum(f"{result}->{rows}{output}".replace("*", "..."), gradient)
    weights = W.movedim(of_weights.index(output), 0) if output else W[None]
    return _matrix(_rows(slopes, -1 if output else None), X, weights)


def _is_summed_over(gradient: Tensor, axis: int) -> bool:
    """The entries that a later sum or mean adds up all have the same slope."""
    return bool((gradient == gradient.narrow(axis, 0, 1)).all())


def _mul(gradient: Tensor, input: Any, other: Any) -> Result:
    """(X * w).sum(-1), and (X[:, None] * W).sum(-1) for several outputs."""
    weights, X = (input, other) if _is_weight(input) else (other, input)
    if not isinstance(X, Tensor) or X.requires_grad or X.layout != torch.strided:
        return None
    columns = gradient.shape[-1:]
    if not (X.ndim > 1 and X.shape[-1:] == weights.shape[-1:] == columns):
        return None
    if weights.shape[:-2].numel() > 1 or not _is_summed_over(gradient, -1):
        return None
    if weights.shape[:-1].numel() == 1:
        return _matrix(_rows(gradient[..., 0], None), X, weights[None])
    weights = weights[(0,) * (weights.ndim - 2)]
    return _matrix(_rows(gradient[..., 0], -1), X, weights) if X.shape[-2] == 1 else None


def _convolution(
    gradient: Tensor, input: Tensor, weight: Tensor, bias: Any = None, *_: Any, **__: Any
) -> Result:
    """A product, if its kernel is one pixel and it keeps every pixel and mixes all channels."""
    if input.requires_grad or not _is_weight(weight):
        return _unless_one_is_data(gradient, input, weight)
    axis = 1 - weight.ndim
    keeps_pixels = input.shape[axis + 1 :] == gradient.shape[axis + 1 :]
    if not (keeps_pixels and weight[0].numel() == weight.shape[1] == input.shape[axis]):
        return None
    return _with_bias(_matrix(_rows(gradient, axis), input.movedim(axis, -1), weight), bias)


def _add(gradient: Tensor, input: Any, other: Any, alpha: float = 1, sign: int = 1) -> Result:
    """A bias is a parameter that is added to every row alike."""
    bias, factor = (other, sign * alpha) if _is_weight(other) else (input, 1)
    axes = [axis for axis in range(-bias.ndim, 0) if bias.shape[axis] > 1]
    if len(axes) > 1 or bias.numel() == gradient.numel():
        return None
    return _with_bias(Site(_rows(gradient, axes[0] if axes else None), []), bias, factor)


def _lookup(gradient: Tensor, table: Tensor, index: Tensor, padding: int | None = None) -> Site:
    """table[index]. The gradient has the shape of the index, and then that of the table's row."""
    columns, per_row = len(table), 1
    gradient = gradient.reshape(*index.shape, table.shape[1:].numel())
    if index.ndim > 1 and index.shape[-1] > 1 and _is_summed_over(gradient, -2):
        gradient, per_row = gradient[..., 0, :], index.shape[-1]
    column_of = index.flatten().remainder(columns)
    values = gradient.new_ones(len(column_of))
    if padding is not None:
        values.masked_fill_(column_of == padding % columns, 0)
    starts = torch.arange(0, len(values) + 1, per_row, device=values.device)
    term = Sparse(starts, column_of.to(values.device), values, columns)
    return Site(_rows(gradient, -1), [(table.t() if table.ndim == 2 else table[None], term, 1.0)])


def _any_lookup(
    function: Callable[..., Tensor], gradient: Tensor, table: Tensor, *args: Any
) -> Site:
    """The same operation on the entries' positions shows which entry each row reads."""
    entries = table[tuple(slice(None if step else 1) for step in table.stride())]
    positions = torch.arange(entries.numel(), device=table.device)
    index = function(positions.view(entries.shape).expand(table.shape), *args)
    slopes, ((_, term, _),), _ = _lookup(gradient, positions, index)
    return Site(slopes, [(entries[None], term, 1.0)])


def _embedding(
    gradient: Tensor, input: Tensor, weight: Tensor, padding_idx: Any = None, **_: Any
) -> Result:
    return _lookup(gradient, weight, input, padding_idx)


def _index_select(gradient: Tensor, input: Tensor, dim: int, index: Tensor) -> Result:
    if input.ndim > 2:
        return _any_lookup(torch.index_select, gradient, input, dim, index)
    return _lookup(gradient.movedim(dim, 0), input.movedim(dim, 0), index)


def _gather(gradient: Tensor, input: Tensor, dim: int, index: Tensor, **_: Any) -> Result:
    if input.ndim == 2 and all(input.stride()):
        across = 1 - dim % 2
        if index.shape[across] == input.shape[across] and _is_summed_over(index, across):
            return _index_select(gradient, input, dim, index.select(across, 0))
    return _any_lookup(torch.gather, gradient, input, dim, index)


def _getitem(gradient: Tensor, table: Tensor, key: Any) -> Result:
    keys = key if isinstance(key, tuple) else (key,)
    used = [(dim, one) for dim, one in enumerate(keys) if not isinstance(one, slice) or one != _ALL]
    dim, index = used[0]
    is_index = isinstance(index, Tensor) and index.dtype in (torch.int32, torch.int64)
    if len(used) == 1 and is_index and table.ndim <= 2:
        outputs_last = gradient.movedim(0, -1) if dim else gradient
        return _lookup(outputs_last, table.movedim(dim, 0), index)
    return _any_lookup(Tensor.__getitem__, gradient, table, key)


def _embedding_bag(
    gradient: Tensor,
    input: Tensor,
    weight: Tensor,
    offsets: Tensor | None = None,
    *,
    mode: str,
    per_sample_weights: Tensor | None,
    padding_idx: int | None,
    **_: Any,
) -> Result:
    if per_sample_weights is not None and per_sample_weights.requires_grad:
        return Refusal.PRODUCT
    if mode == "max" or input.is_nested:
        return None
    column_of = input.flatten()
    if offsets is None:
        starts = torch.arange(len(input) + 1, device=input.device) * input.shape[1]
    else:
        starts = torch.cat([offsets[: len(gradient)], offsets.new_full((1,), len(column_of))])
    values = gradient.new_ones(len(column_of)) if per_sample_weights is None else per_sample_weights
    values = values.flatten()
    if padding_idx is not None:
        values = values * (column_of != padding_idx % len(weight))
    if mode == "mean":
        bags = Sparse(starts, column_of, values, len(weight))
        counts = bags.times(values.new_ones(1, len(weight)))[:, 0].clamp_(min=1)
        values = values / counts.repeat_interleave(starts.diff(), output_size=len(values))
    return Site(gradient, [(weight.t(), Sparse(starts, column_of, values, len(weight)), 1.0)])


_ALL = slice(None)

RULES: dict[str, Callable[..., Result]] = {
    "linear": _linear,
    **dict.fromkeys(("matmul", "__matmul__", "mm", "mv", "_sparse_mm"), _matmul),
    **dict.fromkeys(("addmm", "addmv", "_sparse_addmm"), _addmm),
    "einsum": _einsum,
    **dict.fromkeys(("conv1d", "conv2d", "conv3d"), _convolution),
    **dict.fromkeys(("mul", "multiply"), _mul),
    **dict.fromkeys(("add", "add_"), _add),
    **dict.fromkeys(("sub", "sub_", "subtract"), partial(_add, sign=-1)),
    "embedding": _embedding,
    "embedding_bag": _embedding_bag,
    "index_select": _index_select,
    "gather": _gather,
    "__getitem__": _getitem,
    "take": lambda gradient, input, index: _any_lookup(torch.take, gradient, input, index),
}
"""By the name of the function, as a `TorchFunctionMode` sees it."""
