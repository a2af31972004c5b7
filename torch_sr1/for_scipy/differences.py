"""Finite differences inside the bounds, and when they have shown all that they can.

The library's check would take differences of these differences, at the cost of a whole run. So a
run on them ends on a cheaper test: no single variable can lower the loss by more than its noise.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A run cannot come much closer to the minimum than a forward difference's step. This many will do.
STEPS_FROM_THE_MINIMUM = 10


class FiniteDifferences:
    def __init__(
        self,
        fun: Callable[[Array], float],
        bounds: tuple[Array, Array],
        step: float | Array | None,
        relative_step: float | Array | None,
    ) -> None:
        self._fun, (self._lower, self._upper) = fun, bounds
        self._step, self._relative_step = step, relative_step
        self.eps = float(np.finfo(float).eps)
        """The loss's rounding unit. The caller raises it for a float32 loss."""
        self._lowest, self._unit = math.inf, 1.0
        self._test_below = math.inf
        self._needs_parabolas = False

    def gradient(self, x: Array, loss: float) -> tuple[Array, bool]:
        """The gradient, and whether x is a minimum as far as differences can tell."""
        if self._lowest == math.inf:
            self._unit = min(1.0, abs(loss) or 1.0)  # A size for a loss that falls to zero.
        size = max(abs(loss), self._unit)
        noise = self.eps ** (2 / 3) * size
        is_level = abs(loss - self._lowest) <= noise
        self._lowest = min(self._lowest, loss)
        parabolas = self._parabolas(x, loss) if self._needs_parabolas else None
        gradient = self._forward(x, loss) if parabolas is None else parabolas[0]

        free = np.where(gradient > 0, x > self._lower, x < self._upper)
        is_flat = np.max(np.abs(gradient * free) * _sizes(x)) <= math.sqrt(noise * size)
        if not (is_level or is_flat) or loss > min(self._lowest + noise, self._test_below):
            return gradient, False
        slopes, curvatures = parabolas or self._parabolas(x, loss)
        decrease = self._decrease(x, slopes, curvatures)
        # A coarse step of the user's is no excuse: the parabolas can do better.
        steps = np.minimum(self._forward_steps(x), math.sqrt(self.eps) * _sizes(x))
        bias = np.abs(curvatures) @ (STEPS_FROM_THE_MINIMUM * steps) ** 2
        if decrease <= noise + bias:
            return slopes, True
        # A loss with fewer digits than its dtype hides its slope from short steps.
        self._needs_parabolas |= bool(np.abs(slopes - gradient).max() > np.abs(slopes).max() / 2)
        self._test_below = loss - decrease / 2
        return slopes, False

    @property
    def has_own_step(self) -> bool:
        """Whether the user has chosen the forward step."""
        return self._step is not None or self._relative_step is not None

    def drop_own_step(self) -> None:
        """Parabolas take its place. Their steps are long enough for a loss with few digits too."""
        self._step = self._relative_step = None
        self._needs_parabolas = True

    def is_minimum(self, x: Array, loss: float) -> bool:
        """The same test, for a run that has ended otherwise."""
        self._lowest, self._test_below = loss, math.inf
        return self.gradient(x, loss)[1]

    def _forward_steps(self, x: Array) -> Array:
        share = math.sqrt(self.eps) if self._relative_step is None else self._relative_step
        steps: Array = share * _sizes(x)
        if self._step is None:
            return steps
        # As in SciPy, a step that x is too large to show gives way to the relative one.
        return np.where(x + self._step == x, steps, np.abs(self._step))

    def _forward(self, x: Array, loss: float) -> Array:
        above, below = self._upper - x, x - self._lower
        steps = self._forward_steps(x)
        steps = np.where(above >= np.minimum(steps, below), steps, -steps)
        return np.array([self._secant(x, loss, i, step)[1] for i, step in enumerate(steps)])

    def _parabolas(self, x: Array, loss: float) -> tuple[Array, Array]:
        """Each variable's slope and curvature, from two points on either side or on the wider."""
        above, below = self._upper - x, x - self._lower
        steps = self.eps**0.25 * _sizes(x)
        one_side = np.minimum(steps, np.maximum(above, below) / 2) * np.where(above > below, 1, -1)
        is_inside = np.minimum(above, below) >= steps
        slopes, curvatures = np.zeros(len(x)), np.zeros(len(x))
        for i in range(len(x)):
            both = (steps[i], -steps[i]) if is_inside[i] else (one_side[i], 2 * one_side[i])
            (near, first), (far, second) = (self._secant(x, loss, i, step) for step in both)
            curvatures[i] = 2 * (second - first) / (far - near) if far != near else 0.0
            slopes[i] = first - curvatures[i] * near / 2
        return slopes, curvatures

    def _decrease(self, x: Array, slopes: Array, curvatures: Array) -> float:
        """The sum of what each variable gains alone, within its bounds and its own size."""
        room = np.minimum(np.where(slopes > 0, x - self._lower, self._upper - x), _sizes(x))
        pull, curvature = np.abs(slopes), np.maximum(curvatures, 0)
        distance = np.divide(pull, curvature, out=room.copy(), where=pull < curvature * room)
        return float(distance @ (pull - curvature * distance / 2))

    def _secant(self, x: Array, loss: float, index: int, step: float) -> tuple[float, float]:
        """The step as the bounds and rounding leave it, and the slope over it."""
        moved = x.copy()
        moved[index] = min(max(x[index] + step, self._lower[index]), self._upper[index])
        step = float(moved[index]) - float(x[index])
        return step, (self._fun(moved) - loss) / step if step else 0.0


def _sizes(x: Array) -> Array:
    """As in SciPy, a variable below 1 is taken to vary on a scale of 1."""
    sizes: Array = np.maximum(1.0, np.abs(x, dtype=float))
    return sizes
