"""The iteration: direction, search, update, verdict."""

from collections import Counter
from collections.abc import Callable

from torch import Tensor

from ..curvature.blocks import Blocks
from ..curvature.start import Seed, Units
from ..linear.refusal import Refusal
from ..linear.schedule import Preconditioner
from ..options import Options
from ..problem.advice import settings_that_cost_digits, where_without_effect, which_are_largest
from ..problem.objective import Objective, Point
from ..report import CONVERGED, Report, Status
from .direction.descent import Descent
from .noise import Start
from .outcome import Miss
from .search.search import Search
from .state import State
from .stopping.verdict import Stage, Verdict
from .update.rule import Rule

Callback = Callable[[Report], object]


class Loop:
    """One call of `step()` or `solve()`, which advances `state`."""

    def __init__(
        self,
        state: State,
        objective: Objective,
        options: Options,
        rule: Rule,
        on_iteration: Callable[[], None],
    ) -> None:
        self._state, self._objective, self._options, self._rule = state, objective, options, rule
        self._verdict = Verdict(objective, options, state.ending, state.noise)
        self._search = Search(
            objective, options, rule, state.pace, state.noise, self._verdict.runs_away
        )
        self._on_iteration = on_iteration
        # A number says nothing of the curvature's shape, and a step measures its size better.
        self._L = options.L if isinstance(options.L, Tensor) else None
        self._linear = Preconditioner(objective, options, state.schedule)
        is_the_papers = self._L is not None or rule.probe_evaluations > 0
        is_the_papers |= options.line_search_fn is None
        self._may_precondition = options.precondition and not is_the_papers
        self._updates_by_rank: Counter[int] = Counter()
        self.iterations = self._restarts = self._check_evaluations = 0

    def run(self, max_iter: int, callback: Callback | None = None) -> Report:
        """Iterate until something stops the run. However it ends, settle on an accepted point."""
        try:
            return self._report(self._until_stopped(max_iter, callback))
        finally:
            self._objective.settle(self._state.point)

    def _until_stopped(self, max_iter: int, callback: Callback | None) -> Status:
        state, ending = self._state, self._state.ending
        self._verdict.open(state.point)
        while ending.status is None:
            done = self.iterations
            if done >= max_iter or self._options.lr == 0:
                return Status.MAX_ITER
            iterating = ending.stage is Stage.ITERATING
            needed = 1 + self._rule.probe_evaluations if iterating else 1
            if not self._objective.can_evaluate(needed):
                return Status.MAX_EVAL
            if self._may_leave_the_start():
                self._leave_a_saturated_start()
            elif iterating:
                self._iterate_and_watch()
            else:
                self._inquire()
            if state.noise.eps != self._objective.eps:
                state.noise.eps = self._objective.eps
                self._verdict.on_new_precision()
            if callback is not None and self.iterations > done:
                self._objective.settle(state.point)
                # A run that is not over has no status yet. It reports MAX_ITER, as a step()
                # that stopped here would.
                if callback(self._report(ending.status or Status.MAX_ITER)):
                    return ending.status or Status.CALLBACK
        return ending.status

    def _iterate_and_watch(self) -> None:
        """One step, after which H may restart from a linear model's preconditioner."""
        state = self._state

        def take_step() -> Point | None:
            self._iterate()
            return state.point if self._may_replace_H() else None

        if not (self._may_precondition and self._may_replace_H()):
            self._iterate()
        elif restart := self._linear.around(
            take_step, state.point, state.noise.start[:2], state.descent.H
        ):
            self._rule.forget(may_lower_L=False)
            predicted = state.predicted
            self._restart(restart.blocks)
            state.predicted = predicted  # The last line's minimum is as good under any H.
            if state.schedule.has_seen_a_concave_row:
                self._verdict.on_convexity(None)
            elif restart.convexity:
                self._verdict.on_convexity(restart.convexity)

    def _may_leave_the_start(self) -> bool:
        """A start without a gradient has no iterates of the paper's to keep."""
        is_stuck = self._state.point.grad_norm == 0 and bool(self._options.M)
        is_free = self._may_precondition and (self._rule.is_adaptive or is_stuck)
        return is_free and self._linear.may_test_the_start()

    def _leave_a_saturated_start(self) -> None:
        """Go on from zero as a new run would, if the model is linear and that is far lower."""
        state = self._state
        if lower := self._linear.lower_start(state.point):
            self._jump_to(lower)
            self._rule.forget()
            self._restart(None)
            state.noise.start, state.noise.measured = Start.at(lower), 0.0
            self._verdict.start_again(lower)

    def _iterate(self) -> None:
        state, descent = self._state, self._state.descent
        start, point = state.start, state.point
        direction = descent.direction_at(start, self._objective)
        curvature = self._rule.probe(start, direction.d)

        provisional = None if descent.calibrated else descent.H.scale
        step = self._search.along(start, point, direction, provisional)
        state.predicted = None
        if isinstance(step, Miss):
            self._verdict.on_miss(step, point, direction.slope)
            return
        if not self._verdict.admits(point, step if isinstance(step, Point) else step.accepted):
            self._verdict.on_refusal()
            return
        if isinstance(step, Point):
            self._jump_to(step)
            self._verdict.on_detour(step)
            return
        has_moved = self._accept(step.accepted)
        state.predicted = step.predicted

        pair, update = descent.learn(self._objective, self._rule, step, curvature)
        self._updates_by_rank[update.rank] += has_moved

        self._verdict.on_step(point, step, pair, update, has_moved, descent.H.compressions > 0)
        if descent.has_gone_stale(pair, self._L) and self._may_replace_H():
            self._rule.forget()
            self._restart(self._L)

    def _inquire(self) -> None:
        """Spend one evaluation on the check, then move or restart H if its result says so."""
        descent, point = self._state.descent, self._state.point
        self._state.predicted, before = None, self._objective.evaluations
        order = self._verdict.inquire(point, descent.H if descent.calibrated else None)
        self._check_evaluations += self._objective.evaluations - before
        if order.move_to is not None:
            self._jump_to(order.move_to)
        if order.restart_in is not None:
            self._restart(Units(self._rule.restart(self._objective.agreed(order.restart_in))))

    def _may_replace_H(self) -> bool:
        is_iterating = self._state.ending.stage is Stage.ITERATING
        return is_iterating and self._rule.is_adaptive and self._options.line_search_fn is not None

    def _restart(self, seed: Seed) -> None:
        state = self._state
        state.descent = Descent.starting_from(seed, self._objective.flat, state.descent.H.plan)
        state.descent.leave_out_unused(self._objective)
        state.descent.leave_out_masked(state.point, self._objective)
        state.predicted = None
        self._search.forget()
        self._restarts += not isinstance(seed, Blocks)

    def _accept(self, point: Point) -> bool:
        """Return whether the parameters have moved. Only then does it count as an iteration.

        They stay where they were after a trial that rose and gave only a prediction, and after a
        step below their rounding. A loop that stops when the loss repeats must see neither.
        """
        before, self._state.point = self._state.point, point
        if point.loss == before.loss and self._objective.have_same_parameters(before, point):
            return False
        self.iterations += 1
        self._on_iteration()
        return True

    def _jump_to(self, point: Point) -> None:
        """Accept a point that does not lie along the direction, and so gives H no update."""
        self._updates_by_rank[0] += self._accept(point)

    def _refusal(self) -> Refusal | None:
        """Why this objective has no preconditioner, if one is wanted."""
        schedule = self._state.schedule
        if not self._options.precondition or schedule.loss_at_restart is not None:
            return None
        if not (self._may_precondition and self._rule.is_adaptive):
            return Refusal.PAPER
        return schedule.refusal or (None if schedule.form else Refusal.TOO_EARLY)

    def _report(self, status: Status) -> Report:
        ending = self._state.ending
        is_checked = ending.status is not None and ending.checked_status is not None
        is_checked &= status not in (Status.GRADIENT_TOLERANCE, Status.CHANGE_TOLERANCE)
        without_effect = ending.without_effect if is_checked else []
        details = []
        if any(without_effect):
            details.append(where_without_effect(self._objective.flat, without_effect))
        if status is Status.UNBOUNDED and self._state.point.x_norm > self._state.noise.start.x_norm:
            details.append(which_are_largest(self._objective.flat, self._state.point.x))
        if status in (Status.SEARCH_FAILED, Status.STALLED):
            details += settings_that_cost_digits(
                self._objective.flat, self._objective.closure.in_autocast
            )
        form, refusal = self._state.schedule.form, self._refusal()
        return Report(
            status=status,
            loss=self._objective.sign * self._state.point.loss,
            grad_norm=self._state.point.grad_norm,
            iterations=self.iterations,
            evaluations=self._objective.evaluations,
            rank_one_updates=self._updates_by_rank[1],
            rank_two_updates=self._updates_by_rank[2],
            skipped_updates=self._updates_by_rank[0],
            restarts=self._restarts,
            predicted_decrease=ending.predicted_decrease if is_checked else None,
            noise=ending.noise if is_checked else None,
            without_effect=sum(without_effect),
            check_evaluations=self._check_evaluations,
            preconditioned=form is not None,
            preconditioner=form.value if form else None,
            refusal=refusal.reason if refusal else None,
            verified_by=ending.verified_by if is_checked and status in CONVERGED else None,
            details="\n".join(details),
        )
