"""The saved format: plain containers, numbers and tensors, for `weights_only=True`.

`_schema` is the format. Any change to it needs a new FORMAT_VERSION and a step in `migration`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from . import migration
from .curvature.budget import Plan
from .curvature.inverse_hessian import InverseHessian
from .method.descent import Descent
from .method.noise import Noise
from .method.outcome import Direction
from .method.paper import Corrections
from .method.search import Pace
from .method.state import State
from .method.verdict import Evidence
from .problem.objective import Point
from .problem.parameters import real_size
from .report import Status
from .schema import (
    COUNT,
    FINITE,
    FLAG,
    NON_NEGATIVE,
    NUMBER,
    PLAIN,
    POSITIVE,
    Nullable,
    checked,
    damaged,
    one_of,
    tensor,
)

FORMAT_VERSION = 2
KEY = "sr1cs"
FOREIGN = "this state_dict was not saved by SR1CS: it has no format_version"


def _schema(n: int) -> dict[str, Any]:
    """The state of an optimizer that has stepped, over n numbers."""
    vector = tensor(n)
    matrix = {
        "scale": POSITIVE,
        "drift": POSITIVE,
        "compressions": COUNT,
        "base": tensor(),
        "dense": Nullable(tensor(n, n)),
        "rows": [tensor(None, n)],
        "signs": [tensor(None)],
    }
    return {
        "n": COUNT,
        "trained": [COUNT],
        "plan": {"capacity": COUNT, "batch": COUNT, "spare": FLAG, "short_of_memory": FLAG},
        "H": matrix,
        "reserve": Nullable(matrix),
        "descent": {"calibrated": FLAG, "unused": [COUNT]},
        "direction": Nullable({"d": vector, "slope": NUMBER}),
        "corrections": {"last_r": NON_NEGATIVE, "product": NON_NEGATIVE},
        "point": {
            "x": vector,
            "gradient": vector,
            "loss": FINITE,
            "grad_norm": NON_NEGATIVE,
            "x_norm": NON_NEGATIVE,
        },
        "seen": {
            "first_loss": FINITE,
            "first_grad_norm": NON_NEGATIVE,
            "first_x_norm": NON_NEGATIVE,
            "lowest_loss": FINITE,
            "lowest_grad_norm": NON_NEGATIVE,
            "iterations": COUNT,
            "idle": COUNT,
            "quiet": COUNT,
            "fruitless_restarts": COUNT,
            "loss_to_beat": FINITE,
            "ended": Nullable(one_of(*(status.value for status in Status))),
            "judged_under": [PLAIN],
        },
        "noise": {"first_loss": FINITE, "measured": NON_NEGATIVE},
        "pace": {"last_decrease": NUMBER, "next_t": Nullable(NON_NEGATIVE)},
    }


def save(state: State | None, params: Sequence[Tensor]) -> dict[str, Any]:
    """A copy of the state that later steps do not change. A half-updated H is not worth keeping."""
    keep = state is not None and not state.descent.updating
    return {
        "format_version": FORMAT_VERSION,
        "shapes": [list(p.shape) for p in params],
        "solver": _copied(_fields_of(state)) if state is not None and keep else None,
    }


def load(saved: Any, params: Sequence[Tensor], like: Tensor) -> State | None:
    """Check all of `saved`, then rebuild it on the device and in the dtype of `like`."""
    _check_header(saved, params)
    if saved["format_version"] == 1:
        saved = migration.from_format_1(saved)
    head = checked(saved, {"solver": Nullable({"n": COUNT, "trained": [COUNT]})}, KEY)["solver"]
    if head is None:
        return None
    n, trained = head["n"], head["trained"]
    if trained != sorted(set(trained) & set(range(len(params)))):
        raise damaged(f"it names the parameters {trained}, of {len(params)}")
    if n != (size := sum(real_size(params[i]) for i in trained)):
        raise damaged(f"its n is {n}, and the parameters that it names hold {size} numbers")
    fields = checked(saved["solver"], _schema(n), f"{KEY}.solver")
    try:
        return _state_from(fields, like)
    except ValueError as error:
        raise damaged(str(error)) from error


def moved(state: State, like: Tensor) -> State:
    """The state on another device or in another dtype."""
    return _state_from(_fields_of(state), like)


def _check_header(saved: Any, params: Sequence[Tensor]) -> None:
    """Refuse a checkpoint that is not ours, is too new, or belongs to other parameters."""
    if not isinstance(saved, Mapping) or "format_version" not in saved:
        raise ValueError(FOREIGN)
    version = checked(saved, {"format_version": COUNT}, KEY)["format_version"]
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"this state_dict has format version {version}, and this release of "
            f"torch_sr1 reads versions 1 to {FORMAT_VERSION}. Upgrade torch_sr1."
        )
    shapes = checked(saved, {"shapes": [[COUNT]]}, KEY)["shapes"]
    if len(shapes) != len(params):
        raise damaged(f"it has {len(shapes)} shapes for {len(params)} parameters")
    for index, (shape, p) in enumerate(zip(shapes, params, strict=True)):
        if shape != list(p.shape):
            raise ValueError(
                f"size mismatch: parameter {index} has shape {tuple(shape)} in the state_dict "
                f"and {tuple(p.shape)} in this optimizer"
            )


def _fields_of(state: State) -> dict[str, Any]:
    """The state as the schema has it, with its tensors live."""
    descent, schema = state.descent, _schema(state.descent.H.n)
    direction = descent.known_at(state.point)

    def part(name: str) -> dict[str, Any]:
        return _named(getattr(state, name), schema[name])

    return {
        "n": descent.H.n,
        "trained": state.trained,
        "plan": _named(descent.H.plan, schema["plan"]),
        "H": descent.H.snapshot(),
        "reserve": descent.reserve and descent.reserve.snapshot(),
        "direction": direction and _named(direction, schema["direction"].schema),
        "seen": part("seen") | {"ended": state.seen.ended and state.seen.ended.value},
        **{name: part(name) for name in ("descent", "corrections", "point", "noise", "pace")},
    }


def _named(owner: object, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in names}


def _state_from(fields: dict[str, Any], like: Tensor) -> State:
    """A state that shares no memory with `fields`."""
    n, plan, seen = fields["n"], Plan(**fields["plan"]), fields["seen"]
    if any(index >= len(fields["trained"]) for index in fields["descent"]["unused"]):
        raise ValueError(f"it has no parameters {fields['descent']['unused']} to leave unused")
    H, reserve = (
        fields[name] and InverseHessian.restore(fields[name], n, plan, like)
        for name in ("H", "reserve")
    )
    point = Point(**_copied(fields["point"], like))
    known = fields["direction"] and Direction(
        **_copied(fields["direction"], like), gradient=point.gradient
    )
    return State(
        fields["trained"],
        Descent(H, known=known, reserve=reserve, **fields["descent"]),
        Corrections(**fields["corrections"]),
        point,
        Evidence(**seen | {"ended": seen["ended"] and Status(seen["ended"])}),
        Noise(**fields["noise"]),
        Pace(**fields["pace"]),
    )


def _copied(value: Any, like: Tensor | None = None) -> Any:
    # deepcopy would copy the whole storage behind a view, unused rows included.
    if isinstance(value, dict):
        return {key: _copied(item, like) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item, like) for item in value]
    if isinstance(value, Tensor):
        return value.detach().to(value if like is None else like, copy=True)
    return value
