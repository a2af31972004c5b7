"""Whether an H that was learnt on another objective is better than none. No tensors.

A matrix fits a secant pair, up to its scale, if it maps y onto the line of u. For H, the squared
tangent of the angle between them is ac / b^2 - 1, and for the identity u'u y'y / b^2 - 1.
"""

import math
from dataclasses import dataclass

from ..update.formulas import Products

# One pair may mislead, so this many are averaged.
PAIRS = 5
# H is stale if its misfit is above this share of the identity's. The share is 0.01 to 3 after a
# penalty has changed, and below 1e-4 after a network's points have been drawn again.
STALE = 0.25


@dataclass
class Staleness:
    """The first pairs since the objective changed."""

    pairs: int = 0
    log_shares: float = 0.0

    def record(self, pair: Products) -> None:
        if not pair.b > 0:
            return
        of_H = (pair.a / pair.b) * (pair.c / pair.b) - 1
        of_identity = (pair.uu / pair.b) * (pair.yy / pair.b) - 1
        # A misfit below this may be rounding, and any H that fits so well is worth keeping.
        least = math.sqrt(pair.eps)
        share = of_H / max(of_identity, least) if of_H > least else least
        if 0 < share < math.inf:
            self.pairs, self.log_shares = self.pairs + 1, self.log_shares + math.log(share)

    @property
    def is_known(self) -> bool:
        return self.pairs >= PAIRS

    @property
    def is_stale(self) -> bool:
        return self.is_known and self.log_shares > self.pairs * math.log(STALE)
