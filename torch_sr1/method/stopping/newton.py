"""An estimate of Newton's step, by conjugate gradients on differences of gradients.

The preconditioner is H plus a share of the measured units. H saves steps where it is right, and the
units cover every direction in which it is too small.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...problem.box import Box
from ...problem.objective import Objective, Point
from .scaling import Units

SHARE_OF_UNITS = 0.3


@dataclass
class Newton:
    step: Tensor
    residual: Tensor
    """In the measured units, like `conjugate`."""
    square: float
    """Of the residual's length."""
    conjugate: Tensor
    """The next direction."""
    gain: float = 0.0
    """What the gradients promise for `step`."""
    iterations: int = 0
    length: float = 1.0
    """Of the next probe, in reaches."""
    curved_down: bool = False
    """Whether a direction without positive curvature has ended the iteration."""

    @classmethod
    def starting_at(
        cls, objective: Objective, point: Point, units: Units, H: InverseHessian | None
    ) -> "Newton":
        sizes = units.sizes()
        residual, step = -point.gradient * sizes, torch.zeros_like(sizes)
        if box := objective.box:
            # What has no room for a probe takes its own Newton step, as far as the bound.
            cramped = _is_cramped(box, point, units, residual)
            step = (box.clamp_(point.x + residual * sizes) - point.x) * cramped
        newton = cls(step, residual, 0.0, step)
        gain = -point.gradient.dot(step) / 2
        newton.square, newton.gain = objective.read(newton._aim(objective, point, units, H), gain)
        return newton

    def is_blocked(self, eps: float) -> bool:
        """Whether even the shortest probe has left the domain."""
        return self.length < eps

    def advance(
        self, objective: Objective, point: Point, units: Units, H: InverseHessian | None
    ) -> None:
        """Take one evaluation."""
        eps, level, sizes, r = objective.eps, units.level, units.sizes(), self.residual
        p = self.conjugate / self.conjugate.abs().max()
        p *= self.length * math.sqrt(level) / p.norm()
        if box := objective.box:
            p *= box.longest_step(point.x, p * sizes).clamp(max=1)
        move = p * sizes
        probe, slope, start_slope = objective.evaluate(point.x + move, move, point.gradient)
        if math.isnan(slope):
            self.length = min(self.length, 1.0) / 100
            return
        Ap, curvature = (probe.gradient - point.gradient).mul_(sizes), slope - start_slope
        del probe
        descent, p_p = objective.read(r.dot(p), p.dot(p))
        may_lengthen = 1 <= self.length < 1 / eps and p_p > 0.9 * self.length**2 * level
        if may_lengthen and max(abs(curvature), descent) < 3 * math.sqrt(eps) * level:
            # Along a soft direction, so short a probe shows little more than rounding.
            self.length *= 30
            return

        self.iterations, self.length = self.iterations + 1, min(self.length, 1.0)
        if not curvature > 0:
            # There is no minimum along p, so the step is a whole probe.
            self.step, self.curved_down = self.step + move / self.length, True
            self.gain += descent / self.length - curvature / 2
            return
        t = descent / curvature
        self.step, self.gain = self.step + t * move, self.gain + t * descent / 2
        self.residual = r.sub(Ap, alpha=t)
        del move, r, sizes
        (self.square,) = objective.read(
            self._aim(objective, point, units, H, p, Ap.div_(curvature))
        )

    def _aim(
        self,
        objective: Objective,
        point: Point,
        units: Units,
        H: InverseHessian | None,
        last: Tensor | None = None,
        its_product: Tensor | None = None,
    ) -> Tensor:
        """Set the next direction, conjugate to the last. Return the free residual's square."""
        box, r = objective.box, self.residual
        free = None if box is None else ~_is_cramped(box, point, units, r)
        if free is not None:
            r = r * free
        p = _preconditioned(r, units.sizes(), H)
        if free is not None:
            p = p * free
        if last is not None and its_product is not None:
            p = p - p.dot(its_product) * last
        if box is not None and free is not None:
            p = p * free * ~_is_cramped(box, point, units, p)
            p = torch.where(p.dot(r) > SHARE_OF_UNITS / 2 * r.dot(r), p, r)
        self.conjugate = p
        return r.dot(r)


def _is_cramped(box: Box, point: Point, units: Units, direction: Tensor) -> Tensor:
    """Which coordinates have too little room in this direction to be probed."""
    return box.room(point.x, direction) < units.reach / 100


def _preconditioned(residual: Tensor, sizes: Tensor, H: InverseHessian | None) -> Tensor:
    if H is None:
        return residual
    z = H @ (residual / sizes) / sizes
    # Unit steps may have left H indefinite.
    sound = (z.dot(residual) > 0) & z.isfinite().all()
    return torch.where(sound, z + SHARE_OF_UNITS * residual, residual)
