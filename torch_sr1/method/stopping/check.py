"""The check that earns "converged": how much lower is the lowest point nearby?

A stall shows only that this H sees nothing more. So the check stays at the point and measures, with
a few vectors of memory. H may speed it up, but has no say in the result.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...problem.objective import Objective, Point
from ..noise import Noise
from .hessian import scaled_hessian
from .lanczos import negative_curvature
from .newton import newton_step
from .plateau import leave_a_plateau, levelled_off
from .probes import CLEAR_DECREASE, OutsideTheDomain, Probe, Probing, watched
from .scaling import Scaling, measure_scaling
from .valley import UNTRUSTED_CURVATURE, follow_a_valley

# Newton's step is tried this often, each time at this share of its last length.
TRIALS, BACKTRACK = 4, 0.25
# How often Newton's step is taken anew, without the parameters that a bound stopped at once.
ACTIVE_SETS = 5
# Over a probe this much shorter, a smooth slope changes as much less. At a kink it changes alike.
SHORT_PROBE = 1 / 16
# On a tail, or between kinks, the loss falls further than predicted. So a prediction above this
# share of the noise is put to the test.
NEAR_THE_NOISE = 1 / 8
# A step runs along a valley if its curvature is below this share of a single parameter's. A
# straight step may leave such a valley before the loss has fallen by more than its noise.
VALLEY = 1e-2


class Finding(NamedTuple):
    """What the check returns."""

    predicted_decrease: float
    """Infinite where nothing can be predicted, as at a kink."""
    noise: float
    lowest: Point
    """The lowest point that was tried, or the one that was checked."""
    units: Tensor | None = None
    """The measured scaling, if a new H should start from it."""
    is_blocked: bool = False
    """Whether the way on leads out of the domain."""
    gradient_is_wrong: bool = False
    is_hidden: bool = False
    """Whether the predicted decrease lies along a narrow valley, or was seen only in part."""

    @property
    def converged(self) -> bool:
        return self.predicted_decrease <= self.noise


def check(
    objective: Objective,
    point: Point,
    noise: Noise,
    H: InverseHessian | None,
    lanczos_steps: int,
    origin: Tensor,
) -> Probing[Finding]:
    """H is None until a step or L has set its scale. `origin` is the x at which the run began."""
    lowest = _Lowest(point)
    scaling = yield from watched(measure_scaling(objective, point, noise, H), lowest.see)
    if scaling is None:
        return Finding(math.inf, noise.at(point.loss), point, is_blocked=True)
    around = _Surroundings(objective, point, scaling, lowest)
    return (yield from watched(around.judge(H, lanczos_steps, origin), lowest.see))


@dataclass
class _Lowest:
    """Every probe is evidence, whatever it was meant to measure."""

    point: Point

    def see(self, probe: Probe) -> Probe:
        if probe.is_finite and probe.point.loss < self.point.loss:
            self.point = probe.point
        return probe


@dataclass
class _Surroundings:
    """A point, its scaling, and the lowest point that has been seen near it."""

    objective: Objective
    point: Point
    scaling: Scaling
    lowest: _Lowest

    def judge(
        self, H: InverseHessian | None, lanczos_steps: int, origin: Tensor
    ) -> Probing[Finding]:
        objective, point, scaling = self.objective, self.point, self.scaling
        step, predicted = yield from self.try_newton(H)
        if not (predicted <= scaling.noise or self.has_lower_point()):
            # Differences over steps that are too long to be linear may have made up that decrease.
            # So the parameters that could have such steps are set aside, and left to the loss.
            aside = scaling.is_on_a_plateau | (
                yield from levelled_off(objective, point, scaling.steps)
            )
            if step is not None:
                aside |= yield from levelled_off(objective, point, step.abs() * ~aside)
            if scaling.is_saturated or objective.read(aside.sum().to(point.x.dtype))[0]:
                step, predicted = yield from self.try_newton(H, SHORT_PROBE, aside)
        yield from leave_a_plateau(objective, point, scaling, origin, self.has_lower_point)
        if step is None:
            return self.finding(math.inf)._replace(is_blocked=True)
        if not predicted <= scaling.noise or (
            scaling.is_faint is not None and self.has_lower_point()
        ):
            length, slope = objective.read(
                (step / scaling.units()).norm(), point.gradient.dot(step)
            )
            is_hidden = -slope < VALLEY * length * length
            is_hidden |= point.loss - self.lowest.point.loss > NEAR_THE_NOISE * predicted
            return self.finding(predicted)._replace(is_hidden=is_hidden)
        if scaling.is_unresponsive:
            return self.finding(math.inf)
        curvature, has_kink = (yield from self.look_along(step)) if predicted else (0.0, False)
        if has_kink:
            return self.finding(math.inf)

        with suppress(OutsideTheDomain):  # A minimum may lie that near the edge.
            if predicted > NEAR_THE_NOISE * scaling.noise:
                # The slope along Newton's step is twice its predicted decrease.
                longer = step * (CLEAR_DECREASE * scaling.noise / (2 * predicted))
                yield from self.backtrack(longer, trials=2, factor=1 / 2)
            yield from self.follow_the_losses()
            yield from self.leave_a_saddle(lanczos_steps)
        # The curvature is exactly zero if there is no step to follow.
        if 0 < abs(curvature) < UNTRUSTED_CURVATURE * math.sqrt(objective.eps):
            yield from follow_a_valley(objective, point, scaling, step, self.has_lower_point)
        # Newton's step has found nothing, so H is not at fault and is kept. At a saddle the
        # measured scaling would also be a poor start for a new one.
        return self.finding(predicted)._replace(units=None)

    def finding(self, predicted: float) -> Finding:
        """A decrease that has been seen overrules a smaller prediction."""
        scaling, lowest = self.scaling, self.lowest.point
        seen = self.point.loss - lowest.loss
        predicted = math.inf if math.isnan(predicted) else max(predicted, seen)
        # Over so short a move, the loss's mean slope lies between the slopes at its ends.
        is_wrong = (
            abs(scaling.change - scaling.mean_slope) > abs(scaling.curvature) + scaling.target
        )
        return Finding(predicted, scaling.noise, lowest, scaling.units(), False, is_wrong)

    def try_newton(
        self, H: InverseHessian | None, probe_share: float = 1.0, aside: Tensor | bool = False
    ) -> Probing[tuple[Tensor | None, float]]:
        """Newton's step and its predicted decrease. There is no step if it leaves the domain."""
        with suppress(OutsideTheDomain):
            return (yield from self._try_newton(H, probe_share, aside))
        return None, math.inf

    def _try_newton(
        self, H: InverseHessian | None, probe_share: float, aside: Tensor | bool
    ) -> Probing[tuple[Tensor, float]]:
        """If the predicted decrease is above the noise, the step is tried.

        The nearly active parameters are held out of it, and go straight to their bounds.
        """
        objective, point, scaling = self.objective, self.point, self.scaling
        box, (to_bounds, held) = objective.box_at(point), self._steps_to_bounds()
        slope = objective.read(point.gradient.dot(to_bounds))[0] if box else 0.0
        held = held | aside
        for _ in range(ACTIVE_SETS):
            hessian = yield from scaled_hessian(objective, point, scaling, held, probe_share)
            step, predicted = yield from newton_step(hessian, scaling, H)
            step, predicted = step + to_bounds, predicted - slope
            if predicted <= scaling.noise:
                break
            yield from self.backtrack(step)
            if box is None or self.has_lower_point():
                break
            # The box deflects the step, and in a narrow valley only its straight part descends.
            shares = (box.room(point.x, step) / step.abs()).masked_fill_(held, math.inf)
            (share,) = objective.read(shares.nan_to_num_(math.inf).min())
            if share >= 1:
                break
            yield from self.backtrack(step * share, trials=1)
            if self.has_lower_point():
                break
            held = held | (shares <= max(share, scaling.noise / predicted))
        return step, predicted

    def backtrack(
        self, step: Tensor, trials: int = TRIALS, factor: float = BACKTRACK
    ) -> Probing[None]:
        """Until the loss is lower by more than its noise."""
        is_finite = True
        for count in range(trials):
            probe = yield step * factor**count
            is_finite = probe.is_finite
            if is_finite and probe.point.loss < self.point.loss - self.scaling.noise:
                return
        if not is_finite:
            raise OutsideTheDomain

    def look_along(self, step: Tensor) -> Probing[tuple[float, bool]]:
        """The curvature along the step, over a single parameter's, and whether the slope jumps.

        Differences across a jump would pass for a large curvature.
        """
        move = (step / (step / self.scaling.steps).norm()).nan_to_num_(0, 0, 0)
        long = (yield move).curvature
        short = yield move * SHORT_PROBE
        # The change of the slope along `move`. If that is smooth, it is SHORT_PROBE of `long`.
        has_kink = short.curvature / SHORT_PROBE > max(long / 2, self.scaling.noise)
        return long / self.scaling.target, has_kink

    def follow_the_losses(self) -> Probing[None]:
        """Try the minimum of the parabola through the losses of the scaling's last probe.

        A wrong gradient may vanish where the loss still slopes, and only the losses show that.
        """
        scaling = self.scaling
        slope = scaling.change - scaling.curvature / 2
        if scaling.curvature > 0 and slope * (slope / scaling.curvature) / 2 > scaling.noise:
            yield scaling.move.to(self.point.x.dtype) * (-slope / scaling.curvature)

    def leave_a_saddle(self, steps: int) -> Probing[None]:
        """Try a direction of negative curvature both ways, since a bound may stop one."""
        scaling, gradient = self.scaling, self.point.gradient
        # A bound that hardly pushes back may be left.
        held = self._steps_to_bounds()[1] & (gradient.abs() * scaling.steps > scaling.noise)
        # At a saddle many parameters act only at a higher order, which short probes leave out.
        hessian = yield from scaled_hessian(self.objective, self.point, scaling, held, SHORT_PROBE)
        for direction, curvature in (yield from negative_curvature(hessian, steps)):
            length = math.sqrt(2 * CLEAR_DECREASE * scaling.noise / -curvature)
            for sign in (1, -1):
                if self.has_lower_point():
                    return
                yield from self.backtrack(direction * hessian.units * (sign * length), trials=1)

    def has_lower_point(self) -> bool:
        return self.lowest.point.loss < self.point.loss - self.scaling.noise

    def _steps_to_bounds(self) -> tuple[Tensor, Tensor]:
        """A parameter is nearly active if its own Newton step would reach a bound."""
        x, gradient, box = self.point.x, self.point.gradient, self.objective.box_at(self.point)
        if box is None:
            return x.new_zeros(()), x.new_zeros((), dtype=torch.bool)
        room, units = box.room(x, -gradient), self.scaling.units()
        active = room <= gradient.abs() * units * units
        return torch.where(active, -gradient.sign() * room, 0.0), active
