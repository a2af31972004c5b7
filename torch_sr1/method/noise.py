"""How far rounding moves the loss. Plain arithmetic: no tensors."""

import math
from dataclasses import dataclass

from .search.line_search import Rounding


def least_noise(loss: float, eps: float) -> float:
    """The rounding error that any loss of this size may have."""
    return float(eps ** (2 / 3) * abs(loss))


@dataclass
class Noise:
    """What is known of one objective's rounding error. The search keeps it."""

    first_loss: float
    measured: float = 0.0
    """Rounding error of the loss that a search has shown."""

    def around(self, loss: float, eps: float) -> Rounding:
        noise = max(least_noise(loss, eps), self.measured)
        # A loss near zero may be the difference of numbers as large as it once was.
        ceiling = max(math.sqrt(eps) * abs(loss), 128 * eps * abs(self.first_loss), noise)
        return Rounding(noise, ceiling)

    def follow(self, old_loss: float, new_loss: float) -> None:
        """Let the measured error shrink with the loss."""
        if abs(new_loss) < abs(old_loss):
            self.measured *= abs(new_loss / old_loss)
