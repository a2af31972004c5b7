"""`SR1CS.covariance`: a batch of one, and an error that names what is undetermined."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem.advice import see
from ..problem.box import Box
from ..problem.objective import FLOAT32_EPS, Objective, Point
from .covariance import inverses_of_hessians
from .differences import GradientDifferences

# Entries of one parameter that an error lists.
MOST_NAMED = 12
# The probes that show a loss's digits move x by multiples of this share, which float32 can see.
DIGIT_PROBES, DIGIT_PROBE_SHARE = 4, 1e-5


def inverse_of_hessian(objective: Objective, names: Sequence[str]) -> Tensor:
    """`names` are those of the trainable parameters."""
    with objective.visiting():
        point = objective.start()
        x, box = point.x, objective.box_at(point)
        is_free = x.isfinite() if box is None else (box.lower < x) & (x < box.upper)
        if len(free := is_free.nonzero()[:, 0]) == 0:
            return x.new_zeros(len(x), len(x))
        _learn_the_digits(objective, point)
        (inverse,) = inverses_of_hessians(_differences(objective, point, free), is_free[None, free])
        covariance = x.new_zeros(len(x), len(x))
        covariance[free[:, None], free] = inverse
        objective.agreed(covariance.view(-1))
        undetermined = covariance.diagonal().isnan()
        if not (indices := undetermined.nonzero()[:, 0].tolist()):
            return covariance
        error: Any = ValueError(_message(objective, names, indices))
        error.covariance = covariance.masked_fill_(undetermined | undetermined[:, None], torch.nan)
        raise error


def _learn_the_digits(objective: Objective, point: Point) -> None:
    """A loss that arrives as a float may have been computed in float32. A few more will show it."""
    for count in range(1, DIGIT_PROBES + 1):
        if objective.eps >= FLOAT32_EPS or objective.digits.has_more:
            return
        move = (point.x + (point.x == 0)) * (count * DIGIT_PROBE_SHARE)
        objective.probe(point, point.x + objective.without_unused(move))


def _differences(objective: Objective, point: Point, free: Tensor) -> GradientDifferences:
    """Over the free parameters alone."""

    def change_at(move: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        if not objective.any(wanted):
            return torch.zeros_like(move), torch.zeros_like(move)
        whole = torch.zeros_like(point.x).index_add_(0, free, move[0])
        probe = objective.probe(point, point.x + whole)
        gradient = point.x * math.nan if math.isnan(probe.loss) else probe.smooth_gradient
        taken = objective.flat.read() - point.x
        return taken[None, free], (gradient - point.smooth_gradient)[None, free]

    box = objective.box and Box(*(side[None, free] for side in objective.box))
    x, loss = point.x[None, free], point.x.new_full((1,), point.loss)
    return GradientDifferences(
        x, loss, point.gradient[None, free], box, objective.eps, change_at, objective.any
    )


def _message(objective: Objective, names: Sequence[str], indices: list[int]) -> str:
    flat, words = objective.flat, []
    for name, p, part in zip(names, flat.params, flat.parts, strict=True):
        reals = 2 if p.is_complex() else 1
        own = sorted({(i - part.start) // reals for i in indices if part.start <= i < part.stop})
        entries = [str([int(i) for i in np.unravel_index(k, p.shape)]) for k in own[:MOST_NAMED]]
        more = f" and {len(own) - MOST_NAMED} more" * (len(own) > MOST_NAMED)
        if own:
            words.append(f"{name} at {', '.join(entries)}{more}" if p.ndim else name)
    or_float64 = ", or use float64" if objective.eps >= FLOAT32_EPS else ""
    return (
        f"the Hessian is singular or indefinite. Undetermined: {'; '.join(words)}. Run to a "
        f"minimum first, then drop what repeats or has no effect, or add a penalty{or_float64}. "
        "This error's `covariance` has NaN for those entries, and the others' right values. "
        + see("a-singular-hessian")
    )
