"""When the closure is watched, and when H restarts from a linear model's rows.

Watching may change what a closure computes: it turns off the Transformer's fast path, and makes a
compiled model run eagerly. So in each `step()`, the first watched call repeats a point that is
known, and its result is not used. Only if it agrees bit for bit are the run's own calls watched.
Nothing that was seen outlives the `step()`, so how a run is split changes no iterate.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..curvature.inverse_hessian import InverseHessian
from ..options import Options
from ..problem.objective import Objective, Point, Watcher
from .build import Build, Restart, agreed
from .cost import AFFORDABLE, Choice, can_pay_back, choices, first_step, is_too_dear_within_bounds
from .moments import Moments
from .places import Places
from .refusal import Form, Refusal
from .saturation import Saturation
from .survey import Size, Survey
from .watch import Observer, Watch

# The first restart comes with this step, once the rows' curvatures no longer belong to a random
# start.
FIRST_RESTART = 4
# The curvatures keep changing, so a restart follows whenever the steps have grown by this factor.
GROWTH = 2
# A later restart waits until the loss has fallen by this power of the rounding unit, as a share of
# itself or of its whole fall if that is less. With more digits to gain, a smaller change pays.
LEAST_FALL_POWER = 1 / 5
# After each refusal in a row, the next objective is watched twice as late, up to this many steps.
# So a network whose data changes at every `step()` pays for only a few calls.
LONGEST_WAIT = 64
# A new objective is tested for saturation if its loss is this many times the last one's.
FRESH_START = 2.0
# A limited H with fewer vectors would soon lose its blocks, and with them all that it had learnt.
FEWEST_VECTORS = 16
# A build may need a call at each of its two points, and the step between them needs one too.
CALLS = 3

Kind = TypeVar("Kind", bound=Observer)


@dataclass
class Schedule:
    steps: int = 0
    """Those since the objective last changed much."""
    due: int | None = FIRST_RESTART
    """The step with which H next restarts. None once this objective has been refused."""
    form: Form | None = None
    """That of the last restart, on this objective or an earlier one."""
    refusal: Refusal | None = None
    """Why the last attempt gave no restart."""
    refused_objectives: int = 0
    """Those in a row."""
    loss_at_restart: float | None = None
    """None until H has restarted on this objective."""
    least_work: float = 0.0
    """What the cheapest build costs, in calls. It is zero until the rows have been surveyed."""
    has_seen_the_start: bool = False
    has_seen_a_concave_row: bool = False

    def on_new_objective(self, has_changed_much: bool, old_loss: float, new_loss: float) -> None:
        self.loss_at_restart, self.has_seen_a_concave_row = None, False
        if self.due is not None and new_loss > FRESH_START * abs(old_loss):
            self.has_seen_the_start = False
        if has_changed_much or self.due is None:
            doublings = min(max(0, self.refused_objectives - 1), LONGEST_WAIT.bit_length())
            self.steps, self.due = 0, min(FIRST_RESTART << doublings, LONGEST_WAIT)


@dataclass
class _Call(Generic[Kind]):
    x: Tensor
    observer: Kind
    watch: Watch


class Preconditioner:
    """For one `step()`. It alone advances the schedule."""

    def __init__(self, objective: Objective, options: Options, schedule: Schedule) -> None:
        self._objective, self._options, self._schedule = objective, options, schedule
        self._places = Places(objective.flat)
        self._is_exact = False
        self._surveyed: _Call[Survey] | None = None
        self._measured: _Call[Moments] | None = None

    def may_test_the_start(self) -> bool:
        """That is done once for each start."""
        return not self._schedule.has_seen_the_start and self._may_watch() and self._has_calls()

    def lower_start(self, point: Point) -> Point | None:
        """A far lower point to go on from, if this one is saturated."""
        objective, self._schedule.has_seen_the_start = self._objective, True
        if point.x_norm == 0:
            return None
        call = self._repeated(point, Saturation(self._places, point.x))
        if isinstance(call, Refusal):
            self._on_refusal(call)
            return None
        if not any(flag for (flag,) in objective.gathered(call.observer.is_saturated)):
            return None
        return call.observer.lower_start(point, objective)

    def around(
        self,
        take_step: Callable[[], Point | None],
        point: Point,
        first: tuple[float, float],
        H: InverseHessian,
    ) -> Restart | None:
        """Take the step from this point, and return the start of a new H if one is due.

        `take_step` returns the point that it has reached, or None if H is not to be replaced there.
        `first` has the loss and the gradient's norm at the objective's first point.
        """
        schedule = self._schedule
        steps_left = math.inf if schedule.due is None else schedule.due - schedule.steps
        if steps_left == 2 and not self._is_worthwhile(point, first):
            self._put_off()
        elif steps_left == 2 and self._has_room(H):
            self._step(take_step, self._survey_each)
            return None
        elif steps_left < 2 and self._may_watch() and self._has_room(H) and self._has_calls():
            if isinstance(plan := self._plan(point, H), Refusal):
                self._on_refusal(plan)
            elif plan:
                return self._step_and_build(take_step, point, first[0], *plan)
        self._surveyed = None
        self._step(take_step, None)
        return None

    def _step(
        self, take_step: Callable[[], Point | None], watch: Watcher | None
    ) -> tuple[Point | None, Point | None]:
        """The step's first trial, and its end."""
        with self._objective.watched_by(watch if self._is_exact else None) as first:
            end = take_step()
        self._schedule.steps += 1
        return next(iter(first), None), end

    def _survey_each(self, x: Tensor) -> AbstractContextManager[None]:
        self._surveyed = call = self._call(x, Survey(self._places))
        return call.watch.call(is_repeated=False)

    def _plan(self, point: Point, H: InverseHessian) -> tuple[Survey, Choice] | Refusal | None:
        """Survey this point, and choose the form. None if even the cheapest would not pay yet."""
        objective, schedule = self._objective, self._schedule
        call = self._at(point, self._surveyed, lambda: Survey(self._places))
        if isinstance(call, Refusal):
            return call
        self._surveyed, survey, columns = call, call.observer, call.observer.columns
        # The columns set the sizes of the ranks' messages.
        layout = hash((*columns.views, columns.dense, columns.weights)) % 2**48
        layouts, *sizes = zip(*objective.gathered(layout, *survey.size), strict=True)
        if len(set(layouts)) > 1:
            return Refusal.RANKS_DIFFER
        if columns.overlap(self._places):
            return Refusal.OVERLAP
        size = Size(*map(max, sizes))
        if box := objective.box_at(point):
            (held,) = objective.read(box.active(point.x, point.gradient).sum().to(point.x.dtype))
            if is_too_dear_within_bounds(size, columns.outputs, H, held):
                return Refusal.TOO_DEAR
        steps = schedule.steps + 1
        forms = choices(size, columns, steps, H, self._options, survey.dtype.itemsize)
        schedule.least_work = forms[-1].work
        choice = next((one for one in forms if one.work <= AFFORDABLE * steps), forms[-1])
        if (due := first_step(choice, diagonal=forms[-1])) <= steps:
            return survey, choice
        schedule.due, schedule.refusal = max(due, steps + 2), Refusal.TOO_EARLY
        return None

    def _step_and_build(
        self,
        take_step: Callable[[], Point | None],
        point: Point,
        first_loss: float,
        survey: Survey,
        choice: Choice,
    ) -> Restart | None:
        objective, schedule = self._objective, self._schedule

        def moments_at(x: Tensor) -> Moments:
            return Moments(self._places, objective.sign, survey, choice, point.x, x)

        def measure_the_first(x: Tensor) -> AbstractContextManager[None] | None:
            """Measuring costs several calls, so a search's later trials go without."""
            if self._measured is not None:
                return None
            self._measured = call = self._call(x, moments_at(x))
            return call.watch.call(is_repeated=False)

        trial, end = self._step(take_step, measure_the_first)
        measured, self._measured = self._measured, None
        # A trial that was turned down makes a secant pair too, unless it has gone far astray.
        new = trial if trial and trial.loss <= first_loss else end
        if end is None or new is None or new is point:
            return None
        if not (_is_at(measured, new) or objective.can_evaluate()):
            return None
        self._surveyed = None
        call = self._at(new, measured, lambda: moments_at(new.x))
        restart: Restart | Refusal
        if isinstance(call, Refusal):
            restart = call
        else:
            build = Build(objective, self._places, survey, call.observer, choice)
            restart = build.between(point, new, partial(self._survey_beside, new))
        if isinstance(restart, Refusal):
            self._on_refusal(restart)
            return None
        schedule.due = max(GROWTH * schedule.steps, schedule.steps + choice.steps_to_wait)
        schedule.form, schedule.refusal, schedule.refused_objectives = choice.form, None, 0
        schedule.loss_at_restart = end.loss
        schedule.has_seen_a_concave_row |= restart.has_a_concave_row
        return restart

    def _call(self, x: Tensor, observer: Kind) -> _Call[Kind]:
        return _Call(x, observer, Watch(self._places, observer))

    def _at(
        self, point: Point, known: _Call[Kind] | None, observer: Callable[[], Kind]
    ) -> _Call[Kind] | Refusal:
        """The watched call at this point: the known one, or else a repeated one."""
        if known is None or not _is_at(known, point):
            return self._repeated(point, observer())
        return agreed(self._objective, known.watch.refusal()) or known

    def _survey_beside(self, point: Point, x: Tensor) -> tuple[Point, Survey] | Refusal:
        objective, call = self._objective, self._call(x, Survey(self._places))
        if not objective.can_evaluate():
            return Refusal.MAX_EVAL
        with objective.watched_by(lambda _: call.watch.call(is_repeated=True)):
            probe = objective.probe(point, x)
        return agreed(objective, call.watch.refusal()) or (probe, call.observer)

    def _repeated(self, point: Point, observer: Kind) -> _Call[Kind] | Refusal:
        objective, call = self._objective, self._call(point.x, observer)
        with objective.watched_by(lambda _: call.watch.call(is_repeated=True)):
            again, *_ = objective.evaluate(point.x, torch.zeros_like(point.x), point)
        self._is_exact = again.loss == point.loss and torch.equal(again.gradient, point.gradient)
        refusal = call.watch.refusal()
        # The build will compare the rows with the true gradient, so this test may be loose.
        if not math.isclose(again.loss, point.loss, rel_tol=objective.eps ** (1 / 4)):
            refusal = refusal or Refusal.CHANGED_BY_WATCHING
        return agreed(objective, refusal) or call

    def _may_watch(self) -> bool:
        objective = self._objective
        if objective.closure_moves_x:
            self._schedule.refusal = Refusal.MOVES_PARAMETERS
        elif any(p.is_complex() for p in objective.flat.params):
            self._schedule.refusal = Refusal.COMPLEX
        else:
            return True
        return False

    def _has_calls(self) -> bool:
        if not self._objective.can_evaluate(CALLS):
            self._schedule.refusal = Refusal.MAX_EVAL
        return self._objective.can_evaluate(CALLS)

    def _has_room(self, H: InverseHessian) -> bool:
        """A step within bounds needs the blocks to be written out as a dense matrix."""
        is_free = self._objective.box is None and self._objective.l1 is None
        has_room = H.plan.batch > 0 or (is_free and H.plan.capacity >= FEWEST_VECTORS)
        if not has_room:
            self._schedule.refusal = Refusal.NO_ROOM
        return has_room

    def _is_worthwhile(self, point: Point, first: tuple[float, float]) -> bool:
        """Whether the curvature may have changed since the last restart, and a build can pay."""
        schedule, loss, (first_loss, first_grad_norm) = self._schedule, point.loss, first
        before, least = schedule.loss_at_restart, self._objective.eps**LEAST_FALL_POWER
        if before is not None and before - loss <= least * min(abs(loss), first_loss - loss):
            return False
        fall = point.grad_norm / first_grad_norm if first_grad_norm else 1.0
        if not can_pay_back(schedule.least_work, schedule.steps, fall, self._objective.eps):
            schedule.refusal = Refusal.NEARLY_DONE
            return False
        return True

    def _put_off(self) -> None:
        self._schedule.due = max(self._schedule.steps + 2, GROWTH * self._schedule.steps)

    def _on_refusal(self, refusal: Refusal) -> None:
        """An objective on which H has restarted before gets another try."""
        schedule = self._schedule
        self._put_off()
        schedule.refusal, self._surveyed = refusal, None
        if not (refusal.may_pass or schedule.loss_at_restart is not None):
            schedule.due, self._is_exact = None, False
            schedule.refused_objectives += 1


def _is_at(call: _Call[Kind] | None, point: Point) -> bool:
    return call is not None and call.x is point.x
