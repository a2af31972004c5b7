"""A diagonal scaling of the parameters, measured from gradients near one point.

A parameter's difference step is how far it must move to change the loss by a small, common target.
A probe moves every parameter by a random share of its step. The change of each entry of the
gradient then says whether that step is too long or too short, and half of the error, in logarithms,
is mended. This is Ruiz's equilibration of the Hessian, from products alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...problem.objective import Objective, Point
from ..noise import Noise
from .probes import Probe, Probing, random_shares

# Parameters whose units span twelve decades take six or seven probes. The other probes are for
# recovering from overflow, and for a loss with few digits.
MAX_PROBES = 24
# Steps that have not settled after this many are hitting the walls around saturated weights. From
# then on, none may exceed the limit from the looks inward.
HOPEFUL_PROBES = 8
# A step's response is its length times the change of its entry of the gradient, over the target.
# The step is right if that is within this factor of 1.
RESPONSE_TOLERANCE = 100.0
# A parameter is saturated, and has next to no effect, if in two probes in a row its step changes
# the loss by less than this share of the target.
SATURATED = 1e-4
# The target is right if a probe changes it by less than this factor. It also stays this far above
# the noise, so that the probes show more than noise.
TARGET_MARGIN = 10.0
# The most that a probe lengthens a step: far from the target, the response says only which way.
MAX_GROWTH = 1e4
# One probe may miss a parameter by chance, so the last one lengthens no step by more than this.
LAST_GROWTH = 3.0
# How much shorter the steps are after a probe that left the domain.
RETREAT = 1e3
# Steps stay within this factor of 1, where float32 can hold them and their effects.
STEP_RANGE = 1e20
# A probe moves each parameter by at least this many times its rounding error.
SHORTEST_STEP = 8
# A step beyond this share of its parameter may be that of a saturated weight.
LONG_STEP = 0.03
# The multiples of x at which to look inward, and whether they vary at random. Zero itself is where
# domains end. An entry of the gradient vanishes there if its rows' labels are balanced.
INWARD = ((1 / 512, False), (1 / 8, False), (1 / 4, True))
# No step is longer than this share of the distance in which its parameter could use up the loss.
# For the weight of one row among thousands, that moves the row's margin by about 1.
LONGEST_STEP = 3e-4


class Scaling(NamedTuple):
    steps: Tensor
    target: float
    """The change of the loss that each step gives."""
    noise: float
    """The loss's noise, with what the probes have shown of it."""
    move: Tensor
    change: float
    mean_slope: float
    curvature: float
    """The last probe, the change of the loss there, and what its gradient gave, as in `Probe`."""
    is_saturated: bool
    """Whether some parameter has next to no effect, even at its longest step."""
    is_unresponsive: bool
    """Whether the loss stayed the same, however far the parameters moved."""
    is_faint: Tensor | None
    """Which free parameters' steps had next to no effect on the gradient. None if none did."""
    is_on_a_plateau: Tensor
    """Which of those would have little effect even if they moved by their whole size."""
    seemed_on_a_plateau: Tensor | None
    """Which were on a plateau by any probe, since a later one may only have hit the plateau's wall.
    None if none were."""

    def units(self) -> Tensor:
        """The inverse roots of the Hessian's diagonal, as far as they are known."""
        limit = math.sqrt(torch.finfo(self.steps.dtype).max) / RETREAT  # Squares must not overflow.
        return (self.steps / math.sqrt(self.target)).nan_to_num_(1.0).clamp_(1 / limit, limit)


def measure_scaling(
    objective: Objective, point: Point, known: Noise, H: InverseHessian | None
) -> Probing[Scaling | None]:
    """H's diagonal is the first guess, which may be wrong by any factor.

    None if no probe stays inside the domain.
    """
    equilibration, scaling = _Equilibration(objective, point, known, H), None
    for seed in range(MAX_PROBES):
        if seed == HOPEFUL_PROBES:
            equilibration.obeys_the_looks, equilibration.has_looked_inward = True, False
        yield from equilibration.limit_the_steps()
        move = equilibration.random_move(seed)
        probe = yield move
        if not probe.is_finite:
            # A move that the parameters cannot hold would only repeat the point.
            equilibration.steps = (equilibration.steps / RETREAT).clamp_(
                min=objective.flat.smallest
            )
            continue
        scaling, is_settled = equilibration.mend(move, probe)
        del probe  # Its vectors would add to the peak during the next one.
        if is_settled:
            break
    return scaling


class _Equilibration:
    def __init__(
        self, objective: Objective, point: Point, known: Noise, H: InverseHessian | None
    ) -> None:
        self.objective, self.point, self.known = objective, point, known
        self.box, self.noise = objective.box_at(point), known.at(point.loss)
        self.target = self._target(rounding=0.0)
        guess = torch.ones_like(point.x) if H is None else H.diagonal()
        steps = guess.abs_().sqrt_().mul_(math.sqrt(self.target)).nan_to_num_(1.0)
        self.steps = steps.clamp_(1 / STEP_RANGE, STEP_RANGE)
        self.longest, self.has_looked_inward = point.x.new_full((), STEP_RANGE), False
        self.obeys_the_looks = self.loss_has_moved = False
        self.was_right = self.was_dead = torch.zeros_like(point.x, dtype=torch.bool)
        self.seemed_on_a_plateau = self.was_dead

    def limit_the_steps(self) -> Probing[None]:
        """Keep the steps between their limits. The upper is measured when first needed."""
        sizes, read = self.point.x.abs(), self.objective.read
        if not self.has_looked_inward and read((self.steps - LONG_STEP * sizes).max())[0] > 0:
            yield from self._look_inward()
        shortest = SHORTEST_STEP * self.known.of_parameters * math.sqrt(len(sizes))
        self.steps = self.steps.minimum(self.longest).maximum(sizes * shortest)

    def _look_inward(self) -> Probing[None]:
        """Limit the steps by the gradient at a few points between x and zero.

        A weight whose rows are all fitted has next to no effect, so its step would grow without
        limit. The weight of a column in tiny units has little effect too, but needs its long step.
        Near zero, the first has a large gradient again, and the second has not.
        """
        x, root_eps = self.point.x, math.sqrt(self.objective.eps)
        size = self.target / root_eps  # That of the loss, unless the loss is near zero.
        for multiple, varies in INWARD:
            share = multiple * (1 + varies * random_shares(x, seed=0) / 2)
            probe = yield self.objective.without_unused(x * (share - 1))
            if probe.is_finite:
                distance = (abs(probe.point.loss) + size) / probe.point.smooth_gradient.abs()
                self.longest = self.longest.minimum(LONGEST_STEP * distance)
        # Near the origin there may be a pole, which says nothing of this point.
        self.longest, self.has_looked_inward = self.longest.maximum(root_eps * x.abs()), True

    def random_move(self, seed: int) -> Tensor:
        x, gradient, box = self.point.x, self.point.gradient, self.box
        move = self.steps * random_shares(x, seed) / math.sqrt(len(x))
        # Zero is where domains end, so no parameter is taken across it.
        move = torch.where((x + move).sign() == -x.sign(), -move, move)
        if box is not None:
            move = box.turned_inward(x, move)
            move = (box.clamp_(x + move) - x).masked_fill_(box.active(x, gradient), 0)
        return self.objective.without_unused(move)

    def mend(self, move: Tensor, probe: Probe) -> tuple[Scaling, bool]:
        """Mend the steps and the target. Return them, and whether they were right already."""
        point, steps, target = self.point, self.steps, self.target
        response, counts, is_silent = self._response_to(probe)
        is_dead = response < SATURATED
        is_weak, is_strong = response < 1 / RESPONSE_TOLERANCE, response > RESPONSE_TOLERANCE
        # A parameter that would respond to a modest share of itself is not saturated, whatever the
        # looks inward have suggested.
        at_own_size = (point.x / steps).square_().mul_(response)
        would_respond = counts & is_dead & (at_own_size > 1 / RESPONSE_TOLERANCE / LONG_STEP**2)
        would_respond &= not self.obeys_the_looks
        self.longest = point.x.abs().mul_(would_respond).mul_(LONG_STEP).clamp_(min=self.longest)
        # A weak response after a right one may be chance.
        wrong = is_strong | (is_weak & ~self.was_right & (steps < self.longest))
        self.was_right = ~(is_weak | is_strong)
        is_on_a_plateau = is_silent | (is_dead & (at_own_size < 1))
        self.seemed_on_a_plateau = self.seemed_on_a_plateau | is_on_a_plateau
        del at_own_size  # It would add to the peak.
        masks = wrong, is_dead, is_dead & self.was_dead, is_silent, self.seemed_on_a_plateau
        tallies = [mask.sum().to(steps.dtype) for mask in masks]
        self.was_dead = is_dead
        mended = response.rsqrt_().clamp_(1 / MAX_GROWTH**2, MAX_GROWTH).mul_(steps)
        uncertainty = torch.where(counts, self.known.of_parameters * point.x / mended, 0.0)
        *tallied, share = self.objective.read(*tallies, uncertainty.dot(uncertainty))
        del uncertainty  # It would add to the peak.
        wrong_count, dead, saturated, silent, seemed = tallied
        rounding = share * target  # What a rounding of every parameter does to the loss.

        # A loss with few digits shows its noise by not moving at all.
        change, by_slopes = probe.point.loss - point.loss, abs(probe.mean_slope)
        unmoved = change == 0 and by_slopes > self.known.at(point.loss)
        self.loss_has_moved |= change != 0
        if unmoved:
            self.noise = max(self.noise, min(by_slopes, target))
        self.target = self._target(rounding)
        ratio = self.target / target
        in_doubt = wrong_count or unmoved or (dead and not saturated)
        is_settled = not in_doubt and 1 / TARGET_MARGIN < ratio < TARGET_MARGIN

        if is_settled:
            mended.clamp_(max=LAST_GROWTH * steps)
        self.longest.mul_(max(1.0, ratio)).clamp_(max=STEP_RANGE)
        self.steps = mended.mul_(math.sqrt(ratio)).clamp_(max=self.longest)
        scaling = Scaling(
            self.steps,
            self.target,
            noise=max(self.noise, rounding),
            move=move.float(),  # Only a direction to try, for which half of the memory will do.
            change=change,
            mean_slope=probe.mean_slope,
            curvature=probe.curvature,
            is_saturated=saturated > 0,
            is_unresponsive=unmoved and not self.loss_has_moved,
            is_faint=is_dead | is_silent if dead or silent else None,
            is_on_a_plateau=is_on_a_plateau,
            seemed_on_a_plateau=self.seemed_on_a_plateau if seemed else None,
        )
        return scaling, is_settled

    def _response_to(self, probe: Probe) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's effect over the target, and which free parameters have some, or none."""
        x, gradient, box = self.point.x, self.point.gradient, self.box
        free = True if box is None else ~box.active(x, gradient)
        pull = (
            (probe.point.smooth_gradient - self.point.smooth_gradient)
            .abs_()
            .mul_(math.sqrt(len(x)))
        )
        # Where there is no curvature, the slope sets the step: the same share of the distance
        # that would use up the whole loss as elsewhere.
        pull.add_(gradient.abs() * free, alpha=self.objective.eps**0.25)
        response = torch.where(pull > 0, self.steps * pull / self.target, 1.0)
        return response, (pull > 0) & free, (pull == 0) & free

    def _target(self, rounding: float) -> float:
        """Halfway, in digits, between the loss and its rounding, as for any forward difference."""
        eps, loss = self.objective.eps, abs(self.point.loss)
        above_underflow = self.objective.flat.smallest / eps**2
        by_loss = math.sqrt(eps) * loss if loss else eps * self.known.unit
        return max(by_loss, rounding / math.sqrt(eps), TARGET_MARGIN * self.noise, above_underflow)
