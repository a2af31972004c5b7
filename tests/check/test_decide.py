"""From facts to a status, by a table."""

import math

import pytest
import torch

from torch_sr1 import Status
from torch_sr1.check.decide import STATUSES, Facts, decide

AT_A_MINIMUM = dict.fromkeys(Facts._fields, False) | {
    "loss": 100.0,
    "noise": 1.0,
    "predicted": 0.5,
    "fall": 0.0,
    "has_scaling": True,
}
CONVERGED, FAILED, INF = Status.PRECISION_LIMIT, Status.SEARCH_FAILED, math.inf
LARGE, WRONG = {"predicted": 3.0}, {"has_wrong_slopes": True}
AGAIN = LARGE | WRONG | {"has_failed_before": True}
VALLEY = LARGE | {"is_in_a_valley": True}
UNIT_STEPS = LARGE | {"takes_unit_steps": True, "has_a_point_to_move_to": True, "fall": 2.0}

# What differs from a minimum; then the status, the decrease, `restarts` and `goes_on`.
TABLE = [
    ({}, CONVERGED, 0.5, False, False),
    ({"predicted": 1.0}, CONVERGED, 1, False, False),
    ({"fall": 0.75}, CONVERGED, 0.75, False, False),
    ({"is_in_a_valley": True}, CONVERGED, 0.5, False, False),
    (WRONG, CONVERGED, 0.5, False, False),
    (LARGE, FAILED, 3, True, True),
    ({"fall": 2.0}, FAILED, 2, False, True),
    ({"fall": 2.0, "has_left_a_plateau": True}, FAILED, 2, True, True),
    (VALLEY, Status.STALLED, 3, True, True),
    (VALLEY | WRONG, FAILED, 3, True, True),
    (VALLEY | {"is_not_smooth": True}, FAILED, INF, True, True),
    ({"is_not_smooth": True}, FAILED, INF, True, True),
    ({"is_random": True, "is_in_a_valley": True}, FAILED, INF, False, True),
    ({"is_hidden_by_rounding": True}, Status.STALLED, INF, True, True),
    (LARGE | {"is_hidden_by_rounding": True}, FAILED, 3, True, True),
    ({"is_hidden_by_rounding": True, "is_not_smooth": True}, FAILED, INF, True, True),
    ({"predicted": math.nan}, Status.NON_FINITE, INF, True, True),
    (LARGE | {"has_scaling": False}, Status.NON_FINITE, INF, False, True),
    ({"falls_along_a_ray": True}, Status.UNBOUNDED, 0.5, False, False),
    (LARGE | {"falls_along_a_ray": True}, Status.UNBOUNDED, 3, True, False),
    ({"is_on_an_asymptote": True}, Status.UNBOUNDED, 0.5, False, False),
    (LARGE | {"is_on_an_asymptote": True}, FAILED, 3, True, True),
    ({"has_collapsed": True}, Status.UNBOUNDED, 0.5, False, False),
    ({"has_collapsed": True, "fall": 2.0}, FAILED, 2, False, True),
    (LARGE | {"takes_unit_steps": True}, FAILED, 3, False, False),
    (UNIT_STEPS, Status.STALLED, 3, False, False),
    (UNIT_STEPS | {"has_refused_a_step": True}, FAILED, 3, False, True),
    (LARGE | {"has_failed_before": True}, FAILED, 3, True, True),
    (AGAIN, FAILED, 3, True, False),
    (AGAIN | {"fall": 20.0}, FAILED, 20, True, True),
]


def decided(rows):
    columns = {name: [[(AT_A_MINIMUM | row)[name]] for row in rows] for name in Facts._fields}
    code, *rest = decide(Facts(**{name: torch.tensor(column) for name, column in columns.items()}))
    return [(STATUSES[c], *(part[i].item() for part in rest)) for i, c in enumerate(code)]


@pytest.mark.parametrize("row", TABLE, ids=lambda row: str(row[0]))
def test_each_row_of_the_table(row):
    assert decided([row[0]]) == [row[1:]]


def test_rows_are_decided_independently():
    assert decided([row[0] for row in TABLE]) == [row[1:] for row in TABLE]
