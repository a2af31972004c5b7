"""Seeing the terms of a linear model inside a closure call.

Nothing is computed during a forward pass. Selective checkpointing replays a closure's operations
by their order, and one more among them would corrupt the gradient. The terms are handed on at the
end of each backward pass and then dropped, so a closure in chunks keeps its small peak of memory.
"""

import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol
from weakref import WeakSet

import torch
from torch import Tensor
from torch.autograd import Variable
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ..problem.closure import is_device_fault, is_out_of_memory, own_arithmetic
from .design import Predictor
from .operation import Operation
from .places import Places
from .predictors import predictors_of
from .refusal import Refusal
from .spellings import COMPUTED, RULES

_SUMS, _PRODUCTS = ("add", "add_", "sub", "sub_"), ("mul", "mul_", "multiply")


class Observer(Protocol):
    """What is done with one call's predictors. A refusal ends the watching of that call."""

    def take(self, predictor: Predictor) -> Refusal | None: ...


class _Eager:
    """Compiled models run eagerly while any thread watches, or a new mode would recompile them.

    The stance is global, so only the first thread sets it, and only the last restores it.
    """

    def __init__(self) -> None:
        self._lock, self._watchers, self._stance = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._watchers == 0:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._watchers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._watchers -= 1
            if self._watchers == 0:
                self._stance.close()


_EAGER = _Eager()


class Watch(TorchFunctionMode):
    """For one call."""

    def __init__(self, places: Places, observer: Observer) -> None:
        super().__init__()
        self._places, self._observer = places, observer
        self._refusal: Refusal | None = None
        self._error: Exception | None = None
        self._count, self._has_seen_a_term, self._is_handing_on = 0, False, False
        self._unhooked: tuple[Tensor, Operation] | None = None
        self._operations: WeakSet[Operation] = WeakSet()
        self._sources = WeakIdKeyDictionary()
        """The operation behind each result, and whether that has been added to other results."""
        self._arrived: list[tuple[Operation, Tensor]] = []

    @contextmanager
    def call(self, is_repeated: bool) -> Iterator[None]:
        """The run does not need a repeated call, so an error from watching only ends that call."""
        try:
            with _EAGER, self:
                yield
        except Exception as error:
            if not (is_repeated and _may_come_from_watching(error)):
                raise
            is_memory = is_out_of_memory(error)
            self._refusal = Refusal.OUT_OF_MEMORY if is_memory else Refusal.CHANGED_BY_WATCHING
        finally:
            for operation in list(self._operations):
                operation.release()
            self._unhooked, self._arrived, self._sources = None, [], WeakIdKeyDictionary()

    def refusal(self) -> Refusal | None:
        """After the call. It raises any error of ours, which the closure must not get to catch."""
        if self._error is not None:
            raise self._error
        return self._refusal or (None if self._has_seen_a_term else Refusal.NO_TERM)

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        # The result of a custom autograd function joins the graph only after it has returned.
        if self._unhooked is not None and torch.is_grad_enabled():
            self._hook(*self._unhooked)
        result = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", None)
        if name in RULES and not (self._refusal or self._is_handing_on):
            try:
                self._note(name, args, kwargs or {}, result)
            except Exception as error:
                self._error = error
        return result

    def _note(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        if not isinstance(result, Tensor) or result.is_nested:
            return
        places, operands = self._places, [*args, *kwargs.values()]
        if name == "einsum" and isinstance(args[-1], list | tuple):
            args = operands = [args[0], *args[-1]]
        if name in _SUMS + _PRODUCTS and len(args) == 2:
            self._follow(name, args[0], args[1], result)
        is_read = any(places.parameter_of(operand) is not None for operand in operands)
        if not is_read or places.parameter_of(result) is not None:
            return

        def held(value: Any) -> Any:
            is_computed = isinstance(value, Tensor) and value.requires_grad
            return COMPUTED if is_computed and places.parameter_of(value) is None else value

        args, kwargs = [*map(held, args)], {key: held(value) for key, value in kwargs.items()}
        self._count += 1
        operation = Operation(self._count, lambda gradient: RULES[name](gradient, *args, **kwargs))
        self._unhooked = result, operation
        if result.requires_grad:
            self._hook(result, operation)
        if name not in _SUMS:
            self._sources[result] = operation, False

    def _follow(self, name: str, left: Any, right: Any, result: Tensor) -> None:
        """Note what a term, or a sum of terms, is multiplied by."""
        terms = [self._term_behind(one) for one in (left, right)]
        if name in _SUMS and terms[0] is not None and terms[1] is not None:
            self._sources[result] = self._sources[terms[0]][0], True
        for term, other in zip(terms, (right, left), strict=True):
            if name in _PRODUCTS and term is not None and isinstance(other, Tensor):
                operation, is_a_sum = self._sources[term]
                if other.requires_grad:
                    operation.on_product(term, other)
                elif not is_a_sum:
                    operation.on_product_with_data(other, result)

    def _term_behind(self, value: Any) -> Tensor | None:
        """The known result that this is, or is a view of."""
        candidates = (value, value._base) if isinstance(value, Tensor) else ()
        return next((one for one in candidates if one is not None and one in self._sources), None)

    def _hook(self, result: Tensor, operation: Operation) -> None:
        self._unhooked = None
        self._operations.add(operation)
        operation.hook(result, partial(self._on_gradient, operation))

    def _on_gradient(self, operation: Operation, gradient: Tensor) -> None:
        if not self._arrived:
            Variable._execution_engine.queue_callback(self._after_backward)
        self._arrived.append((operation, gradient))

    def _after_backward(self) -> None:
        arrived, self._arrived = sorted(self._arrived, key=lambda one: one[0].position), []
        self._is_handing_on = True
        try:
            with own_arithmetic(self._places.flat.device):
                self._refusal = self._refusal or self._hand_on(arrived)
        except Exception as error:
            self._refusal = Refusal.OUT_OF_MEMORY
            self._error = self._error or (None if is_out_of_memory(error) else error)
        finally:
            self._is_handing_on = False
            for operation, _ in arrived:
                operation.release()

    def _hand_on(self, arrived: list[tuple[Operation, Tensor]]) -> Refusal | None:
        sites = []
        for operation, gradient in arrived:
            if isinstance(site := operation.site(gradient.detach()), Refusal):
                return site
            sites += [site] if site else []
        for predictor in predictors_of(sites, self._places):
            self._has_seen_a_term = True
            if refusal := self._observer.take(predictor):
                return refusal
        return None


def _may_come_from_watching(error: Exception) -> bool:
    """Whether torch raised it, in an operation under the mode or for lack of a fast path.

    An error from the user's own code, in the closure or in a hook, is theirs.
    """
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    raiser = frame.f_globals.get("__name__", "")
    is_torchs = raiser == __name__ or raiser.partition(".")[0] == "torch"
    return is_torchs and (is_out_of_memory(error) or not is_device_fault(error))
