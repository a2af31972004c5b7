"""Products with the Hessian from differences of gradients, and conjugate gradients on them.

Everything here is scaled: a move is counted in steps, and the loss in targets. A row of the scaled
Hessian then has a length of about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .probe import Probing, Surroundings, dot, has_any, largest_of
from .scaling import Scaling

# A probe that leaves the domain is repeated this much shorter, until this many have been tried.
RETREAT, RETREATS = 30.0, 5


class ScaledHessian(NamedTuple):
    around: Surroundings
    steps: Tensor
    """Zero for the parameters that are held."""
    target: Tensor
    shift: Tensor
    base_gradient: Tensor
    """The gradient at x + shift. The probes start there, which leaves them room in the box."""

    def descent(self) -> Tensor:
        """The negative gradient."""
        return (self.around.gradient * self.steps).div_(-self.target)

    def dangerous_curvature(self, residual: Tensor) -> Tensor:
        """Along a curvature below this, the residual would hide more than the noise."""
        return dot(residual, residual) * self.target / (2 * self.around.noise)

    def has_room(self, vector: Tensor, length: Tensor) -> Tensor:
        """Whether such a probe stays in the box, which would otherwise deflect it."""
        around, move = self.around, vector * self.steps * length
        if around.box is None:
            return around.everywhere
        return ~has_any(around.box.room(around.x + self.shift, move) < move.abs())

    def moved(self, step: Tensor, wanted: Tensor) -> Probing["ScaledHessian"]:
        """The one whose probes start at the end of this step, if that is in the domain."""
        around, shift = self.around, step * self.steps
        if box := around.box:
            shift = (around.x + shift).clamp_(box.lower + self.steps, box.upper - self.steps)
            shift -= around.x
        probe = yield from around.probe(shift, wanted)
        moves = wanted & probe.change.isfinite()
        return self._replace(
            shift=shift.where(moves, self.shift),
            base_gradient=probe.gradient.where(moves, self.base_gradient),
        )

    def times(self, vector: Tensor, length: Tensor, wanted: Tensor) -> Probing[Tensor]:
        """The product with a unit vector, over a probe of this length. NaN outside the domain."""
        around, product = self.around, self.around.zeros
        for _ in range(RETREATS):
            move = (vector * self.steps).mul_(length).add_(self.shift)
            probe = yield from around.probe(move, wanted)
            new = (probe.gradient - self.base_gradient).mul_(self.steps).div_(self.target)
            new.div_(length * probe.share).masked_fill_(probe.change.isnan(), torch.nan)
            product, length = new.where(wanted, product), length / RETREAT
            if not around.any(wanted := probe.change.isnan()):
                break
        return product


def scaled_hessian(
    around: Surroundings, scaling: Scaling, held: Tensor, wanted: Tensor
) -> Probing[ScaledHessian]:
    steps, shift, gradient = scaling.steps * ~held, around.zeros, around.gradient
    if box := around.box:
        steps = steps.minimum((box.upper - box.lower) / 2)
        shift = torch.clamp(around.x, box.lower + steps, box.upper - steps) - around.x
        gradient = (yield from around.probe(shift, wanted & has_any(shift != 0))).gradient
    return ScaledHessian(around, steps, scaling.target, shift, gradient)


class ConjugateGradients:
    """Minimises z'Az / 2 - b'z. The caller measures each product of A with `direction`."""

    def __init__(self, b: Tensor, precondition: Callable[[Tensor], Tensor] = torch.clone) -> None:
        self.residual, self._precondition = b, precondition
        self.direction = normalised(precondition(b))

    def advance(self, product: Tensor, length: Tensor, moves: Tensor) -> None:
        """Go this far along the direction, and turn it, for the problems that move."""
        self.residual = (self.residual - product * length).where(moves, self.residual)
        ahead = self._precondition(self.residual)
        ahead -= self.direction * (dot(ahead, product) / dot(self.direction, product))
        self.direction = normalised(ahead).where(moves, self.direction)


def normalised(vector: Tensor) -> Tensor:
    vector /= largest_of(vector)  # Or the norm might overflow.
    return vector.div_(dot(vector, vector).sqrt_()).nan_to_num_(0, 0, 0)


def shortest_mixture(one: Tensor, other: Tensor) -> Tensor:
    """A solver's residual rises and falls. Mixed thus with the last such mixture, it only falls."""
    between = other - one
    return between.mul_((-dot(one, between) / dot(between, between)).nan_to_num_(0, 0, 0)).add_(one)
