"""How far the loss of a convex linear model with a ridge can still fall.

With convex rows and a ridge r, the loss lies above f + g'u + r |u|^2 / 2 after any move u. So it
can fall by at most |g|^2 / 2r, which is the duality gap.

A bias has no ridge. One probe therefore moves it downhill by a distance D, past its best value. The
same inequality holds at the probe, and so for the mixture of both points in which the bias has no
slope. That mixture bounds the fall by |g_bias| D plus the gap of its own gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.objective import Objective, Point

# The probe goes so far that the biases take up this share of the largest bound that would do.
BIAS_SHARE = 0.25
# The probe moves a bias by at most this, or by this share of the largest bias if that is more.
FARTHEST = 0.5


class Convexity(NamedTuple):
    """What a build has measured on one objective."""

    scales: Tensor
    """[n]: 1 / sqrt(2 r). It is zero for a free bias."""
    rounding: float
    """The length of the gradient's rounding error in those scales."""
    order: Tensor | None
    """[K, c]: the flat indices of each output's parameters, if the last of them is a free bias."""

    @classmethod
    def of(cls, ridges: Tensor, errors: Tensor, order: Tensor | None) -> "Convexity":
        scales = (2 * ridges).rsqrt_().nan_to_num_(0, 0, 0)
        return cls(scales, (scales * errors).norm().item(), order)


def most_decrease(convexity: Convexity, point: Point, wanted: float, objective: Objective) -> float:
    """It is infinite where nothing can be said. `wanted` is the bound that would end the run."""
    scales, rounding, order = convexity
    gradient, of_biases = point.gradient, point.x.new_zeros(())
    if order is not None:
        biases = order[:, -1]
        slopes = gradient[biases]
        reach = FARTHEST * point.x[biases].abs().max().clamp(min=1)
        x = point.x.clone()
        x[biases] -= slopes.sign() * reach.minimum(BIAS_SHARE * wanted / slopes.abs().sum())
        probe = objective.probe(point, x)
        change = (probe.gradient - gradient)[order]
        shares = (slopes / -change[:, -1]).where(slopes != 0, 0.0)
        moves = (objective.flat.rounded(probe.x) - objective.flat.rounded(point.x))[biases]
        is_passed = ((shares >= 0) & (shares <= 1)).all() & math.isfinite(probe.loss)
        of_biases = (slopes * moves).abs().sum().where(is_passed, torch.inf)
        gradient = gradient.clone()
        gradient[order] += change.mul_(shares.nan_to_num(0, 0, 0)[:, None])
    error = point.x.new_full((), rounding)
    (bound,) = objective.read(((gradient * scales).norm() + error).square() + of_biases)
    return bound if math.isfinite(bound) else math.inf
