"""The inverse of the Hessian, from two passes of differences of the gradient.

The first pass moves one parameter at a time, by a step that changes the loss by a small, common
target. Inverting that matrix would magnify its errors by its condition number. So the second pass
moves along its eigenvectors, each scaled to the same change, and gives a matrix near the identity.
"""

import torch
from torch import Tensor

from ..curvature.compression import eigh
from ..curvature.tf32 import product
from .differences import Differences

# A step is right if it changes the loss by the target within this factor.
STEP_TOLERANCE = 30.0
# Each trial changes a step by at most this factor, so the trials span any units.
MAX_STEP_FACTOR, MAX_STEP_TRIALS = 1e4, 12
# A difference whose second-order term is above this share of the first shows no Hessian.
MAX_BEND = 0.5
# How often a move of the second pass may be shortened, where a valley curves.
MAX_SHORTENINGS = 3
# The second pass has eigenvalues near 1. Below this, a direction's curvature is the first's error.
LEAST_EIGENVALUE = 0.02
# A parameter is named if it has this share of the largest part in an undetermined direction.
NAMED_SHARE = 0.05


def inverses_of_hessians(around: Differences, free: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's inverse over its free parameters, and which of them are undetermined."""
    target, count = _target(around, free), free.shape[1]
    units, scaled, unsound = _first_pass(around, free, target)
    # A matrix with a diagonal of ones has smaller eigenvalues, so what is not free comes last.
    values, vectors = eigh(scaled + torch.diag_embed((count + 1.0) * ~free))
    # Smaller eigenvalues than this are lost in the first pass's error.
    lengths = values.abs().clamp(min=around.eps ** (2 / 3)).rsqrt()
    whitening = units[:, :, None] * vectors * lengths[:, None, :]
    is_real = torch.arange(count, device=free.device) < free.sum(1, keepdim=True)
    is_real &= ~unsound.any(1, keepdim=True)

    pairs = [_measure(around, whitening, i, target, is_real[:, i]) for i in range(count)]
    moves, products = torch.stack(pairs, 3).masked_fill_(~is_real[:, None, :], 0)
    whitened = product(moves.mT, products).nan_to_num_(0, 0, 0)
    values, vectors = eigh((whitened + whitened.mT) / 2 + torch.diag_embed(1.0 * ~is_real))
    directions = product(moves, vectors)
    parts = (directions / units[:, :, None]).nan_to_num_(0, 0, 0).abs_()
    is_named = (parts >= NAMED_SHARE * parts.amax(1, keepdim=True)) & free[:, :, None]
    undetermined = (is_named & (values <= LEAST_EIGENVALUE)[:, None, :]).any(2)
    directions /= values.sqrt()[:, None, :]
    return product(directions, directions.mT), undetermined | unsound


def _target(around: Differences, free: Tensor) -> Tensor:
    """eps^(2/3) of the loss balances a central difference's two errors.

    A loss near zero gives no size. So a step also moves x by half of its digits.
    """
    eps, x = around.eps, around.x
    signs = 1 - 2 * (torch.arange(x.shape[1], device=x.device) % 2)
    move, change, _ = around.along(eps**0.5 * x * signs * free, free.any(1))
    by_x = (move * change).abs().nan_to_num_(0, 0, 0).amax(1)
    target = by_x.maximum(eps ** (2 / 3) * around.loss.abs())
    return torch.where(target > 0, target, eps ** (2 / 3))


def _first_pass(around: Differences, free: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The diagonal's inverse roots, the Hessian in those units, and what showed no curvature."""
    count = free.shape[1]
    hessian, bends = around.x.new_empty(*free.shape, count), torch.empty_like(around.x)
    for i in range(count):
        move, change, bend = around.along(_step_of(around, i, target, free[:, i]), free[:, i])
        hessian[:, i], bends[:, i] = change / move[:, i, None], bend[:, i] / change[:, i]
    hessian.masked_fill_(~(free[:, :, None] & free[:, None, :]), 0)
    diagonal = hessian.diagonal(0, 1, 2)
    is_sound = hessian.isfinite().all(2) & (diagonal > 0) & (bends.abs() < MAX_BEND)
    units = torch.where(is_sound, diagonal.rsqrt(), 0.0)
    hessian.mul_(units[:, :, None]).mul_(units[:, None, :]).nan_to_num_(0, 0, 0)
    return units, (hessian + hessian.mT) / 2, free & ~is_sound


def _step_of(around: Differences, index: int, target: Tensor, wanted: Tensor) -> Tensor:
    """A move of one parameter that changes the loss by about the target."""
    move, x = torch.zeros_like(around.x), around.x[:, index]
    move[:, index] = torch.where(x == 0, 1.0, x) * around.eps ** (1 / 3)
    if around.box is not None:
        is_wider = around.box.room(around.x, move) >= around.box.room(around.x, -move)
        move = torch.where(is_wider, move, -move)
    for _ in range(MAX_STEP_TRIALS):
        taken, change = (part[:, index] for part in around.at(move, wanted))
        ratio, share = (taken * change).abs() / target, taken / move[:, index]
        is_at_a_bound = (share > 0) & (share < 1 / 2) & (ratio < 1)
        is_right = (ratio > 1 / STEP_TOLERANCE) & (ratio < STEP_TOLERANCE)
        wanted = wanted & ~(is_right | is_at_a_bound)
        if not around.any(wanted):
            break
        factor = ratio.rsqrt().nan_to_num(0).clamp(1 / MAX_STEP_FACTOR, MAX_STEP_FACTOR)
        move *= torch.where(wanted, factor, 1.0)[:, None]
    return move


def _measure(
    around: Differences, whitening: Tensor, column: int, target: Tensor, wanted: Tensor
) -> Tensor:
    """A move along this column, of about its length, stacked on its product with the Hessian."""
    direction = whitening[:, :, column]
    largest = direction.abs().argmax(1, keepdim=True)
    # Below the first, a difference's error is negligible. Below the second, it can be removed.
    negligible, removable = 10 * around.eps ** (1 / 3), around.eps ** (1 / 5)

    def at(length: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        move, change, bend = around.along(direction * length[:, None], rows)
        taken = move.gather(1, largest) / direction.gather(1, largest)
        share = (product(bend[:, None, :], whitening)[:, 0] / taken).norm(dim=1)
        return torch.stack([move, change]) / taken, share.nan_to_num(torch.inf, torch.inf)

    length = target.sqrt()
    pair, bend = at(length, wanted)
    for _ in range(MAX_SHORTENINGS):
        if not around.any(is_long := wanted & (bend > removable)):
            break
        shorter = length * (removable / bend / 2).clamp(min=1 / MAX_STEP_FACTOR)
        its_pair, its_bend = at(shorter, is_long)
        # A bend that a shorter move makes worse is rounding, which nothing removes.
        is_better = is_long & ((its_bend < bend) | bend.isinf())
        wanted, pair = wanted & (is_better | ~is_long), its_pair.where(is_better[:, None], pair)
        length, bend = shorter.where(is_better, length), its_bend.where(is_better, bend)
    if around.any(is_curved := wanted & (bend > negligible)):
        extrapolated = (4 * at(length / 2, is_curved)[0] - pair) / 3  # Richardson's.
        pair = extrapolated.where(is_curved[:, None], pair)
    return pair
