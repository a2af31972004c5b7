"""The vector work of one update: one product with H, and one host read."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..curvature.inverse_hessian import InverseHessian
from ..problem.objective import Objective
from .outcome import FreeStep, Step
from .update import Products, RankOne, Update


class Change(NamedTuple):
    """An update in vectors: H+ = tau H + the sum of sign * v v', and the direction it gives."""

    tau: float
    terms: list[tuple[Tensor, float]]
    direction: FreeStep


class SecantPair:
    """The pair u = t d, y = g+ - g of an accepted step, measured against H, which it only reads.

    An H that is not yet `calibrated` is measured as if multiplied by `factor`, which makes
    y'Hy = u'y. `curvature` is d' Hessian d if it has been probed.
    """

    def __init__(
        self,
        objective: Objective,
        H: InverseHessian,
        calibrated: bool,
        step: Step,
        curvature: Tensor | None,
    ) -> None:
        t, g, d = step.t, step.point.gradient, step.direction.d
        old, size = step.direction.free, step.direction.size
        y = g - old.gradient
        Hg = H @ g
        Hy = Hg + old.d  # Which is -H g_old.
        yd = y.dot(d)
        numbers = [y.dot(Hy), yd, d.dot(d), d.dot(Hy), Hy.dot(Hy), y.dot(y), g.dot(Hy), g.dot(Hg)]
        numbers += [d.abs().max(), yd if curvature is None else curvature, g.dot(step.point.x)]
        values = objective.read(*numbers, sharing=(Hg, Hy))
        a, y_d, d_d, d_Hy, Hy_Hy, yy, g_Hy, g_Hg, d_max, dAd, g_x = values
        b, c = t * y_d, t * t * (-step.start_slope if size is None else size)

        measurable = not calibrated and a > 0 and b > 0 and H.can_hold(b / a)
        self.calibrated = calibrated or measurable
        k = self.factor = b / a if measurable else 1.0
        products = k * a, b, c / k, t * t * d_d, k * t * d_Hy, k * k * Hy_Hy, yy
        probed = t * t * dAd if curvature is not None and math.isfinite(dAd) else None
        self.products = Products(*products, torch.finfo(d.dtype).eps, probed)
        self.is_usable = self.calibrated and math.isfinite(sum(products[:-1]))
        self.length, self.largest_move = t * math.sqrt(d_d), t * d_max
        self.radial_slope = g_x
        self._H, self._step = H, step
        self._d, self._Hg, self._Hy = d, Hg, Hy
        self._g_Hy, self._g_Hg = g_Hy, g_Hg

    def is_safe(self, update: Update) -> bool:
        """Whether H and the next direction stay far from overflow."""
        size = 0.0
        for term in update.terms:
            size += abs(term.weight) * term.squared_length(self.products)
            size += sum(map(abs, self._multiples(term)))
        return self._H.can_hold(self.factor * update.tau, size)

    def in_vectors(self, update: Update) -> Change:
        """The update's terms, and the next direction -H+ g+ from what is at hand."""
        tau = self.factor * update.tau
        d, slope = self._Hg.mul_(-tau), -tau * self._g_Hg
        terms = []
        for term in update.terms:
            on_d, on_Hy, along_g = self._multiples(term)
            v, sign = (self._Hy * on_Hy).add_(self._d, alpha=on_d), math.copysign(1, term.weight)
            d.add_(v, alpha=-sign * along_g)
            slope -= sign * along_g * along_g
            terms.append((v, sign))
        return Change(update.tau, terms, FreeStep(d, slope, self._step.point.gradient))

    def _multiples(self, term: RankOne) -> tuple[float, float, float]:
        """A term's vector, with the weight absorbed, as multiples of d and Hy; then v'g+."""
        root = math.sqrt(abs(term.weight))
        on_d, on_Hy = root * term.on_u * self._step.t, root * term.on_Hy * self.factor
        return on_d, on_Hy, on_d * self._step.end_slope + on_Hy * self._g_Hy
