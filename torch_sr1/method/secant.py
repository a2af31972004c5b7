"""The vector work of one update: one product with H, and one host read."""

import math
from typing import NamedTuple

from torch import Tensor

from ..curvature.inverse_hessian import InverseHessian
from ..problem.objective import Objective
from .outcome import FreeStep, Step
from .update import SKIP, Products, Update


class Change(NamedTuple):
    """An update, its terms as (v, weight) for weight * v v', and the direction it gives."""

    update: Update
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
        Hg = H @ g
        Hy = Hg + old.d  # Which is -H g_old.
        y = g - old.gradient
        numbers = [d.dot(d), d.dot(Hy), Hy.dot(Hy), y.dot(d), y.dot(Hy), y.dot(y), g.dot(Hy)]
        numbers += [g.dot(step.point.x)] if curvature is None else [g.dot(step.point.x), curvature]
        values = objective.read(*numbers, sharing=(Hg, Hy))
        d_d, d_Hy, Hy_Hy, y_d, a, yy, g_Hy, g_x, dAd = (*values, math.nan)[:9]
        b, c = t * y_d, t * t * (-step.start_slope if size is None else size)

        measurable = not calibrated and a > 0 and b > 0 and H.can_hold(b / a)
        self.calibrated = calibrated or measurable
        k = self.factor = b / a if measurable else 1.0
        products = k * a, b, c / k, t * t * d_d, k * t * d_Hy, k * k * Hy_Hy, yy
        probed = t * t * dAd if math.isfinite(dAd) else None
        self.products = Products(*products, H.eps, probed, step.bend)
        self.is_usable = self.calibrated and math.isfinite(sum(products[:-1]))
        self.length = t * math.sqrt(d_d)
        self.radial_slope = g_x
        self._H, self._step = H, step
        self._d, self._Hg, self._Hy = d, Hg, Hy
        self._g_Hy = g_Hy

    def in_vectors(self, update: Update) -> Change:
        """The terms, and the next direction -H+ g+ from what is at hand. Near overflow, SKIP's."""
        tau, size, plans = self.factor * update.tau, 0.0, []
        for term in update.terms:
            # The term's vector, with the weight absorbed, as multiples of d and Hy; then v'g+.
            root = math.sqrt(abs(term.weight))
            on_d, on_Hy = root * term.on_u * self._step.t, root * term.on_Hy * self.factor
            along_g = on_d * self._step.end_slope + on_Hy * self._g_Hy
            size += abs(term.weight) * term.squared_length(self.products)
            size += (1 + abs(on_d) + abs(on_Hy)) * (1 + abs(along_g))
            plans.append((on_d, on_Hy, along_g, math.copysign(1, term.weight)))
        if update is not SKIP and not self._H.can_hold(tau, size):
            return self.in_vectors(SKIP)

        # With bounds this slope is wrong, and is not used.
        d, slope, terms = self._Hg.mul_(-tau), -tau * (self._g_Hy - self._step.end_slope), []
        for on_d, on_Hy, along_g, sign in plans:
            # The larger multiple goes into the weight, which saves a pass over the vector.
            if abs(on_d) > abs(on_Hy):
                v, length = self._d.add(self._Hy, alpha=on_Hy / on_d), on_d
            else:
                v, length = self._Hy.add(self._d, alpha=on_d / on_Hy) if on_d else self._Hy, on_Hy
            d.add_(v, alpha=-sign * along_g * length)
            slope -= sign * along_g * along_g
            terms.append((v, sign * length * length))
        return Change(update, terms, FreeStep(d, slope, self._step.point.gradient))
