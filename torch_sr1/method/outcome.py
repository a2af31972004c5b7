"""What the stages of an iteration hand to each other."""

import math
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from ..problem.objective import Point


class FreeStep(NamedTuple):
    """The quasi-Newton step d = -Hg without bounds, and the gradient g that it is for."""

    d: Tensor
    slope: float
    """g'd as the last update predicts it, which saves a host read."""
    gradient: Tensor
    carried: float = 0.0
    """If this is not 0, H's last rank-one term is carried * d d'. `direction.carry` says why."""


class Direction(NamedTuple):
    """Where to search. Without bounds, d is `free.d`."""

    d: Tensor
    slope: float
    free: FreeStep
    longest: float = math.inf
    """The largest t that stays in the box."""
    size: float | None = None
    """d'H^-1 d. It is None without bounds, where it equals -g'd."""


class Step(NamedTuple):
    """A step to point = x + t d, from which the next one starts."""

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
    """By how much the losses put the curvature at the step's end above its mean over the step."""
    evaluated: Point | None = None
    """If `point` is only predicted, the lowest point that has been evaluated."""

    @property
    def accepted(self) -> Point:
        """The point that the user and the check see."""
        return self.evaluated or self.point

    @property
    def predicted(self) -> Point | None:
        return self.evaluated and self.point


class Miss(Enum):
    """Why a search has no step."""

    OUT_OF_EVALUATIONS = auto()
    """max_eval cut the search short. The next `step()` resumes it."""
    NOISIER_THAN_THOUGHT = auto()
    """The loss showed more noise than was allowed for. The search is repeated with that noise."""
    MISPREDICTED = auto()
    """Nothing lower was found from a predicted point. The run goes back to the accepted one."""
    NO_DECREASE = auto()
    """No trial was lower. The check then finds out whether the point is a minimum."""
    RAN_AWAY = auto()
    """The loss fell to minus infinity, or kept falling while the parameters grew without limit."""
