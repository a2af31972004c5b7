"""The ending's working state: saved so that a run resumes bit for bit, but no part of the format.

A release that finds another `VERSION` here, or nothing, drops it. The run then has the same H and
the same point, and judges anew when to end. So a change to `method/stopping` or `check` needs
only a new number here: no format, migration or fixture.
"""

from collections.abc import Mapping
from typing import Any

from ..check.asymptote import Growth
from ..linear.bound import Convexity
from ..method.state import State
from ..method.stopping.inquiry import Inquiry
from ..method.stopping.stall import Stall
from ..method.stopping.verdict import Ending, Stage
from ..problem.objective import Point
from ..report import Status
from .schema import (
    COUNT,
    FLAG,
    INDICES,
    NUMBER,
    PLAIN,
    Choice,
    Nullable,
    Record,
    built,
    checked,
    tensor,
    written,
)

VERSION = 8


def _schema(n: int) -> Record:
    vector = tensor(n, finite=False)  # A probe may have overflowed.
    sizes = dict.fromkeys(("loss", "grad_norm", "x_norm"), NUMBER)
    point = Record(Point, x=vector, gradient=vector, without_penalty=Nullable(vector), **sizes)
    return Record(
        Ending,
        stall=Record(
            Stall,
            **dict.fromkeys(("lowest_loss", "lowest_grad_norm", "window_loss"), NUMBER),
            **dict.fromkeys(("iterations", "negligible_steps", "stagnant_evaluations"), COUNT),
            setbacks=COUNT,
            steps_in_place=COUNT,
        ),
        origin=vector,
        stage=Choice(Stage),
        inquiry=Record(Inquiry, recorded=[point]),
        status=Nullable(Choice(Status)),
        judged_under=[PLAIN],
        **dict.fromkeys(("predicted_decrease", "noise", "size_at_last_gain"), Nullable(NUMBER)),
        refused_a_step=FLAG,
        without_effect=[COUNT],
        checked_status=Nullable(Choice(Status)),
        loss_to_beat=NUMBER,
        loss_at_ray=NUMBER,
        convexity=Nullable(
            Record(Convexity, scales=tensor(n), rounding=NUMBER, order=Nullable(INDICES))
        ),
        growth=Record(Growth, **dict.fromkeys(("size", "loss", "gain", "stages"), NUMBER)),
        anchor=Nullable(vector),
        bounds=[NUMBER],
        verified_by=PLAIN,
    )


def written_ending(state: State) -> dict[str, Any]:
    return {"version": VERSION, **written(state.ending, _schema(len(state.point.x)))}


def checked_ending(saved: Any, n: int) -> dict[str, Any] | None:
    """None if there is nothing that this release can use."""
    if not isinstance(saved, Mapping) or saved.get("version") != VERSION:
        return None
    fields: dict[str, Any] = checked(saved, _schema(n), "sr1cs.working")
    return fields


def built_ending(fields: dict[str, Any] | None, point: Point) -> Ending:
    ending: Ending | None = built(fields, _schema(len(point.x)))
    return ending or Ending.starting_at(point)
