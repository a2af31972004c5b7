"""How far to go along a direction: the first trial, then a unit step, a prediction or a search."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...options import Options
from ...problem.objective import Objective, Point
from ..noise import Noise
from ..outcome import Direction, Miss, Step
from ..update.rule import Rule
from .line_search import (
    FIRST_DECREASE,
    MAX_TRIALS,
    STRONG,
    SUFFICIENT_DECREASE,
    LineSearch,
    Trial,
    bend_between,
    change_between,
)
from .prediction import Prediction, Tried

# The length of the first trial while H has no size. Under diag(x^2) it is a relative change,
# and a change of 100% can put a parameter on zero, or a fitted peak beyond the data.
FIRST_STEP = 0.3
# A trial is too long if the loss has fallen by this multiple of what the steeper of its two ends
# promises. Far out, a formula that cancels returns any number. A real cliff is met again nearer.
MOST_FALL = 10.0

# A search returns a `Point` that is lower but gives no secant pair, as when the closure has itself
# moved the parameters off the line.
Outcome = Step | Point | Miss


@dataclass
class Pace:
    """What one search leaves to the next."""

    decrease: float = 0.0
    """The loss's decrease in recent steps, from which the rule chooses the first trial."""
    next_t: float | None = None
    """Where a search that max_eval cut short would have gone next."""
    pauses: int = 0
    """How often that search has been cut short."""


@dataclass
class Search:
    """Finds steps. It alone writes `pace` and `noise`."""

    objective: Objective
    options: Options
    rule: Rule
    pace: Pace
    noise: Noise
    runs_away: Callable[[Point], bool]

    def along(
        self, start: Point, accepted: Point, direction: Direction, provisional: float | None
    ) -> Outcome:
        """Search from `start`, which is the `accepted` point or a predicted one.

        `provisional` is the arbitrary scale of a new H, or else None.
        """
        t = min(self._first_trial(start, direction, provisional), direction.longest)
        if self.options.line_search_fn is None:
            outcome = self._unit_step(start, direction, t)
        else:
            outcome = self._predict_or_search(start, accepted, direction, t, provisional is None)
        self.pace.pauses = self.pace.pauses + 1 if outcome is Miss.OUT_OF_EVALUATIONS else 0
        if self.pace.pauses > MAX_TRIALS:
            # A search that max_eval interrupts counts its trials anew in every step(), so without
            # this limit a hopeless one would never end.
            self.pace.pauses, self.pace.next_t = 0, None
            return Miss.NO_DECREASE
        if isinstance(outcome, Step):
            pace = self.pace
            pace.decrease = self.rule.remembered_decrease(pace.decrease, -outcome.change)
            self.noise.follow(start.loss, outcome.point.loss)
        return outcome

    def forget(self) -> None:
        """Drop what belongs to an H that has been replaced."""
        self.pace.decrease, self.pace.next_t = 0.0, None

    def _first_trial(self, start: Point, direction: Direction, provisional: float | None) -> float:
        pace, slope = self.pace, direction.slope
        if pace.next_t is not None:
            t, pace.next_t = pace.next_t, None
            return t
        t = 1.0
        if provisional is not None and slope < 0:
            t = FIRST_STEP / (math.sqrt(-slope) * math.sqrt(provisional))
        elif direction.longest == 1 and -slope <= self.noise.at(start.loss):
            t = 1.0  # Shorter steps would end the run beside the bound, and not on it.
        elif self.options.line_search_fn:
            t = self.rule.first_trial(slope, pace.decrease)
        return self.options.lr * t

    def _try(self, start: Point, direction: Direction, t: float) -> Tried:
        # A step that should end on a bound goes a rounding past it, so that clamping puts it on
        # the bound exactly.
        over = 1 + 4 * torch.finfo(start.x.dtype).eps if t >= direction.longest else 1
        x = torch.add(start.x, direction.d, alpha=min(t * over, self.objective.flat.largest))
        is_far = partial(self._is_far, start, x)
        point, slope, start_slope = self.objective.attempt(x, direction.d, start, is_far)
        # `evaluate` hands back this very tensor unless the closure has moved the parameters.
        trial = Trial(t, point.loss, slope, on_line=point.x is x)
        # A predicted start's loss may be off by as much as a step gains.
        error = self.noise.around(start.loss).ceiling + max(0.0, self.pace.decrease)
        most = MOST_FALL * t * max(-start_slope, -slope) + error
        if self.options.line_search_fn and trial.on_line and start.loss - point.loss > most:
            trial = trial._replace(slope=math.nan)
        return Tried(point, trial, Trial(0.0, start.loss, start_slope))

    def _is_far(self, start: Point, x: Tensor) -> bool:
        """Whether some parameter has moved by more than both 1 and its own size.

        There an error of the closure means a step that was too long. Nearer, it is more likely a
        fault that the user must see.
        """
        beyond = (x - start.x).abs() - start.x.abs().clamp(min=1)
        return self.objective.read(beyond.max())[0] > 0

    def _unit_step(self, start: Point, direction: Direction, t: float) -> Outcome:
        """Take the step as it is, shortened only as far as it takes to stay finite."""
        for _ in range(MAX_TRIALS):
            point, trial, origin = self._try(start, direction, t)
            if not math.isnan(trial.slope):
                if not trial.on_line:
                    return point
                change = change_between(origin, trial, self.noise.around(start.loss))
                return Step(point, direction, t, origin.slope, trial.slope, change)
            if trial.loss == -math.inf:
                return Miss.RAN_AWAY
            t /= 2
            if not self.objective.can_evaluate():
                self.pace.next_t = t
                return Miss.OUT_OF_EVALUATIONS
        return Miss.NO_DECREASE

    def _predict_or_search(
        self, start: Point, accepted: Point, direction: Direction, t: float, calibrated: bool
    ) -> Outcome:
        first = self._try(start, direction, t)
        # Under the worst noise, every line of a loss with a large offset would pass for a parabola.
        line = Prediction(self.objective, start, accepted, direction, self.noise.usual(start.loss))
        # A probe of the Hessian is a small difference from the start's gradient, so needs it exact.
        predicts = calibrated and self.rule.is_adaptive and not self.rule.probe_evaluations
        if predicts and (step := line.step(first)):
            return step
        if start is not accepted:
            return line.short_search(first, partial(self._try, start, direction))
        return self._line_search(start, direction, first, calibrated)

    def _line_search(
        self, start: Point, direction: Direction, tried: Tried, calibrated: bool
    ) -> Outcome:
        point, trial, origin = tried
        if not origin.slope < 0:
            return Miss.NO_DECREASE  # Rounding has made H indefinite, or the slope has underflowed.
        rounding = self.noise.around(start.loss)
        first_test = self.rule.first_trial_test() if calibrated else STRONG
        is_at_the_first_loss = start.loss == self.noise.start.loss
        sufficient = FIRST_DECREASE if is_at_the_first_loss else SUFFICIENT_DECREASE
        search = LineSearch(origin, first_test, STRONG, rounding, direction.longest, sufficient)

        best = None
        while True:
            if not trial.on_line:
                if trial.loss < start.loss and not math.isnan(trial.slope):
                    return point
                trial = trial._replace(loss=max(trial.loss, start.loss + 2 * rounding.ceiling))
            next_t = search.propose(trial)
            if search.best is trial:
                best = point
                if self.runs_away(point):
                    return Miss.RAN_AWAY
            if next_t is None or not self.objective.can_evaluate():
                break
            point, trial, _ = self._try(start, direction, next_t)

        jump = search.unexplained_change() if len(search.trials) > 1 else 0.0
        if jump > rounding.noise:
            self.noise.measured = 2 * jump
        change, cut_short = change_between(origin, search.best, rounding), next_t is not None
        if best is not None and (search.satisfied or cut_short or -change > rounding.noise):
            slopes = origin.slope, search.best.slope
            effort = len(search.trials), search.satisfied or cut_short
            bend = bend_between(origin, search.best, rounding)
            return Step(best, direction, search.best.t, *slopes, change, *effort, bend)
        if cut_short:
            self.pace.next_t = next_t
            return Miss.OUT_OF_EVALUATIONS
        if jump > rounding.noise:
            return Miss.NOISIER_THAN_THOUGHT
        fell_without_limit = any(trial.loss == -math.inf for trial in search.trials)
        return Miss.RAN_AWAY if fell_without_limit else Miss.NO_DECREASE
