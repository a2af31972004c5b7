"""The solver's state as plain containers, numbers and tensors, for `weights_only=True`.

Any change to what is written here needs a new FORMAT_VERSION and a migration in `load`.
"""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from .inverse_hessian import InverseHessian
from .memory import Plan
from .objective import Point
from .report import Status
from .solver import State
from .stopping import Progress

FORMAT_VERSION = 1
KEY = "sr1cs"

_PLAIN_FIELDS = (
    "scaled",
    "slope",
    "last_r",
    "last_decrease",
    "next_t",
    "fruitless_restarts",
    "loss_at_restart",
    "unused",
    "updating",
)


def check_header(saved: Any, shapes: list[list[int]]) -> None:
    """Refuse a checkpoint that is not ours, is too new, or belongs to other parameters."""
    if not isinstance(saved, dict) or "format_version" not in saved:
        raise ValueError("this state_dict was not saved by SR1CS: it has no format_version")
    if saved["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"this state_dict has format version {saved['format_version']}, and this release of "
            f"torch_sr1 reads up to version {FORMAT_VERSION}. Upgrade torch_sr1."
        )
    for index, (theirs, ours) in enumerate(zip(saved["shapes"], shapes, strict=True)):
        if theirs != ours:
            raise ValueError(
                f"size mismatch: parameter {index} has shape {tuple(theirs)} in the state_dict "
                f"and {tuple(ours)} in this optimizer"
            )


def save(state: State) -> dict[str, Any]:
    """A copy of the state that later steps do not change."""
    saved: dict[str, Any] = _copied(
        {
            "n": state.H.n,
            "plan": asdict(state.H.plan),
            "H": state.H.snapshot(),
            "reserve": state.reserve and state.reserve.snapshot(),
            "point": state.point and state.point._asdict(),
            "progress": state.progress and asdict(state.progress),
            "direction": state.direction,
            "ended": state.ended and state.ended.value,
            **{name: getattr(state, name) for name in _PLAIN_FIELDS},
        }
    )
    return saved


def load(saved: dict[str, Any], like: Tensor) -> State:
    """Rebuild a state on the device and in the dtype of `like`, sharing no memory with `saved`."""
    n, plan, point = saved["n"], Plan(**saved["plan"]), saved["point"]

    def vector(tensor: Tensor) -> Tensor:
        return tensor.view(n).to(like, copy=True)

    if point is not None:
        point = Point(**{**point, "x": vector(point["x"]), "gradient": vector(point["gradient"])})
    return State(
        H=InverseHessian.restore(saved["H"], n, plan, like),
        reserve=saved["reserve"] and InverseHessian.restore(saved["reserve"], n, plan, like),
        point=point,
        progress=saved["progress"] and Progress(**saved["progress"]),
        direction=None if saved["direction"] is None else vector(saved["direction"]),
        ended=saved["ended"] and Status(saved["ended"]),
        **{name: _copied(saved[name]) for name in _PLAIN_FIELDS},
    )


def _copied(value: Any) -> Any:
    # deepcopy would copy the whole storage behind a view, unused rows included.
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) for item in value]
    return value.clone() if isinstance(value, Tensor) else value
