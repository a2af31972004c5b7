"""Older formats, each rewritten as the next. Tensors are handed on, not copied."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .schema import COUNT, FLAG, NUMBER, PLAIN, POSITIVE, Kind, Nullable, checked

# Shapes and ranges are checked afterwards, in the current format.
_TENSOR = Kind(lambda value: isinstance(value, Tensor), "a tensor")
_MATRIX_1 = {
    "scale": NUMBER,
    "drift": NUMBER,
    "compressions": COUNT,
    "base": _TENSOR,
    "dense": Nullable(_TENSOR),
    "rows": [_TENSOR],
    "signs": [_TENSOR],
}
_RUN_1 = {
    "point": {
        **dict.fromkeys(("x", "gradient"), _TENSOR),
        **dict.fromkeys(("loss", "grad_norm", "x_norm"), NUMBER),
    },
    "progress": {
        **dict.fromkeys(("first_loss", "first_grad_norm", "first_x_norm"), NUMBER),
        **dict.fromkeys(("lowest_loss", "lowest_grad_norm", "measured_noise"), NUMBER),
        **dict.fromkeys(("iterations", "idle", "quiet"), COUNT),
    },
    "direction": Nullable(_TENSOR),
    **dict.fromkeys(("slope", "last_decrease", "loss_to_beat"), NUMBER),
    "next_t": Nullable(NUMBER),
    "fruitless_restarts": COUNT,
    "ended": PLAIN,
}
_FORMAT_1 = {
    "context": {"trained": [COUNT], "stopping": [PLAIN]},
    "solver": {
        "n": COUNT,
        "plan": {"capacity": COUNT, "batch": COUNT, "spare": FLAG, "short_of_memory": FLAG},
        "H": _MATRIX_1,
        "reserve": Nullable(_MATRIX_1),
        "scaled": FLAG,
        "last_r": NUMBER,
        "shrinkage": NUMBER,
        "unused": [COUNT],
        "run": _RUN_1,
    },
}


def _from_format_1(saved: Mapping[str, Any]) -> dict[str, Any]:
    outline = {"context": {}, "solver": Nullable({"updating": FLAG, "run": Nullable({})})}
    head = checked(saved, outline, "sr1cs")["solver"]
    if head is None or head["updating"] or head["run"] is None:
        return {"solver": None}  # Its own release would have started a new H as well.
    fields = checked(saved, _FORMAT_1, "sr1cs")
    context, solver = fields["context"], fields["solver"]
    run = solver["run"]
    progress = run["progress"]
    direction = None if run["direction"] is None else {"d": run["direction"], "slope": run["slope"]}
    H = solver["H"]
    dense = None if H["dense"] is None else [H["dense"]]  # A whole matrix is one panel.
    return {
        "solver": {
            "n": solver["n"],
            "trained": context["trained"],
            "box": None,
            "plan": solver["plan"],
            "H": H | {"dense": dense, "units": None, "known_gram": None},
            "calibrated": solver["scaled"],
            "unused": solver["unused"],
            "direction": direction,
            "corrections": {"last_r": solver["last_r"], "product": solver["shrinkage"]},
            "point": run["point"],
            "seen": progress,
            "noise": {"first_loss": progress["first_loss"], "measured": progress["measured_noise"]},
            "pace": {"decrease": run["last_decrease"], "next_t": run["next_t"], "pauses": 0},
        }
    }


def _from_format_2(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    head = checked(saved, {"solver": Nullable({"direction": Nullable({})})}, "sr1cs")["solver"]
    if head is None or head["direction"] is None:
        return saved
    solver = saved["solver"]
    return {"solver": {**solver, "direction": {**solver["direction"], "carried": 0.0}}}


def _from_format_3(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Its working state is dropped: a run that had ended, or was in a check, is checked anew."""
    first = dict.fromkeys(("first_loss", "first_grad_norm", "first_x_norm"), NUMBER)
    outline = {"solver": Nullable({"seen": first, "point": {}, "noise": {"measured": NUMBER}})}
    head = checked(saved, outline, "sr1cs")["solver"]
    if head is None:
        return saved
    start = {name.removeprefix("first_"): value for name, value in head["seen"].items()}
    noise, digits = head["noise"] | {"start": start}, {"float32_losses": 0, "has_more": False}
    point = {**saved["solver"]["point"], "without_penalty": None}
    added = {"noise": noise, "digits": digits, "point": point, "l1": None}
    return {"solver": {**saved["solver"], **added}}


def _from_format_4(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """L had never been lowered, so it is the inverse of H's scale without the factors taken."""
    H = {"scale": POSITIVE, "drift": POSITIVE}
    outline = {"solver": Nullable({"H": H, "calibrated": FLAG, "corrections": {"product": NUMBER}})}
    head = checked(saved, outline, "sr1cs")["solver"]
    if head is None:
        return saved
    L = head["H"]["drift"] / head["H"]["scale"]
    added = {
        "L": L if head["calibrated"] and 0 < L < math.inf else None,
        "loss_at_L": None,
        "steps_at_stake": 0.0,
        "kappa": 1.0,
        # Under the theorem's premise, the product of all factors stays above 2/3.
        "premise_may_hold": head["corrections"]["product"] >= 2 / 3,
        "has_restarted": False,
    }
    solver = saved["solver"]
    return {**saved, "solver": {**solver, "corrections": {**solver["corrections"], **added}}}


def _from_format_5(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """It knew no prediction, and did not judge an H from another objective."""
    if checked(saved, {"solver": Nullable({"corrections": {}})}, "sr1cs")["solver"] is None:
        return saved
    solver = saved["solver"]
    corrections = {**solver["corrections"], "largest_loss": 1.0}
    added = {"predicted": None, "staleness": None, "corrections": corrections}
    return {**saved, "solver": {**solver, **added}}


def _from_format_6(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """It knew no blocks, and judged every H from another objective as if that had been solved."""
    outline = {"solver": Nullable({"H": {}, "corrections": {}, "staleness": Nullable({})})}
    if checked(saved, outline, "sr1cs")["solver"] is None:
        return saved
    solver = saved["solver"]
    added = {
        "H": {**solver["H"], "blocks": None},
        "corrections": {**solver["corrections"], "may_lower_L": True},
        "staleness": solver["staleness"] and {**solver["staleness"], "is_learning": False},
        "schedule": {"steps": 0, "due": 4, "was_used": False, "loss_at_restart": None},
    }
    return {**saved, "solver": {**solver, **added}}


def _from_format_7(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """Its blocks spanned all parameters and had one mean. It did not record a form or a reason."""
    H = {"blocks": Nullable({"mean": Nullable(_TENSOR)})}
    outline = {"solver": Nullable({"H": H, "schedule": {"was_used": FLAG, "due": Nullable(COUNT)}})}
    if checked(saved, outline, "sr1cs")["solver"] is None:
        return saved
    solver = saved["solver"]
    blocks, schedule = solver["H"]["blocks"], solver["schedule"]
    if blocks is not None:
        mean = None if blocks["mean"] is None else blocks["mean"][None]
        blocks = {**blocks, "mean": mean, "basis": None, "others": None}
    added = {
        "form": "blocks or their diagonal" if schedule["was_used"] else None,
        "refusal": None,
        "refused_objectives": 0,
        # What it refused may now be seen as a linear model.
        "due": schedule["due"] or 0,
        "least_work": 0.0,
        "has_seen_the_start": True,
        "has_seen_a_concave_row": False,
    }
    changed = {"H": {**solver["H"], "blocks": blocks}, "schedule": {**schedule, **added}}
    return {**saved, "solver": {**solver, **changed}}


STEPS = (
    _from_format_1,
    _from_format_2,
    _from_format_3,
    _from_format_4,
    _from_format_5,
    _from_format_6,
    _from_format_7,
)
