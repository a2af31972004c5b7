"""The iteration and its loop. It knows vectors, not modules.

`Solver._iterate` is the paper's Algorithm 2, on H = G^-1:

    line 3   x+ = x - G^-1 g          d = -Hg, and `Stepper.find` goes to x + t d
    line 4   u = x+ - x               `SecantPair`
    line 5   r and the correction     `SecantPair.local_norm`, `correction.paper_factor`
    line 7   the SR1 update           `correction.paper_update`, carried out by `SecantPair.apply`
"""

import math
from collections import Counter
from collections.abc import Callable

from torch import Tensor

from ..curvature.budget import compression_warning
from ..curvature.diagonal import starting_diagonal
from ..options import Options
from ..problem.objective import Objective, Point
from ..report import Report, Status
from . import correction, restart
from .search import Step, Stepper
from .secant import SecantPair
from .state import Run, State
from .verdict import Progress, gradient_status

Callback = Callable[[Report], object]


class Solver:
    """One call of `step()` or `solve()`, which advances `state` from the point `start`."""

    def __init__(
        self,
        state: State,
        objective: Objective,
        options: Options,
        start: Point,
        warn_once: Callable[[str], None],
    ) -> None:
        if state.run is None and not state.scaled and state.H.plan.starts_dense:
            state.H.set_diagonal(starting_diagonal(start.x, start.gradient))
        if state.run is None or start is not state.run.point:
            # H is kept, but no secant pair may span two objectives.
            if state.run is not None:
                restart.take_back(state, state.run)
            state.run = Run(start, Progress.starting_at(start))
        for index in set(objective.unused) - set(state.unused):
            state.run.direction = None
            state.H.decouple(objective.flat.parts[index])
        state.unused = objective.unused

        self._state, self._run = state, state.run
        self._objective, self._options = objective, options
        self._stepper = Stepper(state, state.run, objective, options)
        self._probes_hessian = options.local_norm == "hessian" and bool(options.M)
        self._warn_once = warn_once
        self._iterations = self._restarts = 0
        self._updates_by_rank: Counter[int] = Counter()

    def solve(self, max_iter: int, callback: Callback | None = None) -> Report:
        """Iterate until something stops the run. However it ends, settle on an accepted point."""
        try:
            return self._report(self._loop(max_iter, callback))
        finally:
            self._objective.settle(self._run.point)

    def _loop(self, max_iter: int, callback: Callback | None) -> Status:
        run = self._run
        run.ended = run.ended or gradient_status(run.point, self._options)
        while run.ended is None:
            done = self._iterations
            if done >= max_iter or self._options.lr == 0:
                return Status.MAX_ITER
            if not self._stepper.can_evaluate(2 if self._probes_hessian else 1):
                return Status.MAX_EVAL
            run.ended = self._iterate()
            if run.ended is not None:
                restart.take_back(self._state, run)
            self._warn_if_short_of_memory()
            if callback is not None and self._iterations > done:
                self._objective.settle(run.point)
                if callback(self._report(run.ended or Status.MAX_ITER)):
                    return run.ended or Status.CALLBACK
        return run.ended

    def _iterate(self) -> Status | None:
        state, run, start = self._state, self._run, self._run.point
        direction = self._aim() if run.direction is None else run.direction
        curvature = self._curvature_along(direction) if self._probes_hessian else None
        step = self._stepper.find(direction)
        if not isinstance(step, Step):
            return step and self._end_or_restart(step)

        run.direction, run.point, run.last_decrease = None, step.point, -step.change
        self._iterations += 1
        pair = SecantPair(state.H, state.scaled, start, direction, step, curvature)
        update = self._choose_update(pair)
        state.updating = True
        direction, run.slope = pair.apply(update)
        state.scaled, state.last_r, state.updating = pair.scaled, pair.local_norm, False
        run.direction = direction if state.scaled else None
        self._updates_by_rank[len(update.terms)] += 1
        return self._judge(start, step, pair)

    def _aim(self) -> Tensor:
        """Compute d = -Hg outright, where no update has left it behind."""
        H, run = self._state.H, self._run
        if not self._state.scaled:
            # Any scale will do until a step has measured it. This one keeps g'd in range.
            H.scale = 1 / max(run.point.grad_norm, 1 / self._objective.flat.largest)
        direction = (H @ run.point.gradient).neg_()
        run.slope = run.point.gradient.dot(direction).item()
        run.direction = direction
        return direction

    def _curvature_along(self, direction: Tensor) -> Tensor:
        """d' Hessian(x) d, by a forward difference of gradients."""
        point = self._run.point
        h = math.sqrt(self._objective.eps) * (1 + point.x_norm) / direction.norm()
        _, gradient = self._objective.evaluate_on_device(point.x + h * direction)
        return (gradient - point.gradient).dot(direction).div(h)

    def _choose_update(self, pair: SecantPair) -> correction.Update:
        M, searching = self._options.M, self._options.line_search_fn is not None
        if not (pair.scaled and math.isfinite(sum(pair.products))):
            return correction.SKIP
        if M is None:
            update = correction.measured_update(pair.products)
        else:
            tau = correction.paper_factor(M, self._state.last_r, pair.local_norm)
            if searching:
                tau = correction.limit_shrinkage(tau, self._state.shrinkage, self._objective.eps)
            update = correction.paper_update(pair.products, tau, keep_definite=searching)
            self._state.shrinkage *= update.tau
        return update if pair.is_safe(update) else correction.SKIP

    def _judge(self, start: Point, step: Step, pair: SecantPair) -> Status | None:
        """Apply the user's tolerances, which are final, and then the default tests."""
        options, progress, eps = self._options, self._run.progress, self._objective.eps
        restart.keep_if_fruitful(self._state, self._run)
        progress.record(start, step.point, step.change, pair.length, eps)
        if progress.runs_away(step.point):
            return Status.UNBOUNDED
        if status := gradient_status(step.point, options):
            return status
        tolerance = options.tolerance_change
        if tolerance and min(abs(step.change), pair.largest_move) <= tolerance:
            return Status.CHANGE_TOLERANCE
        stall = progress.stall(step.point, pair.length, options, eps)
        return stall and self._end_or_restart(stall)

    def _end_or_restart(self, status: Status) -> Status | None:
        state, run, eps = self._state, self._run, self._objective.eps
        if self._options.line_search_fn and restart.worth_restarting(state, run, status, eps):
            restart.restart(state, run, eps)
            self._restarts += 1
            return None
        return Status.UNBOUNDED if run.progress.stalled_far_away(run.point, eps) else status

    def _warn_if_short_of_memory(self) -> None:
        H = self._state.H
        if H.compressions and H.plan.short_of_memory:
            self._warn_once(compression_warning(H.n, H.plan, self._options.max_memory))

    def _report(self, status: Status) -> Report:
        return Report(
            status=status,
            loss=self._objective.sign * self._run.point.loss,
            grad_norm=self._run.point.grad_norm,
            iterations=self._iterations,
            evaluations=self._objective.evaluations,
            rank_one_updates=self._updates_by_rank[1],
            rank_two_updates=self._updates_by_rank[2],
            skipped_updates=self._updates_by_rank[0],
            restarts=self._restarts,
        )
