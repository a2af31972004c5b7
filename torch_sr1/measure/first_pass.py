"""The Hessian from differences along one parameter at a time.

Each parameter moves by a step that changes the loss by a small target, the same for all. Steps are
found from below, since one that is a share of x itself may jump over all that is near: a peak at
6563 is a ten-thousandth of that wide.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .differences import Difference, GradientDifferences

# A step is right if it changes the loss by the target within this factor.
STEP_TOLERANCE = 30.0
# The most that a trial changes a step by, and the factor for a step that showed nothing at all.
MAX_STEP_FACTOR, BLIND_FACTOR = 1e8, 1e4
# With those factors, this many trials span any units.
MAX_STEP_TRIALS = 12
# A difference whose second-order term is above this share of the first shows no Hessian.
MOST_NONLINEAR = 0.5
# The loss is flat on one side if the gradient changes there by less than this share of the mean.
FLAT_SIDE = 1e-3
# A move that is too long to be linear is made this much shorter, at most this often.
SHORTENING, MAX_SHORTENINGS = 8.0, 4
# The shortest move of x that shows a curvature, in its roundings.
FEWEST_ROUNDINGS = 8
# Moves that differ by this factor are both linear if their curvatures agree within this share.
RUNG, AGREEMENT = 16.0, 0.25


class FirstPass(NamedTuple):
    units: Tensor
    """The inverse roots of the diagonal's sizes, or 0 for a parameter that showed no curvature."""
    scaled: Tensor
    """The Hessian in those units."""


def target_change(around: GradientDifferences, free: Tensor) -> Tensor:
    """eps^(2/3) of the loss balances a central difference's two errors.

    A loss near zero gives no size. So the target is at least what a move of x by half of its digits
    does to the loss, or the longest shorter move over which the gradient is still linear.
    """
    eps, x, wanted = around.eps, around.x, free.any(1)
    signs = 1 - 2 * (torch.arange(x.shape[1], device=x.device) % 2)

    def effect(share: float, chosen: Tensor) -> Tensor:
        move, change = around.forward(share * x * signs * free, chosen)
        return (move * change).abs().amax(1)

    share = eps**0.5
    by_x = effect(share, wanted)
    while (share := share / RUNG) >= FEWEST_ROUNDINGS * eps and around.any(wanted):
        shorter = effect(share, wanted)
        wanted = wanted & ~((shorter * RUNG**2 - by_x).abs() < AGREEMENT * by_x)
        by_x = torch.where(wanted, shorter, by_x)
    target = by_x.nan_to_num(0, 0, 0).maximum(eps ** (2 / 3) * around.loss.abs())
    return torch.where(target > 0, target, eps ** (2 / 3))


def first_pass(around: GradientDifferences, free: Tensor, target: Tensor) -> FirstPass:
    count = free.shape[1]
    hessian, is_linear = around.x.new_empty(*free.shape, count), torch.empty_like(free)
    for i in range(count):
        (move, product, _), is_linear[:, i] = _along_parameter(around, i, target, free[:, i])
        hessian[:, i] = product / move[:, i, None]
    hessian.masked_fill_(~(free[:, :, None] & free[:, None, :]), 0)
    sizes = hessian.diagonal(0, 1, 2).abs()
    is_sound = hessian.sum(2).isfinite() & (sizes > 0) & is_linear
    units = torch.where(is_sound, sizes.rsqrt(), 0.0)
    hessian.mul_(units[:, :, None]).mul_(units[:, None, :]).nan_to_num_(0, 0, 0)
    return FirstPass(units, hessian.add(hessian.mT).div_(2))


def _along_parameter(
    around: GradientDifferences, index: int, target: Tensor, wanted: Tensor
) -> tuple[Difference, Tensor]:
    """The difference along one parameter, and whether it shows a curvature that can be trusted."""
    move, difference = _step_of(around, index, target, wanted)
    was_shortened = torch.zeros_like(wanted)
    # Far out on a tail, a shorter move would show only the gradient's rounding.
    second_over_first = (difference.second_order / difference.product)[:, index].abs()
    is_flat_on_one_side = (second_over_first - 1).abs() < FLAT_SIDE
    for count in range(MAX_SHORTENINGS + 1):
        taken, product, second_order = (part[:, index] for part in difference)
        nonlinearity = (second_order / product).abs()
        is_long = wanted & ~(nonlinearity < MOST_NONLINEAR) & (product != 0)
        if count == MAX_SHORTENINGS or not around.any(is_long):
            break
        move, was_shortened = move / SHORTENING, was_shortened | is_long
        difference = around.along(move, is_long).where(is_long, difference)
    # On a tail, a short enough move is linear too. But there the parameter's own Newton step would
    # change its curvature by as much as the curvature itself.
    newton_step = around.gradient[:, index] * taken / product
    is_on_a_tail = was_shortened & (2 * nonlinearity * (newton_step / taken).abs() > MOST_NONLINEAR)
    return difference, (nonlinearity < MOST_NONLINEAR) & ~(is_on_a_tail | is_flat_on_one_side)


def _step_of(
    around: GradientDifferences, index: int, target: Tensor, wanted: Tensor
) -> tuple[Tensor, Difference]:
    """A move of one parameter that changes the loss by about the target, and its difference."""
    move, x = torch.zeros_like(around.x), around.x[:, index]
    move[:, index] = torch.where(x == 0, 1.0, x) * around.eps ** (3 / 4)
    shortest = FEWEST_ROUNDINGS * around.eps * x.abs()
    taken, change = around.forward(move, wanted)  # One side is enough to find the size.
    difference = Difference(taken, change, change)
    for count in range(MAX_STEP_TRIALS):
        taken, change, _ = (part[:, index] for part in difference)
        ratio, length = (taken * change).abs() / target, move[:, index].abs()
        if count:
            is_at_a_bound = (taken != 0) & (taken.abs() < length / 2) & (ratio < 1)
            is_right = (ratio > 1 / STEP_TOLERANCE) & (
                (ratio < STEP_TOLERANCE) | (length <= shortest)
            )
            # A move that has left the domain is shortened by the caller.
            wanted = wanted & ~(is_right | is_at_a_bound | ratio.isnan())
            if not around.any(wanted):
                break
        factor = ratio.rsqrt().nan_to_num(1 / SHORTENING, BLIND_FACTOR)
        length = (length * factor.clamp(1 / MAX_STEP_FACTOR, MAX_STEP_FACTOR)).maximum(shortest)
        move[:, index] = torch.where(wanted, length, move[:, index].abs())
        difference = around.along(move, wanted).where(wanted, difference)
    return move, difference
