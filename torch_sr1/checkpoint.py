"""The solver's state as plain containers, numbers and tensors, for `weights_only=True`.

Any change to what is written here needs a new FORMAT_VERSION and a migration in `load`.
"""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from .curvature.budget import Plan
from .curvature.inverse_hessian import InverseHessian
from .method.state import Run, State
from .method.verdict import Progress
from .problem.objective import Point
from .report import Status

FORMAT_VERSION = 1
KEY = "sr1cs"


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
    run = state.run and {
        **vars(state.run),
        "point": state.run.point._asdict(),
        "progress": asdict(state.run.progress),
        "ended": state.run.ended and state.run.ended.value,
    }
    saved = {
        **vars(state),
        "n": state.H.n,
        "plan": asdict(state.H.plan),
        "H": state.H.snapshot(),
        "reserve": state.reserve and state.reserve.snapshot(),
        "run": run,
    }
    return {name: _copied(value) for name, value in saved.items()}


def load(saved: dict[str, Any], like: Tensor) -> State:
    """Rebuild a state on the device and in the dtype of `like`, sharing no memory with `saved`."""
    fields = {**saved, "unused": list(saved["unused"])}
    n, plan = fields.pop("n"), Plan(**fields.pop("plan"))
    for name in ("H", "reserve"):
        fields[name] = saved[name] and InverseHessian.restore(saved[name], n, plan, like)
    fields["run"] = saved["run"] and _load_run(saved["run"], n, like)
    return State(**fields)


def _load_run(saved: dict[str, Any], n: int, like: Tensor) -> Run:
    def on_device(fields: dict[str, Any]) -> dict[str, Any]:
        return {
            name: value.view(n).to(like, copy=True) if isinstance(value, Tensor) else value
            for name, value in fields.items()
        }

    fields = on_device(saved)
    fields["point"] = Point(**on_device(saved["point"]))
    fields["progress"] = Progress(**saved["progress"])
    fields["ended"] = saved["ended"] and Status(saved["ended"])
    return Run(**fields)


def _copied(value: Any) -> Any:
    # deepcopy would copy the whole storage behind a view, unused rows included.
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) for item in value]
    return value.clone() if isinstance(value, Tensor) else value
