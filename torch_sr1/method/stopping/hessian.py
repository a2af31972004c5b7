"""Products with the Hessian in the measured scaling, from differences of gradients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem.objective import Objective, Point
from .probes import OutsideTheDomain, Probing
from .scaling import Scaling

# How much shorter a probe is after one that left the domain.
RETREAT = 100.0


class ScaledHessian(NamedTuple):
    """U Hessian U, with U = diag(units). A row has a length of about 1, unless its unit is 0."""

    objective: Objective
    point: Point
    units: Tensor
    length: float
    """Of a probe, in those units."""
    base: Point
    """Where the probes start: the point, or one near it that leaves them room in the box."""

    def times(self, vector: Tensor, stretch: float = 1.0) -> Probing[Tensor]:
        """The product with a vector of length 1, over a probe `stretch` times the usual length."""
        length = self.length * stretch
        while length >= self.objective.eps * self.length:
            probe = yield (self.base.x - self.point.x).addcmul_(vector, self.units, value=length)
            if probe.is_finite:
                return (
                    (probe.point.smooth_gradient - self.base.smooth_gradient)
                    .mul_(self.units)
                    .div_(length)
                )
            length /= RETREAT
        raise OutsideTheDomain


def scaled_hessian(
    objective: Objective, point: Point, scaling: Scaling, held: Tensor, probe_share: float
) -> Probing[ScaledHessian]:
    """The Hessian over the parameters that are not `held`, from this share of their steps."""
    length, base = probe_share * math.sqrt(scaling.target), point
    steps = objective.without_unused(scaling.units() * length * ~held)
    if box := objective.box_at(point):
        steps = steps.minimum((box.upper - box.lower) / 2)
        shift = torch.clamp(point.x, box.lower + steps, box.upper - steps) - point.x
        if objective.read(shift.abs().max())[0] > 0:
            base = (yield shift).point
    return ScaledHessian(objective, point, steps / length, length, base)
