"""Whether a run on one objective is over. This is the only place that decides it.

A tolerance that the user gave ends a run at once. Every other test only calls for a convex
model's bound or for the check, and what those find decides.
"""

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from ...check.asymptote import Growth
from ...check.decide import STATUSES
from ...check.probe import Probing
from ...check.ray import has_no_minimum, looks_like_a_tail
from ...check.run import Run
from ...check.sequence import GROWTH_WITHOUT_GAIN, Finding, check
from ...curvature.inverse_hessian import InverseHessian
from ...linear.bound import Convexity, most_decrease
from ...options import Options
from ...problem.objective import Objective, Point
from ...report import Status
from ..direction.secant import SecantPair
from ..noise import Noise
from ..outcome import Miss, Step
from ..update.formulas import Update
from .inquiry import Inquiry, Visit, surroundings_of
from .stall import NEGLIGIBLE_STEPS, Stall

# Parameters that have grown by this factor while the loss fell are taken to be running away.
RUNAWAY = 1e30
# After a ray that shows nothing, the loss must fall by this factor before the next.
FALL_BETWEEN_RAYS = 1e4
# A few more steps can bring a bound down to the noise from this multiple of it.
WITHIN_REACH = 30.0


class Stage(Enum):
    ITERATING = "iterating"
    RAY = "ray"
    """The loss falls like a tail. Has it a minimum?"""
    RESCALING = "rescaling"
    """A compressed H may be crawling. Would the check's step do better?"""
    EARLY_BOUND = "early bound"
    """A convex linear model has taken a negligible step. Does its bound show that it is done?"""
    BOUND = "bound"
    """The same after a stall, which calls for the check if the bound is too large."""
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
    without_effect: list[int] = field(default_factory=list)
    """What the last check found, for the report of a run that ends with its status. The entries
    without effect are counted for each trained parameter."""
    checked_status: Status | None = None
    loss_to_beat: float = math.inf
    """A run that stalls again above this loss ends with `checked_status`, and no other check."""
    size_at_last_gain: float | None = None
    """The largest parameter before the present series of steps that gain no more than the noise."""
    refused_a_step: bool = False
    """Whether the check was called because a step would have grown the parameters for no gain."""
    loss_at_ray: float = math.inf
    growth: Growth[float] = field(default_factory=lambda: Growth(0.0, 0.0, math.inf, 0.0))
    anchor: Tensor | None = None
    """The x at the first of the steady stages of `growth`."""
    convexity: Convexity | None = None
    """What is known of this objective, if it is a convex linear model with a ridge."""
    bounds: list[float] = field(default_factory=list)
    """The last two that were tried."""
    verified_by: str | None = None
    """Whether "bound" or "check" has given `checked_status`."""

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

    def start_again(self, point: Point) -> None:
        """The run goes on from a point that owes nothing to the steps so far."""
        vars(self.ending).update(vars(Ending.starting_at(point)))
        self.open(point)

    def on_convexity(self, convexity: Convexity | None) -> None:
        """Bounds and l1 are left to the check."""
        is_free = self.objective.box is None and self.objective.l1 is None
        self.ending.convexity = convexity if is_free else None

    def admits(self, start: Point, end: Point) -> bool:
        """Whether to move. Steps that gain no more than the noise may not grow the parameters much.

        Otherwise a weight without a finite optimum would grow until it overflowed.
        """
        ending = self.ending
        if end is start:  # A trial that rose, and only gave a prediction. This saves a host read.
            return True
        least_gain = self.noise.at(start.loss)
        if tolerance := self.options.tolerance_change:
            least_gain = min(least_gain, max(tolerance, self.noise.usual(start.loss).noise))
        if abs(start.loss - end.loss) > least_gain:
            ending.size_at_last_gain = None
            return True
        before, after = self.objective.read(start.x.abs().max(), end.x.abs().max())
        if ending.size_at_last_gain is None:
            ending.size_at_last_gain = before
        # From the origin, no move is long or short.
        return (
            after <= GROWTH_WITHOUT_GAIN * ending.size_at_last_gain or ending.size_at_last_gain == 0
        )

    def on_refusal(self) -> None:
        self.ending.refused_a_step = True
        self._on_level_loss()

    def on_step(
        self,
        before: Point,
        step: Step,
        pair: SecantPair,
        update: Update,
        has_moved: bool,
        compressed: bool,
    ) -> None:
        """`before` is the point that was accepted until this step."""
        stall, point, options = self.ending.stall, step.accepted, self.options
        moved_x, eager = self._moved_x(step, pair.length), options.tolerance_change is None
        stall.record_step(point, step.change, step.trials, moved_x, self.noise, eager)
        self._record_growth(point)
        stall.steps_in_place = 0 if has_moved else stall.steps_in_place + 1
        if options.line_search_fn:
            learned = update.rank > 0 or update.tau > 1
            stall.record_update(learned, search_failed=not step.satisfied)

        if self._test_gradient(point):
            return
        if self.runs_away(point):
            self._end(Status.UNBOUNDED)
        elif self._changes_little(before, step, pair.length):
            self._end(Status.CHANGE_TOLERANCE)
        elif stall.has_loss_stopped:
            self._on_level_loss()
        elif eager and self._is_bound_due(step):
            self._enter(Stage.EARLY_BOUND)
        elif stall.is_stalled:
            self._on_stall()
        elif compressed and stall.is_rescaling_due and options.line_search_fn:
            self._enter(Stage.RESCALING)
        elif self._is_ray_due(point) and looks_like_a_tail(step.point.loss, pair.radial_slope):
            self._enter(Stage.RAY)

    def _record_growth(self, point: Point) -> None:
        ending, had_stages = self.ending, self.ending.growth.stages > 0
        ending.growth = ending.growth.after(point.x_norm, point.loss)
        if not (had_stages and ending.growth.stages):
            ending.anchor = point.x if ending.growth.stages else None

    def on_detour(self, point: Point) -> None:
        """The run has moved, but not by a step that H could learn from."""
        self.ending.stall.record_update(learned=False, search_failed=False)
        if not self._test_gradient(point) and self.ending.stall.is_stalled:
            self._on_stall()

    def on_new_precision(self) -> None:
        """The losses have shown their dtype, so what was measured under the other is void."""
        self._enter(self.ending.stage)
        self.ending.loss_to_beat = math.inf

    def on_miss(self, miss: Miss, point: Point, slope: float) -> None:
        if miss is Miss.RAN_AWAY:
            self._end(Status.UNBOUNDED)
        elif miss is Miss.NO_DECREASE and abs(slope) <= self.noise.at(point.loss):
            self._on_level_loss()
        elif miss is Miss.NO_DECREASE:
            self._on_stall()

    def _on_level_loss(self) -> None:
        """The loss has stopped changing, up to rounding. That is all that a tolerance asks for."""
        if self.options.tolerance_change:
            self._end(Status.CHANGE_TOLERANCE)
        else:
            self._on_stall()

    def _is_bound_due(self, step: Step) -> bool:
        """One negligible step may be an accident, but the bound can tell.

        If it misses narrowly, a few more steps cost less than the check, for as long as it falls.
        """
        ending, loss = self.ending, step.accepted.loss
        if ending.convexity is None or not ending.bounds:
            return bool(ending.convexity) and abs(step.change) <= self.noise.sizes.unread(loss)
        *earlier, last = ending.bounds
        is_closing_in = last < min([*earlier, WITHIN_REACH * self.noise.sizes.noise(loss)])
        return is_closing_in and ending.stall.negligible_steps >= NEGLIGIBLE_STEPS

    def _on_stall(self) -> None:
        self._enter(Stage.BOUND if self.ending.convexity else Stage.CHECK)

    def _try_the_bound(self, point: Point, convexity: Convexity) -> None:
        ending, noise = self.ending, self.noise.sizes.noise(point.loss)
        bound = most_decrease(convexity, point, noise, self.objective)
        ending.bounds = [*ending.bounds[-1:], bound]
        if bound <= noise:
            ending.checked_status, ending.verified_by = Status.PRECISION_LIMIT, "bound"
            ending.predicted_decrease, ending.noise, ending.without_effect = bound, noise, []
            self._end(Status.PRECISION_LIMIT)
        elif ending.stage is Stage.BOUND:
            self._enter(Stage.CHECK)
        else:
            ending.stall.negligible_steps = min(ending.stall.negligible_steps, 1)
            self._enter(Stage.ITERATING)

    def runs_away(self, point: Point, factor: float = RUNAWAY) -> bool:
        start = self.noise.start
        return point.loss < start.loss and point.x_norm > factor * max(1, start.x_norm)

    def inquire(self, point: Point, H: InverseHessian | None) -> Order:
        """Spend one evaluation on the present stage. H is given if it has a size."""
        ending, stage, inquiry = self.ending, self.ending.stage, self.ending.inquiry
        if stage in (Stage.EARLY_BOUND, Stage.BOUND) and ending.convexity:
            self._try_the_bound(point, ending.convexity)
            return Order()
        if stage is Stage.CHECK and ending.checked_status and point.loss >= ending.loss_to_beat:
            self._end(ending.checked_status)
            return Order()
        if not inquiry.advance(lambda: self._inquiry(point, H), self.objective, point):
            return Order()
        self._enter(Stage.ITERATING)
        if not isinstance(finding := inquiry.result, Finding):
            if finding:
                self._end(Status.UNBOUNDED)
            ending.loss_at_ray = point.loss
            return Order()
        # A closure that is random may not give the lower loss again.
        visited = inquiry.visited
        is_led = visited is not None and self.objective.any(finding.is_led_by_slopes)
        is_lower = visited and (visited.loss < point.loss or is_led)
        has_moved = visited and is_lower and not self.objective.have_same_parameters(visited, point)
        lowest = visited if visited and has_moved else point
        if stage is Stage.CHECK:
            return self._on_check(point, finding, lowest)
        lately = abs(ending.stall.window_loss - point.loss)
        if point.loss - lowest.loss > lately:
            return self._go_on(point, lowest, finding.units[0])
        return Order()

    def _inquiry(self, point: Point, H: InverseHessian | None) -> Probing[Finding | bool]:
        """A finding, or else whether the loss has no minimum."""
        # A search takes a wrong gradient for noise, so what it has measured is left out.
        ending, noise = self.ending, replace(self.noise, measured=0.0)
        around = surroundings_of(self.objective, point, ending.origin, noise.at(point.loss))
        if ending.stage is Stage.RAY:
            return around.any((yield from has_no_minimum(around)))
        numbers = ending.stall.iterations, noise.sizes.unit, noise.around(point.loss).ceiling
        iterations, unit, ceiling = (torch.full_like(around.loss, number) for number in numbers)
        run = Run(
            lambda vector: (H @ vector[0])[None] if H else 0 * vector,
            lambda: H.diagonal()[None] if H else torch.ones_like(around.x),
            *(iterations, unit, ceiling),
            has_failed_before=around.everywhere & (ending.checked_status is not None),
            anchor=around.x if ending.anchor is None else ending.anchor[None],
            suggests_an_asymptote=around.everywhere & ending.growth.suggests_an_asymptote(),
            last_gain=around.zeros + ending.growth.gain,
            takes_unit_steps=self.options.line_search_fn is None,
            has_refused_a_step=ending.refused_a_step,
        )
        finding = yield from check(around, run)
        # A closure that raises at the point too has a fault, and not a small domain.
        if around.any(finding.moves | around.has_left_the_domain):
            yield Visit(finding.destination.where(finding.moves, around.x), around.everywhere)
        return finding

    def _on_check(self, point: Point, finding: Finding, lowest: Point) -> Order:
        ending, sizes = self.ending, self.objective.flat.sizes
        counts = (part.sum() for part in finding.without_effect[0].split(sizes))
        parts = *finding.decision, finding.noise, finding.fall_for_another_check, *counts
        code, predicted, restarts, goes_on, noise, fall, *without_effect = self.objective.read(
            *(part.reshape(()).to(point.x.dtype) for part in parts)
        )
        ending.checked_status, ending.loss_to_beat = STATUSES[int(code)], point.loss - fall
        ending.predicted_decrease, ending.noise, ending.verified_by = predicted, noise, "check"
        ending.without_effect = list(map(int, without_effect))
        if goes_on:
            return self._go_on(point, lowest, finding.units[0] if restarts else None)
        self._end(ending.checked_status)
        # Unit steps are the user's to choose, so their run ends where they have led.
        return Order(None if lowest is point or not self.options.line_search_fn else lowest)

    def _go_on(self, point: Point, lowest: Point, units: Tensor | None) -> Order:
        """From the lowest point, and with a new H if there are units for it."""
        ending = self.ending
        if point.loss - lowest.loss > self.noise.at(point.loss):
            ending.size_at_last_gain = None
        ending.refused_a_step = False
        ending.stall = Stall.starting_at(lowest, ending.stall.iterations)
        self._test_gradient(lowest)
        return Order(None if lowest is point else lowest, units)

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
            self._on_stall()
        return self.ending.stage is not Stage.ITERATING

    def _changes_little(self, before: Point, step: Step, length: float) -> bool:
        """The user's absolute test, on the loss or on every parameter."""
        tolerance, d = self.options.tolerance_change, step.direction.d
        if not tolerance:
            return False
        if abs(step.change) <= tolerance:
            return True
        # As in LBFGS, the losses count, also where the slopes show a change below their last digit.
        # But a trial beyond the line's minimum may return to the same loss by chance.
        is_level = (
            step.accepted is not before and abs(step.accepted.loss - before.loss) <= tolerance
        )
        if is_level and abs(step.change) <= self.noise.at(before.loss):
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
