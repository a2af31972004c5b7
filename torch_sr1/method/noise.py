"""How small a change of the loss can be told from rounding.

Four sizes of a change of the loss f, from the smallest:

    negligible   eps |f| / 10    Three such steps in a row call for the check.
    resolution   eps |f|         The loss cannot show it, but the slopes can.
    noise        eps^(2/3) |f|   The loss's rounding errors may be as large.
    ceiling      eps^(1/2) |f|   A line search puts no more than this down to rounding.

The check's difference steps and the update's skip rule have limits of their own, beside their code.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from ..problem.objective import Point
from ..problem.precision import PARAMETER_ROUNDINGS

# A step is negligible if it gains this share of the loss's last digit.
NEGLIGIBLE_ROUNDINGS = 0.1
# Nobody reads more digits of a loss, and a long sum has no more.
FINEST_RESOLUTION = 1e-13
# A loss that vanishes to high order never meets rounding. It counts as zero below this share of
# its first value, where a sum of squares has lost all 16 digits of its residuals.
VANISHED_LOSS = 2.0**-104
# A loss near zero may be a difference of numbers as large as it once was, with this many roundings.
CANCELLED_ROUNDINGS = 128
# A sum that does not cancel is usually off by no more than this many roundings.
USUAL_ROUNDINGS = 4
# By how many roundings a sum may differ when its terms come in another order.
REORDERED_ROUNDINGS = 256

Number = TypeVar("Number", float, Tensor)


class Start(NamedTuple):
    """The sizes at an objective's first point."""

    loss: float
    grad_norm: float
    x_norm: float

    @classmethod
    def at(cls, point: Point) -> "Start":
        return cls(point.loss, point.grad_norm, point.x_norm)


class Rounding(NamedTuple):
    """How far rounding may move the loss."""

    noise: float
    """Losses closer than this are not compared."""
    ceiling: float
    """The most that rounding could explain."""


class Sizes(Generic[Number]):
    """The four sizes, for one run's numbers or for a batch's tensors."""

    def __init__(self, first_loss: Number, eps: float) -> None:
        self._first_loss: Number = first_loss
        self._eps = eps
        # A huge loss at a steep start says little of the scale at the end, so this is at most 1.
        self.unit: Number = _least(abs(first_loss) + (first_loss == 0), 1.0)
        """What stands in for the size of a loss that has fallen to zero."""
        self.zero: Number = VANISHED_LOSS * self.unit
        """The largest loss that counts as zero."""

    def negligible(self, loss: Number) -> Number:
        return _most(
            NEGLIGIBLE_ROUNDINGS * self._eps * abs(loss), self.zero * (abs(loss) <= self.zero)
        )

    def unread(self, loss: Number) -> Number:
        """The same, but within the digits that anyone reads."""
        return _most(self.negligible(loss), NEGLIGIBLE_ROUNDINGS * FINEST_RESOLUTION * abs(loss))

    def resolution(self, loss: Number, noise: Number) -> Number:
        """The last digit of the loss, or of the whole decrease so far, but at most the noise."""
        share = max(self._eps, FINEST_RESOLUTION)
        return _least(share * _most(abs(loss), self._first_loss - loss), noise)

    def noise(self, loss: Number) -> Number:
        return _most(math.pow(self._eps, 2 / 3) * abs(loss), self.zero)

    def ceiling(self, loss: Number) -> Number:
        cancelled = CANCELLED_ROUNDINGS * self._eps * abs(self._first_loss)
        return _most(math.sqrt(self._eps) * abs(loss), cancelled)


_sizes = lru_cache(maxsize=1)(Sizes[float])  # An iteration asks for them a dozen times.


def _most(one: Number, other: Any) -> Number:
    return one.clamp(min=other) if isinstance(one, Tensor) else float(max(one, other))


def _least(one: Number, other: Any) -> Number:
    return one.clamp(max=other) if isinstance(one, Tensor) else float(min(one, other))


@dataclass
class Noise:
    """What is known of one objective's rounding error."""

    start: Start
    measured: float = 0.0
    """Rounding error of the loss that a search has shown."""
    eps: float = math.nan
    """The objective's rounding unit, which the session and the loop keep current."""

    @property
    def sizes(self) -> Sizes[float]:
        return _sizes(self.start.loss, self.eps)

    def at(self, loss: float) -> float:
        """The noise at this loss. The check may find that it is larger."""
        return max(self.sizes.noise(loss), self.measured)

    def around(self, loss: float) -> Rounding:
        noise = self.at(loss)
        return Rounding(noise, max(self.sizes.ceiling(loss), noise))

    def usual(self, loss: float) -> Rounding:
        """The error that a loss usually has, where `around` allows for the worst."""
        worst, ceiling = self.around(loss)
        usual = max(USUAL_ROUNDINGS * self.eps * abs(loss), self.measured, self.sizes.zero)
        return Rounding(min(usual, worst), ceiling)

    @property
    def of_parameters(self) -> float:
        """The share of itself by which a parameter is uncertain."""
        return PARAMETER_ROUNDINGS * self.eps

    def on_reordering(self, loss: float) -> float:
        """By how much two evaluations at one point may differ."""
        return REORDERED_ROUNDINGS * self.eps * abs(loss) + self.measured

    def of_gradient(self, loss: float) -> float:
        """How large e'He may be for a change e of the gradient that is only rounding."""
        return float(self.eps**1.25 * abs(loss))

    def follow(self, old_loss: float, new_loss: float) -> None:
        """Let the measured error shrink with the loss."""
        if abs(new_loss) < abs(old_loss):
            self.measured *= abs(new_loss / old_loss)
