"""Whether a step finds the objective that the last one left.

Atomic additions and shuffled rows change the last bits of every evaluation. Taking that for a new
objective would drop the verdict and any search under way.
"""

import math

import torch

from ..problem.bounds import are_equal
from ..problem.box import Box
from ..problem.objective import Objective, Point
from .state import State

# The rounding errors below are estimates. Real ones may be this many times as large.
LEEWAY = 16


def is_same_objective(state: State, start: Point, objective: Objective) -> bool:
    """Whether x, the bounds and l1 are the same, and the loss and gradient are within rounding."""
    if not has_same_constraints(state, objective):
        return False
    last, eps = state.point, objective.eps
    change = start.smooth_gradient - last.smooth_gradient
    if box := objective.box_at(last):
        change.masked_fill_(
            box.active(last.x, last.gradient) & box.active(last.x, last.gradient + change), 0
        )
    # last.x may have more digits than the parameters can hold.
    moved, largest_change = objective.read(
        objective.flat.distance(last.x, start.x), change.abs().max()
    )
    if moved or (largest_change == 0 and start.loss == last.loss):
        return not moved
    if largest_change > max(math.sqrt(eps) * state.noise.start.grad_norm, LEEWAY * last.grad_norm):
        return False

    # What one rounding of every parameter does to the loss, by each gradient.
    roundings = eps * last.x.abs()
    by_gradient, by_change, worth = objective.read(
        last.gradient.abs().dot(roundings),
        change.abs().dot(roundings),
        change.dot(state.descent.H @ change).abs(),
    )
    size = abs(last.loss)
    noise = state.noise.on_reordering(size) + LEEWAY * (by_gradient + by_change)
    return (
        abs(start.loss - last.loss) <= noise
        and worth <= state.noise.of_gradient(size) + LEEWAY * by_change
    )


def has_same_constraints(state: State, objective: Objective) -> bool:
    return _is_same_box(state.box, objective.box) and are_equal(state.l1, objective.l1)


def _is_same_box(one: Box | None, other: Box | None) -> bool:
    # Bounds that have not changed give the very same box, which saves two host reads.
    return one is other or bool(one and other and all(map(torch.equal, one, other)))
