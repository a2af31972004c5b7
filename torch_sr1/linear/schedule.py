"""When to watch the closure, and when H restarts from a linear model's rows.

Watching may change what a closure computes: it turns off the Transformer's fast path, and makes a
compiled model run eagerly. So in each `step()`, the first watched call repeats a point that is
known, and its result is not used. Only if it agrees bit for bit are the run's own calls watched.
Nothing that was seen outlives the `step()`, so how a run is split changes no iterate.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from ..curvature.blocks import OTHER_VECTORS, Blocks
from ..curvature.inverse_hessian import InverseHessian
from ..curvature.symmetric import vectors_in
from ..options import Options
from ..problem.closure import is_device_fault
from ..problem.objective import Objective, Point
from .moments import Build, Failure, Watched
from .watch import Sighting, Watch, may_be_linear

# The first restart comes with this step, once the rows' curvatures no longer belong to a random
# start. They keep changing, so another follows whenever the count has grown by the factor.
FIRST_RESTART, GROWTH = 4, 1.5
# It waits until the loss has fallen by this share of itself, or of its whole fall if that is less.
LEAST_FALL = 0.002
# A block is summed over a sample. For each column, it has this many rows for each step so far, as
# the early curvatures are rough anyway, but no more than the second number.
ROWS_PER_STEP, ROWS_PER_COLUMN = 4, 50
# No sample is smaller than this. The blocks borrow from each other, so up to the second number of
# outputs split one sample.
FEWEST_ROWS, SPLIT = 4000, 8
# A closure call is bound by memory. In multiplications, it costs this much for each input and
# output, but at least the second number for each input, and the third for its Python.
CALL_PER_OUTPUT, CALL_PER_INPUT, CALL_OVERHEAD = 8, 40, 2e7
# A sparse entry costs as much as this many dense ones, since its indices are read too.
PER_NONZERO = 3
# Whole blocks are built once they cost no more than this multiple of the calls so far.
AFFORDABLE = 2.0
# At its peak, a build holds this many copies of the blocks.
COPIES = 4
# With bounds or l1, blocks are written out as one matrix, and each step solves with a part of it.
MOST_CONSTRAINED = 512
# A limited H with fewer vectors would soon lose its blocks, and with them all that it had learnt.
FEWEST_VECTORS = 16
# A search takes the last of its trials, or seldom one of those just before.
KEPT_CALLS = 2
# What a closure may raise only because it is being watched. Its own exceptions get out.
_CAUSED_BY_WATCHING = RuntimeError, TypeError, ValueError, AttributeError, AssertionError, Warning


@dataclass
class Schedule:
    steps: int = 0
    """Those since the objective last changed much."""
    due: int | None = FIRST_RESTART
    """The step with which H next restarts. None once the model has proved not to be linear."""
    was_used: bool = False
    loss_at_restart: float | None = None
    """None until H has restarted on this objective."""

    def on_new_objective(self, has_changed_much: bool) -> None:
        self.loss_at_restart = None
        if has_changed_much:
            self.steps, self.due = 0, self.due and FIRST_RESTART


class Restarts:
    """For one `step()`. It alone advances the schedule."""

    def __init__(self, objective: Objective, options: Options, schedule: Schedule) -> None:
        self._objective, self._options, self._schedule = objective, options, schedule
        self._watch: Watch | None = None
        self._is_exact = False
        self._sighting: Sighting | None = None
        self._calls: list[tuple[Tensor, Tensor | None]] = []
        """The x and the slopes of the last watched calls."""

    def around(
        self,
        take_step: Callable[[], Point | None],
        point: Point,
        first_loss: float,
        H: InverseHessian,
    ) -> Blocks | None:
        """Take the step from this point, and return the blocks of a new H if one is due.

        `take_step` returns the point that it has reached, or None if H is not to be replaced there.
        """
        objective, schedule = self._objective, self._schedule
        is_near = schedule.due is not None and schedule.steps + 2 >= schedule.due
        is_due = is_near and schedule.steps + 1 >= (schedule.due or 0)
        if is_due and not self._has_fallen(point.loss, first_loss):
            self._put_off()
            is_near = False
        if not (is_near and self._applies(H)):
            take_step()
            schedule.steps += 1
            return None
        # Each point may need a call of its own, and the step between them needs one too.
        old = self._watched_at(point) if is_due and objective.can_evaluate(3) else None
        objective.watch = self._watching if self._is_exact else None
        try:
            end = take_step()
        finally:
            objective.watch = None
        schedule.steps += 1
        has_moved = end is not None and end is not point
        new = self._watched_at(end) if old and end and has_moved else None
        sighting, self._sighting = self._sighting, None
        if not (old and new and sighting):
            return None
        self._calls.clear()
        return self._build(sighting, old, new, H)

    def _has_fallen(self, loss: float, first_loss: float) -> bool:
        """Whether the loss has changed enough since the last restart for the curvature to have."""
        before = self._schedule.loss_at_restart
        return before is None or before - loss > LEAST_FALL * min(abs(loss), first_loss - loss)

    def _applies(self, H: InverseHessian) -> bool:
        objective = self._objective
        is_free = objective.box is None and objective.l1 is None
        is_exact = H.plan.batch > 0
        has_room = is_exact and H.n <= MOST_CONSTRAINED
        has_room |= is_free and (is_exact or H.plan.capacity >= FEWEST_VECTORS)
        return has_room and may_be_linear(objective.flat) and not objective.closure_moves_x

    @contextmanager
    def _watching(self, x: Tensor) -> Iterator[None]:
        self._watch = watch = self._watch or Watch(self._objective.flat)
        self._sighting, slopes = None, None
        try:
            with watch.call():
                yield
            if watch.result is not None:
                self._sighting, gradient = watch.result
                slopes = self._sighting.as_rows(gradient, self._sighting.layout.outputs)
        finally:
            watch.result, self._calls = None, [*self._calls[1 - KEPT_CALLS :], (x, slopes)]

    @contextmanager
    def _watching_without_errors(self, x: Tensor) -> Iterator[None]:
        try:
            with self._watching(x):
                yield
        except _CAUSED_BY_WATCHING as error:
            # A model that runs eagerly or without its fast path may need more memory than before.
            if is_device_fault(error) and not isinstance(error, torch.OutOfMemoryError):
                raise

    def _watched_at(self, point: Point) -> Watched | None:
        """None if there is no call left for it, or if some rank sees no linear map there."""
        objective, agrees = self._objective, True
        if not any(x is point.x for x, _ in self._calls):
            if not objective.can_evaluate():
                return None
            objective.watch = self._watching_without_errors
            try:
                again, *_ = objective.evaluate(point.x, torch.zeros_like(point.x), point)
            finally:
                objective.watch = None
            self._is_exact = again.loss == point.loss and torch.equal(
                again.gradient, point.gradient
            )
            # The build will compare the rows with the true gradient, so this test may be loose.
            agrees = math.isclose(again.loss, point.loss, rel_tol=objective.eps ** (1 / 4))
        slopes = next(slopes for x, slopes in self._calls if x is point.x)
        # Ranks must agree on the number of outputs, which sets the size of their messages.
        outputs = objective.gathered(slopes.shape[1] if agrees and slopes is not None else 0)
        if slopes is None or min(outputs) != max(outputs) or not outputs[0]:
            self._is_exact = False
            self._on_failure()
            return None
        return Watched(point, slopes)

    def _build(
        self, sighting: Sighting, old: Watched, new: Watched, H: InverseHessian
    ) -> Blocks | None:
        schedule, (outputs, columns) = self._schedule, sighting.layout[:2]
        is_first = schedule.due == FIRST_RESTART
        rows = max(self._objective.gathered(len(new.slopes)))
        per_column = min(ROWS_PER_STEP * schedule.steps, ROWS_PER_COLUMN)
        sample = min(rows, max(FEWEST_ROWS, per_column * columns) // min(outputs, SPLIT))
        work = outputs * columns**2 * (2 * sample + columns)
        X = sighting.inputs
        own_entries = X.numel() if X.layout == torch.strided else PER_NONZERO * X._nnz()
        entries = max(self._objective.gathered(own_entries))
        call = entries * max(CALL_PER_OUTPUT * outputs, CALL_PER_INPUT) + CALL_OVERHEAD
        has_room = self._has_room(H, H.n // outputs + OTHER_VECTORS)
        whole = has_room and work <= AFFORDABLE * schedule.steps * call
        self._put_off()
        if not (whole or is_first):
            # By now, diagonals would bring less than H has learnt.
            schedule.due = schedule.due and max(schedule.due, math.ceil(work / (AFFORDABLE * call)))
            return None
        blocks = Build(self._objective, sighting, old, new).blocks(sample, whole)
        if isinstance(blocks, Blocks):
            schedule.was_used, schedule.loss_at_restart = True, new.point.loss
            return blocks
        if blocks is Failure.UNEXPLAINED:
            self._on_failure()
        return None

    def _has_room(self, H: InverseHessian, vectors: int) -> bool:
        """For whole blocks: while they are built beside the old H, and later beside the new one."""
        options, plan = self._options, H.plan
        in_memory = options.max_memory // (H.n * H.dtype.itemsize)
        beside = vectors_in(H.n) + 2 * plan.batch if plan.batch else vectors
        in_all = min(in_memory, 2 * (options.history_size or in_memory))
        stays_within = plan.starts_dense or vectors + beside <= (
            in_all if plan.batch else plan.capacity
        )
        return stays_within and H.vectors + COPIES * vectors <= in_memory

    def _put_off(self) -> None:
        self._schedule.due = max(self._schedule.steps + 2, int(GROWTH * self._schedule.steps))

    def _on_failure(self) -> None:
        """A model that has once been linear gets another try."""
        self._put_off()
        if not self._schedule.was_used:
            self._schedule.due = None
