"""When a run on one objective is over. Plain arithmetic: no tensors.

The default tests are ratios, so none depends on the scale of the loss.
"""

import math
from dataclasses import dataclass

from ..options import Options
from ..problem.objective import Point
from ..report import Status
from .line_search import LineSearch, Rounding

# Iterations in a row with no new lowest loss or gradient that show the limit of precision.
# A fifth of the iterations so far is added, because a slow run has long plateaus.
PATIENCE = 20
# Negligible steps in a row that meet the default tolerance_change. One alone can be an accident.
QUIET_STEPS = 3
# Parameters that have grown by this factor while the loss fell are taken to be running away.
RUNAWAY = 1e30


@dataclass
class Progress:
    """What has been seen of the current objective."""

    first_loss: float
    first_grad_norm: float
    first_x_norm: float
    lowest_loss: float
    lowest_grad_norm: float
    iterations: int = 0
    idle: int = 0
    quiet: int = 0
    measured_noise: float = 0.0
    """Rounding error of the loss that a search has shown."""

    @classmethod
    def starting_at(cls, point: Point) -> "Progress":
        return cls(point.loss, point.grad_norm, point.x_norm, point.loss, point.grad_norm)

    def rounding(self, loss: float, eps: float) -> Rounding:
        noise = max(eps ** (2 / 3) * abs(loss), self.measured_noise)
        # A loss near zero may be the difference of numbers as large as it once was.
        ceiling = max(math.sqrt(eps) * abs(loss), 128 * eps * abs(self.first_loss), noise)
        return Rounding(noise, ceiling)

    def record(self, old: Point, new: Point, change: float, step: float, eps: float) -> None:
        """Note an accepted step of length `step` that changed the loss by `change`."""
        self.iterations += 1
        negligible = abs(change) <= eps**1.5 * abs(new.loss) or step <= eps * new.x_norm
        self.quiet = self.quiet + 1 if negligible else 0
        self.idle = self.idle + 1 if abs(change) <= self.rounding(new.loss, eps).ceiling else 0
        if new.loss < self.lowest_loss - 2 * eps * abs(new.loss):
            self.lowest_loss, self.idle = new.loss, 0
        if new.grad_norm < self.lowest_grad_norm / 2:
            self.lowest_grad_norm, self.idle = new.grad_norm, 0
        if abs(new.loss) < abs(old.loss):
            self.measured_noise *= abs(new.loss / old.loss)

    def stall(self, point: Point, step: float, options: Options, eps: float) -> Status | None:
        """Which of the default tests, if any, says that no more is to be gained."""
        if (
            options.tolerance_grad is None
            and point.grad_norm <= eps * self.first_grad_norm
            # After a start on a steep wall, the gradient is relatively tiny long before the end.
            and step <= eps ** (2 / 3) * max(point.x_norm, self.first_x_norm)
        ):
            return Status.GRADIENT_TOLERANCE
        if options.tolerance_change is None and self.quiet >= QUIET_STEPS:
            return Status.CHANGE_TOLERANCE
        return Status.PRECISION_LIMIT if self.idle >= PATIENCE + self.iterations // 5 else None

    def runs_away(self, point: Point, factor: float = RUNAWAY) -> bool:
        return point.loss < self.first_loss and point.x_norm > factor * max(1, self.first_x_norm)

    def stalled_far_away(self, point: Point, eps: float) -> bool:
        """Whether rounding, not a minimum, ended a long descent whose slope never eased."""
        steep = point.grad_norm > 1e-3 * self.first_grad_norm
        return steep and self.runs_away(point, 1 / math.sqrt(eps))

    def explain_failure(
        self, search: LineSearch, point: Point, direction_norm: float, eps: float
    ) -> Status:
        """Say why a search found no decrease."""
        if any(trial.loss == -math.inf for trial in search.trials):
            return Status.UNBOUNDED
        promised = search.promised_step()
        if (
            -search.origin.slope * promised / 2 <= self.rounding(point.loss, eps).ceiling
            or promised * direction_norm <= 16 * eps * point.x_norm
        ):
            return Status.PRECISION_LIMIT
        return Status.NON_FINITE if search.is_blocked() else Status.SEARCH_FAILED


def gradient_status(point: Point, options: Options) -> Status | None:
    """The user's absolute gradient test, as in LBFGS. A zero gradient always ends the run."""
    if point.grad_norm > (options.tolerance_grad or 0.0):
        return None
    return Status.PRECISION_LIMIT if options.tolerance_grad == 0 else Status.GRADIENT_TOLERANCE
