"""Looking around points without leaving them. Every probe of the check goes through here.

The check takes a batch of problems: a vector has the shape [B, n], and a number [B, 1]. A single
run is a batch of one. Each measurement is a generator, which yields a `Request`, is sent the
`Answer`, and in the end returns a value. So max_eval may fall between any two probes.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..problem.box import Box

# No probe moves a parameter by more than this multiple of its trusted distance. That distance is
# the run's largest parameter, until a longer move has shown the gradient to answer in proportion.
REACH = 8.0
# A slope that changes by less than this share over a probe has stayed the same.
SAME_SLOPE = 0.5
# A fall is explained if it is at most this multiple of what the steeper of its two ends promises.
EXPLAINED = 2.0
# Where a formula cancels, the far end's slope is as wrong as its loss. So if only that slope
# explains a fall, the loss must also follow it back over the first share of the move, to within
# the second share of the fall.
STEP_BACK, FOLLOWS = 1 / 256, 1 / 32
# A probe that must show a fall is long enough for its slope to promise this many noises.
CLEAR_DECREASE = 4.0
# An entry of the gradient has vanished below this share of itself. That is no accident of rounding
# if it had promised the second share of the noise over the move.
VANISHED_SLOPE, NO_ACCIDENT = 1e-6, 0.01
# Up to this many parameters, the check can afford to measure until it is done. With more, Newton's
# step would take hundreds of probes, but any narrow valley begins to show long before that.
SMALL_PROBLEM = 100


class Request(NamedTuple):
    x: Tensor
    wanted: Tensor
    """The problems to evaluate. The others are answered with the points that are being checked."""


class Answer(NamedTuple):
    x: Tensor
    loss: Tensor
    """Not finite outside the domain."""
    gradient: Tensor


Result = TypeVar("Result")
Probing = Generator[Request, Answer, Result]


class Probe(NamedTuple):
    """An answer, compared with the point. Outside the domain, its change and slopes are NaN."""

    x: Tensor
    loss: Tensor
    gradient: Tensor
    change: Tensor
    start_slope: Tensor
    end_slope: Tensor
    share: Tensor
    """Of the move that was asked for. It is below 1 if that was out of reach."""

    @property
    def curvature(self) -> Tensor:
        """move' Hessian move."""
        return self.end_slope - self.start_slope

    @property
    def bend(self) -> Tensor:
        """By how much the loss departs from the parabola that the two slopes give."""
        return (self.change - (self.start_slope + self.end_slope) / 2).abs()


class Evidence(Enum):
    """When a lower loss at a probe makes it a point to move to."""

    NEVER = auto()
    IF_EXPLAINED = auto()
    """By the slopes. Far out, a formula that cancels returns any number at all."""
    ALWAYS = auto()
    """On the way back from a plateau, where the slopes at both ends may be zero."""


@dataclass
class Surroundings:
    """The points that are being checked, and what the probes have shown around them.

    This is the only state that the measurements share, and only its own methods change it.
    """

    x: Tensor
    loss: Tensor
    gradient: Tensor
    origin: Tensor
    """The x at which the run began."""
    box: Box | None
    is_used: Tensor
    """False for a parameter that the closure gave no gradient. It is never moved."""
    noise: Tensor
    """The loss's rounding error. The check may find that it is larger."""
    eps: float
    smallest: float
    """The smallest normal number that the parameters hold."""
    any: Callable[[Tensor], bool]
    """Whether a mask has an entry set. Only this may decide a branch, as all ranks agree on it."""

    def __post_init__(self) -> None:
        largest = largest_of(self.x).maximum(largest_of(self.origin))
        self.size = largest.where(largest > 0, 1.0)
        self.trusted = self.size
        self.has_zero_slope = self.gradient == 0
        """Which entries of the gradient have been exactly zero, at the point and at every probe."""
        self.is_on_a_plateau = torch.zeros_like(self.has_zero_slope)
        self.fall = self.zeros = torch.zeros_like(self.loss)
        self.lowest_x = self.x
        self.everywhere = torch.ones_like(self.loss, dtype=torch.bool)
        self.has_left_the_domain = self.nowhere = ~self.everywhere

    @property
    def is_small(self) -> bool:
        return self.x.shape[1] <= SMALL_PROBLEM

    @property
    def has_lower_point(self) -> Tensor:
        return self.fall > self.noise

    def raise_noise(self, noise: Tensor, forget_plateaus: Tensor | None = None) -> None:
        self.noise = self.noise.maximum(noise)
        if forget_plateaus is not None:
            self.is_on_a_plateau = self.is_on_a_plateau & ~forget_plateaus

    def trust(self, distances: Tensor) -> None:
        self.trusted = self.trusted.maximum(distances)

    def mark_plateau(self, parameters: Tensor) -> None:
        self.is_on_a_plateau = self.is_on_a_plateau | parameters

    def oriented(self, move: Tensor) -> Tensor:
        """The move, reversed where it would cross a bound, or zero, where domains often end."""
        move = torch.where((self.x + move).sign_() == -self.x.sign(), -move, move)
        return self.box.turned_inward(self.x, move) if self.box else move

    def probe(
        self, move: Tensor, wanted: Tensor, evidence: Evidence = Evidence.IF_EXPLAINED
    ) -> Probing[Probe]:
        """Evaluate the wanted problems at x + move, or as far along it as is in reach."""
        if not self.any(wanted):
            zeros = self.zeros
            return Probe(self.x, self.loss, self.gradient, zeros, zeros, zeros, zeros + 1)
        move = (move * self.is_used).nan_to_num_()
        share = (REACH / largest_of(move / self.trusted)).clamp_(max=1)
        x = move.mul_(share).add_(self.x)
        x, loss, gradient = yield Request(self.box.clamp_(x) if self.box else x, wanted)

        move, is_inside = x - self.x, loss.isfinite()
        change = (loss - self.loss).where(is_inside, torch.nan)
        start, end = dot(self.gradient, move), dot(gradient, move).where(is_inside, torch.nan)
        self.has_left_the_domain = self.has_left_the_domain | ~is_inside
        self.has_zero_slope = self.has_zero_slope & ((gradient == 0) | ~is_inside)
        is_straight = ((end - start).abs() < -SAME_SLOPE * start) & (change <= self.noise)
        if self.any(is_straight & (largest_of(move) > self.size)):
            self.trust(move.abs() * is_straight)

        counts = -change > self.fall
        if evidence is Evidence.IF_EXPLAINED:
            self.mark_plateau(self._shows_a_plateau(move, gradient, change, start))
        if evidence is Evidence.NEVER or not self.any(counts):
            return Probe(x, loss, gradient, change, start, end, share)
        if evidence is Evidence.IF_EXPLAINED:
            counts &= -change <= self.noise - EXPLAINED * start.minimum(end).clamp(max=0)
            is_in_doubt = counts & (-change > self.noise - EXPLAINED * start.clamp(max=0))
            if self.any(is_in_doubt):
                back = yield Request(x - move * STEP_BACK, is_in_doubt)
                error = back.loss - loss - dot(back.gradient + gradient, back.x - x) / 2
                counts &= ~is_in_doubt | (error.abs() <= self.noise - FOLLOWS * change)
        # A mask, or a gradient that the closure zeroes, means that the entry is to stay.
        counts &= ~has_any(self.has_zero_slope & (self.x == self.origin) & (move != 0))
        self.lowest_x = x.where(counts, self.lowest_x)
        self.fall = (-change).where(counts, self.fall)
        return Probe(x, loss, gradient, change, start, end, share)

    def _shows_a_plateau(
        self, move: Tensor, gradient: Tensor, change: Tensor, slope: Tensor
    ) -> Tensor:
        """On one, the gradient vanishes without a fall, or a long move changes nothing."""
        has_vanished = gradient.abs() < VANISHED_SLOPE * self.gradient.abs()
        has_vanished &= change > slope / 4
        has_vanished &= largest_of(self.gradient * move * has_vanished) > NO_ACCIDENT * self.noise
        is_level = (change.abs() <= self.noise) & (move.abs() > self.size / 2)
        return has_vanished | is_level


def dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(1, keepdim=True)


def largest_of(vector: Tensor) -> Tensor:
    return vector.abs().amax(1, keepdim=True)


def has_any(mask: Tensor) -> Tensor:
    return mask.any(1, keepdim=True)


def random_shares(like: Tensor, seed: int) -> Tensor:
    """A vector of numbers near 1 or -1, the same on every run, with no use of the global seed."""
    generator = torch.Generator().manual_seed(seed)
    uniform = torch.rand(like.shape[-1], generator=generator, dtype=torch.float32, device="cpu")
    centred = uniform.to(like) - 0.5
    return centred + torch.where(centred < 0, -0.75, 0.75)
