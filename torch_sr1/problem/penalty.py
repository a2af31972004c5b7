"""The option `l1`, as bounds that move.

Within one orthant sum(l1 |x|) is linear. So each point belongs to a smooth problem with bounds: its
gradient is g + l1 s, and a coordinate with sign s may go as far as zero. One that stands on zero
takes the side to which -g points, where that bound holds it for as long as |g| <= l1.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .bounds import Side, named_parameters, plain_side, spread_over
from .box import Box
from .parameters import FlatParameters


def slope_of_penalty(l1: Tensor, x: Tensor, smooth_gradient: Tensor) -> Tensor:
    """l1 s."""
    return l1.copysign(torch.where(x == 0, -smooth_gradient, x))


def orthant(slope: Tensor, box: Box | None) -> Box:
    """Where the penalty has this slope, within the user's bounds."""
    zero = slope.new_zeros(())
    lower, upper = torch.where(slope > 0, zero, -math.inf), torch.where(slope < 0, zero, math.inf)
    return Box(lower, upper) if box is None else Box(box.clamp_(lower), box.clamp_(upper))


def plain_l1(l1: Any) -> Side:
    """The option as a number or a tensor, which `weights_only=True` can load."""
    try:
        if isinstance(l1, bool):
            raise ValueError
        return plain_side(l1)
    except ValueError:
        raise ValueError(f"l1 must be None, a real number or an array; got {l1!r}") from None


def read_l1(groups: Sequence[Mapping[str, Any]], flat: FlatParameters) -> Tensor | None:
    """The weights over the trainable parameters, or None if all are zero."""
    parts = []
    if all(group.get("l1") is None for group in groups):
        return None
    for group, name, p in named_parameters(groups):
        l1 = plain_l1(group.get("l1"))
        weights = spread_over(p, 0.0 if l1 is None else l1, "l1", name)
        if not (weights >= 0).all():
            raise ValueError(f"l1 must be finite and >= 0, or inf, and is not for {name}")
        if p.is_complex() and weights.any():
            raise ValueError(f"{name} is complex, so it cannot have l1")
        weights = weights.where(weights <= flat.largest, math.inf)
        parts.append(weights.repeat(2 if p.is_complex() else 1))
    whole = torch.cat(parts).to(flat.like) if parts else flat.like
    return whole if whole.any() else None


def without_infinities(box: Box | None, l1: Tensor | None) -> tuple[Box | None, Tensor | None]:
    """An infinite penalty holds its weight at zero, which is what a pair of bounds does."""
    if l1 is None or not (is_held := l1.isinf()).any():
        return box, l1
    lower, upper = box or (torch.full_like(l1, -math.inf), torch.full_like(l1, math.inf))
    if (is_held & ((lower > 0) | (upper < 0))).any():
        raise ValueError("an infinite l1 holds a weight at zero, but its bounds exclude zero")
    lower, upper, l1 = (vector.masked_fill(is_held, 0) for vector in (lower, upper, l1))
    return Box(lower, upper), l1 if l1.any() else None
