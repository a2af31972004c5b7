"""Running the check for a single run, one evaluation at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic

import torch
from torch import Tensor

from ...check.probe import Answer, Probing, Request, Result, Surroundings
from ...problem.objective import Objective, Point

# Probes are kept for a checkpoint up to this many numbers, which is 32 MiB. A longer inquiry
# begins again after a load.
MAX_RECORDED = 2**22


class Visit(Request):
    """Asks for a point that the closure has accepted before, so any error now gets out."""

    __slots__ = ()


def surroundings_of(
    objective: Objective, point: Point, origin: Tensor, noise: float
) -> Surroundings:
    is_used = objective.without_unused(torch.ones_like(point.x, dtype=torch.bool))
    loss, noises = (point.x.new_full((1, 1), number) for number in (point.loss, noise))
    given = point.x[None], loss, point.gradient[None], origin[None]
    limits = objective.eps, objective.flat.smallest
    return Surroundings(*given, objective.box_at(point), is_used, noises, *limits, objective.any)


@dataclass
class Inquiry(Generic[Result]):
    recorded: list[Point] = field(default_factory=list)
    """The first probes. A generator cannot be saved, but a new one can be sent these."""
    result: Result = field(init=False)
    visited: Point | None = None
    """Where the last `Visit` went."""
    _running: tuple[Probing[Result], Request, int] | None = None
    """The generator, the request that it waits for, and how many probes it has had."""

    def advance(
        self, begin: Callable[[], Probing[Result]], objective: Objective, point: Point
    ) -> bool:
        """Take at most one evaluation. Return whether `result` is there."""
        # An exception may end the generator. The next call then begins a new one.
        running, self._running = self._running, None
        probing, request, count = running or self._replayed(begin(), objective, point)
        if request is None:
            return True
        if isinstance(request, Visit):
            self.visited = probe = objective.evaluate(request.x[0].clone(), 0 * point.x, point)[0]
        else:
            probe = objective.probe(point, request.x[0])
        # Only max_eval can leave an inquiry half done for a checkpoint to find.
        is_small = 2 * len(point.x) * (count + 1) <= MAX_RECORDED
        if objective.is_capped and is_small and not isinstance(request, Visit):
            self.recorded[count:] = [probe] if count == len(self.recorded) else []
        del request, running
        ahead = self._next_request(probing, _answer(probe, point))
        self._running = None if ahead is None else (probing, ahead, count + 1)
        return ahead is None

    def _replayed(
        self, probing: Probing[Result], objective: Objective, point: Point
    ) -> tuple[Probing[Result], Request | None, int]:
        """Send the recorded probes for as long as they lie where the generator asks for them."""
        request, count = self._next_request(probing, None), 0
        for probe in self.recorded:
            if request is None or isinstance(request, Visit):
                break
            misfit, move = objective.read(
                (probe.x - request.x[0]).abs().max(), (probe.x - point.x).abs().max()
            )
            if not misfit <= math.sqrt(objective.eps) * move:
                break
            request, count = self._next_request(probing, _answer(probe, point)), count + 1
        del self.recorded[count:]
        return probing, request, count

    def _next_request(self, probing: Probing[Result], answer: Answer | None) -> Request | None:
        """None once it has returned. The closure runs elsewhere, so its StopIteration gets out."""
        try:
            return next(probing) if answer is None else probing.send(answer)
        except StopIteration as stop:
            self.result = stop.value
            return None


def _answer(probe: Point, point: Point) -> Answer:
    gradient = probe.gradient
    if probe.without_penalty is not None:
        # The penalty keeps the slope that it has at the point, also where the probe lies on zero.
        gradient = (probe.smooth_gradient - point.smooth_gradient).add_(point.gradient)
    return Answer(probe.x[None], probe.x.new_full((1, 1), probe.loss), gradient[None])
