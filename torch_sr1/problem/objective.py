"""Parameters and a closure, seen as f(x) and g(x) on one flat vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .closure import EXAMPLE, Closure
from .parameters import FlatParameters
from .ranks import Ranks


class Point(NamedTuple):
    """An evaluated x. Its tensors are never changed in place."""

    x: Tensor
    gradient: Tensor
    loss: float
    grad_norm: float
    """The largest absolute entry of the gradient."""
    x_norm: float


class Objective:
    """The function that one `step()` minimises."""

    def __init__(
        self,
        flat: FlatParameters,
        closure: Callable[[], Any],
        maximize: bool = False,
        ranks: Ranks | None = None,
        max_eval: int | None = None,
    ) -> None:
        self.closure = Closure(closure, flat)
        if flat.n == 0:
            raise ValueError("nothing to optimize: no non-empty parameter has requires_grad=True")
        self.flat = flat
        self.eps = flat.eps
        self.sign = -1.0 if maximize else 1.0
        self.unused: list[int] = []
        """Which of the flat parameters had no gradient at the first evaluation."""
        self.lowest: Point | None = None
        """The lowest of the points that `evaluate` has returned."""
        self._ranks = ranks
        self._max_eval = max_eval or math.inf
        self._used = [False] * len(flat.params)
        self._grad_belongs_to: Tensor | None = None

    @property
    def evaluations(self) -> int:
        return self.closure.calls

    def can_evaluate(self, times: int = 1) -> bool:
        return self.evaluations + times <= self._max_eval

    def start(self, last: Point | None) -> Point:
        """Evaluate at the parameters as they stand. Return `last` itself if nothing changed."""
        x = self.flat.read()
        loss, gradient = self._call(x)
        numbers = [loss, gradient.abs().max(), x.norm()]
        if last is not None:
            # last.x may have more digits than the parameters can hold.
            same = (self.flat.rounded(last.x) == x).all() & (last.gradient == gradient).all()
            numbers.append(same.to(x.dtype))
        value, grad_norm, x_norm, *unchanged = torch.stack(numbers).tolist()
        self._check_start(value, grad_norm, x_norm)
        self.unused = [i for i, used in enumerate(self._used) if not used]
        point = Point(x, gradient, value, grad_norm, x_norm)
        if last is not None and unchanged[0] and value == last.loss:
            point = last
        self._grad_belongs_to = point.x
        return point

    def evaluate(
        self, x: Tensor, direction: Tensor, other_gradient: Tensor
    ) -> tuple[Point, float, float]:
        """The point x, and the slopes of its gradient and of another, in one host read.

        The slope at x is NaN unless everything there is finite.
        """
        loss, gradient = self.evaluate_on_device(x)
        slopes = gradient.dot(direction), other_gradient.dot(direction)
        numbers = torch.stack([loss, gradient.abs().max(), x.dot(x), *slopes])
        value, grad_norm, square, slope, other_slope = numbers.tolist()
        x_norm = math.sqrt(square)
        if not (math.isfinite(value + grad_norm + slope) and x_norm < self.flat.largest):
            slope = math.nan
        point = Point(x, gradient, value, grad_norm, x_norm)
        if not math.isnan(slope) and (self.lowest is None or value < self.lowest.loss):
            self.lowest = point
        return point, slope, other_slope

    def read(self, *numbers: Tensor) -> list[float]:
        """Bring scalars from the device, in one transfer."""
        return torch.stack(numbers).tolist()

    def without_unused(self, move: Tensor) -> Tensor:
        for index in self.unused:
            move[self.flat.parts[index]] = 0
        return move

    def evaluate_on_device(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and gradient at x, with no host read."""
        self._grad_belongs_to = None
        self.flat.write(x)
        result = self._call(x)
        self._grad_belongs_to = x
        return result

    def settle(self, point: Point) -> None:
        """Leave the parameters and their `.grad` at `point`."""
        if self._grad_belongs_to is not point.x or self._ranks is not None:
            self.flat.write(point.x)
            self.flat.write_gradient(self.sign * point.gradient, self._used)
        self._grad_belongs_to = None
        self.closure.forget_casts()

    def _call(self, x: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self.closure()
        first, result = self.evaluations == 1, self.closure.first_result
        if isinstance(result, Tensor) and result.dtype != torch.float64:
            self.eps = torch.finfo(torch.float32).eps
        used = [p.grad is not None for p in self.flat.params]
        if self._ranks is not None:
            loss, gradient, used = self._ranks.average(x, loss, gradient, used, first)
        self._used = [before or now for before, now in zip(self._used, used, strict=True)]
        return (loss, gradient) if self.sign > 0 else (-loss, -gradient)

    def _check_start(self, loss: float, grad_norm: float, x_norm: float) -> None:
        checked = {"loss": loss, "gradient": grad_norm, "parameters' norm": x_norm}
        for name, value in checked.items():
            if not math.isfinite(value):
                raise ValueError(
                    f"the first evaluation is non-finite: the {name} is {value}. Nothing was "
                    "changed. Check the data for NaN, and start where loss and gradient are finite."
                )
        if not any(self._used):
            raise RuntimeError(
                "the closure gave none of the optimizer's parameters a gradient; it must call "
                f"backward() on a loss that depends on them:\n{EXAMPLE}"
            )
