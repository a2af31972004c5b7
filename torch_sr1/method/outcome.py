"""What the stages of an iteration hand to each other."""

import math
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from ..problem.objective import Point


class FreeStep(NamedTuple):
    """d = -Hg, with the very gradient that it belongs to."""

    d: Tensor
    slope: float
    """g'd as the last update predicts it, which saves a host read."""
    gradient: Tensor
    carried: float = 0.0
    """Unless this is 0, H's last row is the term carried * d d'."""


class Direction(NamedTuple):
    """Where to search. Without bounds, d is `free.d`."""

    d: Tensor
    slope: float
    free: FreeStep
    longest: float = math.inf
    """The largest t that stays in the box."""
    size: float | None = None
    """d'H^-1 d, unless it is -g'd."""


class Step(NamedTuple):
    """An accepted step, to point = x + t d."""

    point: Point
    direction: Direction
    t: float
    start_slope: float
    end_slope: float
    change: float
    """The change of the loss, from the slopes where rounding hides it."""
    trials: int = 1
    satisfied: bool = True
    """Whether the search met its conditions, or was cut short before it could."""
    bend: float = 0.0
    """As in `Products`."""


class Miss(Enum):
    """Why a search has no step."""

    OUT_OF_EVALUATIONS = auto()
    """max_eval cut it short. The next one takes it up."""
    NOISIER_THAN_THOUGHT = auto()
    """The loss showed more noise than was allowed for. The next one allows for it."""
    NO_DECREASE = auto()
    """No trial was lower. The check says why."""
    RAN_AWAY = auto()
