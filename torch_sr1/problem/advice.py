"""Warnings at the user's line, a report's details, and pointers into the troubleshooting page."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import suppress
from operator import attrgetter
from typing import Any

import torch

from .parameters import FlatParameters

# Between the user's line and ours lie the wrappers of torch, and SciPy's `minimize`.
_LIBRARIES = ("torch_sr1", "torch", "scipy", "contextlib")
# A report names at most this many parameters, so that a large model's still fits a screen.
MOST_PLACES = 20
# Parameters that run away together stay within about this share of each other.
NEAR_THE_LARGEST = 0.1


def see(section: str) -> str:
    """The last sentence of a message that has a section of its own."""
    return f"See docs/troubleshooting.md#{section}"


def where_without_effect(flat: FlatParameters, counts: list[int]) -> str:
    found = zip(flat.indices, counts, flat.sizes, strict=True)
    places = [f"{count} of {size} in params[{index}]" for index, count, size in found if count]
    more = ", and more" * (len(places) > MOST_PLACES)
    return f"without effect: {', '.join(places[:MOST_PLACES])}{more}"


def which_are_largest(flat: FlatParameters, x: torch.Tensor) -> str:
    """For a run without a minimum. Each entry is counted within its flattened parameter."""
    largest = (x.abs() >= NEAR_THE_LARGEST * x.abs().max()).nonzero()[: MOST_PLACES + 1, 0].tolist()
    places = [
        f"entry {entry - part.start} of params[{index}]"
        for entry in largest[:MOST_PLACES]
        for index, part in zip(flat.indices, flat.parts, strict=True)
        if part.start <= entry < part.stop
    ]
    return (
        f"growing without limit: {', '.join(places)}{', and more' * (len(largest) > MOST_PLACES)}"
    )


def settings_that_cost_digits(flat: FlatParameters, in_autocast: bool) -> Iterator[str]:
    """Those that are on and may apply, each with the line that switches it off."""
    if all(p.dtype.to_real() == torch.float64 for p in flat.params):
        return
    if in_autocast:
        yield "autocast is on, which leaves the loss about three digits: call step() outside it"
    highest = 'torch.set_float32_matmul_precision("highest")'
    cures = {"products": _cure("cuda.matmul", ["cuda.matmul"], highest)}
    if flat.device.type not in ("cpu", "mps"):
        off = "torch.backends.cudnn.allow_tf32 = False"
        cures["convolutions and recurrent layers"] = _cure(
            "cudnn", ["cudnn.conv", "cudnn.rnn"], off
        )
    for what, cure in cures.items():
        if cure:
            yield f"any {what} may run in TF32, which keeps three digits: try {cure}"


def _cure(older: str, newer: list[str], in_the_older: str) -> str | None:
    """torch has two interfaces for TF32, and refuses a mix. So the cure is in the one in use.

    The older raises once the newer disagrees with it. Nor can it switch off what a setting inherits
    from a wider one in the newer.
    """
    backends: Any = torch.backends
    is_inherited = getattr(backends.cudnn, "fp32_precision", None) == "tf32"
    with suppress(RuntimeError):
        is_on = attrgetter(older)(backends).allow_tf32
        if not is_inherited:
            return in_the_older if is_on else None
    on = (name for name in newer if attrgetter(name)(backends).fp32_precision == "tf32")
    return "; ".join(f'torch.backends.{name}.fp32_precision = "ieee"' for name in on) or None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
