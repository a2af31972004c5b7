"""A sum of squares to be brought below a target."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from examples.common.race import Method, Trace, race

BUDGET = 3000


class Fit(NamedTuple):
    name: str
    residuals: Callable[[Tensor], Tensor]
    start: Tensor
    target: float

    def loss(self, x: Tensor) -> Tensor:
        return self.residuals(x).square().sum()

    def run(self, method: Method) -> Trace:
        x = self.start.clone().requires_grad_()
        return race(method, [x], lambda: self.loss(x), BUDGET, self.target)
