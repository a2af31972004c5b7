"""What one `step()` hands to the next. Each part has one writer, named beside it."""

from dataclasses import dataclass, field

from torch import Tensor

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
    """The indices of the parameters that x spans. It never changes."""
    box: Box | None
    """The bounds, which are part of the objective. It never changes."""
    l1: Tensor | None
    """So is the penalty."""
    descent: Descent
    """Writes itself. It outlives an objective."""
    corrections: Corrections
    """`PaperRule` and its safeguard. It outlives an objective too."""
    point: Point
    """`Loop`: the last accepted point."""
    ending: Ending
    """`Verdict`."""
    noise: Noise
    """`Search`."""
    digits: LossDigits
    """`Objective`."""
    pace: Pace = field(default_factory=Pace)
    """`Search`."""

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
        noise = Noise(Start(point.loss, point.grad_norm, point.x_norm), eps=objective.eps)
        given = objective.flat.indices, objective.box, objective.l1
        return cls(*given, descent, corrections, point, ending, noise, objective.digits)
