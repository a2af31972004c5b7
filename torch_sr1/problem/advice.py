"""Warnings that point at the user's line, and pointers into the troubleshooting page."""

import inspect
import warnings

# Between the user's line and ours lie the wrappers of torch, and SciPy's `minimize`.
_LIBRARIES = ("torch_sr1", "torch", "scipy", "contextlib")


def see(section: str) -> str:
    """The last sentence of a message that has a section of its own."""
    return f"See docs/troubleshooting.md#{section}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
