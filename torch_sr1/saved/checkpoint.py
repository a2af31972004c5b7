"""The saved format: plain containers, numbers and tensors, for `weights_only=True`.

`_schema` is the format. Any change to it needs a new FORMAT_VERSION and a step in `migration`.
Beside it lies the ending's working state, which is no part of the format: see `working`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..curvature.blocks import Blocks
from ..curvature.budget import Plan
from ..curvature.inverse_hessian import InverseHessian
from ..linear.refusal import Form, Refusal
from ..linear.schedule import Schedule
from ..method.direction.descent import Descent
from ..method.direction.staleness import Staleness
from ..method.noise import Noise, Start
from ..method.outcome import FreeStep
from ..method.search.search import Pace
from ..method.state import State
from ..method.update.paper import Corrections
from ..problem.box import Box
from ..problem.objective import Point
from ..problem.parameters import off_mps, real_size
from ..problem.precision import LossDigits
from . import migration, working
from .schema import (
    COUNT,
    FINITE,
    FLAG,
    INDICES,
    NON_NEGATIVE,
    NUMBER,
    POSITIVE,
    Choice,
    Kind,
    Nullable,
    Record,
    built,
    checked,
    damaged,
    tensor,
    written,
)

FORMAT_VERSION = 8
KEY = "sr1cs"
TOTALS = {"n_iter": COUNT, "func_evals": COUNT}
FOREIGN = "this state_dict was not saved by SR1CS: it has no format_version"


def _schema(n: int) -> dict[str, Any]:
    """The state of an optimizer that has stepped, over n numbers."""
    vector, any_vector = tensor(n), tensor(n, finite=False)  # Bounds may be infinite.
    sizes = {"loss": FINITE, "grad_norm": NON_NEGATIVE, "x_norm": NON_NEGATIVE}
    point = Record(Point, x=vector, gradient=vector, **sizes, without_penalty=Nullable(vector))
    return {
        "n": COUNT,
        "trained": [COUNT],
        "box": Nullable(Record(Box, lower=any_vector, upper=any_vector)),
        "l1": Nullable(vector),
        "plan": Record(Plan, capacity=COUNT, batch=COUNT, short_of_memory=FLAG),
        "H": {
            "scale": POSITIVE,
            "drift": POSITIVE,
            "compressions": COUNT,
            "units": Nullable(vector),
            "base": tensor(),
            "dense": Nullable([tensor(None, None)]),
            "blocks": Nullable(_blocks(vector)),
            "rows": [tensor(None, n)],
            "signs": [tensor(None)],
            "known_gram": Nullable({"held": vector, "gram": tensor(None, None)}),
        },
        "calibrated": FLAG,
        "unused": [COUNT],
        "staleness": Nullable(Record(Staleness, is_learning=FLAG, pairs=COUNT, log_shares=FINITE)),
        "direction": Nullable({"d": any_vector, "slope": NUMBER, "carried": FINITE}),
        "corrections": Record(
            Corrections,
            **dict.fromkeys(("last_r", "product", "kappa"), NON_NEGATIVE),
            L=Nullable(POSITIVE),
            loss_at_L=Nullable(FINITE),
            steps_at_stake=NON_NEGATIVE,
            premise_may_hold=FLAG,
            largest_loss=POSITIVE,
            has_restarted=FLAG,
            may_lower_L=FLAG,
        ),
        "point": point,
        "predicted": Nullable(point),
        "noise": Record(
            Noise,
            start=Record(Start, loss=FINITE, grad_norm=NON_NEGATIVE, x_norm=NON_NEGATIVE),
            measured=NON_NEGATIVE,
        ),
        "digits": Record(LossDigits, float32_losses=COUNT, has_more=FLAG),
        "schedule": Record(
            Schedule,
            steps=COUNT,
            due=Nullable(COUNT),
            form=Nullable(Choice(Form)),
            refusal=Nullable(Choice(Refusal)),
            refused_objectives=COUNT,
            loss_at_restart=Nullable(FINITE),
            least_work=NON_NEGATIVE,
            has_seen_the_start=FLAG,
            has_seen_a_concave_row=FLAG,
        ),
        "pace": Record(Pace, decrease=NUMBER, next_t=Nullable(NON_NEGATIVE), pauses=COUNT),
    }


def _blocks(vector: Kind) -> Record:
    wholes, diagonals = tensor(None, None, None), tensor(None, None)
    inverses = Kind(
        lambda v: wholes.accepts(v) or diagonals.accepts(v),
        f"{wholes.wanted} or {diagonals.wanted}",
    )
    return Record(
        Blocks,
        order=INDICES,
        inverses=inverses,
        shift=Nullable(tensor(None)),
        **dict.fromkeys(("mean", "basis"), Nullable(tensor(None, None))),
        **dict.fromkeys(("coupled", "others"), Nullable(vector)),
    )


def save(state: State | None, params: Sequence[Tensor]) -> dict[str, Any]:
    """A copy of the state that later steps do not change. A half-updated H is not worth keeping."""
    keep = state is not None and not state.descent.updating
    return {
        "format_version": FORMAT_VERSION,
        "shapes": [list(p.shape) for p in params],
        "solver": _copied(_written(state)) if state is not None and keep else None,
        "working": _copied(working.written_ending(state)) if state is not None and keep else None,
    }


def load(saved: Any, params: Sequence[Tensor], like: Tensor) -> State | None:
    """Check all of `saved`, then rebuild it on the device and in the dtype of `like`."""
    _check_header(saved, params)
    for migrate in migration.STEPS[saved["format_version"] - 1 :]:
        saved = migrate(saved)
    head = checked(saved, {"solver": Nullable({"n": COUNT, "trained": [COUNT]})}, KEY)["solver"]
    if head is None:
        return None
    n, trained = head["n"], head["trained"]
    if trained != sorted(set(trained) & set(range(len(params)))):
        raise damaged(f"it names the parameters {trained}, of {len(params)}")
    if n != (size := sum(real_size(params[i]) for i in trained)):
        raise damaged(f"its n is {n}, and the parameters that it names hold {size} numbers")
    fields = checked(saved["solver"], _schema(n), f"{KEY}.solver")
    ending = working.checked_ending(saved.get("working"), n)
    try:
        return _state_from(fields, ending, like)
    except ValueError as error:
        raise damaged(str(error)) from error


def load_totals(saved: Any) -> dict[str, int]:
    """The counts under the first parameter. Format 1 has none."""
    totals: dict[str, int] = checked(saved or dict.fromkeys(TOTALS, 0), TOTALS, "state[0]")
    return totals


def moved(state: State, like: Tensor) -> State:
    """The state on another device or in another dtype."""
    return _state_from(_written(state), None, like)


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


def _written(state: State) -> dict[str, Any]:
    """The state as the schema has it, with its tensors live."""
    descent, H = state.descent, state.descent.H
    direction = descent.known_at(state.start)
    parts = {
        "n": H.n,
        "plan": H.plan,
        "H": H.snapshot(),
        "calibrated": descent.calibrated,
        "unused": descent.unused,
        "staleness": descent.staleness,
        "direction": direction and direction._asdict(),
    }
    fields: dict[str, Any] = written(vars(state) | parts, _schema(H.n))
    return fields


def _state_from(fields: dict[str, Any], ending: dict[str, Any] | None, like: Tensor) -> State:
    """A state that shares no memory with `fields`."""
    if like.device.type != "mps":
        fields, ending = _mapped(fields, off_mps), _mapped(ending, off_mps)
    # H copies itself, straight into its storage.
    parts = built(_copied(fields | {"H": None}, like), _schema(fields["n"]))
    n, plan, point, unused = parts["n"], parts["plan"], parts["point"], parts["unused"]
    if any(index >= len(parts["trained"]) for index in unused):
        raise ValueError(f"it has no parameters {unused} to leave unused")
    blocks = built(_copied(fields["H"]["blocks"], like), _schema(n)["H"]["blocks"])
    H = InverseHessian.restore(fields["H"] | {"blocks": blocks}, n, plan, like)
    gradient = (parts["predicted"] or point).smooth_gradient
    known = parts["direction"] and FreeStep(**parts["direction"], gradient=gradient)
    if known and known.carried and not H.terms.count:
        raise ValueError("its direction names a row of H, and H has none")
    descent = Descent(H, parts["calibrated"], known, unused, staleness=parts["staleness"])
    kept = working.built_ending(_copied(ending, like), point)
    names = State.__dataclass_fields__.keys() - {"descent", "ending"}
    return State(descent=descent, ending=kept, **{name: parts[name] for name in names})


def _copied(value: Any, like: Tensor | None = None) -> Any:
    # deepcopy would copy the whole storage behind a view, unused rows included.
    def copy(t: Tensor) -> Tensor:
        model = t if like is None else like
        return t.detach().to(
            model.device, model.dtype if t.is_floating_point() else t.dtype, copy=True
        )

    return _mapped(value, copy)


def _mapped(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    if isinstance(value, list):
        return [_mapped(item, function) for item in value]
    return function(value) if isinstance(value, Tensor) else value
