"""Warnings at the user's line, a report's details, and pointers into the troubleshooting page."""

import inspect
import warnings
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import torch

from .parameters import FlatParameters

# Between the user's line and ours lie the wrappers of torch, and SciPy's `minimize`.
_LIBRARIES = ("torch_sr1", "torch", "scipy", "contextlib")
# A report names at most this many parameters, so that a large model's still fits a screen.
MOST_PLACES = 20


def see(section: str) -> str:
    """The last sentence of a message that has a section of its own."""
    return f"See docs/troubleshooting.md#{section}"


def where_without_effect(flat: FlatParameters, counts: list[int]) -> str:
    found = zip(flat.indices, counts, flat.sizes, strict=True)
    places = [f"{count} of {size} in params[{index}]" for index, count, size in found if count]
    more = ", and more" * (len(places) > MOST_PLACES)
    return f"without effect: {', '.join(places[:MOST_PLACES])}{more}"


def settings_that_cost_digits(flat: FlatParameters, in_autocast: bool) -> Iterator[str]:
    """Those that are on and may apply, each with the line that switches it off."""
    if all(p.dtype.to_real() == torch.float64 for p in flat.params):
        return
    if in_autocast:
        yield "autocast is on, which leaves the loss about three digits: call step() outside it"
    backends: Any = torch.backends
    # torch has two interfaces for TF32, and the older raises once the newer has been used.
    for what, older, newer, applies in (
        ("products", backends.cuda.matmul, "cuda.matmul", True),
        ("convolutions", backends.cudnn, "cudnn.conv", flat.device.type not in ("cpu", "mps")),
    ):
        cure = "torch.backends.cudnn.allow_tf32 = False"
        if what == "products":
            cure = 'torch.set_float32_matmul_precision("highest")'
        try:
            is_on = older.allow_tf32
        except RuntimeError:
            is_on = attrgetter(newer)(backends).fp32_precision == "tf32"
            cure = f'torch.backends.{newer}.fp32_precision = "ieee"'
        if is_on and applies:
            yield f"any {what} may run in TF32, which keeps three digits: try {cure}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
