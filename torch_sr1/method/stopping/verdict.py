"""Whether a run on one objective is over. This is the only place that decides it.

A tolerance that the user gave ends a run at once. Every other test only calls for a `Check`, and
what that finds decides.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...options import Options
from ...problem.objective import Objective, Point
from ...report import CONVERGED, Status
from ..direction.secant import SecantPair
from ..noise import Noise
from ..outcome import Finding, Miss, Step
from ..update.formulas import Update
from .check import Check
from .ray import Ray
from .scaling import Units
from .stall import Stall

# Parameters that have grown by this factor while the loss fell are taken to be running away.
RUNAWAY = 1e30
# Restarts in a row that gain next to nothing, before a run gives up.
MAX_STRIKES = 2

_STATUS_OF = {
    Miss.LOST_IN_ROUNDING: Status.PRECISION_LIMIT,
    Miss.NO_DECREASE: Status.SEARCH_FAILED,
    Miss.BLOCKED: Status.NON_FINITE,
}


@dataclass
class Evidence:
    """What has been seen of the current objective."""

    first_loss: float
    first_grad_norm: float
    first_x_norm: float
    stall: Stall
    ray_below: float = math.inf
    """The loss under which a ray may be followed again."""
    ray: Ray | None = None
    check: Check | None = None
    suspected: Status | None = None
    """What the stall under inquiry looks like. MAX_ITER: there is none, and this is a survey."""
    strikes: int = 0
    loss_to_beat: float = math.inf
    """A restart has borne fruit once the loss is below this."""
    ended: Status | None = None
    judged_under: list[float | str | None] = field(default_factory=list)
    """The options that `ended` rests on."""

    @classmethod
    def starting_at(cls, point: Point) -> "Evidence":
        return cls(point.loss, point.grad_norm, point.x_norm, Stall.starting_at(point))


@dataclass
class Order:
    """What an inquiry asks of the loop."""

    move_to: Point | None = None
    restart_in: Tensor | None = None
    """The units of a new H."""


@dataclass
class Verdict:
    """Judges each outcome. It alone writes `seen`."""

    objective: Objective
    options: Options
    seen: Evidence
    noise: Noise

    def open(self, point: Point) -> None:
        """Begin a call. A run that has ended may go further under other options."""
        seen, options = self.seen, self.options
        now = [options.tolerance_grad, options.tolerance_change, options.line_search_fn, options.lr]
        if seen.ended is not None and now != seen.judged_under:
            seen.ended, seen.strikes = None, 0
            seen.stall.afresh(point)
        seen.judged_under = now
        if seen.ended is None:
            self._test_gradient(point)

    def on_step(self, step: Step, pair: SecantPair, update: Update, compressed: bool) -> None:
        seen, point, eps = self.seen, step.point, self.objective.eps
        tolerance = self.options.tolerance_change
        rounding, lost = self.noise.around(point.loss, eps), self._is_lost_in_x(step, pair.length)
        seen.stall.record(step, lost, update, seen.first_loss, rounding, eps)
        self._test_gradient(point)
        if self.runs_away(point):
            seen.ended = Status.UNBOUNDED
        elif tolerance and self._changes_little(step, pair.length, tolerance):
            seen.ended = seen.ended or Status.CHANGE_TOLERANCE
        elif seen.ended is None and seen.suspected is None:
            flat = point.grad_norm <= eps * seen.first_grad_norm
            if status := seen.stall.status(point, flat, rounding, self.options):
                self._suspect(point, status)
            elif compressed and seen.stall.is_survey_due and self.options.line_search_fn:
                seen.suspected = Status.MAX_ITER
            elif point.loss <= min(seen.ray_below, math.sqrt(eps) * seen.first_loss):
                self._consider_ray(point, pair.radial_slope)

    def on_detour(self, new: Point) -> None:
        """The closure has moved the parameters off the line, to `new`."""
        self.seen.stall.record_detour(new)
        self._test_gradient(new)
        if self.seen.ended is None and self.seen.stall.is_in_trouble:
            self._suspect(new, Status.SEARCH_FAILED)

    def on_miss(self, point: Point, miss: Miss) -> None:
        if miss is Miss.RAN_AWAY:
            self.seen.ended = Status.UNBOUNDED
        elif miss in _STATUS_OF:
            self._suspect(point, _STATUS_OF[miss])

    def runs_away(self, point: Point, factor: float = RUNAWAY) -> bool:
        seen = self.seen
        return point.loss < seen.first_loss and point.x_norm > factor * max(1, seen.first_x_norm)

    @property
    def is_inquiring(self) -> bool:
        return self.seen.ray is not None or self.seen.suspected is not None

    def inquire(self, point: Point, H: InverseHessian | None) -> Order:
        """Spend one evaluation on the ray or the check. H is given if it has a size."""
        seen, objective = self.seen, self.objective
        if seen.ray is not None:
            return self._on_ray(point, seen.ray.advance(objective, point))
        if seen.check is None:
            diagonal = torch.ones_like(point.x) if H is None else H.diagonal()
            units = Units.guess(point, diagonal, seen.first_loss, objective.eps)
            noise = self.noise.around(point.loss, objective.eps).noise
            seen.check = Check(units, noise, survey=seen.suspected is Status.MAX_ITER)
        finding = seen.check.advance(objective, point, H)
        return Order() if finding is None else self._on_check(point, seen.check, finding)

    def _test_gradient(self, point: Point) -> None:
        """The user's absolute test, as in LBFGS. A zero gradient leaves no direction to search."""
        tolerance = self.options.tolerance_grad
        if tolerance and point.grad_norm <= tolerance:
            self.seen.ended = Status.GRADIENT_TOLERANCE
        elif point.grad_norm == 0 and self.seen.suspected is None:
            self._suspect(
                point, Status.PRECISION_LIMIT if tolerance == 0 else Status.GRADIENT_TOLERANCE
            )

    def _changes_little(self, step: Step, length: float, tolerance: float) -> bool:
        """The user's absolute test, on the loss or on every parameter."""
        if min(abs(step.change), length) <= tolerance:
            return True
        d = step.direction.d
        may_be = length <= tolerance * math.sqrt(len(d))
        return may_be and step.t * self.objective.read(d.abs().max())[0] <= tolerance

    def _is_lost_in_x(self, step: Step, length: float) -> bool:
        """Whether no parameter moved by more than its rounding."""
        eps, point = self.objective.eps, step.point
        if length > eps * point.x_norm:
            return False
        # In norm, one large parameter would hide the progress of all the others.
        beyond = (step.t * step.direction.d).abs() - 4 * eps * point.x.abs()
        return self.objective.read(beyond.max())[0] <= eps * eps * point.x_norm

    def _suspect(self, point: Point, status: Status) -> None:
        (radial_slope,) = self.objective.read(point.gradient.dot(point.x))
        self.seen.suspected = status
        self._consider_ray(point, radial_slope)

    def _consider_ray(self, point: Point, radial_slope: float) -> None:
        vanished = point.loss <= self.objective.eps**2 * self.seen.first_loss
        rounded_away = self.seen.suspected is not None and 0 <= point.loss <= self.objective.eps
        self.seen.ray = Ray.suggested_by(point, radial_slope, vanished, rounded_away)

    def _on_ray(self, point: Point, finding: Finding | Point | None) -> Order:
        seen = self.seen
        if finding is not None:
            seen.ray, seen.ray_below = None, point.loss / 1e4
        if finding is Finding.NO_MINIMUM:
            seen.suspected, seen.ended = None, Status.UNBOUNDED
        if isinstance(finding, Point) and self.options.line_search_fn:
            seen.suspected = None
            self._test_gradient(finding)
            return Order(move_to=finding)
        return Order()

    def _on_check(self, point: Point, check: Check, finding: Finding | Point) -> Order:
        seen, suspected = self.seen, self.seen.suspected
        seen.check = seen.suspected = None
        lower = finding if isinstance(finding, Point) else None
        if suspected is Status.MAX_ITER:
            faster = lower and point.loss - lower.loss > seen.stall.window_loss - point.loss
            return self._restart(point, lower, check) if faster else Order()
        if finding is Finding.MINIMUM:
            return self._end(point, suspected if suspected in CONVERGED else Status.PRECISION_LIMIT)

        blocked = finding is Finding.BLOCKED or suspected is Status.NON_FINITE
        failure = Status.NON_FINITE if blocked else Status.SEARCH_FAILED
        if finding is Finding.UNRESPONSIVE:
            return self._end(point, Status.SEARCH_FAILED)
        if self.options.line_search_fn is None:
            return self._end(point, failure if lower is None else Status.STALLED)
        fruitful = point.loss < seen.loss_to_beat and not check.contradicted
        seen.strikes = 1 if fruitful else seen.strikes + 1
        if seen.strikes > MAX_STRIKES:
            return self._end(point, failure)
        return self._restart(point, lower, check)

    def _restart(self, point: Point, lower: Point | None, check: Check) -> Order:
        seen, negligible = self.seen, check.negligible(point, self.objective.eps)
        bar = point.loss - max(check.gain / 4, negligible)
        # The loss may creep up within its noise. Winning that back is no fruit, or it never ends.
        if not bar - 4 * check.noise < seen.loss_to_beat < bar:
            seen.loss_to_beat = bar
        seen.stall.afresh(lower or point)
        self._test_gradient(lower or point)
        return Order(lower, check.units.sizes())

    def _end(self, point: Point, status: Status) -> Order:
        seen, best = self.seen, self.objective.lowest
        # Rounding, not a minimum, may have ended a long descent whose slope never eased.
        steep = point.grad_norm > 1e-3 * seen.first_grad_norm
        far = self.runs_away(point, 1 / math.sqrt(self.objective.eps))
        far = far and point.loss < -abs(seen.first_loss)
        seen.ended = Status.UNBOUNDED if steep and far else status
        if seen.ended is Status.SEARCH_FAILED and best is not None and best.loss < point.loss:
            return Order(move_to=best)
        return Order()
