"""Warnings that point at the user's line, and pointers into the troubleshooting page."""

import inspect
import warnings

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


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
