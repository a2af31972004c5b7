"""Bounds on the parameters, as two flat vectors."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .parameters import FlatParameters

Side = float | Tensor | None


class Box(NamedTuple):
    """Each bound is a number that its parameter's dtype holds exactly."""

    lower: Tensor
    upper: Tensor

    def clamp_(self, x: Tensor) -> Tensor:
        return x.clamp_(self.lower, self.upper)

    def room(self, x: Tensor, direction: Tensor) -> Tensor:
        """How far each coordinate may go in its direction."""
        return torch.where(direction > 0, self.upper - x, x - self.lower)

    def longest_step(self, x: Tensor, direction: Tensor) -> Tensor:
        """The largest t that keeps x + t * direction inside."""
        up, down = direction / (self.upper - x), (direction / (x - self.lower)).neg_()
        shares = up.nan_to_num_(0, math.inf).maximum(down.nan_to_num_(0, math.inf))
        return shares.max().abs().reciprocal()

    def projected(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient, with zeros where it pushes against a bound. Comparing would be slower."""
        huge = torch.finfo(x.dtype).max
        return gradient.clamp((x - self.upper).mul_(huge), (x - self.lower).mul_(huge))

    def active(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Which coordinates stand on a bound that takes up their gradient."""
        return self.projected(x, gradient) != gradient


def plain_bounds(bounds: Any) -> tuple[Side, Side] | None:
    """The option in numbers and tensors, which `weights_only=True` can load."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be None or a pair (lower, upper); got {bounds!r}")
    return _plain_side(bounds[0]), _plain_side(bounds[1])


def read_box(groups: Sequence[Mapping[str, Any]], flat: FlatParameters) -> Box | None:
    """The box over the trainable parameters, or None if no bound is finite."""
    if all(group.get("bounds") is None for group in groups):
        return None
    sides, index = [], 0
    for group in groups:
        bounds = plain_bounds(group.get("bounds")) or (None, None)
        names = group.get("param_names") or range(index, index + len(group["params"]))
        index += len(group["params"])
        for name, p in zip(names, group["params"], strict=True):
            if p.requires_grad:
                sides.append(_sides_of(p, bounds, f"parameter {name!r}", flat))
    if not sides:
        return None
    box = Box(*(torch.cat(side).to(flat.like) for side in zip(*sides, strict=True)))
    return box if box.lower.isfinite().any() or box.upper.isfinite().any() else None


def _plain_side(side: Any) -> Side:
    if side is None:
        return None
    if isinstance(side, Real):
        return float(side)
    if isinstance(side, Tensor) and not side.is_complex():
        return side.detach() if side.requires_grad else side
    if not isinstance(side, Tensor) and np.asarray(side).dtype.kind in "iuf":
        return torch.from_numpy(np.array(side, dtype=float))
    raise ValueError(f"each side of bounds must be None, a real number or an array; got {side!r}")


def _sides_of(
    p: Tensor, bounds: tuple[Side, Side], name: str, flat: FlatParameters
) -> tuple[Tensor, Tensor]:
    # Where the device has float64, which is everywhere but MPS, this stays on it.
    device = "cpu" if p.device.type == "mps" else p.device
    sides = []
    for side, word, default in zip(bounds, ("lower", "upper"), (-math.inf, math.inf), strict=True):
        value = torch.as_tensor(
            default if side is None else side, dtype=torch.float64, device=device
        )
        try:
            sides.append(value.expand(p.shape).reshape(-1))
        except RuntimeError:
            raise ValueError(
                f"the {word} bound has shape {tuple(value.shape)}, which does not broadcast to "
                f"{name}, of shape {tuple(p.shape)}"
            ) from None
    lower, upper = sides
    faults = {
        "has a bound that is NaN": lower.isnan() | upper.isnan(),
        "has a lower bound above its upper bound": lower > upper,
        "has bounds that leave it no finite value": (lower == math.inf) | (upper == -math.inf),
        "is complex, so it cannot have bounds": (lower.isfinite() | upper.isfinite())
        & p.is_complex(),
    }
    found = torch.stack([fault.any() for fault in faults.values()]).tolist()
    if any(found):
        raise ValueError(f"{name} {list(faults)[found.index(True)]}")
    if p.is_complex():
        return lower.repeat(2), upper.repeat(2)
    return (lower, upper) if p.dtype == flat.dtype == torch.float64 else _in_float32(lower, upper)


def _in_float32(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Rounded inwards, or to the nearest where no float32 lies between them."""
    low, high = lower.float(), upper.float()
    far = torch.full_like(low, math.inf)
    inner_low = torch.where(low < lower, low.nextafter(far), low)
    inner_high = torch.where(high > upper, high.nextafter(-far), high)
    empty = inner_low > inner_high
    return torch.where(empty, low, inner_low).double(), torch.where(empty, low, inner_high).double()
