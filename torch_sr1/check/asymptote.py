"""Whether a run has been following a valley that leads to infinity.

A saturation curve becomes a straight line as its amplitude grows and its rate falls. The loss then
nears its infimum as a power of the parameters' size, so each doubling gains a steady share of what
the last one did. Towards a minimum the gains grow instead, and on an exponential tail they vanish.
No probe near the point can tell, because the valley is curved and its slope is below the noise.
So the run's gains raise the suspicion, and probes along its way confirm it.
"""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .probe import Evidence, Probing, Surroundings, dot

# The gain is taken whenever the parameters' norm has grown by this factor.
STAGE = 2.0
# A loss like 1 / size or 1 / size^2 gains a half or a quarter of the last stage. A run does not
# keep to the valley's floor, so the share may be anywhere between these.
LEAST_SHARE, MOST_SHARE = 0.1, 1.5
# This many such stages in a row suggest an asymptote.
STAGES = 3
# A run follows an asymptote until rounding stops it, when a stage gains less than this share of
# the loss.
SMALL_GAIN = 0.01
# Gains have faded if together they are this many times the last. A loss like 1 / size gets there
# in five stages, and a valley that falls evenly to its minimum would need twelve.
FADED = 8.0
# Halfway along a chord from its minimum, a parabola has risen by a quarter of its whole rise. A
# loss counts as one if it is within this share of that.
HALFWAY_TOLERANCE = 0.2
# A parabola rises equally on both sides of its minimum. A loss that counts as one must rise beyond
# the point by at least this share of its rise along the chord.
LEAST_RISE_BEYOND = 0.5

Number = TypeVar("Number", float, Tensor)


@dataclass
class Growth(Generic[Number]):
    """For one run's numbers, or for a batch's tensors."""

    size: Number
    loss: Number
    """These two are those at the beginning of the present stage."""
    gain: Number
    """The last stage's, for each factor of e. It is infinite before the first."""
    stages: Number

    def after(self, size: Number, loss: Number) -> "Growth[Number]":
        begins = (self.size == 0) | (size < self.size / STAGE)
        ends = (self.size > 0) & (size >= STAGE * self.size)
        ratio = _where(ends, size, STAGE) / _where(ends, self.size, 1.0)
        gain = (self.loss - loss) / (ratio.log() if isinstance(ratio, Tensor) else math.log(ratio))
        is_steady = (LEAST_SHARE * self.gain < gain) & (gain < MOST_SHARE * self.gain)
        return Growth(
            _where(begins | ends, size, self.size),
            _where(begins | ends, loss, self.loss),
            _where(ends, gain, _where(begins, math.inf, self.gain)),
            _where(ends, (self.stages + 1) * is_steady, _where(begins, 0.0, self.stages)),
        )

    def suggests_an_asymptote(self) -> Any:
        return (self.stages >= STAGES) & (self.gain <= SMALL_GAIN * abs(self.loss))


def leads_to_infinity(
    around: Surroundings, anchor: Tensor, last_gain: Tensor, wanted: Tensor
) -> Probing[Tensor]:
    """Whether the gains since `anchor`, where they became steady, have faded and still go on.

    Steady gains may also end at a distant minimum, where the gradient promises no further one. And
    columns of unlike sizes, which are fitted one after the other, give steady gains on a parabola.
    """
    wanted = wanted & (dot(around.gradient.abs(), around.x.abs()) > LEAST_SHARE * last_gain)
    changes = []
    for share in (1.0, 0.5, -1.0):
        probe = yield from around.probe(share * (anchor - around.x), wanted, Evidence.NEVER)
        changes.append(probe.change)
    back, halfway, beyond = changes
    is_a_parabola = (halfway - back / 4).abs() < HALFWAY_TOLERANCE * back / 4 + around.noise
    is_a_parabola &= beyond > LEAST_RISE_BEYOND * back
    return wanted & (back > around.noise.maximum(FADED * last_gain)) & ~is_a_parabola


def _where(condition: Any, one: Any, other: Any) -> Any:
    if isinstance(condition, Tensor):
        return torch.where(condition, one, other)
    return one if condition else other
