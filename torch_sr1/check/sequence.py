"""The order of the check's measurements, for `minimize` and `minimize_batch` alike.

A stall shows only that the run's H sees no further decrease. So the check stays at the point and
measures, with a few vectors of memory. H may speed it up, but has no say in the result.
"""

from typing import NamedTuple

from torch import Tensor

from . import slopes
from .asymptote import leads_to_infinity
from .decide import Decision, Facts, decide, passes
from .finish import finished_by_slopes
from .newton import newton_step, steps_to_bounds
from .noise import are_weights_too_large, measured_noise
from .plateau import leave_a_plateau
from .probe import Probing, Surroundings, has_any, largest_of
from .ray import has_no_minimum
from .run import Run
from .saddle import leave_a_saddle
from .scaling import Scaling, measure_scaling
from .solver import NEAR_THE_NOISE

# A fall of up to this many noises may be rounding that has not been measured yet.
DOUBTFUL_FALL = 16.0
# Moves that gain no more than the noise may multiply the largest parameter by at most this.
GROWTH_WITHOUT_GAIN = 1.5
# A likelihood's scale has collapsed onto the data if the loss is below -1, and one rounding of the
# parameters changes it by more than this share.
COLLAPSED = 1e-3


class Finding(NamedTuple):
    decision: Decision
    noise: Tensor
    without_effect: Tensor
    """[B, n]: the parameters that have no effect on the loss."""
    units: Tensor
    """[B, n]: the measured scaling, for a new H."""
    destination: Tensor
    """[B, n]"""
    moves: Tensor
    """Whether the run is to move there, provided that its loss is lower."""
    is_led_by_slopes: Tensor
    """Whether it is to move even so, because only the slopes have the digits to tell."""

    @property
    def fall_for_another_check(self) -> Tensor:
        """A run that fails, goes on and stalls again is checked anew only after such a fall."""
        return NEAR_THE_NOISE * self.noise


def check(around: Surroundings, run: Run) -> Probing[Finding]:
    usual_noise, falls_along_a_ray = around.noise, (yield from has_no_minimum(around))
    wanted = ~falls_along_a_ray
    facts, scaling, without_effect = yield from _measure(around, run, usual_noise, wanted)
    has_collapsed = (around.loss < -1) & (scaling.rounding > COLLAPSED * -around.loss)
    units = scaling.units()

    # Before a run is called a failure, see whether its loss is noisier than its size says.
    is_in_doubt = (facts.fall <= DOUBTFUL_FALL * facts.noise) | facts.has_wrong_slopes
    if around.any(is_in_doubt := wanted & ~passes(facts) & is_in_doubt):
        measured = yield from measured_noise(around, scaling, run.ceiling, is_in_doubt)
        if around.any(is_noisier := measured > around.noise):
            around.raise_noise(measured, forget_plateaus=is_noisier)
            again, scaling, unused = yield from _measure(
                around, run, usual_noise, is_noisier, measured
            )
            facts = Facts(
                *(new.where(is_noisier, old) for new, old in zip(again, facts, strict=True))
            )
            without_effect = unused.where(is_noisier, without_effect)
            units = scaling.units().where(is_noisier, units)

    moves, x = _is_worth_moving(around, scaling, passes(facts), usual_noise), around.lowest_x
    # Where the rounding of the parameters causes the noise, the slopes can do no better.
    is_led = wanted & passes(facts) & (facts.noise > usual_noise.maximum(scaling.rounding))
    # A probe that is lower by less than such a noise has only been lucky.
    moves = moves & ~is_led
    if around.any(is_led := is_led & (facts.predicted > NEAR_THE_NOISE * usual_noise)):
        finish = finished_by_slopes(around, scaling, run, usual_noise, is_led)
        finished, left = yield from finish
        is_led = has_any(finished != around.x)
        x, moves = finished.where(is_led, x), moves | is_led
        facts = facts._replace(
            predicted=left.minimum(facts.predicted).where(is_led, facts.predicted)
        )
    # Saturated weights grow too, but the others have then reached their best values.
    is_suspect = run.suggests_an_asymptote & passes(facts) & ~has_any(scaling.is_saturated)
    if around.any(is_suspect := is_suspect & wanted):
        is_suspect = yield from leads_to_infinity(around, run.anchor, run.last_gain, is_suspect)
    facts = facts._replace(
        is_on_an_asymptote=is_suspect,
        falls_along_a_ray=falls_along_a_ray,
        has_collapsed=has_collapsed,
        has_a_point_to_move_to=moves,
    )
    return Finding(decide(facts), facts.noise, without_effect, units, x, moves, is_led)


def _measure(
    around: Surroundings, run: Run, usual_noise: Tensor, wanted: Tensor, error: Tensor | None = None
) -> Probing[tuple[Facts, Scaling, Tensor]]:
    """The facts, the scaling and the parameters without effect. `error` is a measured noise.

    The measurements that can only refute a pass are taken only while the point may still pass.
    """
    scaling, line = yield from measure_scaling(around, run.diagonal, run.unit, error, wanted)
    has_wrong_slopes = slopes.are_contradicted(line, scaling.target)
    is_not_smooth = scaling.is_hopeless | (
        yield from slopes.falls_against_them(around, line, wanted)
    )
    del line  # Here and below, a vector that is kept would add to the peak of memory.

    wanted_here = wanted & scaling.is_measured
    step, predicted, is_in_a_valley, is_hidden = yield from newton_step(
        around, scaling, run, usual_noise, wanted_here
    )
    # A loss that is itself only a few noises is an exact fit, which has no more to lose.
    is_hidden = is_hidden & (around.loss.abs() > DOUBTFUL_FALL * around.noise)
    may_pass = wanted_here & (predicted <= around.noise)
    is_not_smooth |= yield from slopes.has_kink(around, scaling.steps, step, predicted, may_pass)
    del step
    is_not_smooth |= yield from slopes.has_no_gradient(around, may_pass)
    has_left_a_plateau = yield from leave_a_plateau(around, scaling, wanted)
    is_hidden = is_hidden | (yield from are_weights_too_large(around, scaling, usual_noise, wanted))
    may_pass &= ~(is_not_smooth | around.has_lower_point)

    held = scaling.is_idle
    if around.box is not None:
        # A bound that hardly pushes back may be left.
        pushes = around.gradient.abs() * scaling.steps > around.noise
        held = held | (steps_to_bounds(around, scaling)[1] & pushes)
    yield from leave_a_saddle(around, scaling, held, may_pass)
    # A loss that fails even under its measured noise may owe that noise to dropout.
    may_be_random = has_wrong_slopes.where(may_pass, wanted & (error is not None))
    is_random = yield from slopes.is_random(around, may_be_random)
    facts = Facts(
        loss=around.loss,
        noise=around.noise,
        predicted=predicted,
        fall=around.fall,
        has_scaling=scaling.is_measured,
        is_in_a_valley=is_in_a_valley,
        is_hidden_by_rounding=is_hidden,
        has_wrong_slopes=has_wrong_slopes,
        is_not_smooth=is_not_smooth,
        is_random=is_random,
        has_left_a_plateau=has_left_a_plateau,
        falls_along_a_ray=around.nowhere,
        has_collapsed=around.nowhere,
        is_on_an_asymptote=around.nowhere,
        has_a_point_to_move_to=around.nowhere,
        has_failed_before=run.has_failed_before,
        takes_unit_steps=around.everywhere & run.takes_unit_steps,
        has_refused_a_step=around.everywhere & run.has_refused_a_step,
    )
    return facts, scaling, (scaling.is_idle | around.is_on_a_plateau) & wanted


def _is_worth_moving(
    around: Surroundings, scaling: Scaling, has_passed: Tensor, usual_noise: Tensor
) -> Tensor:
    if around.lowest_x is around.x:
        return around.nowhere
    # Where the rounding of one parameter sets the noise, the others can still be refined.
    is_near = largest_of(around.lowest_x) <= GROWTH_WITHOUT_GAIN * largest_of(around.x)
    moves = around.has_lower_point | (is_near & (around.fall > has_passed * usual_noise))
    # A smaller fall is still worth a move that is no longer than a probe.
    is_short = largest_of((around.lowest_x - around.x) / scaling.steps) < 1
    return moves | (is_short & (around.fall > NEAR_THE_NOISE * usual_noise))
