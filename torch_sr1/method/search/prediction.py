"""Going on from a line's minimum without evaluating there.

With exact line searches, every update gives conjugate directions on a quadratic, whatever the scale
of H. Where the line is nearly a parabola, one trial shows its minimum and the gradient there, so an
exact search costs one evaluation. The secant pair is the trial's, only longer or shorter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...problem.objective import Objective, Point
from ..noise import Rounding
from ..outcome import Direction, Miss, Step
from .line_search import STRONG, LineSearch, Trial, bend_between, change_between

# A line is nearly a parabola if its bend, over the way from the trial to the minimum, is below this
# share of its curvature. That is about the relative error of the predicted change of the gradient.
PARABOLA_TOLERANCE = 0.1
# The minimum must lie between these multiples of the trial. Nearer, the trial has measured the
# curvature somewhere else. Farther, the trial's rounding errors are multiplied too much.
NEAREST, FARTHEST = 0.01, 8.0
# A change of the loss that is this multiple of what the slope promises is the prediction's error.
MOST_ERROR = 100.0


class Tried(NamedTuple):
    point: Point
    trial: Trial
    origin: Trial
    """The trial at 0."""


class Prediction(NamedTuple):
    """One line, which begins at the run's `accepted` point or at one that was predicted."""

    objective: Objective
    start: Point
    accepted: Point
    direction: Direction
    rounding: Rounding

    def step(self, first: Tried) -> Step | None:
        """To the parabola's minimum, or None if the line is no parabola."""
        (point, trial, origin), accepted = first, self.accepted
        fall, curvature = -trial.t * origin.slope, trial.t * (trial.slope - origin.slope)
        if not (trial.on_line and curvature > 0):
            return None
        share, bend = fall / curvature, bend_between(origin, trial, self.rounding)
        is_in_range = NEAREST < share < min(FARTHEST, self.direction.longest / trial.t)
        if not (is_in_range and abs(bend * (1 - share)) < PARABOLA_TOLERANCE * curvature):
            return None
        # The loss is taken from the trial's, so that errors do not add up.
        loss = point.loss - (1 - share) ** 2 * curvature / 2
        minimum = self.objective.interpolated(self.start, point, share)._replace(loss=loss)
        is_lower = point.loss < accepted.loss
        if abs(point.loss - accepted.loss) <= self.rounding.noise:
            # Rounding may hide it. The slopes show whether the trial is below even the start.
            is_lower = share > 1 / 2
        step = Step(minimum, self.direction, share * trial.t, origin.slope, 0.0, -share * fall / 2)
        # From a predicted start, the bend is mostly the error of its loss.
        bend = bend * share**3 if self.start is accepted else 0.0
        return step._replace(bend=bend, evaluated=point if is_lower else accepted)

    def short_search(self, first: Tried, try_at: Callable[[float], Tried]) -> Step | Point | Miss:
        """From a predicted start. Its loss and slope may be wrong, so one more trial is all."""
        origin, tried = first.origin, [first]
        search = LineSearch(origin, STRONG, STRONG, self.rounding, self.direction.longest)
        if (
            origin.slope < 0
            and (t := search.propose(first.trial))
            and self.objective.can_evaluate()
        ):
            tried.append(try_at(t))
            search.propose(tried[-1].trial)
        usable = [one for one in tried if not math.isnan(one.trial.slope)]
        point, best, _ = min(usable, key=lambda one: one.point.loss, default=first)
        if not (usable and point.loss < self.accepted.loss):
            return Miss.MISPREDICTED
        # The prediction may have hit the minimum, from which no step leads down. Or its error may
        # dwarf the step, and would then be all that the secant pair shows.
        error = abs(point.loss - origin.loss) - self.rounding.noise
        if (
            best is not search.best
            or not best.on_line
            or error > MOST_ERROR * best.t * -origin.slope
        ):
            return point
        change = change_between(origin, best, self.rounding)
        return Step(point, self.direction, best.t, origin.slope, best.slope, change, len(tried))
