"""Objects as plain data, and the checks on data that was read from a file.

A schema is a `Kind`, a `Choice`, a `Nullable`, a `Record`, a dict of schemas, or a list that holds
the schema of every item.
"""

import math
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Kind(NamedTuple):
    """A test for one value, and what it asks for."""

    accepts: Callable[[Any], bool]
    wanted: str


class Nullable(NamedTuple):
    """None, or what the schema describes."""

    schema: Any


class Choice(NamedTuple):
    """A member of an enum, saved as its value."""

    enum: type[Enum]


class Record(dict[str, Any]):
    """An object, saved as a dict of the attributes named here and no others."""

    def __init__(self, make: Callable[..., Any], **fields: Any) -> None:
        super().__init__(fields)
        self.make = make


def written(value: Any, schema: Any) -> Any:
    """The value as plain data. Tensors are not copied."""
    if value is None:
        return None
    if isinstance(schema, Nullable):
        return written(value, schema.schema)
    if isinstance(schema, Record):
        return {name: written(getattr(value, name), schema[name]) for name in schema}
    if isinstance(schema, dict):
        return {name: written(value[name], schema[name]) for name in schema}
    if isinstance(schema, list):
        return [written(item, schema[0]) for item in value]
    return value.value if isinstance(schema, Choice) else value


def built(value: Any, schema: Any) -> Any:
    """The reverse of `written`."""
    if value is None:
        return None
    if isinstance(schema, Nullable):
        return built(value, schema.schema)
    if isinstance(schema, dict):
        fields = {name: built(value[name], schema[name]) for name in schema}
        return schema.make(**fields) if isinstance(schema, Record) else fields
    if isinstance(schema, list):
        return [built(item, schema[0]) for item in value]
    return schema.enum(value) if isinstance(schema, Choice) else value


def damaged(what: str) -> ValueError:
    return ValueError(f"this SR1CS state_dict is damaged: {what}")


def checked(value: Any, schema: Any, path: str) -> Any:
    """The fields of `value` that the schema names, with tuples as lists. Tensors are not copied."""
    if isinstance(schema, Nullable):
        return None if value is None else checked(value, schema.schema, path)
    if isinstance(schema, dict):
        _require(value, Kind(lambda v: isinstance(v, Mapping), "a dict"), path)
        for name in schema:
            if name not in value:
                raise damaged(f"{path}.{name} is missing")
        return {name: checked(value[name], schema[name], f"{path}.{name}") for name in schema}
    if isinstance(schema, list):
        _require(value, Kind(lambda v: isinstance(v, list | tuple), "a list"), path)
        return [checked(item, schema[0], f"{path}[{i}]") for i, item in enumerate(value)]
    if isinstance(schema, Choice):
        values = [member.value for member in schema.enum]
        schema = Kind(lambda v: isinstance(v, str) and v in values, f"one of {values}")
    _require(value, schema, path)
    return value


def _require(value: Any, kind: Kind, path: str) -> None:
    if not kind.accepts(value):
        is_tensor = isinstance(value, Tensor)
        got = f"a {value.dtype} tensor of shape {tuple(value.shape)}" if is_tensor else repr(value)
        raise damaged(f"{path} must be {kind.wanted}; got {got[:80]}")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


NUMBER = Kind(_is_number, "a number")
FINITE = Kind(lambda v: _is_number(v) and math.isfinite(v), "a finite number")
POSITIVE = Kind(lambda v: _is_number(v) and 0 < v < math.inf, "a finite number > 0")
NON_NEGATIVE = Kind(lambda v: _is_number(v) and v >= 0, "a number >= 0")
COUNT = Kind(lambda v: _is_number(v) and isinstance(v, int) and v >= 0, "an integer >= 0")
FLAG = Kind(lambda v: isinstance(v, bool), "True or False")
INDICES = Kind(
    lambda v: (
        isinstance(v, Tensor) and (v.dtype, v.layout, v.ndim) == (torch.long, torch.strided, 2)
    ),
    "a matrix of indices",
)
PLAIN = Kind(lambda v: v is None or isinstance(v, str) or _is_number(v), "a number, text or None")


def tensor(*shape: int | None, finite: bool = True) -> Kind:
    """A floating-point tensor. None in the shape stands for any size."""

    def accepts(value: Any) -> bool:
        return (
            isinstance(value, Tensor)
            and value.is_floating_point()
            and value.layout == torch.strided
            and value.ndim == len(shape)
            and all(size in (None, got) for size, got in zip(shape, value.shape, strict=True))
            # The extremes show a NaN or an infinity without a temporary of the tensor's size.
            and (not finite or value.numel() == 0 or all(map(torch.isfinite, value.aminmax())))
        )

    sizes = ", ".join("any" if size is None else str(size) for size in shape)
    return Kind(accepts, f"a {'finite ' if finite else ''}floating-point tensor of shape ({sizes})")
