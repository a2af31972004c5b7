"""Why H grows by one row in an iteration, even when the update has two terms. No tensors.

The terms of an update lie in the plane of d and Hy, and so does the next direction. Their sum is
rewritten as one term, and one along that direction. The latter is carried: it lies in the next
update's plane too, and is rewritten with it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

# Rewritten terms cancel each other and leave their rounding errors, up to this share of H's digits.
MOST_LOST = 1 / 5


class InPlane(NamedTuple):
    """The matrix sign * v v', with v = on_d * d + on_Hy * Hy."""

    on_d: float
    on_Hy: float
    sign: float


def rewritten(
    terms: Sequence[InPlane],
    ahead: Sequence[tuple[float, float]],
    sizes: Sequence[float],
    eps: float,
) -> tuple[InPlane, float] | None:
    """A term, and a weight for e e', that add up to `terms`. None if rounding would suffer.

    e is computed as the sum of the multiples of d and Hy in `ahead`. The sizes of d and Hy are
    sqrt(v' H^-1 v), so that nothing here depends on the parameters' units.
    """
    d_size, Hy_size = sizes
    e_d = e_Hy = parts = 0.0
    for on_d, on_Hy in ahead:
        p, q = on_d * d_size, on_Hy * Hy_size
        e_d, e_Hy, parts = e_d + p, e_Hy + q, parts + abs(p) + abs(q)
    length = math.hypot(e_d, e_Hy)
    if not (d_size > 0 and Hy_size > 0 and length > 0):
        return None

    # The sum as a 2 x 2 matrix, along and across e. Then one step of Gaussian elimination.
    cos, sin, along, mixed, across, total = e_d / length, e_Hy / length, 0.0, 0.0, 0.0, 0.0
    for on_d, on_Hy, sign in terms:
        p, q = on_d * d_size, on_Hy * Hy_size
        p, q = cos * p + sin * q, cos * q - sin * p
        along, mixed, across = along + sign * p * p, mixed + sign * p * q, across + sign * q * q
        total += p * p + q * q
    if not abs(across) > 0:
        return None
    root, sign = math.sqrt(abs(across)), math.copysign(1, across)
    p, q = mixed / root, sign * root
    rest = along - sign * p * p
    if not total + p * p + abs(rest) * parts / length <= eps**-MOST_LOST:
        return None
    term = InPlane((cos * p - sin * q) / d_size, (sin * p + cos * q) / Hy_size, sign)
    return term, rest / length / length
