"""Calling the user's closure, in the modes that it expects, and reading what it returns."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from numbers import Real
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .parameters import FlatParameters, off_mps

EXAMPLE = """
    def closure():
        optimizer.zero_grad()
        loss = loss_fn(model(inputs), targets)
        loss.backward()
        return loss

    optimizer.step(closure)"""

# How a closure refuses a point off the run's way: a failed factorisation, a distribution's check of
# its arguments, an assertion, an index beyond a table, or a NaN given to BCELoss.
_DOMAIN_ERRORS = ValueError, ArithmeticError, RuntimeError, IndexError, AssertionError

# By name, since an older torch or one without distributed support lacks some of them.
_FAULT_KINDS = {"AcceleratorError", "DistError", "CudaError"}
# Allocators and CUDA's libraries raise a plain RuntimeError. Left out are the codes with which
# cuSOLVER answers a matrix that holds a NaN.
_FAULT_WORDS = re.compile(r"(CUDA|HIP|CUDA driver|cuDNN|cuFFT) error|NCCL|MPS backend")
_MEMORY_WORDS = re.compile(
    r"out of memory|can't allocate memory|not enough memory|_ALLOC(ATION)?_FAILED"
)

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")


def is_out_of_memory(error: Exception) -> bool:
    is_named = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_named or bool(_MEMORY_WORDS.search(str(error)))


def is_device_fault(error: Exception) -> bool:
    """Whether the error comes from the machine, and so says nothing of the point."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    return bool(kinds & _FAULT_KINDS or _FAULT_WORDS.search(str(error)) or is_out_of_memory(error))


def unless_outside_the_domain(
    evaluate: Callable[[], Result], may_be_outside: Callable[[Exception], bool] = lambda _: True
) -> Result | None:
    """The result, or None after a domain error. Every other error gets out.

    `may_be_outside` is asked after such an error, and lets it out by saying no.
    """
    try:
        return evaluate()
    except _DOMAIN_ERRORS as error:
        if is_device_fault(error) or not may_be_outside(error):
            raise
    return None


def uncompiled(function: Function) -> Function:
    """Keep torch.compile out of a function that branches on losses. Compiled models still are."""
    disabled = torch.compiler.disable(function)

    # Given `disabled` itself, torch.compile would unwrap it, and torch 2.6 would lose a method's
    # `self` on the way.
    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return disabled(*args, **kwargs)

    return cast(Function, call)


@contextmanager
def own_arithmetic(device: torch.device) -> Iterator[None]:
    """No graph and no autocast, whatever the caller has set."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if _is_in_autocast(device):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def _is_in_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


class Closure:
    def __init__(self, function: Callable[[], Any], flat: FlatParameters) -> None:
        if not callable(function):
            raise TypeError(
                "a closure is needed, because the loss is evaluated several times in a step:\n"
                + EXAMPLE
            )
        self.calls = 0
        self.first_result: Any = None
        self.after_call: Callable[[], None] = lambda: None
        self.next_context: AbstractContextManager[None] | None = None
        """For the next call alone. If it suppresses an error, the loss is NaN."""
        self._function, self._flat = function, flat
        self.in_autocast = _is_in_autocast(flat.device)

    def arithmetic(self) -> AbstractContextManager[None]:
        """The context for a run. The closure's own calls leave it."""
        return own_arithmetic(self._flat.device)

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The loss and the flat gradient at the parameters as they stand."""
        context, self.next_context = self.next_context, None
        for p in self._flat.params:
            p.grad = None
        self.calls += 1
        self.forget_casts()
        result: Any = math.nan
        try:
            with torch.set_grad_enabled(True), context or nullcontext():
                if self.in_autocast:
                    with torch.autocast(self._flat.device.type):
                        result = self._function()
                else:
                    result = self._function()
        finally:
            self.after_call()
        if self.calls == 1:
            # Under CUDA graphs, the next call would write its loss into this very tensor.
            self.first_result = result.clone() if isinstance(result, Tensor) else result
        return self._as_loss(result), self._flat.read_gradient()

    def forget_casts(self) -> None:
        """Autocast would reuse its casts of the weights as they were before the last write."""
        if self.in_autocast:
            torch.clear_autocast_cache()

    def _as_loss(self, result: Any) -> Tensor:
        flat = self._flat
        if not isinstance(result, Tensor):
            if isinstance(result, Real):
                return flat.like.new_full((), float(result))
            got = "None" if result is None else f"a {type(result).__name__}"
            raise TypeError(f"the closure returned {got}; it must return the loss:\n{EXAMPLE}")
        if result.numel() != 1 or result.is_complex():
            raise ValueError(
                f"the loss must be one real scalar; got {result.dtype} of shape "
                f"{tuple(result.shape)}. Reduce it, for example with loss.sum() or loss.mean()."
            )
        loss = result.detach()
        if loss.dtype != flat.dtype or loss.device != flat.device:
            loss = off_mps(loss).to(flat.like)
        return loss.reshape(()) if loss.ndim else loss
