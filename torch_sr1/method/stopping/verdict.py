"""Whether a run on one objective is over. This is the only place that decides it.

A tolerance that the user gave ends a run at once. Every other test only calls for the check, and
what that finds decides.
"""

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...options import Options
from ...problem.objective import Objective, Point
from ...report import Status
from ..direction.secant import SecantPair
from ..noise import Noise
from ..outcome import Miss, Step
from ..update.formulas import Update
from .check import Finding, check
from .probes import Inquiry, Probing, Stay
from .ray import has_no_minimum, margin_of_tail
from .rounding import with_noise_measured
from .stall import Stall

# Steps that each gain no more than the noise may make the largest parameter this much larger.
UNPAID_GROWTH = 1.5
# Parameters that have grown by this factor while the loss fell are taken to be running away.
RUNAWAY = 1e30
# Along a straight descent, the slope times x makes up the whole loss, and at a minimum none of it.
# A slope that makes up this share has not eased.
STEEP = 0.5
# Between large parameters that cancel, rounding alone can make up that share. So the mean slope
# since the start must also be above this share of the first.
FADED = 1e-3
# After a ray that shows nothing, the loss must fall by this factor before the next.
FALL_BETWEEN_RAYS = 1e4
# A wrong gradient would go on gaining crumbs for ever. So after its first restart, it gets another
# only if the check itself has lowered the loss by more than this share.
CRUMB = 0.1
# The search for negative curvature takes this many steps, and a longer run affords it more.
LANCZOS_STEPS, LANCZOS_SHARE = 8, 0.05


class Stage(Enum):
    ITERATING = "iterating"
    RAY = "ray"
    """The loss falls like a tail. Has it a minimum?"""
    RESCALING = "rescaling"
    """A compressed H may be crawling. Would the check's step do better?"""
    CHECK = "check"
    ENDED = "ended"


@dataclass
class Ending:
    """How near a run is to its end. A later release may drop this from a checkpoint and redo it."""

    stall: Stall
    origin: Tensor
    """The x at which the run began."""
    stage: Stage = Stage.ITERATING
    inquiry: Inquiry[Finding | bool] = field(default_factory=Inquiry)
    status: Status | None = None
    """None until the run has ended."""
    judged_under: list[float | str | None] = field(default_factory=list)
    """The options under which `status` was reached. If they change, the run may go on."""
    predicted_decrease: float | None = None
    noise: float | None = None
    """The two sides of the inequality, from the check that ended the run."""
    paid_size: float | None = None
    """The largest parameter before the present row of steps that gain no more than the noise."""
    refused_a_step: bool = False
    """Whether the check was called because a step would have grown the parameters for no gain."""
    loss_at_restart: float = math.inf
    loss_at_ray: float = math.inf

    @classmethod
    def starting_at(cls, point: Point) -> "Ending":
        return cls(Stall.starting_at(point), point.x)


class Order(NamedTuple):
    """What the loop is to do after a check: move to a point, restart H, both or neither."""

    move_to: Point | None = None
    restart_in: Tensor | None = None
    """The scaling of a new H."""


@dataclass
class Verdict:
    """Judges each outcome. It alone writes `ending`."""

    objective: Objective
    options: Options
    ending: Ending
    noise: Noise

    def open(self, point: Point) -> None:
        """Begin a call. A run that has ended may go further under other options."""
        ending, options = self.ending, self.options
        now = [options.tolerance_grad, options.tolerance_change, options.line_search_fn, options.lr]
        if ending.stage is Stage.ENDED and now != ending.judged_under:
            stall = Stall.starting_at(point, ending.stall.iterations)
            vars(ending).update(vars(Ending(stall, ending.origin)))
        ending.judged_under = now
        if ending.stage is not Stage.ENDED:
            self._test_gradient(point)

    def admits(self, start: Point, end: Point) -> bool:
        """Whether to move. Steps that gain no more than the noise may not grow the parameters much.

        Otherwise a weight without a finite optimum would grow until it overflowed.
        """
        ending = self.ending
        if abs(start.loss - end.loss) > self.noise.at(start.loss):
            ending.paid_size = None
            return True
        before, after = self.objective.read(start.x.abs().max(), end.x.abs().max())
        if ending.paid_size is None:
            ending.paid_size = before
        # From the origin, no move is long or short.
        return after <= UNPAID_GROWTH * ending.paid_size or ending.paid_size == 0

    def on_refusal(self) -> None:
        self.ending.refused_a_step = True
        self._enter(Stage.CHECK)

    def on_step(self, step: Step, pair: SecantPair, update: Update, compressed: bool) -> None:
        stall, point, options = self.ending.stall, step.point, self.options
        moved_x, eager = self._moved_x(step, pair.length), options.tolerance_change is None
        stall.record_step(point, step.change, step.trials, moved_x, self.noise, eager)
        if options.line_search_fn:
            learned = update.rank > 0 or update.tau > 1
            stall.record_update(learned, search_failed=not step.satisfied)

        if self._test_gradient(point):
            return
        if self.runs_away(point):
            self._end(Status.UNBOUNDED)
        elif self._changes_little(step, pair.length):
            self._end(Status.CHANGE_TOLERANCE)
        elif stall.is_stalled:
            self._enter(Stage.CHECK)
        elif compressed and stall.is_rescaling_due and options.line_search_fn:
            self._enter(Stage.RESCALING)
        elif self._is_ray_due(point) and margin_of_tail(point.loss, pair.radial_slope):
            self._enter(Stage.RAY)

    def on_detour(self, point: Point) -> None:
        """The closure has moved the parameters off the line, which teaches H nothing."""
        self.ending.stall.record_update(learned=False, search_failed=False)
        if not self._test_gradient(point) and self.ending.stall.is_stalled:
            self._enter(Stage.CHECK)

    def on_new_precision(self) -> None:
        """The losses have shown their dtype, so what was measured under the other is void."""
        self._enter(self.ending.stage)

    def on_miss(self, miss: Miss) -> None:
        if miss is Miss.RAN_AWAY:
            self._end(Status.UNBOUNDED)
        elif miss is Miss.NO_DECREASE:
            self._enter(Stage.CHECK)

    def runs_away(self, point: Point, factor: float = RUNAWAY) -> bool:
        start = self.noise.start
        return point.loss < start.loss and point.x_norm > factor * max(1, start.x_norm)

    def inquire(self, point: Point, H: InverseHessian | None) -> Order:
        """Spend one evaluation on the present stage. H is given if it has a size."""
        ending, stage = self.ending, self.ending.stage
        if not ending.inquiry.advance(lambda: self._inquiry(point, H), self.objective, point):
            return Order()
        result = ending.inquiry.result
        self._enter(Stage.ITERATING)
        if isinstance(result, Finding):
            return (self._on_check if stage is Stage.CHECK else self._on_rescaling)(point, result)
        if result:
            self._end(Status.UNBOUNDED)
        ending.loss_at_ray = point.loss
        return Order()

    def _inquiry(self, point: Point, H: InverseHessian | None) -> Probing[Finding | bool]:
        """A finding, or else whether the loss has no minimum."""
        objective, stage = self.objective, self.ending.stage
        is_unbounded = yield from has_no_minimum(objective, point)
        if is_unbounded or stage is Stage.RAY:
            return is_unbounded
        steps = LANCZOS_STEPS + int(LANCZOS_SHARE * self.ending.stall.iterations)
        noise, origin = self.noise, self.ending.origin
        # A search takes a wrong gradient for noise, so what it has measured must be confirmed.
        is_suspect = noise.at(point.loss) > replace(noise, measured=0.0).at(point.loss)
        if is_suspect:
            noise = yield from with_noise_measured(noise, point, objective)
        finding = yield from check(objective, point, noise, H, steps, origin)
        if finding.is_blocked:
            yield Stay()  # A closure that raises everywhere has a fault, and not a small domain.
        # Under dropout a run sticks at a lucky draw, which no probe is likely to beat.
        is_in_doubt = finding.converged and finding.gradient_is_wrong
        if is_in_doubt and abs((yield Stay()).point.loss - point.loss) > finding.noise:
            return finding._replace(predicted_decrease=math.inf)
        if is_suspect or finding.converged or self._goes_on(point, finding):
            return finding
        # Before the run is called a failure, see whether the loss is noisier than its size says.
        noise = yield from with_noise_measured(noise, point, objective)
        if noise.measured > finding.noise:
            return (yield from check(objective, point, noise, H, steps, origin))
        return finding

    def _on_rescaling(self, point: Point, finding: Finding) -> Order:
        lately = abs(self.ending.stall.window_loss - point.loss)
        return self._go_on(point, finding) if point.loss - finding.lowest.loss > lately else Order()

    def _on_check(self, point: Point, finding: Finding) -> Order:
        ending = self.ending
        has_unit_steps = self.options.line_search_fn is None
        if finding.converged:
            status = Status.PRECISION_LIMIT
        elif self._goes_on(point, finding):
            return self._go_on(point, finding._replace(units=None) if has_unit_steps else finding)
        elif has_unit_steps and finding.lowest.loss < point.loss:
            status = Status.STALLED
        elif finding.is_blocked:
            status = Status.NON_FINITE
        elif finding.is_hidden and not finding.gradient_is_wrong:
            status = Status.STALLED
        else:
            status = Status.SEARCH_FAILED

        ending.predicted_decrease, ending.noise = finding.predicted_decrease, finding.noise
        self._end(Status.UNBOUNDED if self._was_cut_off_by_rounding(point) else status)
        best = self.objective.lowest
        is_lost = status in (Status.SEARCH_FAILED, Status.STALLED) and not has_unit_steps
        if is_lost and best and best.loss < point.loss:
            return Order(best if self.admits(point, best) else None)
        return Order()

    def _goes_on(self, point: Point, finding: Finding) -> bool:
        """After a failed check: whether the last restart, and this check, gained enough.

        Only a point that will be taken counts. Any other would be found again, for ever.
        """
        last, lowest = self.ending.loss_at_restart, finding.lowest
        loss = lowest.loss if self.admits(point, lowest) else point.loss
        if self.options.line_search_fn is None:
            return self.ending.refused_a_step and point.loss - loss > finding.noise
        if finding.gradient_is_wrong:
            return last == math.inf or loss < point.loss - CRUMB * abs(point.loss)
        return loss < last - finding.noise

    def _go_on(self, point: Point, finding: Finding) -> Order:
        """From the lowest point, and with a new H if the finding has a scaling for it."""
        ending, lowest = self.ending, finding.lowest
        moves = lowest.loss < point.loss and self.admits(point, lowest)
        point = lowest if moves else point
        ending.loss_at_restart, ending.refused_a_step = point.loss, False
        ending.stall = Stall.starting_at(point, ending.stall.iterations)
        self._test_gradient(point)
        return Order(point if moves else None, finding.units)

    def _enter(self, stage: Stage) -> None:
        self.ending.stage, self.ending.inquiry = stage, Inquiry()

    def _end(self, status: Status) -> None:
        self._enter(Stage.ENDED)
        self.ending.status = status

    def _test_gradient(self, point: Point) -> bool:
        """Act on the user's absolute test, or on a gradient that gives no direction."""
        tolerance = self.options.tolerance_grad
        if tolerance and point.grad_norm <= tolerance:
            self._end(Status.GRADIENT_TOLERANCE)
        elif point.grad_norm == 0 and self.ending.stage is Stage.ITERATING:
            self._enter(Stage.CHECK)
        return self.ending.stage is not Stage.ITERATING

    def _changes_little(self, step: Step, length: float) -> bool:
        """The user's absolute test, on the loss or on every parameter."""
        tolerance, d = self.options.tolerance_change, step.direction.d
        if not tolerance:
            return False
        if abs(step.change) <= tolerance:
            return True
        may_be = length <= tolerance * math.sqrt(len(d))  # This saves a host read.
        return may_be and step.t * self.objective.read(d.abs().max())[0] <= tolerance

    def _moved_x(self, step: Step, length: float) -> bool:
        """Whether the step was longer than the rounding of the parameters."""
        share, point = self.noise.of_parameters, step.point
        if length > share * point.x_norm:
            return True
        # In norm, one large parameter would hide the progress of all the others.
        beyond = (step.t * step.direction.d).abs() - share * point.x.abs()
        return self.objective.read(beyond.max())[0] > share * share * point.x_norm

    def _is_ray_due(self, point: Point) -> bool:
        """Whether to test for a missing minimum: once the loss has fallen by half of its digits."""
        fallen = math.sqrt(self.objective.eps) * self.noise.start.loss
        return point.loss <= min(fallen, self.ending.loss_at_ray / FALL_BETWEEN_RAYS)

    def _was_cut_off_by_rounding(self, point: Point) -> bool:
        """Whether this is a long descent whose slope never eased."""
        start = self.noise.start
        far = self.runs_away(point, 1 / math.sqrt(self.objective.eps))
        has_faded = start.loss - point.loss < FADED * start.grad_norm * point.x_norm
        if not far or has_faded or point.loss >= -abs(start.loss):
            return False
        return self.objective.read(point.gradient.abs().dot(point.x.abs()))[0] > STEEP * -point.loss
