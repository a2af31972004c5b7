"""What one `step()` hands to the next."""

from dataclasses import dataclass, field

from torch import Tensor

from ..curvature.inverse_hessian import InverseHessian
from ..problem.objective import Point
from ..report import Status
from .verdict import Progress


@dataclass
class Run:
    """What belongs to one objective. It is dropped when the objective changes."""

    point: Point
    """The last accepted point."""
    progress: Progress
    direction: Tensor | None = None
    """d = -Hg, unless it has yet to be computed."""
    slope: float = 0.0
    """g'd as the last update predicts it, which saves a host read."""
    last_decrease: float = 0.0
    next_t: float | None = None
    """Where a search that max_eval cut short would have gone next."""
    fruitless_restarts: int = 0
    loss_to_beat: float = 0.0
    """A restart has borne fruit once the loss is below this."""
    ended: Status | None = None

    def reopen(self) -> None:
        """Let a run that has ended try again."""
        if self.ended is not None:
            self.ended = None
            self.fruitless_restarts = self.progress.idle = self.progress.quiet = 0


@dataclass
class State:
    """The curvature, which outlives an objective, and the run on the current one."""

    H: InverseHessian
    scaled: bool
    """Whether H has its scale, from L or from a step."""
    run: Run | None = None
    last_r: float = 0.0
    """The paper's r_{k-1}."""
    shrinkage: float = 1.0
    """The product of the paper's factors that H has taken."""
    reserve: InverseHessian | None = None
    """The H before a restart, until the restart has borne fruit."""
    unused: list[int] = field(default_factory=list)
    """The parameters that H has been decoupled from, because they get no gradient."""
    updating: bool = False
    """True while H changes in place, so that an interrupt there is noticed."""
