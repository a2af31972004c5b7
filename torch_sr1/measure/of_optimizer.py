"""`SR1CS.covariance`: a batch of one, and an error that names what is undetermined."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..problem.box import Box
from ..problem.objective import Objective, Point
from .covariance import inverses_of_hessians
from .differences import Differences

# Entries of one parameter that an error lists.
MOST_NAMED = 12


def inverse_of_hessian(objective: Objective, names: Sequence[str]) -> Tensor:
    """`names` are those of the trainable parameters."""
    with objective.visiting():
        point = objective.start()
        x, box = point.x, objective.box_at(point)
        is_free = x.isfinite() if box is None else (box.lower < x) & (x < box.upper)
        free, covariance = is_free.nonzero()[:, 0], x.new_zeros(len(x), len(x))
        if len(free) == 0:
            return covariance
        around = _differences(objective, point, free)
        (inverse,), (undetermined,) = inverses_of_hessians(around, is_free[None, free])
        if around.any(undetermined):
            raise ValueError(_message(objective, names, free[undetermined].tolist()))
        covariance[free[:, None], free] = inverse
        return objective.agreed(covariance.view(-1)).view_as(covariance)


def _differences(objective: Objective, point: Point, free: Tensor) -> Differences:
    """Over the free parameters alone."""

    def is_any(mask: Tensor) -> bool:
        return objective.read(mask.any().to(point.x.dtype))[0] > 0

    def change_at(move: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        if not is_any(wanted):
            return torch.zeros_like(move), torch.zeros_like(move)
        gradient = objective.gradient_at(point.x.index_add(0, free, move[0]))
        taken = objective.flat.read() - point.x
        return taken[None, free], (gradient - point.smooth_gradient)[None, free]

    box = objective.box and Box(*(side[None, free] for side in objective.box))
    x, loss = point.x[None, free], point.x.new_full((1,), point.loss)
    return Differences(x, loss, box, objective.eps, change_at, is_any)


def _message(objective: Objective, names: Sequence[str], indices: list[int]) -> str:
    flat, words = objective.flat, []
    for name, p, part in zip(names, flat.params, flat.parts, strict=True):
        reals = 2 if p.is_complex() else 1
        own = sorted({(i - part.start) // reals for i in indices if part.start <= i < part.stop})
        entries = [str([int(i) for i in np.unravel_index(k, p.shape)]) for k in own[:MOST_NAMED]]
        more = f" and {len(own) - MOST_NAMED} more" * (len(own) > MOST_NAMED)
        if own:
            words.append(f"{name} at {', '.join(entries)}{more}" if p.ndim else name)
    return (
        f"the Hessian is singular or indefinite, so there is no covariance. Undetermined: "
        f"{'; '.join(words)}. Run to a minimum first, then drop what repeats or has no effect, "
        "add a penalty, or use float64."
    )
