"""Curved valleys, followed by the profile loss as in `method.stopping.valley`."""

import torch
from torch import Tensor

from ..method.stopping import valley as single
from .hessian import Hessians
from .rows import Points, Rows, dot, indices_of, where


def follow_valleys(
    rows: Rows, points: Points, hessians: Hessians, d: Tensor, wanted: Tensor
) -> None:
    """Where Newton's step d is too soft to be trusted, go both ways."""
    scaled, fall = (d / hessians.steps).nan_to_num(0, 0, 0).abs(), -dot(points.gradient, d)
    untrusted = single.UNTRUSTED_CURVATURE * rows.eps**0.5 * hessians.target
    is_soft = (fall > 0) & (fall < untrusted * dot(scaled, scaled))
    some = indices_of(wanted & is_soft)
    if len(some) == 0:
        return
    points, hessians, d, scaled = points.take(some), hessians.take(some), d[some], scaled[some]
    share, leads = single.way_along(points.x, d, scaled)
    steps = hessians.steps.masked_fill(leads | (d == 0), 0)
    for sign in (1, -1):
        _refit(rows, points, d * (sign * share), steps, hessians.noise)


def _refit(rows: Rows, points: Points, move: Tensor, steps: Tensor, noise: Tensor) -> None:
    """From x + move, over the parameters that have difference steps."""
    wanted = ~rows.has_lower_point(points, noise)
    for _ in range(single.MAX_REFITS):
        far = rows.probe(points, move, wanted)
        rise = far.loss - points.loss
        wanted &= rise > noise
        if not wanted.any():
            return
        step, decrease = _short_newton_step(rows, far, steps, wanted)
        wanted &= decrease > single.MADE_UP * rise
        move = far.x + step - points.x


def _short_newton_step(
    rows: Rows, points: Points, steps: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """By conjugate gradients, which measure a soft direction that a whole matrix's errors hide."""
    direction = residual = -points.gradient * steps
    step, free = torch.zeros_like(steps), (residual != 0).sum(1)
    for count in range(single.STEPS_PER_REFIT):
        wanted = wanted & (count < free)
        direction = direction / direction.norm(dim=1, keepdim=True)
        product = (rows.probe(points, direction * steps, wanted).gradient - points.gradient) * steps
        curvature = dot(product, direction)[:, None]
        wanted = wanted & (curvature[:, 0] > 0)
        length = dot(residual, direction)[:, None] / curvature
        step = where(wanted, step + direction * steps * length, step)
        residual = residual - product * length
        direction = residual - direction * dot(residual, product)[:, None] / curvature
    return step, -dot(points.gradient, step) / 2
