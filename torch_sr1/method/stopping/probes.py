"""Looking around a point without leaving it.

Whatever looks around is a generator: it yields a move, is sent the `Probe` there, and in the end
returns a value. `Inquiry` evaluates for it, so that max_eval may fall between any two probes.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ...problem.objective import Objective, Point

# Probes are kept for a checkpoint up to this many numbers, which is 32 MiB. A longer inquiry
# begins again after a load.
MAX_RECORDED = 2**22

# A probe that asks the loss itself is long enough for its slope to promise this many noises.
CLEAR_DECREASE = 4.0

Result = TypeVar("Result")


class Probe(NamedTuple):
    """The point x + move, and the slopes along the move at both of its ends."""

    point: Point
    start_slope: float
    end_slope: float

    @property
    def is_finite(self) -> bool:
        return not math.isnan(self.end_slope)

    @property
    def mean_slope(self) -> float:
        """The change of the loss, as the gradients have it."""
        return (self.start_slope + self.end_slope) / 2

    @property
    def curvature(self) -> float:
        """move' Hessian move."""
        return self.end_slope - self.start_slope


class Stay(NamedTuple):
    """Asks for the point itself again. The closure has accepted it, so any error now gets out."""


Probing = Generator[Tensor | Stay, Probe, Result]


class OutsideTheDomain(Exception):
    """Even the shortest probe has no finite value."""


@dataclass
class Inquiry(Generic[Result]):
    """Runs one generator, an evaluation at a time."""

    recorded: list[Probe] = field(default_factory=list)
    """Its first probes. A generator cannot be saved, but a new one can be sent these."""
    result: Result = field(init=False)
    _running: tuple[Probing[Result], Tensor | Stay, int] | None = None
    """The generator, the move that it waits for, and how many probes it has had."""

    def advance(
        self, begin: Callable[[], Probing[Result]], objective: Objective, point: Point
    ) -> bool:
        """Take at most one evaluation. Return whether `result` is there."""
        # An exception may end the generator. The next call then begins a new one.
        running, self._running = self._running, None
        if running is None:
            probing, count = begin(), len(self.recorded)
            move = self._next_move(probing, None, *self.recorded)
        else:
            probing, move, count = running
        if move is None:
            return True
        probe = _probe(objective, point, move)
        del move, running
        # Only max_eval can leave an inquiry half done for a checkpoint to find.
        if objective.is_capped and 2 * len(point.x) * (count + 1) <= MAX_RECORDED:
            self.recorded[count:] = [probe] if count == len(self.recorded) else []
        ahead = self._next_move(probing, probe)
        self._running = None if ahead is None else (probing, ahead, count + 1)
        return ahead is None

    def _next_move(self, probing: Probing[Result], *probes: Probe | None) -> Tensor | Stay | None:
        """None once it has returned. The closure runs elsewhere, so its StopIteration gets out."""
        try:
            for probe in probes:
                move = next(probing) if probe is None else probing.send(probe)
        except StopIteration as stop:
            self.result = stop.value
            return None
        return move


def watched(probing: Probing[Result], see: Callable[[Probe], Probe]) -> Probing[Result]:
    """The same generator, with each probe passed through `see` on its way in."""
    try:
        moves = [next(probing)]
        while True:
            # Through a list, so that no name keeps the old move's vector alive.
            moves.append(probing.send(see((yield moves.pop()))))
    except StopIteration as stop:
        return cast(Result, stop.value)


def _probe(objective: Objective, point: Point, wanted: Tensor | Stay) -> Probe:
    if isinstance(wanted, Stay):
        trial, end_slope, start_slope = objective.evaluate(point.x.clone(), 0 * point.x, point)
    else:
        trial, end_slope, start_slope = objective.probe(point, wanted)
    return Probe(trial, start_slope, end_slope)


def random_shares(like: Tensor, seed: int) -> Tensor:
    """Numbers near 1 or -1, the same on every run. The global generator is left alone."""
    generator = torch.Generator().manual_seed(seed)
    uniform = torch.rand(len(like), generator=generator, dtype=torch.float32, device="cpu")
    centred = uniform.to(like) - 0.5
    return centred + torch.where(centred < 0, -0.75, 0.75)
