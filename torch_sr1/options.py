"""The optimizer's options, read from its parameter groups and checked."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from numbers import Integral, Real
from typing import Any, Literal, cast, get_args

import numpy as np
import torch

from .problem.bounds import are_equal
from .problem.closure import Function

LineSearchName = Literal["auto", "strong_wolfe", None]
LocalNormName = Literal["secant", "hessian"]


@dataclass(frozen=True)
class Options:
    """One checked set of options. `SR1CS` documents them."""

    L: float | torch.Tensor | None
    M: float | None
    lr: float
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    line_search_fn: str | None
    local_norm: str
    history_size: int | None
    max_memory: int
    state_dtype: torch.dtype | None
    maximize: bool
    precondition: bool


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_count(value: Any) -> bool:
    return _is_number(value) and value >= 1 and value == int(value)


def _is_metric(value: Any) -> bool:
    if isinstance(value, torch.Tensor):
        return value.ndim in (1, 2) and not value.is_complex() and value.layout == torch.strided
    return _is_number(value) and value > 0


_Rule = tuple[Callable[[Any], bool], str]
_COUNT: _Rule = (_is_count, "an integer >= 1")
_NON_NEGATIVE: _Rule = (lambda v: _is_number(v) and v >= 0, "a finite number >= 0")


def _optional(rule: _Rule) -> _Rule:
    return (lambda v: v is None or rule[0](v), f"None or {rule[1]}")


def _one_of(*choices: Any) -> _Rule:
    return (lambda v: v in choices, "one of " + ", ".join(map(repr, choices)))


_RULES: dict[str, _Rule] = {
    "L": _optional((_is_metric, "a finite number > 0, or a real vector or matrix")),
    "M": _optional(_NON_NEGATIVE),
    "lr": _NON_NEGATIVE,
    "max_iter": _COUNT,
    "max_eval": _optional(_COUNT),
    "tolerance_grad": _optional(_NON_NEGATIVE),
    "tolerance_change": _optional(_NON_NEGATIVE),
    "line_search_fn": _one_of(*get_args(LineSearchName)),
    "local_norm": _one_of(*get_args(LocalNormName)),
    "history_size": _optional(_COUNT),
    "max_memory": _COUNT,
    "state_dtype": _one_of(None, torch.float32, torch.float64),
    "maximize": _one_of(False, True),
    "precondition": _one_of(False, True),
}
OPTION_NAMES = tuple(_RULES)
# Groups may carry any key, but a group written for Adam or SGD expects these to have an effect.
_FOREIGN = ("weight_decay", "momentum", "betas")


class _ForeignOption(TypeError, ValueError):
    """An unknown keyword is a TypeError in Python, and a bad group is a ValueError."""


def _refuse_foreign(options: Mapping[str, Any]) -> None:
    for name in _FOREIGN:
        if options.get(name):
            raise _ForeignOption(f"SR1CS has no {name} option. Add any penalty to the loss itself.")


def explaining_foreign_keywords(function: Function) -> Function:
    """Treat another optimizer's keyword as in a group, without adding it to the signature."""

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        _refuse_foreign(keywords)
        return function(*args, **{k: v for k, v in keywords.items() if k not in _FOREIGN})

    return cast(Function, call)


def plain(value: Any) -> Any:
    """Make a NumPy or tensor scalar a Python one, and drop a graph, so that it can be saved."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        return value.item()
    if isinstance(value, torch.Tensor):
        return value.detach() if value.requires_grad else value
    if isinstance(value, np.bool_ | np.str_):
        return value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    return value


def check_option(name: str, value: Any) -> Any:
    """Return the option as a plain value, or raise a ValueError that says what is allowed."""
    is_valid, allowed = _RULES[name]
    if name == "L" and isinstance(value, np.ndarray | list | tuple):
        array = np.array(value)
        value = torch.from_numpy(array) if array.dtype.kind in "iuf" else value
    value = plain(value)
    if name == "lr" and _is_number(value) and -1e-12 < value < 0:
        return 0.0  # A scheduler on its way to zero can round to just below.
    if not is_valid(value):
        raise ValueError(f"{name} must be {allowed}; got {value!r}")
    return value


def read_options(groups: Sequence[Mapping[str, Any]]) -> Options:
    """Read the options that all groups must share, since one H spans them."""
    for group in groups:
        _refuse_foreign(group)
    values = {}
    for name in OPTION_NAMES:
        values[name], *others = (check_option(name, group[name]) for group in groups)
        for other in others:
            if not are_equal(other, values[name]):
                raise ValueError(
                    f"parameter groups disagree on {name} ({values[name]!r} and {other!r}). "
                    "SR1CS takes one step for all parameters, so give every group the same value."
                )
    if values["local_norm"] == "hessian" and values["M"] is None:
        raise ValueError(
            "local_norm='hessian' belongs to the paper's correction: give M, or use 'secant'"
        )
    return Options(**values)
