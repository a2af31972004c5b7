"""Whether an H that was learnt on another objective is better than a new one. No tensors.

A matrix fits a secant pair, up to its scale, if it maps y onto the line of u. Its misfit is the
squared tangent of the angle between them: ac / b^2 - 1 for H, and u'Du y'D^-1 y / b^2 - 1 for the
inverse of a diagonal matrix D. That is the diagonal of a given L, or else the identity.
"""

import math
from dataclasses import dataclass

from ..update.formulas import Products

# One pair may mislead, so this many are averaged.
PAIRS = 5
# H is stale if its misfit is above this share of the diagonal's. The share is 0.01 to 3 after a
# penalty has changed, and below 1e-4 after a network's points have been drawn again.
STALE = 0.25
# The old objective counts as solved if the change has made the gradient this many times larger.
SOLVED = 10.0
# Otherwise H may still be near its start, where its share is 0.1 to 1 on any objective. It is then
# stale only if it is clearly worse than the diagonal.
STALE_WHILE_LEARNING = 2.0


@dataclass
class Staleness:
    """The first pairs since the objective changed."""

    is_learning: bool
    """Whether the objective changed before it was solved."""
    pairs: int = 0
    log_shares: float = 0.0

    def record(self, pair: Products, uDu: float, y_inverse_y: float) -> None:
        if not pair.b > 0:
            return
        of_H = (pair.a / pair.b) * (pair.c / pair.b) - 1
        of_diagonal = (uDu / pair.b) * (y_inverse_y / pair.b) - 1
        # A misfit below this may be rounding, and any H that fits so well is worth keeping.
        least = math.sqrt(pair.eps)
        share = of_H / max(of_diagonal, least) if of_H > least else least
        if 0 < share < math.inf:
            self.pairs, self.log_shares = self.pairs + 1, self.log_shares + math.log(share)

    @property
    def is_known(self) -> bool:
        return self.pairs >= PAIRS

    @property
    def is_stale(self) -> bool:
        limit = STALE_WHILE_LEARNING if self.is_learning else STALE
        return self.is_known and self.log_shares > self.pairs * math.log(limit)
