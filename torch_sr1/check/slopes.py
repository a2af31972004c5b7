"""Whether the loss is the smooth function that its gradient describes."""

from torch import Tensor

from .probe import Evidence, Probing, Surroundings, dot, random_shares
from .scaling import Line

# Over a probe this much shorter, a smooth slope changes as much less. At a kink it changes alike.
KINK_PROBE = 1 / 16
# The slopes at a kink predict more than this share of the noise, so below it none is looked for.
KINKED = 1e-3


def are_contradicted(line: Line, target: Tensor) -> Tensor:
    """Over so short a move, the loss's mean slope must lie between the slopes at its ends."""
    return (line.change - line.slope - line.curvature / 2).abs_() > line.curvature.abs() + target


def falls_against_them(around: Surroundings, line: Line, wanted: Tensor) -> Probing[Tensor]:
    """A wrong gradient may vanish where the loss still slopes, and only the losses show that."""
    slope = line.change - line.curvature / 2
    length = -slope / line.curvature
    wanted = wanted & (line.curvature > 0) & (-length * slope / 2 > around.noise)
    if not around.any(wanted := wanted & ((slope - line.slope).abs() > slope.abs() / 2)):
        return wanted
    probe = yield from around.probe(line.move * length, wanted)
    return (probe.change < -around.noise) & ~around.has_lower_point


def has_kink(
    around: Surroundings, steps: Tensor, step: Tensor, predicted: Tensor, wanted: Tensor
) -> Probing[Tensor]:
    """Whether the slope jumps along Newton's step, which would pass for a large curvature."""
    if not around.any(wanted := wanted & (predicted > KINKED * around.noise)):
        return wanted
    move = (step / dot(step / steps, step / steps).sqrt()).nan_to_num_(0, 0, 0)
    curvature = (yield from around.probe(move, wanted)).curvature
    # On a tail the slope changes as suddenly, but only levels off.
    near_slope = (yield from around.probe(move * KINK_PROBE, wanted)).end_slope
    near_slope = near_slope / KINK_PROBE
    # Where the slope has fallen again at the far end, the long probe has reached a plateau.
    return (near_slope > (curvature / 2).maximum(around.noise)) & (near_slope < 2 * curvature)


def has_no_gradient(around: Surroundings, wanted: Tensor) -> Probing[Tensor]:
    """Whether the whole gradient has been zero at every probe, though the loss falls nearby."""
    falls = around.nowhere
    if around.any(wanted := wanted & around.has_zero_slope.all(1, keepdim=True)):
        move = random_shares(around.x, seed=0) * (around.eps**0.25 * around.size)
        for sign in (1, -1):
            probe = yield from around.probe(move * sign, wanted, Evidence.NEVER)
            falls = falls | (probe.change < -around.noise)
    return falls


def is_random(around: Surroundings, wanted: Tensor) -> Probing[Tensor]:
    """Under dropout a run sticks at a lucky draw, which no probe is likely to beat."""
    if not around.any(wanted):
        return wanted
    again = yield from around.probe(0 * around.x, wanted, Evidence.NEVER)
    return ~(again.change.abs() <= around.noise)
