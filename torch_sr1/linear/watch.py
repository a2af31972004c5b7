"""Seeing a linear map inside a closure call: its inputs, and the gradient of its outputs.

Nothing is computed while the closure runs. Selective checkpointing replays a closure's operations
by their order, and one more product among them would corrupt the gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..problem.parameters import FlatParameters

# Functions whose last two tensors are the factors of a matrix product, by name.
PRODUCTS = {"matmul", "__matmul__", "mm", "mv", "addmm", "addmv", "_sparse_mm", "_sparse_addmm"}


class Layout(NamedTuple):
    """Where the weights, as a matrix with a row for each output, lie in the flat vector."""

    outputs: int
    columns: int
    output_stride: int
    column_stride: int
    offset: int

    def order(self, flat: FlatParameters) -> Tensor:
        """The indices of each output's weights. The other parameters are taken for the biases."""
        every = torch.arange(flat.n, device=flat.device)
        weights = every.as_strided(self[:2], self[2:4], self.offset)
        if weights.numel() == flat.n:
            return weights.clone()
        is_weight = torch.zeros_like(every, dtype=torch.uint8)
        is_weight[weights] = 1
        return torch.cat([weights, is_weight.argsort(stable=True)[: self.outputs, None]], 1)


class Sighting(NamedTuple):
    layout: Layout
    inputs: Tensor
    """With its columns last, or first if `is_transposed`. So are the outputs."""
    is_transposed: bool

    def as_rows(self, tensor: Tensor, columns: int) -> Tensor:
        """The inputs or the outputs as a matrix, with a row for each row of the data."""
        if self.is_transposed and tensor.ndim == 2:
            return tensor.t()
        return tensor if tensor.shape[1:] == (columns,) else tensor.reshape(-1, columns)


def may_be_linear(flat: FlatParameters) -> bool:
    """What can be said without a call."""
    return len(flat.params) <= 2 and all(
        p.is_floating_point() and p.is_contiguous() for p in flat.params
    )


class Watch(TorchFunctionMode):
    """Watches one call at a time. `result` is set if exactly one map got a gradient in it."""

    def __init__(self, flat: FlatParameters) -> None:
        super().__init__()
        self._flat = flat
        self._pending: tuple[Tensor, Sighting] | None = None
        self._hooked: dict[object, Sighting] = {}
        """The maps whose gradients have not come yet, each under a key that its hook holds."""
        self._gradients = 0
        self.result: tuple[Sighting, Tensor] | None = None

    @contextmanager
    def call(self) -> Iterator[None]:
        self.result, self._gradients = None, 0
        try:
            # Under a new mode, a compiled model would be compiled again.
            with torch.compiler.set_stance("force_eager"), self:
                yield
        finally:
            self._pending, self._hooked = None, {}

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        # The output of a custom autograd function joins the graph only after it has returned.
        if self._pending is not None and torch.is_grad_enabled():
            self._hook(*self._pending)
        result = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", None)
        if (name == "linear" or name in PRODUCTS) and self._gradients < 2:
            # Tensors of other kinds, as under vmap, may refuse any question.
            with suppress(Exception):
                factors = [
                    arg for arg in (*args, *(kwargs or {}).values()) if isinstance(arg, Tensor)
                ]
                if sighting := self._sighting(factors, is_layer=name == "linear"):
                    self._pending = result, sighting
        return result

    def _sighting(self, factors: list[Tensor], is_layer: bool) -> Sighting | None:
        left, right = factors[:2] if is_layer else factors[-2:]
        is_transposed = left.requires_grad
        weights, inputs = (left, right) if is_transposed else (right, left)
        has_rows = (inputs.ndim == 2 and not is_layer) if is_transposed else inputs.ndim >= 2
        if inputs.requires_grad or not has_rows:
            return None
        shape = list(zip((1, *weights.shape)[-2:], (1, *weights.stride())[-2:], strict=True))
        has_outputs_last = weights.ndim == 2 and not (is_layer or is_transposed)
        (outputs, down), (columns, across) = shape[::-1] if has_outputs_last else shape
        fits = self._flat.n in (outputs * columns, outputs * (columns + 1)) and down and across
        for p, part in zip(self._flat.params, self._flat.parts, strict=True):
            offset = int(weights.storage_offset() - p.storage_offset())
            if fits and _base_of(weights) is _base_of(p) and 0 <= offset < p.numel():
                layout = Layout(outputs, columns, down, across, part.start + offset)
                return Sighting(layout, inputs, is_transposed)
        return None

    def _hook(self, outputs: Tensor, sighting: Sighting) -> None:
        self._pending = None
        if outputs.requires_grad:
            # A graph that the user keeps also keeps its hooks, so they must not hold the inputs.
            self._hooked[key := object()] = sighting
            outputs.register_hook(partial(self._on_gradient, key))

    def _on_gradient(self, key: object, gradient: Tensor) -> None:
        sighting = self._hooked.pop(key, None)
        self._gradients += 1
        # A closure that works in chunks does so to save memory, so none of them is kept.
        self.result = (sighting, gradient) if sighting and self._gradients == 1 else None


def _base_of(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base
