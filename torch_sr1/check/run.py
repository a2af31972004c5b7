"""What the check is told of the way to the point."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Run(NamedTuple):
    H: Callable[[Tensor], Tensor]
    """Products with the inverse Hessian's approximation. They are zero until it has a size."""
    diagonal: Callable[[], Tensor]
    """H's, or ones."""
    iterations: Tensor
    unit: Tensor
    ceiling: Tensor
    """These two are as in `method.noise`."""
    has_failed_before: Tensor
    anchor: Tensor
    """[B, n]: where the run was when its gains first followed a power of the parameters' size."""
    suggests_an_asymptote: Tensor
    last_gain: Tensor
    """The gain of the last stage of growth, as in `asymptote.Growth`."""
    takes_unit_steps: bool = False
    has_refused_a_step: bool = False
