"""The check that earns "converged": how much lower is the lowest point nearby?

A stall shows only that this H sees nothing more. So the check stays at the point and measures, with
a few vectors of memory. H may speed it up, but has no say in the result.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...problem.objective import Objective, Point
from ..noise import Noise
from .hessian import scaled_hessian
from .lanczos import negative_curvature
from .newton import newton_step
from .probes import OutsideTheDomain, Probing, random_shares
from .scaling import SHORTEST_STEP, Scaling, measure_scaling

# The probes that confirm a noisy loss, and how far later jumps may exceed the largest of so few.
NOISE_PROBES, NOISE_OVER_JUMPS = 4, 3.0
# Newton's step is tried this often, each time at this share of its last length.
TRIALS, BACKTRACK = 4, 0.25
# How often Newton's step is taken anew, without the parameters that a bound stopped at once.
ACTIVE_SETS = 5
# Over a probe this much shorter, a smooth slope changes as much less. At a kink it changes alike.
SHORT_PROBE = 1 / 16
# On a tail, or between kinks, the loss falls further than predicted. So a prediction above this
# share of the noise is put to the test.
NEAR_THE_NOISE = 1 / 8
# Such a test, like a step of negative curvature, is long enough to promise this many noises.
CLEAR_DECREASE = 4.0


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

    @property
    def converged(self) -> bool:
        return self.predicted_decrease <= self.noise


def check(
    objective: Objective, point: Point, noise: Noise, H: InverseHessian | None, lanczos_steps: int
) -> Probing[Finding]:
    """H is given if it has a size."""
    noise = yield from _confirmed(noise, point, objective)
    scaling = yield from measure_scaling(objective, point, noise, H)
    if scaling is None:
        return Finding(math.inf, noise.at(point.loss), point, is_blocked=True)
    around = _Surroundings(objective, point, scaling, lowest=point)
    try:
        step, predicted = yield from around.try_newton(H)
        if scaling.is_saturated and predicted > scaling.noise and not around.has_lower_point:
            # Some saturated weight's step may still be too long for its products to be linear.
            step, predicted = yield from around.try_newton(H, SHORT_PROBE)
    except OutsideTheDomain:
        return around.finding(math.inf)._replace(is_blocked=True)
    if not predicted <= scaling.noise:
        return around.finding(predicted)
    if scaling.is_unresponsive or (predicted and (yield from around.has_kink_along(step))):
        return around.finding(math.inf)

    with suppress(OutsideTheDomain):  # A minimum may lie that near the edge.
        if predicted > NEAR_THE_NOISE * scaling.noise:
            # The slope along Newton's step is twice its predicted decrease.
            longer = step * (CLEAR_DECREASE * scaling.noise / (2 * predicted))
            yield from around.backtrack(longer, trials=2, factor=1 / 2)
        yield from around.follow_the_losses()
        yield from around.leave_a_saddle(lanczos_steps)
    # H has done what the gradient allows, and at a saddle the scaling says little.
    return around.finding(predicted)._replace(units=None)


def _confirmed(noise: Noise, point: Point, objective: Objective) -> Probing[Noise]:
    """A search takes a wrong gradient for noise. But only noise shows over a few roundings of x."""
    unmeasured, jump = replace(noise, measured=0.0), 0.0
    if noise.at(point.loss) == unmeasured.at(point.loss):
        return unmeasured
    for seed in range(NOISE_PROBES):
        move = point.x * random_shares(point.x, seed) * (SHORTEST_STEP * noise.of_parameters)
        probe = yield objective.without_unused(move)
        # `max` passes over the NaN of a probe that is not finite.
        jump = max(jump, abs(probe.point.loss - point.loss - probe.mean_slope))
    return replace(noise, measured=min(NOISE_OVER_JUMPS * jump, noise.around(point.loss).ceiling))


@dataclass
class _Surroundings:
    """A point, its scaling, and the lowest point that has been seen near it."""

    objective: Objective
    point: Point
    scaling: Scaling
    lowest: Point

    def finding(self, predicted: float) -> Finding:
        """A decrease that has been seen overrules a smaller prediction."""
        seen = self.point.loss - self.lowest.loss
        predicted = math.inf if math.isnan(predicted) else max(predicted, seen)
        scaling = self.scaling
        # Over so short a move, the loss's mean slope lies between the slopes at its ends.
        is_wrong = (
            abs(scaling.change - scaling.mean_slope) > abs(scaling.curvature) + scaling.target
        )
        return Finding(predicted, scaling.noise, self.lowest, scaling.units(), False, is_wrong)

    def try_newton(
        self, H: InverseHessian | None, probe_share: float = 1.0
    ) -> Probing[tuple[Tensor, float]]:
        """Newton's step and its predicted decrease. If that is above the noise, the step is tried.

        The nearly active parameters are held out of it, and go straight to their bounds.
        """
        objective, point, scaling = self.objective, self.point, self.scaling
        box, (to_bounds, held) = objective.box_at(point), self._steps_to_bounds()
        slope = objective.read(point.gradient.dot(to_bounds))[0] if box else 0.0
        for _ in range(ACTIVE_SETS):
            hessian = yield from scaled_hessian(objective, point, scaling, held, probe_share)
            step, predicted = yield from newton_step(hessian, scaling, H)
            step, predicted = step + to_bounds, predicted - slope
            if predicted <= scaling.noise:
                break
            yield from self.backtrack(step)
            if box is None or self.has_lower_point:
                break
            # The box bends the step, and in a narrow valley only its straight part descends.
            shares = (box.room(point.x, step) / step.abs()).masked_fill_(held, math.inf)
            (share,) = objective.read(shares.nan_to_num_(math.inf).min())
            if share >= 1:
                break
            yield from self.backtrack(step * share, trials=1)
            if self.has_lower_point:
                break
            held = held | (shares <= max(share, scaling.noise / predicted))
        return step, predicted

    def backtrack(
        self, step: Tensor, trials: int = TRIALS, factor: float = BACKTRACK
    ) -> Probing[None]:
        """Until the loss is lower by more than its noise."""
        is_finite = True
        for count in range(trials):
            if self.has_lower_point:
                return
            probe = yield step * factor**count
            if is_finite := probe.is_finite:
                self._keep_if_lowest(probe.point)
        if not is_finite:
            raise OutsideTheDomain

    def has_kink_along(self, step: Tensor) -> Probing[bool]:
        """Whether the slope jumps. Differences across a jump would pass for a large curvature."""
        move = (step / (step / self.scaling.steps).norm()).nan_to_num_(0, 0, 0)
        long = (yield move).curvature
        short = yield move * SHORT_PROBE
        # The change of the slope along `move`. If that is smooth, it is SHORT_PROBE of `long`.
        return short.curvature / SHORT_PROBE > max(long / 2, self.scaling.noise)

    def follow_the_losses(self) -> Probing[None]:
        """A wrong gradient may vanish where the loss still slopes. The last probe shows that."""
        scaling = self.scaling
        slope = scaling.change - scaling.curvature / 2
        if scaling.curvature > 0 and slope * (slope / scaling.curvature) / 2 > scaling.noise:
            yield from self.backtrack(scaling.move * (-slope / scaling.curvature), trials=1)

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
                yield from self.backtrack(direction * hessian.units * (sign * length), trials=1)

    @property
    def has_lower_point(self) -> bool:
        return self.lowest.loss < self.point.loss - self.scaling.noise

    def _keep_if_lowest(self, point: Point) -> None:
        if point.loss < self.lowest.loss:
            self.lowest = point

    def _steps_to_bounds(self) -> tuple[Tensor, Tensor]:
        """A parameter is nearly active if its own Newton step would reach a bound."""
        x, gradient, box = self.point.x, self.point.gradient, self.objective.box_at(self.point)
        if box is None:
            return x.new_zeros(()), x.new_zeros((), dtype=torch.bool)
        room, units = box.room(x, -gradient), self.scaling.units()
        active = room <= gradient.abs() * units * units
        return torch.where(active, -gradient.sign() * room, 0.0), active
