"""Measuring a loss's rounding error at one point.

The error is far above eps of the loss when the loss is a small difference of large terms, as a
deviance is near its zero. Only such an error makes the loss jump over a few roundings of x. A wrong
gradient does not, and so the two can be told apart.
"""

from dataclasses import replace

from ...problem.objective import Objective, Point
from ..noise import Noise
from .probes import Probing, Stay, random_shares
from .scaling import SHORTEST_STEP

# The moves that are each tried both ways, and how far the noise may exceed the largest of so few
# jumps.
NOISE_PROBES, NOISE_OVER_JUMPS = 3, 3.0


def with_noise_measured(noise: Noise, point: Point, objective: Objective) -> Probing[Noise]:
    on_one_side = on_both_sides = 0.0
    for seed in range(NOISE_PROBES):
        share = random_shares(point.x, seed) * (SHORTEST_STEP * noise.of_parameters)
        jumps = []
        for sign in (1, -1):
            probe = yield objective.without_unused(point.x * share * sign)
            explained = max(abs(probe.start_slope), abs(probe.end_slope))
            jumps.append(abs(probe.point.loss - point.loss) - explained if probe.is_finite else 0.0)
        on_one_side, on_both_sides = max(on_one_side, *jumps), max(on_both_sides, min(jumps))
    ceiling = noise.around(point.loss).ceiling
    measured = min(NOISE_OVER_JUMPS * on_one_side, ceiling)
    # Larger jumps need more proof. A step in the loss jumps on one side only, and dropout gives
    # another loss at the very same point.
    if NOISE_OVER_JUMPS * on_both_sides > ceiling and (yield Stay()).point.loss == point.loss:
        measured = NOISE_OVER_JUMPS * on_both_sides
    return replace(noise, measured=measured)
