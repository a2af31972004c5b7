"""Whether a step finds the objective that the last one left.

Atomic additions and shuffled rows change the last bits of every evaluation. Taking that for a new
objective would drop the verdict and any search under way.
"""

import math

from ..problem.objective import Objective, Point
from .state import State


def is_same_objective(state: State, start: Point, objective: Objective) -> bool:
    """Whether x is unchanged, and the loss and the gradient are within their rounding."""
    last, eps = state.point, objective.eps
    change = start.gradient - last.gradient
    # last.x may have more digits than the parameters can hold.
    moved, largest_change = objective.read(
        objective.flat.distance(last.x, start.x), change.abs().max()
    )
    if moved or (largest_change == 0 and start.loss == last.loss):
        return not moved
    if largest_change > max(math.sqrt(eps) * state.seen.first_grad_norm, 16 * last.grad_norm):
        return False

    # What one rounding of every parameter does to the loss, by each gradient.
    roundings = eps * last.x.abs()
    by_gradient, by_change, worth = objective.read(
        last.gradient.abs().dot(roundings),
        change.abs().dot(roundings),
        change.dot(state.descent.H @ change).abs(),
    )
    size = abs(last.loss)
    noise = 256 * eps * size + state.noise.measured + 16 * (by_gradient + by_change)
    return abs(start.loss - last.loss) <= noise and worth <= eps**1.25 * size + 16 * by_change
