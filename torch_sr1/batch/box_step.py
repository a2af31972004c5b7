"""Each problem's step to the minimum of its quadratic model, as in `method.direction.box_step`."""

import torch
from torch import Tensor

from ..problem.box import Box
from .problems import Points, dot, indices_of, times, where

# Pivoting usually takes one to three. A problem that needs more gets a simpler step.
MAX_SOLVES = 8


def box_step(H: Tensor, points: Points, box: Box | None) -> tuple[Tensor, Tensor]:
    """d and d'H^-1 d."""
    g = points.gradient
    free = -times(H, g)
    if box is None:
        return free, -dot(g, free)
    below, above = box.lower - points.x, box.upper - points.x
    side = (g - box.projected(points.x, g)).sign()  # 1 on a lower bound, and -1 on an upper.
    d, z, diagonal = free, torch.zeros_like(g), H.diagonal(0, 1, 2)
    is_open = (side != 0).any(1)
    for solves in range(MAX_SOLVES + g.shape[1] + 2):
        some = indices_of(is_open)
        if len(some) == 0 and solves:
            break
        held, bounds = side != 0, torch.where(side > 0, below, above)
        z = z.index_put((some,), _multipliers(H[some], held[some], (bounds - free)[some]))
        d = torch.where(held, bounds, free + times(H, z))
        wish = d - diagonal * z
        sides = (wish.clamp(below, above) - wish).sign()
        if solves < MAX_SOLVES:
            # A coordinate is freed before it may cross to its other bound.
            sides *= ~held | (sides == side) | (below == above)
        else:
            # It has cycled. Hold only what stands on a bound, and only add, which gives descent.
            on_bound = torch.where(held, bounds, wish.clamp(below, above)) == 0
            sides = torch.where(held, side, sides) * on_bound
        is_open, side = (sides != side).any(1), sides
    share = longest_steps(box, points.x, d).clamp(max=1)
    return where(share < 1, d * share[:, None], d), share * share * dot(d, z - g)


def longest_steps(box: Box, x: Tensor, d: Tensor) -> Tensor:
    """The largest t that keeps each x + t d inside."""
    return (box.room(x, d) / d.abs()).nan_to_num_(torch.inf, torch.inf).amin(1)


def _multipliers(H: Tensor, held: Tensor, target: Tensor) -> Tensor:
    """The z, zero where not held, with Hz = target where held. It is solved in H's own units."""
    units = torch.where(held, H.diagonal(0, 1, 2).rsqrt(), 0.0)
    matrix = H * units[:, :, None] * units[:, None, :]
    matrix.diagonal(0, 1, 2).fill_(1)
    solution: Tensor = torch.linalg.solve_ex(matrix, torch.where(held, target * units, 0.0)).result
    return solution * units
