"""The option `bounds`: its forms, its faults, and the box that it gives."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .advice import see
from .box import Box
from .parameters import FlatParameters, off_mps

Side = float | Tensor | None
_NOT_AS_IN_SCIPY = "SciPy's (min, max) for each variable would be tuple(zip(*pairs)) here"


def are_equal(one: Any, other: Any) -> bool:
    """Of two values of an option, which may be tensors."""
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        if one.device != other.device:
            one, other = one.cpu(), other.cpu()  # Either may be float64, which MPS refuses.
        return one is other or torch.equal(one, other)
    return not (isinstance(one, Tensor) or isinstance(other, Tensor)) and one == other


def plain_bounds(bounds: Any) -> tuple[Side, Side] | None:
    """The option in numbers and tensors, which `weights_only=True` can load."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be None or a pair (lower, upper); got {bounds!r}. {_NOT_AS_IN_SCIPY}."
        )
    return plain_side(bounds[0]), plain_side(bounds[1])


def read_box(groups: Sequence[Mapping[str, Any]], flat: FlatParameters) -> Box | None:
    """The box over the trainable parameters, or None if no bound is finite."""
    if all(group.get("bounds") is None for group in groups):
        return None
    for group in groups:
        refuse_two_readings(group.get("bounds"), group["params"])
    sides = [
        _sides_of(p, plain_bounds(group.get("bounds")) or (None, None), name, flat)
        for group, name, p in named_parameters(groups)
    ]
    if not sides:
        return None
    box = Box(*(torch.cat(side).to(flat.like) for side in zip(*sides, strict=True)))
    return box if box.lower.isfinite().any() or box.upper.isfinite().any() else None


def named_parameters(
    groups: Sequence[Mapping[str, Any]],
) -> Iterator[tuple[Mapping[str, Any], str, Tensor]]:
    """The trainable parameters, each with its group and the words that name it in an error."""
    index = 0
    for group in groups:
        names = group.get("param_names") or range(index, index + len(group["params"]))
        index += len(group["params"])
        for name, p in zip(names, group["params"], strict=True):
            if p.requires_grad:
                yield group, f"parameter {name!r}", p


def spread_over(p: Tensor, value: float | Tensor, option: str, name: str) -> Tensor:
    """The value for each entry of the parameter, in float64."""
    value = off_mps(value) if isinstance(value, Tensor) else value
    # Where the device has float64, which is everywhere but MPS, this stays on it.
    device = "cpu" if p.device.type == "mps" else p.device
    entries = torch.as_tensor(value, dtype=torch.float64, device=device)
    try:
        return entries.expand(p.shape).reshape(-1)
    except RuntimeError:
        raise ValueError(
            f"{option} has shape {tuple(entries.shape)}, which does not broadcast to "
            f"{name}, of shape {tuple(p.shape)}"
        ) from None


def refuse_two_readings(bounds: Any, params: Iterable[Tensor]) -> None:
    """For two variables, two pairs of numbers may be a range for each, as in SciPy."""
    pairs = bounds if isinstance(bounds, tuple | list) else ()
    numbers = [
        v for pair in pairs if isinstance(pair, tuple | list) and len(pair) == 2 for v in pair
    ]
    if (len(pairs), len(numbers)) != (2, 4):
        return
    if sum(p.numel() for p in params) != 2:
        return
    a, b, c, d = numbers
    if not all(isinstance(v, Real) for v in numbers):
        return
    are_ranges, are_sides = a < b and c < d, a <= c and b <= d
    if are_ranges and are_sides and b != c:
        raise ValueError(
            f"bounds={bounds!r} has two readings. For a (min, max) of each variable, as in SciPy, "
            f"write bounds=(torch.tensor([{a}, {c}]), torch.tensor([{b}, {d}])). "
            f"For (lower, upper), write "
            f"bounds=(torch.tensor([{a}, {b}]), torch.tensor([{c}, {d}])). "
            + see("bounds-as-pairs")
        )


def plain_side(side: Any) -> Side:
    if side is None:
        return None
    if isinstance(side, Real):
        return float(side)
    if isinstance(side, Tensor) and not side.is_complex():
        return side.detach() if side.requires_grad else side
    with suppress(ValueError):  # Entries of different shapes.
        if (array := np.array(_as_lists(side))).dtype.kind in "iuf":
            return torch.from_numpy(array.astype(float))
    raise ValueError(
        f"each side of bounds must be None, a real number or an array; got {side!r}. For no bound "
        "on an entry use inf. For other bounds on each parameter, give each a group of its own."
    )


def _as_lists(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_as_lists(item) for item in value]
    return value.tolist() if isinstance(value, Tensor) else value


def _sides_of(
    p: Tensor, bounds: tuple[Side, Side], name: str, flat: FlatParameters
) -> tuple[Tensor, Tensor]:
    lower = spread_over(p, -math.inf if bounds[0] is None else bounds[0], "the lower bound", name)
    upper = spread_over(p, math.inf if bounds[1] is None else bounds[1], "the upper bound", name)
    largest = min(torch.finfo(p.dtype).max, torch.finfo(flat.dtype).max)
    faults = {
        "has a bound that is NaN": lower.isnan() | upper.isnan(),
        "has a lower bound above its upper bound": lower > upper,
        "has bounds that leave it no finite value": (lower > largest) | (upper < -largest),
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
