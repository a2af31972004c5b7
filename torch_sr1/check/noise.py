"""Measuring a loss's rounding error at one point.

The error is far above eps of the loss when the loss is a small difference of large terms, as a
deviance or a small cross-entropy is. It makes the loss jump over moves that are too short to change
it. The mean of two opposite moves is free of any slope, so a wrong gradient is not taken
for noise.
"""

import math

import torch
from torch import Tensor

from ..problem.precision import PARAMETER_ROUNDINGS
from .probe import Evidence, Probing, Surroundings, dot, random_shares
from .scaling import Scaling, random_move

# The moves that are each tried both ways, and how far the noise may exceed the largest of so few
# jumps.
MOVES, NOISE_OVER_JUMPS = 3, 4.0
# The curvature over such a move is worth this share of the noise that is known.
CURVED_SHARE = 0.01
# Rounding changes a gradient this much less than a move in the middle digits of x does. It also
# lets a loss repeat to this share of its jumps, unless its terms are added in a new order.
REPEATABLE = 1 / 30
# Those jumps are at most this many roundings of the terms, whose size is that of x'Hessian x.
MOST_ROUNDINGS = 1000
# Weights cancel each other if zeroing them one by one would cost this many times more than at once.
CANCELLING = 1000


def measured_noise(
    around: Surroundings, scaling: Scaling, ceiling: Tensor, wanted: Tensor
) -> Probing[Tensor]:
    """`ceiling` is the most that is put down to rounding without further proof."""
    length = (CURVED_SHARE * around.noise / scaling.target).sqrt()
    of_a_pair = on_both_sides = torch.zeros_like(length)
    for seed in range(MOVES):
        move = random_move(around, scaling.steps, scaling.is_moved, seed)
        shortest = (1 + seed) * PARAMETER_ROUNDINGS * around.eps
        move = (move.abs() * length).maximum(around.x.abs() * shortest) * move.sign()
        if box := around.box:
            move *= box.room(around.x, move).minimum(box.room(around.x, -move)) >= move.abs()
        changes, curvature = [], torch.zeros_like(length)
        for sign in (1, -1):
            probe = yield from around.probe(move * sign, wanted, Evidence.NEVER)
            changes.append(probe.change - probe.start_slope)
            curvature = curvature + probe.curvature.abs()
            del probe
        jump = ((changes[0] + changes[1]).abs() - curvature) / 2
        of_a_pair = of_a_pair.fmax(jump)
        # A step in the loss jumps on one side only.
        on_both_sides = on_both_sides.fmax(jump.minimum(changes[0].abs()).minimum(changes[1].abs()))
    is_large = NOISE_OVER_JUMPS * on_both_sides > ceiling
    is_large &= yield from _could_be_rounding(around, on_both_sides, is_large)
    return torch.where(
        is_large, NOISE_OVER_JUMPS * on_both_sides, (NOISE_OVER_JUMPS * of_a_pair).minimum(ceiling)
    )


def are_weights_too_large(
    around: Surroundings, scaling: Scaling, usual_noise: Tensor, wanted: Tensor
) -> Probing[Tensor]:
    """Whether weights that cancel each other cause a noise that is large beside all that they gain.

    From a random start on a column of timestamps, a softmax keeps a huge shift of all its scores.
    The noise that this causes is no excuse, and weights of zero may well be the better point.
    """
    zero = torch.zeros_like(around.x)
    move = (around.box.clamp_(zero) if around.box else zero).sub_(around.x)
    move *= ~around.has_zero_slope
    # The rise of the loss if each weight were zeroed alone, summed over the weights.
    one_by_one = (move / scaling.steps).square_().sum(1, keepdim=True).mul_(scaling.target)
    noise = around.noise.maximum(one_by_one * (PARAMETER_ROUNDINGS * around.eps) ** 2)
    # A loss that counts as zero needs no excuse.
    if not around.any(wanted := wanted & (noise.minimum(around.loss.abs()) > usual_noise)):
        return wanted
    at_zero = yield from around.probe(move, wanted, Evidence.ALWAYS)
    is_large = noise > math.sqrt(around.eps) * at_zero.change
    return wanted & is_large & (one_by_one > CANCELLING * at_zero.change.maximum(noise))


def _could_be_rounding(around: Surroundings, jump: Tensor, wanted: Tensor) -> Probing[Tensor]:
    """Large jumps need more proof, since dropout or a random term makes them too."""
    sizes, share = around.x.abs(), math.sqrt(around.eps)
    again = yield from around.probe(0 * sizes, wanted, Evidence.NEVER)
    repeats = again.change.abs() < REPEATABLE * jump
    without_a_move = dot((again.gradient - around.gradient).abs_(), sizes)
    move = around.oriented(sizes * random_shares(sizes, seed=0) * share)
    moved = yield from around.probe(move, wanted, Evidence.NEVER)
    with_one = dot((moved.gradient - around.gradient).abs_(), sizes)
    is_repeatable = without_a_move <= REPEATABLE * with_one
    return is_repeatable & (repeats | (jump < MOST_ROUNDINGS * share * with_one))
