"""The check that earns "converged": how much lower is the lowest point nearby?

A stall shows only that this H sees nothing more. So the check stays at the point and measures, with
a few vectors of memory. H may speed it up, but has no say in the result. `minimize` and
`minimize_batch` both use it, and docs/method.md states what it promises.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...report import Status
from .hessian import scaled_hessian
from .newton import newton_step
from .plateau import leave_a_plateau
from .probes import CLEAR_DECREASE, Evidence, Probing, Surroundings, dot, has_any, largest_of
from .ray import has_no_minimum
from .rounding import measured_noise
from .saddle import leave_a_saddle
from .scaling import Line, Scaling

STATUSES = list(Status)
# Newton's step is tried this often, each time at this share of its last length.
TRIALS, BACKTRACK = 4, 0.25
# A fall of this many noises may be rounding that has not been measured yet.
DOUBTFUL = 16.0
# A line has levelled off when its slope has fallen to this share.
LEVEL = 1 / 16
# How often Newton's step is taken anew, without the parameters that a bound stopped at once.
ACTIVE_SETS = 3
# Over a probe this much shorter, a smooth slope changes as much less. At a kink it changes alike.
SHORT_PROBE = 1 / 16
# The slopes at a kink predict more than this share of the noise, so below it none is looked for.
KINKED = 1e-3
# On a tail, or between kinks, the loss falls further than predicted. So a prediction above this
# share of the noise is put to the test, and a fall of this share earns a failed run another check.
NEAR_THE_NOISE = 1 / 8
# A step runs along a valley if its curvature is below this share of a single parameter's. A
# straight step may leave such a valley before the loss has fallen by more than its noise.
VALLEY = 1e-2
# Moves that gain no more than the noise may make the largest parameter this much larger.
UNPAID_GROWTH = 1.5
# A wrong gradient would go on gaining crumbs for ever. So after its first restart, it gets another
# only if the check itself has lowered the loss by more than this share.
CRUMB = 0.1
# A likelihood's scale has collapsed onto the data if the loss is below -1, and one rounding of the
# parameters changes it by more than this share.
COLLAPSED = 1e-3


def code_of(status: Status) -> int:
    return STATUSES.index(status)


class Run(NamedTuple):
    """What the check is told of the way to the point."""

    H: Callable[[Tensor], Tensor]
    """Products with the inverse Hessian's approximation. They are zero until it has a size."""
    diagonal: Callable[[], Tensor]
    """H's, or ones."""
    iterations: Tensor
    unit: Tensor
    ceiling: Tensor
    """These two are as in `method.noise`."""
    has_failed_before: Tensor


class Finding(NamedTuple):
    """What the check returns."""

    code: Tensor
    """The status, if the run ends here, as an index into `STATUSES`."""
    predicted_decrease: Tensor
    """Infinite where nothing can be predicted, as at a kink."""
    noise: Tensor
    without_effect: Tensor
    units: Tensor
    """The measured scaling."""
    restarts: Tensor
    """Whether a new H should start from it."""
    goes_on: Tensor
    """Whether the run is to iterate again. If that gains nothing, it ends with this status."""

    def fall_that_earns_a_check(self) -> Tensor:
        return NEAR_THE_NOISE * self.noise


def check(around: Surroundings, run: Run) -> Probing[tuple[Finding, Tensor]]:
    """The finding, and which rows are to move to `around.lowest_x`."""
    ordinary_noise, is_unbounded = around.noise, (yield from has_no_minimum(around))
    judge = _Judge(Scaling(around, run.diagonal(), run.unit, 0 * run.unit), run, ordinary_noise)
    finding = yield from judge.finding(~is_unbounded)

    has_collapsed = (around.loss < -1) & (judge.scaling.rounding > COLLAPSED * -around.loss)

    # Before a run is called a failure, see whether its loss is noisier than its size says.
    is_failing = (finding.code != code_of(Status.PRECISION_LIMIT)) & ~is_unbounded
    is_in_doubt = (around.fall <= DOUBTFUL * around.noise) | judge.is_contradicted
    if around.any(is_failing := is_failing & is_in_doubt):
        measured = yield from measured_noise(judge.scaling, run.ceiling, is_failing)
        if around.any(is_noisier := measured > around.noise):
            around.noise = around.noise.maximum(measured)
            around.is_on_a_plateau = around.is_on_a_plateau & ~is_noisier
            judge.scaling = Scaling(around, run.diagonal(), run.unit, measured)
            again = zip((yield from judge.finding(is_noisier)), finding, strict=True)
            finding = Finding(*(torch.where(is_noisier, *pair) for pair in again))

    passes = finding.code == code_of(Status.PRECISION_LIMIT)
    is_unbounded = is_unbounded | (has_collapsed & ~around.has_lower_point)
    code = finding.code.masked_fill(is_unbounded, code_of(Status.UNBOUNDED))
    # Where the rounding of one parameter sets the noise, the others can still be refined.
    is_near = largest_of(around.lowest_x) <= UNPAID_GROWTH * largest_of(around.x)
    moves = around.has_lower_point | (is_near & (around.fall > passes * ordinary_noise))
    # A smaller fall is still worth a move that is no longer than a probe.
    is_short = largest_of((around.lowest_x - around.x) / judge.scaling.steps) < 1
    moves |= is_short & (around.fall > NEAR_THE_NOISE * ordinary_noise)
    return finding._replace(code=code, goes_on=finding.goes_on & ~is_unbounded), moves


@dataclass
class _Judge:
    scaling: Scaling
    run: Run
    ordinary_noise: Tensor
    is_contradicted: Tensor = field(init=False)
    """Whether the losses contradict the slopes: the gradient is wrong, or the loss is noisy."""

    def finding(self, wanted: Tensor) -> Probing[Finding]:
        scaling, around = self.scaling, self.scaling.around
        line = yield from scaling.measure(wanted)
        # Over so short a move, the loss's mean slope lies between the slopes at its ends.
        error = line.change - line.slope - line.curvature / 2
        is_wrong = self.is_contradicted = error.abs() > line.curvature.abs() + scaling.target
        is_refuted = yield from self.follow_the_losses(line, wanted)
        del line  # It would add to the peak.

        step, predicted = yield from self.try_newton(wanted & scaling.is_measured)
        is_blocked = predicted.isnan() | ~scaling.is_measured
        restarts = ~(predicted <= around.noise)
        length = dot(step / scaling.steps, step / scaling.steps) * scaling.target
        is_hidden = -dot(around.gradient, step) < VALLEY * length
        is_hidden |= around.fall > NEAR_THE_NOISE * predicted
        passes = wanted & ~restarts & ~is_blocked
        is_refuted |= scaling.is_hopeless | (yield from self.has_kink(step, predicted, passes))
        del step
        had_lower_point = around.has_lower_point
        yield from leave_a_plateau(scaling, wanted)
        passes &= ~is_refuted & ~around.has_lower_point
        # After a plateau H must learn the units anew. At a saddle they would be a poor start.
        restarts |= is_refuted | (around.has_lower_point & ~had_lower_point)
        is_without_effect = scaling.is_faint | scaling.is_frozen | ~around.is_used
        # A bound that hardly pushes back may be left.
        held = self.steps_to_bounds()[1] & (around.gradient.abs() * scaling.steps > around.noise)
        yield from leave_a_saddle(scaling, held | is_without_effect, passes)
        # Under dropout a run sticks at a lucky draw, which no probe is likely to beat.
        again = yield from around.probe(0 * around.x, passes & is_wrong, Evidence.NEVER)
        is_refuted |= ~(again.change.abs() <= around.noise)

        # A decrease that has been seen overrules a smaller prediction.
        predicted = predicted.maximum(around.fall).masked_fill(is_blocked | is_refuted, torch.inf)
        passes = predicted <= around.noise
        code = torch.full_like(passes, code_of(Status.SEARCH_FAILED), dtype=torch.long)
        code.masked_fill_(is_hidden & ~is_wrong & ~is_refuted, code_of(Status.STALLED))
        code.masked_fill_(is_blocked, code_of(Status.NON_FINITE))
        code.masked_fill_(passes, code_of(Status.PRECISION_LIMIT))
        is_crumb = (
            is_wrong & self.run.has_failed_before & (around.fall <= CRUMB * around.loss.abs())
        )
        is_without_effect |= around.is_on_a_plateau
        without_effect = (is_without_effect & wanted).sum(1, keepdim=True)
        restarts &= scaling.is_measured
        return Finding(
            code,
            predicted,
            around.noise,
            without_effect,
            scaling.units(),
            restarts,
            ~passes & ~is_crumb,
        )

    def try_newton(self, wanted: Tensor) -> Probing[tuple[Tensor, Tensor]]:
        """Newton's step and its predicted decrease, which is NaN if it leads out of the domain.

        The nearly active parameters are held out of it, and go straight to their bounds.
        """
        scaling, around, run = self.scaling, self.scaling.around, self.run
        to_bounds, held = self.steps_to_bounds()
        held = held | scaling.is_faint | scaling.is_frozen | ~around.is_used
        step = predicted = torch.zeros_like(around.loss)
        for _ in range(ACTIVE_SETS):
            hessian = yield from scaled_hessian(scaling, held, wanted)
            new, gain = yield from newton_step(
                hessian, run.H, has_any(scaling.is_faint), run.iterations, wanted
            )
            step = new.add_(to_bounds).where(wanted, step)
            predicted = (gain - dot(around.gradient, to_bounds)).where(wanted, predicted)
            del hessian, new
            predicted = yield from self.backtrack(step, predicted, wanted)
            if around.box is None:
                break
            # The box deflects the step, and in a narrow valley only its straight part descends.
            shares = (around.box.room(around.x, step) / step.abs()).masked_fill_(held, torch.inf)
            share = shares.nan_to_num_(torch.inf).amin(1, keepdim=True)
            wanted = wanted & (predicted > around.noise) & (share < 1) & ~around.has_lower_point
            yield from around.probe(step * share, wanted)
            if not around.any(wanted := wanted & ~around.has_lower_point):
                break
            held = held | (shares <= share.maximum(around.noise / predicted))
        return step, predicted

    def backtrack(self, step: Tensor, predicted: Tensor, wanted: Tensor) -> Probing[Tensor]:
        """Try the step until the loss is clearly lower. Return the prediction, corrected."""
        around = self.scaling.around
        is_small, is_outside = predicted <= around.noise, ~around.all_rows
        wanted = wanted & (predicted > self.ordinary_noise.minimum(NEAR_THE_NOISE * around.noise))
        # The slope along Newton's step is twice its predicted decrease.
        length = (CLEAR_DECREASE * around.noise / (2 * predicted)).where(is_small, 1.0)
        length = length.where(predicted > NEAR_THE_NOISE * around.noise, 1.0)
        for _ in range(TRIALS):
            if not around.any(wanted):
                break
            probe = yield from around.probe(step * length, wanted)
            is_outside = probe.change.isnan().where(wanted, is_outside)
            # A tail levels off, and has then fallen by less than its parabola.
            is_level = (probe.end_slope.abs() < -LEVEL * probe.start_slope) & (probe.change < 0)
            is_level &= predicted <= self.scaling.target  # Beyond that, the step is unfinished.
            predicted = predicted.minimum(-probe.change).where(is_level, predicted)
            wanted = wanted & ~((probe.change < -around.noise) & around.has_lower_point)
            length = length * probe.share * torch.where(is_small, 1 / 2, BACKTRACK)
            wanted &= ~is_small | (length >= 1)
            del probe
        # With a small decrease, the minimum may lie that near the edge of the domain.
        return predicted.masked_fill(is_outside & ~is_small, torch.nan)

    def has_kink(self, step: Tensor, predicted: Tensor, wanted: Tensor) -> Probing[Tensor]:
        """Whether the slope jumps along the step, which would pass for a large curvature."""
        around, steps = self.scaling.around, self.scaling.steps
        if not around.any(wanted := wanted & (predicted > KINKED * around.noise)):
            return wanted
        move = (step / dot(step / steps, step / steps).sqrt()).nan_to_num_(0, 0, 0)
        long = (yield from around.probe(move, wanted)).curvature
        # On a tail the slope changes as suddenly, but only levels off.
        short = (yield from around.probe(move * SHORT_PROBE, wanted)).end_slope
        return short / SHORT_PROBE > (long / 2).maximum(around.noise)

    def follow_the_losses(self, line: Line, wanted: Tensor) -> Probing[Tensor]:
        """Whether the loss falls where the gradient says that it does not.

        A wrong gradient may vanish where the loss still slopes, and only the losses show that.
        """
        around, slope = self.scaling.around, line.change - line.curvature / 2
        length = -slope / line.curvature
        wanted = wanted & (line.curvature > 0) & (-length * slope / 2 > around.noise)
        wanted &= (slope - line.slope).abs() > slope.abs() / 2
        probe = yield from around.probe(line.move * length, wanted)
        return (probe.change < -around.noise) & ~around.has_lower_point

    def steps_to_bounds(self) -> tuple[Tensor, Tensor]:
        """A parameter is nearly active if its own Newton step would reach a bound."""
        around, units = self.scaling.around, self.scaling.units
        if around.box is None:
            return torch.zeros_like(around.loss), ~around.all_rows
        room = around.box.room(around.x, -around.gradient)
        active = room <= around.gradient.abs() * units().square_()
        return torch.where(active, -around.gradient.sign() * room, 0.0), active
