"""Keeping TF32 out of the products with a float32 H. It would leave them three digits."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., Any])
Result = TypeVar("Result")


def without_tf32(method: Method) -> Method:
    """For a method of an object with a `dtype`. The user's setting is restored after each call."""

    @wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        return _called_without_tf32(self.dtype, method, self, *args, **kwargs)

    return cast(Method, wrapped)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right."""
    return _called_without_tf32(left.dtype, torch.matmul, left, right)


def _called_without_tf32(
    dtype: torch.dtype, function: Callable[..., Result], *args: Any, **kwargs: Any
) -> Result:
    restore = _switch_off() if dtype == torch.float32 else None
    try:
        return function(*args, **kwargs)
    finally:
        if restore is not None:
            restore()


def _switch_off() -> Callable[[], None] | None:
    """Return what switches it on again. torch has two interfaces, and refuses a mix of them."""
    matmul = torch.backends.cuda.matmul
    try:
        if not matmul.allow_tf32:
            return None
    except RuntimeError:
        return _switch_off_at_its_source()
    try:
        is_medium = torch.get_float32_matmul_precision() == "medium"
    except RuntimeError:
        is_medium = False
    matmul.allow_tf32 = False
    if is_medium:
        return lambda: torch.set_float32_matmul_precision("medium")
    return lambda: setattr(matmul, "allow_tf32", True)


def _switch_off_at_its_source() -> Callable[[], None]:
    """In the newer interface, a setting may be inherited from a wider one.

    Writing back what was read would end that inheritance. So the settings are switched from the
    widest down, and one that still reads "tf32" by then has been set itself.
    """
    switched: list[Any] = []
    levels: tuple[Any, ...] = torch.backends, torch.backends.cudnn, torch.backends.cuda.matmul
    for level in levels:
        if level.fp32_precision == "tf32":
            level.fp32_precision = "ieee"
            switched.append(level)

    def restore() -> None:
        for level in switched:
            level.fp32_precision = "tf32"

    return restore
