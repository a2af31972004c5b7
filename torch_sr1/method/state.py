"""What one `step()` hands to the next.

Only one part of the method changes each field, so that a fault in it has one place to come from.
"""

from dataclasses import dataclass, field

from torch import Tensor

from ..linear.schedule import Schedule
from ..problem.box import Box
from ..problem.objective import Objective, Point
from ..problem.precision import LossDigits
from .direction.descent import Descent
from .noise import Noise, Start
from .search.search import Pace
from .stopping.verdict import Ending
from .update.paper import Corrections


@dataclass
class State:
    trained: list[int]
    """The indices of the parameters that x spans. They never change during a run."""
    box: Box | None
    """The bounds. They are part of the objective, so they never change during a run."""
    l1: Tensor | None
    """The L1 weights. They never change during a run."""
    descent: Descent
    """H and the last direction. They are kept when the loss changes between steps."""
    corrections: Corrections
    """What the paper's rule and its safeguard remember. It is kept for as long as H is."""
    point: Point
    """The last accepted point, which `Loop` sets."""
    ending: Ending
    """How near the run is to its end, which `Verdict` sets."""
    noise: Noise
    """What is known of the loss's rounding error, which `Search` measures."""
    digits: LossDigits
    """Whether the losses so far had only float32's digits, which `Objective` records."""
    schedule: Schedule = field(default_factory=Schedule)
    """When H next restarts from a linear model's preconditioner. `Preconditioner` sets it."""
    pace: Pace = field(default_factory=Pace)
    """The recent decrease of the loss, and any unfinished line search. `Search` sets both."""
    predicted: Point | None = None
    """The last line's minimum, if it was not evaluated. `Loop` sets it."""

    @property
    def start(self) -> Point:
        """Where the next search starts."""
        return self.predicted or self.point

    @classmethod
    def starting_at(
        cls,
        point: Point,
        objective: Objective,
        descent: Descent,
        corrections: Corrections,
    ) -> "State":
        """The state for a new objective, so that no secant pair spans two."""
        ending = Ending.starting_at(point)
        noise = Noise(Start.at(point), eps=objective.eps)
        given = objective.flat.indices, objective.box, objective.l1
        return cls(*given, descent, corrections, point, ending, noise, objective.digits)
