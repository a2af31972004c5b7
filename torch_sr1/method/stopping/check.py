"""The check that earns "converged": is there a lower point, in the parameters' own units?

A stall shows only that this H sees nothing more. So the check stays at the point, measures the
units, estimates Newton's step, and tries that step if it promises more than the loss's noise. It
needs a few vectors, whatever the form of H. H, if it has a size, may speed it up but has no say.

Each call of `advance` takes one evaluation, so that max_eval and checkpoints may fall anywhere.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...problem.objective import Objective, Point
from ..noise import least_noise
from ..outcome import Finding
from .newton import Newton
from .scaling import MAX_PROBES, Units

# Trials of the estimated step, each a quarter of the last.
MAX_TRIES = 4
# The lowest curvature, in measured units, along which a gain is looked for: in the first steps of
# conjugate gradients, and in the rest. A well-conditioned problem needs none of the rest.
SOFTEST, SOFT = 1e-10, 1e-4
QUICK_STEPS, MAX_STEPS = 10, 400


@dataclass
class Check:
    units: Units
    noise: float
    """The rounding error of the loss, as the run has found it."""
    survey: bool = False
    """The run has not stalled: the question is how much a few evaluations gain in these units."""
    newton: Newton | None = None
    hunch: Tensor | None = None
    """A step that the losses suggest and the gradients do not."""
    contradicted: bool = False
    """Whether a probe changed the loss in a way that the gradients rule out."""
    step: Tensor | None = None
    """The step to try."""
    gain: float = 0.0
    """What the gradients promise."""
    rises: list[float] = field(default_factory=list)
    """How the loss changed at each try."""

    def advance(
        self, objective: Objective, point: Point, H: InverseHessian | None
    ) -> Finding | Point | None:
        """Return a finding, a lower point, or None while there is more to do."""
        if self.step is not None:
            return self._try(objective, point, self.step)
        if self.newton is not None:
            self.newton.advance(objective, point, self.units, H)
        else:
            measured = self._probe_units(objective, point)
            if measured is not Finding.NOTHING:
                return measured
            self.newton = Newton.starting_at(objective, point, self.units, H)
        return self._weigh(self.newton, point, objective.eps)

    def negligible(self, point: Point, eps: float) -> float:
        """The largest gain that is not worth having."""
        return max(8 * eps * abs(point.loss), self.units.rounding, self.units.level * eps**2)

    def _doubtful(self, point: Point, eps: float) -> float:
        """The largest gain that a sound loss may fail to show."""
        return max(4 * self.negligible(point, eps), least_noise(point.loss, eps))

    def _probe_units(self, objective: Objective, point: Point) -> Finding | None:
        """NOTHING once the units are measured and nothing has come up."""
        units, eps = self.units, objective.eps
        move = units.next_move(objective, point)
        probe, slope, start_slope = objective.evaluate(point.x + move, move, point.gradient)
        last = units.probes >= MAX_PROBES
        if math.isnan(slope):
            units.shorten()
            cause = Finding.UNRESPONSIVE if units.least_level else Finding.BLOCKED
            return cause if last else None

        change, by_slopes = probe.loss - point.loss, (start_slope + slope) / 2
        unmoved = change == 0 and abs(by_slopes) > 8 * eps * abs(point.loss)
        settled = units.take_in(objective, point, probe, abs(by_slopes) if unmoved else 0.0)
        if unmoved:
            return Finding.UNRESPONSIVE if last else None
        if not (settled or last):
            return None

        # Over so short a move, the loss's mean slope lies between the slopes at the ends.
        curvature = (slope - start_slope) / 2
        outside = abs(change - by_slopes) - abs(curvature)
        self.contradicted = outside > max(abs(change) / 100, 8 * self.noise, units.level / 1e3)
        # The parameters' rounding excuses nothing if the loss is wild at that very distance.
        coarse = units.rounding > eps * abs(point.loss)
        if coarse and by_slopes > 5 * change > 1e3 * max(self.noise, units.rounding):
            return Finding.DISAGREEMENT
        # A wrong gradient may vanish where the loss still slopes, and so does one at a saddle.
        slope_of_loss = change - curvature
        t = -slope_of_loss / (2 * curvature) if curvature > 0 else 1.0
        if -t * (slope_of_loss + t * curvature) > self._doubtful(point, eps):
            self.hunch = t * move * ((probe.gradient != 0) | (point.gradient != 0))
        return Finding.NOTHING

    def _weigh(self, newton: Newton, point: Point, eps: float) -> Finding | None:
        """Go on with Newton's step, try it, or find that nothing is to be gained."""
        negligible = self.negligible(point, eps)
        if newton.is_blocked(eps):
            return Finding.BLOCKED
        doubtful = self._doubtful(point, eps)
        if abs(point.loss) + newton.square <= 16 * doubtful:
            self.gain = 0.0  # The loss is zero within rounding.
        elif newton.curved_down or self._is_finished(newton, doubtful / 20, eps):
            # What is left of the residual is worth at least this, since curvatures are about 1.
            self.gain = newton.gain + newton.square / 2
        else:
            return None
        wanted = negligible if self.hunch is None else doubtful
        self.step = self.hunch if self.gain <= wanted else newton.step
        self.newton = self.hunch = None
        return Finding.MINIMUM if self.step is None else None

    def _is_finished(self, newton: Newton, matters: float, eps: float) -> bool:
        """A residual r may hide a gain of r'r over the curvature along it."""
        if self.survey:
            return newton.iterations >= QUICK_STEPS or not newton.square > 0
        softest = max(eps, SOFTEST) if newton.iterations < QUICK_STEPS else SOFT
        return (
            not newton.square > softest * matters
            or newton.gain > self.units.level
            or newton.iterations >= QUICK_STEPS + min(4 * len(newton.step), MAX_STEPS)
        )

    def _try(self, objective: Objective, point: Point, step: Tensor) -> Finding | Point | None:
        move, eps = step / 4 ** len(self.rises), objective.eps
        trial, slope, _ = objective.evaluate(point.x + move, move, point.gradient)
        rise = math.inf if math.isnan(slope) else trial.loss - point.loss
        if -rise > self.negligible(point, eps):
            return trial
        too_few_digits = rise == 0 and self.gain <= self.units.least_level
        if too_few_digits or self.gain <= self._doubtful(point, eps):
            return Finding.MINIMUM
        self.rises.append(rise)
        if len(self.rises) < MAX_TRIES:
            return None
        if rise == math.inf:
            return Finding.BLOCKED
        # A search cannot tell noise from a wrong gradient. But noise does not shrink with the step.
        smooth = all(long > 2 * short > 0 for long, short in pairwise(self.rises))
        return Finding.MINIMUM if self.gain <= self.noise and not smooth else Finding.DISAGREEMENT
