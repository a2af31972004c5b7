"""A device that keeps its data on the CPU, follows CUDA's rules, and counts what CUDA would do.

It refuses mixed devices, the CPU's generators, `numpy()` and a huge batch of eigenproblems, and
fills new memory with NaN. It has no sparse or conjugate tensors, autocast or streams, and none of a
GPU's arithmetic.

It rests on torch's experimental Python backend, which a process can set up only once, and only
before its first backward(). So import this module first. `NAME` is None where torch has no such
backend.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
_set_up = getattr(backend_registration, "_setup_privateuseone_for_python_backend", None)
# Beside a real accelerator, torch would take this one for it.
NAME = "simulated" if _set_up and not torch.accelerator.is_available() else None

counts: Counter[str] = Counter()
"""Of "kernels", and of "waits": calls in which the host would wait for a GPU."""
rules: list[Callable] = []
"""Further rules of a device. Each sees (operation, args, kwargs), and may raise."""

_COPIES = {aten.copy_, aten._to_copy}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_ALLOCATING = {aten.empty, aten.empty_like, aten.empty_strided}
_ALLOCATING |= {aten.new_empty, aten.new_empty_strided}
_WAITING = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select}
_WAITING |= {aten._linalg_check_errors, aten._linalg_eigh, aten.cholesky_inverse}


class Simulated(torch.Tensor):
    """A tensor on the device. `data_on_cpu` holds its entries."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        layout = data.shape, data.stride(), data.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, *layout, dtype=data.dtype, device=f"{NAME}:0"
        )
        tensor.data_on_cpu = data
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, *args, **(kwargs or {}))

    def __repr__(self):
        return f"Simulated({self.data_on_cpu!r})"

    def __reduce_ex__(self, protocol):
        return Simulated, (self.data_on_cpu,)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def data_ptr(self):
        return self.data_on_cpu.data_ptr()

    def tolist(self):
        return self.cpu().tolist()


def _dispatch(operation, *args, **kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    _refuse_what_cuda_refuses(operation, args, kwargs, tensors)
    ends_on_device = torch.device(kwargs.get("device") or NAME).type == NAME
    if cost := _cost_of(operation, args, ends_on_device):
        counts[cost] += 1
    for rule in rules:
        rule(operation, args, kwargs)

    if kwargs.get("device"):
        kwargs["device"] = "cpu"
    args, kwargs = tree_map(_on_cpu, (args, kwargs))
    result = operation(*args, **kwargs)
    if operation.overloadpacket in _ALLOCATING and result.is_floating_point():
        result.fill_(torch.nan)
    written = {id(_on_cpu(t)): t for t in tensors} if operation._schema.is_mutable else {}
    return tree_map(partial(_on_device, written), result) if ends_on_device else result


def _on_cpu(value):
    return value.data_on_cpu if isinstance(value, Simulated) else value


def _on_device(written, value):
    """An operation that works in place returns the very tensor that it was given."""
    if not isinstance(value, torch.Tensor):
        return value
    given = written.get(id(value))
    if given is None:
        return Simulated(value)
    if given.shape != value.shape:  # As after squeeze_().
        with no_dispatch():
            given.as_strided_(value.shape, value.stride(), value.storage_offset())
    return given


def _refuse_what_cuda_refuses(operation, args, kwargs, tensors):
    if operation.overloadpacket in _COPIES:
        return
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} on {NAME} got a generator of the CPU")
    if operation.overloadpacket is aten._linalg_eigh and args[0].shape[:-2].numel() > 32_000:
        raise RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
    if operation.overloadpacket in _INDEXING and isinstance(args[0], Simulated):
        # Indices may be on the CPU, and so may a single value.
        tensors = [value for value in args[2:] if isinstance(value, torch.Tensor) and value.ndim]
    targets = [kwargs.get("out"), args[0] if operation._schema.is_mutable else None]
    for tensor in tensors:
        is_target = any(tensor is target for target in targets)
        is_number = tensor.ndim == 0 and torch.Tag.pointwise in operation.tags and not is_target
        if not (isinstance(tensor, Simulated) or is_number):
            raise RuntimeError(f"{operation} got tensors on both {NAME} and {tensor.device}")


def _cost_of(operation, args, ends_on_device):
    kind = operation.overloadpacket
    if kind is aten.copy_:
        crosses = isinstance(args[0], Simulated) != isinstance(args[1], Simulated)
    else:
        crosses = kind is aten._to_copy and isinstance(args[0], Simulated) != ends_on_device
    by_mask = kind in _INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
    if crosses or by_mask or kind in _WAITING:
        return "waits"
    is_free = operation.is_view or kind in _ALLOCATING or kind is aten._unsafe_view
    return None if is_free else "kernels"


if NAME:
    _set_up(NAME)
    torch.autograd.set_multithreading_enabled(False)
    torch.serialization.add_safe_globals([Simulated])
    # These have no tensor on the device yet, so they never reach __torch_dispatch__.
    _library = torch.library.Library("aten", "IMPL")
    for _factory in (
        *(aten.empty.memory_format, aten.empty_strided.default),
        *(aten.arange.default, aten.arange.start, aten.arange.start_step),
        *(aten.eye.default, aten.eye.m, aten.linspace.default, aten.logspace.default),
    ):
        _library.impl(_factory, partial(_dispatch, _factory), "PrivateUse1")
    _library.impl(
        "_copy_from",
        lambda source, target, _=False: _dispatch(aten.copy_.default, target, source),
        "PrivateUse1",
    )
