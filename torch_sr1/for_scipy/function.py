"""SciPy's `fun` and `jac` as a closure, with the counts that a result reports."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from .differences import Array, FiniteDifferences


class Evaluation(NamedTuple):
    x: Array
    loss: float
    gradient: Array


class OutOfCalls(Exception):
    """Differences have used up `maxfun`."""


class Resolved(Exception):
    """Differences can find no lower point than the last."""


class Function:
    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        args: tuple[Any, ...],
        x0: Array,
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self.x = torch.from_numpy(x0).requires_grad_()
        self.point = x0.copy
        """Returns a copy of `x` as it stands."""
        self.differences: FiniteDifferences | None = None
        self.max_calls = math.inf
        self.calls = self.gradients = 0
        self.history: list[Evaluation] = []
        """The first evaluation and the last."""

    def value(self, x: Array) -> float:
        self.calls += 1
        loss = np.asarray(self._fun(x.copy(), *self._args))
        if loss.size != 1:
            raise ValueError(f"fun must return one number; got an array of shape {loss.shape}")
        if self.differences and np.float32 in (loss.dtype, x.dtype):
            self.differences.eps = float(np.finfo(np.float32).eps)
        return float(loss.item())

    def closure(self) -> float:
        if self.calls >= self.max_calls:
            raise OutOfCalls
        x = self.point()
        loss, gradient, is_minimum = self.value(x), np.full(len(x), math.nan), False
        if math.isfinite(loss):
            if self._jac is not None:
                gradient = np.array(self._jac(x.copy(), *self._args), dtype=float).ravel()
            elif self.differences:
                gradient, is_minimum = self.differences.gradient(x, loss)
            if len(gradient) != len(x):
                raise ValueError(f"the gradient has {len(gradient)} entries, and x has {len(x)}")
            self.x.grad = torch.from_numpy(gradient).to(self.x.dtype, copy=True)
            self.gradients += 1
        self.history[1:] = [Evaluation(x, loss, gradient)]
        if is_minimum:
            raise Resolved
        return loss
