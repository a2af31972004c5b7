"""A Wolfe search over the scalar function phi(t) = f(x + t d).

It brackets and zooms (Nocedal and Wright, Numerical Optimization, section 3.5). Where two losses
differ only by rounding it compares them through their slopes, the idea of Hager and Zhang's
approximate Wolfe test. The caller evaluates phi, so it can stop between any two trials.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from ..noise import Rounding

# The share of the decrease that its slope promises which a step must gain (Armijo's test).
SUFFICIENT_DECREASE = 1e-4
# The length of a run's first step is a guess, so it must gain this share, which is half of what a
# parabola's minimum gains. One that gains less may have crossed the minimum onto a plateau, as when
# a decay rate overshoots or a peak is thrown beyond the data.
FIRST_DECREASE = 0.25
MAX_TRIALS = 60
# Trials spent on a bracket that already holds a decrease, or whose ends rounding cannot tell apart.
MAX_REFINEMENTS = 10
# Slopes that differ by this share were taken at different points, and not just rounded otherwise.
OTHER_SLOPE = 0.01


class Trial(NamedTuple):
    """phi and its slope at t. A trial that cannot be used has a NaN slope."""

    t: float
    loss: float
    slope: float
    on_line: bool = True
    """False if the closure has moved the point."""


class Wolfe(NamedTuple):
    """The curvature test: the slope must rise to c2 * its start, and if `strong` not overshoot."""

    c2: float
    strong: bool = True

    def passes(self, start: float, slope: float) -> bool:
        return slope >= self.c2 * start and not (self.strong and slope > -self.c2 * start)


STRONG = Wolfe(0.9)


def change_between(start: Trial, end: Trial, rounding: Rounding) -> float:
    """phi(end) - phi(start), from the slopes where rounding hides it. NaN if unusable."""
    by_loss = end.loss - start.loss
    by_slopes = (end.t - start.t) * (start.slope + end.slope) / 2
    hidden = abs(by_loss) <= rounding.noise and abs(by_slopes) <= rounding.ceiling
    # If the slope has changed and the loss has not changed in any bit, the loss has too few digits
    # to show the step.
    other_slope = abs(end.slope - start.slope) > OTHER_SLOPE * abs(start.slope)
    hidden = hidden or (by_loss == 0 and other_slope)
    return by_slopes if hidden or math.isnan(by_slopes) else by_loss


def bend_between(start: Trial, end: Trial, rounding: Rounding) -> float:
    """The curvature of the cubic through two trials, at the end less its mean, times t^2."""
    bend = 6 * (start.loss - end.loss) + 3 * (end.t - start.t) * (start.slope + end.slope)
    return bend if abs(bend) > 6 * rounding.noise else 0.0


class LineSearch:
    """One search. Pass each trial to `propose` until it returns None, then take `best`."""

    def __init__(
        self,
        origin: Trial,
        first: Wolfe,
        later: Wolfe,
        rounding: Rounding,
        longest: float = math.inf,
        sufficient: float = SUFFICIENT_DECREASE,
    ) -> None:
        self._longest, self._sufficient = longest, sufficient
        self.origin = origin
        self.best = origin
        self.satisfied = False
        self.trials: list[Trial] = []
        self._first, self._later = first, later
        self._rounding = rounding
        self._change = partial(change_between, rounding=rounding)
        self._other_end: Trial | None = None
        self._refinements = 0

    def propose(self, trial: Trial) -> float | None:
        """Take in a trial and return the next t, or None when the search is over."""
        wolfe = self._later if self.trials else self._first
        self.trials.append(trial)
        previous, end = self.best, self._other_end
        required = self._sufficient * trial.t * self.origin.slope
        if not (
            self._change(self.origin, trial) <= required and self._change(previous, trial) <= 0
        ):
            self._other_end = trial
        else:
            self.best = trial
            at_the_end = trial.t >= self._longest and trial.slope <= 0
            self.satisfied = at_the_end or wolfe.passes(self.origin.slope, trial.slope)
            if self.satisfied:
                return None
            if trial.slope * (1.0 if end is None else end.t - trial.t) >= 0:
                self._other_end = previous

        if len(self.trials) >= MAX_TRIALS:
            return None
        if self._other_end is None:
            return min(self._lengthen(previous, trial), self._longest)
        return self._zoom(self.best, self._other_end)

    def unexplained_change(self) -> float:
        """The largest jump between neighbouring trials that only rounding can account for."""
        usable = sorted(t for t in [self.origin, *self.trials] if not math.isnan(t.slope))
        jumps = [0.0]
        for near, far in pairwise(usable):
            jump = abs(far.loss - near.loss)
            explained = (far.t - near.t) * max(abs(near.slope), abs(far.slope))
            # Between different slopes there may be a real bump.
            straight = abs(far.slope - near.slope) <= abs(near.slope) / 2
            if straight and 2 * explained < jump <= self._rounding.ceiling:
                jumps.append(jump)
        return max(jumps)

    def _lengthen(self, previous: Trial, trial: Trial) -> float:
        # Each trial may lengthen the step by a larger factor than the last, so that a first trial
        # that is 1e24 times too short costs only a few more.
        reach = 10.0 ** min(len(self.trials), 4)
        guess = self._cubic_minimum(previous, trial)
        if not guess > trial.t:
            return reach * trial.t
        # A minimum that the cubic shows is trusted farther than a blind stride.
        return min(
            max(guess, trial.t + 0.5 * (trial.t - previous.t)), min(10 * reach, 1e4) * trial.t
        )

    def _zoom(self, low: Trial, high: Trial) -> float | None:
        width = high.t - low.t
        if low.t > 0 or abs(width * low.slope) <= self._rounding.noise:
            self._refinements += 1
        if self._refinements > MAX_REFINEMENTS:
            return None
        nearest = 0.1 if low.t > 0 else 0.1 ** min(len(self.trials), 3)
        if math.isnan(high.slope):
            return low.t + width * (0.5 if low.t > 0 else 3 * nearest)

        fraction = (self._cubic_minimum(low, high) - low.t) / width if width else math.nan
        fall = -width * low.slope
        rise = self._change(low, high)
        if rise > 10 * fall > 0:
            # Where the loss rises very steeply, the cubic's minimum hardly shrinks the bracket.
            # That of the parabola through both losses does.
            fraction = fall / (2 * (rise + fall))
        if math.isnan(fraction):
            fraction = 0.5
        return low.t + width * min(max(fraction, nearest), 0.9)

    def _cubic_minimum(self, start: Trial, end: Trial) -> float:
        """Where the cubic through two trials has its minimum, or NaN if it has none."""
        width = end.t - start.t
        unit = abs(width * start.slope)
        if not unit > 0:
            return math.nan
        # On [0, 1], in units of the first slope: p(s) = first s + square s^2 + cube s^3.
        first, last = width * start.slope / unit, width * end.slope / unit
        change = self._change(start, end) / unit
        square, cube = 3 * change - 2 * first - last, first + last - 2 * change
        discriminant = square * square - 3 * cube * first
        if not discriminant >= 0 or square + math.sqrt(discriminant) <= 0:
            return math.nan
        return start.t - width * first / (square + math.sqrt(discriminant))
