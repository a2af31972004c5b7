"""Which rows have no minimum, by the test of `method.stopping.ray`."""

import torch
from torch import Tensor

from ..method.stopping import ray
from .rows import Points, Rows, dot


def margins_of_tails(points: Points) -> tuple[Tensor, Tensor]:
    """-g'x / f, and where that has the mark of an exponential tail."""
    margin = -dot(points.gradient, points.x) / points.loss
    return margin, (points.loss > 0) & (margin > ray.LEAST_MARGIN) & (margin < ray.MOST_MARGIN)


def has_no_minimum(rows: Rows, points: Points) -> Tensor:
    x, loss, box = points.x, points.loss, rows.box_of(points.row)
    outward = x if box is None else x * box.room(x, x).isinf()
    pull, (margin, is_marked) = points.gradient.abs().amax(1), margins_of_tails(points)
    wanted = (is_marked | (loss <= rows.eps)) & (loss >= 0) & outward.any(1)
    margin = torch.where(is_marked, margin.clamp(min=1), ray.ROUNDED_MARGIN)
    near = rows.probe(points, outward * (ray.ADDED_MARGIN / margin)[:, None], wanted & (pull > 0))
    its_pull = near.gradient.abs().amax(1)
    is_tail = (near.loss >= 0) & (near.loss <= loss) & (its_pull > 0) & (its_pull < pull)

    has_underflowed = wanted & (loss == 0) & (pull == 0)
    for halvings in range(1, ray.MAX_HALVINGS + 1):
        if not has_underflowed.any():
            break
        inner = rows.probe(points, outward * (0.5**halvings - 1), has_underflowed)
        is_back = has_underflowed & inner.gradient.any(1)
        is_tail |= is_back & (inner.loss >= 0) & (inner.loss <= rows.eps**2)
        has_underflowed &= ~is_back
    far = rows.probe(points, outward * (ray.FAR - 1), is_tail)
    vanishes = (far.loss <= rows.eps**2) | margins_of_tails(far)[1]
    return is_tail & (far.loss >= 0) & (far.loss <= near.loss) & vanishes
