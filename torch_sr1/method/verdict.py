"""Whether a run on one objective is over. This is the only place that decides it.

The default tests are ratios, so none depends on the scale of the loss. A search fails, or progress
stalls, both at a minimum and where H is far too small in some direction. A restart tells the two
apart.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from ..curvature.budget import Plan
from ..options import Options
from ..problem.objective import Objective, Point
from ..report import CONVERGED, Status
from .noise import Noise
from .outcome import Miss, Step
from .secant import SecantPair

# Iterations in a row with no new lowest loss or gradient that show the limit of precision.
# A fifth of the iterations so far is added, because a slow run has long plateaus.
PATIENCE = 20
# Negligible steps in a row that meet the default tolerance_change. One alone can be an accident.
QUIET_STEPS = 3
# Parameters that have grown by this factor while the loss fell are taken to be running away.
RUNAWAY = 1e30

_STATUS_OF = {
    Miss.LOST_IN_ROUNDING: Status.PRECISION_LIMIT,
    Miss.NO_DECREASE: Status.SEARCH_FAILED,
    Miss.BLOCKED: Status.NON_FINITE,
    Miss.RAN_AWAY: Status.UNBOUNDED,
}


class Decision(Enum):
    CARRY_ON = auto()
    RESTART = auto()
    END = auto()


@dataclass
class Evidence:
    """What has been seen of the current objective."""

    first_loss: float
    first_grad_norm: float
    first_x_norm: float
    lowest_loss: float
    lowest_grad_norm: float
    iterations: int = 0
    idle: int = 0
    quiet: int = 0
    fruitless_restarts: int = 0
    loss_to_beat: float = 0.0
    """A restart has borne fruit once the loss is below this."""
    ended: Status | None = None
    judged_under: list[float | str | None] = field(default_factory=list)
    """The options that `ended` rests on."""

    @classmethod
    def starting_at(cls, point: Point) -> "Evidence":
        return cls(point.loss, point.grad_norm, point.x_norm, point.loss, point.grad_norm)


@dataclass
class Verdict:
    """Judges each outcome. It alone writes `seen`."""

    objective: Objective
    options: Options
    plan: Plan
    seen: Evidence
    noise: Noise

    def open(self, point: Point) -> None:
        """Begin a call. A run that has ended may go further under other options."""
        seen, options = self.seen, self.options
        now = [options.tolerance_grad, options.tolerance_change, options.line_search_fn, options.lr]
        if seen.ended is not None and now != seen.judged_under:
            seen.ended = None
            seen.fruitless_restarts = seen.idle = seen.quiet = 0
        seen.judged_under = now
        seen.ended = seen.ended or self._gradient_status(point)

    def on_step(self, step: Step, pair: SecantPair) -> Decision:
        """Apply the user's tolerances, which are final, and then the default tests."""
        point, tolerance = step.point, self.options.tolerance_change
        self._record(step, pair.length)
        if self.runs_away(point):
            return self._end(Status.UNBOUNDED)
        if status := self._gradient_status(point):
            return self._end(status)
        if tolerance and min(abs(step.change), pair.largest_move) <= tolerance:
            return self._end(Status.CHANGE_TOLERANCE)
        return self._end_or_restart(point, self._stall(point, pair.length))

    def on_miss(self, point: Point, miss: Miss) -> Decision:
        return self._end_or_restart(point, _STATUS_OF.get(miss))

    def runs_away(self, point: Point, factor: float = RUNAWAY) -> bool:
        seen = self.seen
        return point.loss < seen.first_loss and point.x_norm > factor * max(1, seen.first_x_norm)

    def _record(self, step: Step, length: float) -> None:
        seen, eps, new, change = self.seen, self.objective.eps, step.point, abs(step.change)
        if new.loss < seen.loss_to_beat:
            seen.fruitless_restarts = 0
        seen.iterations += 1
        negligible = change <= eps**1.5 * abs(new.loss) or length <= eps * new.x_norm
        seen.quiet = seen.quiet + 1 if negligible else 0
        seen.idle = seen.idle + 1 if change <= self.noise.around(new.loss, eps).ceiling else 0
        if new.loss < seen.lowest_loss - 2 * eps * abs(new.loss):
            seen.lowest_loss, seen.idle = new.loss, 0
        if new.grad_norm < seen.lowest_grad_norm / 2:
            seen.lowest_grad_norm, seen.idle = new.grad_norm, 0

    def _gradient_status(self, point: Point) -> Status | None:
        """The user's absolute gradient test, as in LBFGS. A zero gradient always ends the run."""
        tolerance = self.options.tolerance_grad
        if point.grad_norm > (tolerance or 0.0):
            return None
        return Status.PRECISION_LIMIT if tolerance == 0 else Status.GRADIENT_TOLERANCE

    def _stall(self, point: Point, length: float) -> Status | None:
        """Which of the default tests, if any, says that no more is to be gained."""
        seen, options, eps = self.seen, self.options, self.objective.eps
        if (
            options.tolerance_grad is None
            and point.grad_norm <= eps * seen.first_grad_norm
            # After a start on a steep wall, the gradient is relatively tiny long before the end.
            and length <= eps ** (2 / 3) * max(point.x_norm, seen.first_x_norm)
        ):
            return Status.GRADIENT_TOLERANCE
        if options.tolerance_change is None and seen.quiet >= QUIET_STEPS:
            return Status.CHANGE_TOLERANCE
        return Status.PRECISION_LIMIT if seen.idle >= PATIENCE + seen.iterations // 5 else None

    def _end_or_restart(self, point: Point, status: Status | None) -> Decision:
        seen = self.seen
        if status is None:
            return Decision.CARRY_ON
        if self.options.line_search_fn and self._worth_restarting(point, status):
            seen.fruitless_restarts += 1
            seen.loss_to_beat = point.loss - self._negligible_gain(point)
            seen.idle = seen.quiet = 0
            return Decision.RESTART
        # Rounding, not a minimum, may have ended a long descent whose slope never eased.
        steep = point.grad_norm > 1e-3 * seen.first_grad_norm
        far = self.runs_away(point, 1 / math.sqrt(self.objective.eps))
        return self._end(Status.UNBOUNDED if steep and far else status)

    def _end(self, status: Status) -> Decision:
        self.seen.ended = status
        return Decision.END

    def _worth_restarting(self, point: Point, status: Status) -> bool:
        allowed = 2 if self.plan.starts_dense else 1
        if status is Status.UNBOUNDED or self.seen.fruitless_restarts >= allowed:
            return False
        if status not in CONVERGED:
            return True
        negligible, eps = self._negligible_gain(point), self.objective.eps
        if not self.plan.spare or abs(point.loss) <= negligible:
            return False
        # How far a relative change of one parameter moves the loss, whatever the scaling.
        sensitivity = (point.gradient * point.x).abs().max().item()
        stationary = sensitivity <= negligible
        zero_within_rounding = abs(point.loss) <= 16 * eps * sensitivity * math.sqrt(len(point.x))
        return not (stationary or zero_within_rounding)

    def _negligible_gain(self, point: Point) -> float:
        eps = self.objective.eps
        # A sum of squares is zero, as far as rounding allows, at about eps^2 times its first value.
        exact_fit = 100 * eps * eps * abs(self.seen.first_loss)
        return max(math.sqrt(eps) * abs(point.loss), self.noise.measured, exact_fit)
