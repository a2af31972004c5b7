"""Whether a loss that arrives as float64 was computed in float32, as after `loss.item()`."""

import math
from dataclasses import dataclass

FLOAT32_BITS = 24
# The roundings of a parameter that may come between a step and the closure's result.
PARAMETER_ROUNDINGS = 2
# A float64 loss at a round point may be round too. With more bits than this it is not round.
ROUND_BITS = 16
# Losses that must be float32 numbers without being round. Each has a chance of 2^-29 in float64.
PROOF = 2


def fits_in(bits: int, value: float) -> bool:
    return math.ldexp(math.frexp(value)[0], bits).is_integer()


@dataclass
class LossDigits:
    """What the losses so far show."""

    float32_losses: int = 0
    has_more: bool = False
    """Whether a loss of this objective had more digits than float32."""

    @property
    def are_float32(self) -> bool:
        return self.float32_losses >= PROOF and not self.has_more

    def see(self, loss: float, is_float32: bool, counts: bool = True) -> None:
        if not math.isfinite(loss):
            return
        if not is_float32:
            self.float32_losses, self.has_more = 0, True
        elif counts and not fits_in(ROUND_BITS, loss):
            self.float32_losses += 1
