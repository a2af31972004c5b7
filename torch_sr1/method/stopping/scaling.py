"""The unit of each parameter, measured from gradients near one point. H gives only a first guess.

A parameter's reach is how far it must move to change the loss by a small, common `level`. A probe
moves every parameter by a random share of its reach. The change of each entry of the gradient then
says whether that reach is too long or too short, and half of the error, in logarithms, is mended.
This is Ruiz's equilibration of the Hessian, from products alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.objective import Objective, Point

# Twelve decades take six or seven. The rest are for overflow, and for a loss with few digits.
MAX_PROBES = 24
# A reach is right if its parameter responds within this factor of the level.
TOLERANCE = 100.0
# The most that a probe changes a reach: far from the level, the response says only which way.
MAX_CHANGE = 1e4
# A parameter that has next to no effect would otherwise be sent to infinity.
MAX_REACH = 1e20


@dataclass
class Units:
    reach: Tensor
    level: float
    rounding: float = 0.0
    """What a rounding of every parameter does to the loss."""
    least_level: float = 0.0
    """Raised for as long as the loss has too few digits to show the probes."""
    probes: int = 0
    last_excess: Tensor | None = None
    """How each parameter responded to the last probe, over the level."""

    @classmethod
    def guess(
        cls, point: Point, inverse_curvature: Tensor, first_loss: float, eps: float
    ) -> "Units":
        # A loss of exactly zero suggests no level.
        least = 0.0 if point.loss else eps * min(1.0, abs(first_loss) or 1.0)
        level = max(math.sqrt(eps) * abs(point.loss), least, math.ulp(0))
        return cls(inverse_curvature.abs().sqrt() * math.sqrt(level), level, least_level=least)

    def sizes(self) -> Tensor:
        """The inverse roots of the Hessian's diagonal, as far as they are known."""
        limit = torch.finfo(self.reach.dtype).max ** 0.45
        return (self.reach / math.sqrt(self.level)).nan_to_num_(1.0).clamp_(1 / limit, limit)

    def next_move(self, objective: Objective, point: Point) -> Tensor:
        """The next probe, the same on every run."""
        x, n, eps, box = point.x, len(point.x), objective.eps, objective.box
        generator = torch.Generator().manual_seed(self.probes)
        self.probes += 1
        share = torch.rand(n, generator=generator, dtype=torch.float32, device="cpu").to(x) - 0.5
        share += torch.where(share < 0, -0.75, 0.75)
        self.reach = self.reach.maximum(x.abs() * (16 * eps * math.sqrt(n)))
        move = self.reach * share / math.sqrt(n)
        # Zero is where domains end, so no parameter is taken across it.
        move = torch.where((x + move).sign() == -x.sign(), -move, move)
        if box is not None:
            ahead, behind = box.room(x, move), box.room(x, -move)
            move = torch.where(ahead < move.abs().minimum(behind), -move, move)
            move = (box.clamp_(x + move) - x).masked_fill_(
                box.pinned(x, point.gradient) & (point.gradient != 0), 0
            )
        return objective.without_unused(move)

    def shorten(self) -> None:
        """After a probe that left the domain."""
        self.reach = self.reach / 1e3

    def take_in(self, objective: Objective, point: Point, probe: Point, unseen: float) -> bool:
        """Mend the reaches, and return whether they were right already.

        `unseen` is the change that the loss should have shown, if it showed none.
        """
        eps, n = objective.eps, len(point.x)
        if self.level < objective.flat.largest * eps:
            self.least_level = max(self.least_level, min(self.level, unseen) / math.sqrt(eps))
        y = probe.gradient - point.gradient
        free = ~objective.box.pinned(point.x, point.gradient) if objective.box else True
        # Where there is no curvature, the slope sets the unit: the distance that would use up the
        # whole loss, which the reach is the same share of as elsewhere.
        pull = y.abs() * math.sqrt(n) + point.gradient.abs() * free * eps**0.25
        live = pull > 0
        excess = torch.where(live, self.reach * pull / self.level, 1.0)
        # One faint response may be chance.
        strongest = excess if self.last_excess is None else excess.maximum(self.last_excess)
        wrong = (excess > TOLERANCE) | (strongest < 1 / TOLERANCE)
        reach = self.reach * excess.rsqrt().clamp(1 / MAX_CHANGE**2, MAX_CHANGE)
        reach = reach.clamp(max=MAX_REACH)
        relative = torch.where(live & free, 2 * eps * point.x / reach, 0.0)
        unsettled, share = objective.read(wrong.sum().to(y.dtype), relative.dot(relative))

        self.rounding = share * self.level
        level = max(
            math.sqrt(eps) * abs(point.loss),
            self.rounding / math.sqrt(eps),
            self.least_level,
            objective.flat.smallest / eps**2,
        )
        settled = not unsettled and 0.1 < level / self.level < 10
        if settled:
            # One probe may miss a parameter by chance, which leaves its reach too long.
            reach = reach.minimum(3 * self.reach)
        self.reach = reach * (math.sqrt(level) / math.sqrt(self.level))
        self.level, self.last_excess = level, None if settled else excess
        return settled
