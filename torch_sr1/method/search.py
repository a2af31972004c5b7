"""How far to go along a direction: the first trial, then a unit step or a line search."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..options import Options
from ..problem.objective import Objective, Point
from ..report import Status
from .line_search import MAX_TRIALS, LineSearch, Trial, Wolfe
from .state import Run, State

STANDARD = Wolfe(0.9)
# Keeps the paper's unit step wherever it is harmless.
LAX = Wolfe(0.999, strong=False)
# The first trial expects the last decrease again (Nocedal and Wright, equation 3.60). The factor
# is just over 2, so that t = 1 is reached once convergence is superlinear.
EXPECTED_DECREASE = 2.02
# The length of the first trial while H has no scale. Under diag(x^2) it is a relative change,
# and a change of 100% can put a parameter on zero, or a fitted peak beyond the data.
FIRST_STEP = 0.1


class Step(NamedTuple):
    """An accepted step, to point = x + t d."""

    point: Point
    t: float
    start_slope: float
    end_slope: float
    change: float
    """The change of the loss, from the slopes where rounding hides it."""


class Stepper:
    """Finds steps from `run.point`. A Status says why there is none; None means "try again"."""

    def __init__(self, state: State, run: Run, objective: Objective, options: Options) -> None:
        self._state, self._run = state, run
        self._objective, self._options = objective, options

    def can_evaluate(self, times: int = 1) -> bool:
        cap = self._options.max_eval
        return cap is None or self._objective.evaluations + times <= cap

    def find(self, direction: Tensor) -> Step | Status | None:
        if self._options.line_search_fn is None:
            return self._unit_step(direction)
        return self._search(direction)

    def _first_trial(self) -> float:
        run, options = self._run, self._options
        if run.next_t is not None:
            t, run.next_t = run.next_t, None
            return t
        t = 1.0
        if run.slope < 0 and not self._state.scaled:
            t = FIRST_STEP / (math.sqrt(-run.slope) * math.sqrt(self._state.H.scale))
        elif run.slope < 0 < run.last_decrease and options.M is None and options.line_search_fn:
            t = min(1.0, EXPECTED_DECREASE * run.last_decrease / -run.slope)
        return options.lr * t

    def _try(self, t: float, direction: Tensor) -> tuple[Point, Trial, Trial]:
        """Return the point at t, its trial, and the trial at 0."""
        start = self._run.point
        x = torch.add(start.x, direction, alpha=min(t, self._objective.flat.largest))
        point, slope, start_slope = self._objective.evaluate(x, direction, start.gradient)
        return point, Trial(t, point.loss, slope), Trial(0.0, start.loss, start_slope)

    def _unit_step(self, direction: Tensor) -> Step | Status | None:
        """Take the step as it is, shortened only as far as it takes to stay finite."""
        run = self._run
        t = self._first_trial()
        for _ in range(MAX_TRIALS):
            point, trial, origin = self._try(t, direction)
            if not math.isnan(trial.slope):
                rounding = run.progress.rounding(origin.loss, self._objective.eps)
                return Step(point, t, origin.slope, trial.slope, rounding.change(origin, trial))
            if trial.loss == -math.inf:
                return Status.UNBOUNDED
            t /= 2
            if not self.can_evaluate():
                run.next_t = t
                return None
        return Status.NON_FINITE

    def _search(self, direction: Tensor) -> Step | Status | None:
        run, options, eps = self._run, self._options, self._objective.eps
        point, trial, origin = self._try(self._first_trial(), direction)
        if not origin.slope < 0:
            # Rounding has made H indefinite, unless the slope has only underflowed.
            return Status.PRECISION_LIMIT if origin.slope == 0 else Status.SEARCH_FAILED
        paper = self._state.scaled and options.M is not None and options.line_search_fn == "auto"
        rounding = run.progress.rounding(origin.loss, eps)
        search = LineSearch(origin, LAX if paper else STANDARD, STANDARD, rounding)

        best = None
        while True:
            next_t = search.propose(trial)
            if search.best is trial:
                best = point
                if run.progress.runs_away(point):
                    return Status.UNBOUNDED
            if next_t is None or not self.can_evaluate():
                break
            point, trial, _ = self._try(next_t, direction)

        noise = search.unexplained_change() if len(search.trials) > 1 else 0.0
        if noise > rounding.noise:
            run.progress.measured_noise = 2 * noise
        change, cut_short = rounding.change(origin, search.best), next_t is not None
        if best is not None and (search.satisfied or cut_short or -change > rounding.noise):
            return Step(best, search.best.t, origin.slope, search.best.slope, change)
        if cut_short:
            run.next_t = next_t
            return None
        if noise > rounding.noise:
            return None
        return run.progress.explain_failure(search, run.point, direction.norm().item(), eps)
