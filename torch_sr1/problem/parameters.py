"""Parameters of any shape, stride and float dtype, seen as one real vector."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from .overlap import find_shared_memory

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def check_parameters(params: Sequence[Tensor]) -> None:
    """Refuse trainable parameters that cannot be part of one flat vector."""
    trainable = [p for p in params if p.requires_grad]
    for p in trainable:
        if any(cls.__name__ == "DTensor" for cls in type(p).__mro__):
            raise ValueError(
                "DTensor parameters (FSDP, tensor parallelism) are not supported: H spans all "
                "parameters on one device. Keep a full copy on each rank and pass process_group."
            )
        if getattr(p, "_fsdp_flattened", False):
            raise ValueError(
                "FSDP's parameters are not supported: each rank holds only a shard, and H spans "
                "all parameters. Keep a full copy on each rank and pass process_group."
            )
        if torch.nn.parameter.is_lazy(p):
            raise ValueError("a lazy module's parameter has no shape yet: run the model once first")
        if p.layout != torch.strided:
            raise ValueError(
                f"sparse parameters ({p.layout}) are not supported: use to_dense(). "
                "Sparse gradients of dense parameters are fine."
            )
        if p.dtype not in _DTYPES:
            raise ValueError(
                f"{p.dtype} parameters are not supported: half precision has too few digits for "
                "differences of gradients. Use model.float() or model.double()."
            )
    devices = sorted({str(p.device) for p in trainable})
    if len(devices) > 1:
        raise ValueError(f"all parameters must be on one device; got {' and '.join(devices)}")
    if shared := find_shared_memory(params):
        raise ValueError(
            f"parameters {shared[0]} and {shared[1]} share memory, so they cannot be set "
            "independently. To tie weights, use one Parameter in both places."
            if shared[0] != shared[1]
            else f"the entries of parameter {shared[0]} share memory, as after expand(): clone it."
        )


def off_mps(tensor: Tensor) -> Tensor:
    """The tensor where it can become float64. A direct copy from MPS raises, or gives zeros."""
    return tensor.cpu() if tensor.device.type == "mps" else tensor


def real_size(p: Tensor) -> int:
    return p.numel() * (2 if p.is_complex() else 1)


class FlatParameters:
    """The parameters that require a gradient, in order. A complex entry is two real ones."""

    def __init__(self, params: Sequence[Tensor], dtype: torch.dtype | None = None) -> None:
        check_parameters(params)
        self.indices = [i for i, p in enumerate(params) if p.requires_grad]
        self.params = [params[i] for i in self.indices]
        self.sizes = [real_size(p) for p in self.params]
        self.parts = [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]
        self.n = sum(self.sizes)
        self.device = (self.params or params)[0].device
        self.dtype = dtype or (torch.float32 if self.device.type == "mps" else torch.float64)
        self.like = torch.empty(0, dtype=self.dtype, device=self.device)
        self._real_dtypes = list({p.dtype.to_real() for p in self.params})
        self._is_plain = [(p.ndim, p.dtype) for p in self.params] == [(1, self.dtype)]
        """Whether the one parameter is the flat vector as it stands."""
        limits = [torch.finfo(t.dtype) for t in (*self.params, self.like)]
        self.eps = max(limit.eps for limit in limits)
        self.largest = min(limit.max for limit in limits)
        self.smallest = max(limit.tiny for limit in limits)

    def read(self) -> Tensor:
        return self._gather(self.params).detach()

    def peek(self) -> Tensor:
        """Like `read`, but it may be the parameter itself. Only under no_grad."""
        return self.params[0] if self._is_plain else self._gather(self.params)

    def read_gradient(self) -> Tensor:
        """The gradients, with zeros for parameters that have none."""
        if self._is_plain and (g := self.params[0].grad) is not None and not g.is_sparse:
            return g.clone() if g.dtype == self.dtype else g.to(self.dtype)
        gradients = [(p, p.grad) for p in self.params]
        return self._gather(
            [torch.zeros_like(p) if g is None else g.to_dense() for p, g in gradients]
        )

    def rounded(self, x: Tensor) -> Tensor:
        """What `read()` would return after `write(x)`."""
        if len(self._real_dtypes) > 1:
            pieces = zip(self.params, x.split(self.sizes), strict=True)
            return self._gather([piece.to(p.dtype.to_real()) for p, piece in pieces])
        if self._real_dtypes != [self.dtype]:
            return x.to(self._real_dtypes[0]).to(self.dtype)
        return x

    def distance(self, x: Tensor, read: Tensor) -> Tensor:
        """The squared distance of `read` from the rounded x."""
        difference = self.rounded(x) - read
        return difference.dot(difference)

    def write(self, x: Tensor) -> None:
        if self._is_plain:
            self.params[0].copy_(x)
            return
        for p, piece in zip(self.params, x.split_with_sizes(self.sizes), strict=True):
            _fill(p, piece)

    def write_gradient(self, gradient: Tensor, used: Sequence[bool]) -> None:
        """Set `.grad`, in the layout that it has now, on the parameters marked as used."""
        for p, part, is_used in zip(self.params, self.parts, used, strict=True):
            dense = None
            if is_used:
                dense = torch.empty_like(p)
                _fill(dense, gradient[part])
                dense = dense.to(getattr(p, "grad_dtype", None) or p.dtype)
                if p.grad is not None and p.grad.is_sparse:
                    dense = dense.to_sparse(p.grad.sparse_dim())
            p.grad = dense

    def _gather(self, tensors: Sequence[Tensor]) -> Tensor:
        reals = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]
        flat = torch.cat([t.flatten() for t in reals])
        return flat if flat.dtype == self.dtype else flat.to(self.dtype)


def _fill(target: Tensor, values: Tensor) -> None:
    real = torch.view_as_real(target) if target.is_complex() else target
    real.copy_(values if real.ndim == 1 else values.view_as(real))
