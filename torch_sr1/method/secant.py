"""The vector work of one update: one product with H, and one host read."""

import math

import torch
from torch import Tensor

from ..curvature.inverse_hessian import InverseHessian
from ..problem.objective import Point
from .correction import Secant, Update
from .search import Step


class SecantPair:
    """The pair u = t d, y = g+ - g of an accepted step, measured against H.

    `curvature` is d' Hessian d if it has been probed. An H that is not yet `scaled` is given the
    scale that makes y'Hy = u'y.
    """

    def __init__(
        self,
        H: InverseHessian,
        scaled: bool,
        start: Point,
        d: Tensor,
        step: Step,
        curvature: Tensor | None,
    ) -> None:
        t, g = step.t, step.point.gradient
        y = g - start.gradient
        Hg = H @ g
        Hy = Hg + d  # Because d = -H g_old.
        yd = y.dot(d)
        numbers = [y.dot(Hy), yd, d.dot(d), d.dot(Hy), Hy.dot(Hy), y.dot(y), g.dot(Hy), g.dot(Hg)]
        numbers += [d.abs().max(), yd if curvature is None else curvature]
        a, y_d, d_d, d_Hy, Hy_Hy, yy, g_Hy, g_Hg, d_max, dAd = torch.stack(numbers).tolist()
        b, c = t * y_d, -t * t * step.start_slope

        measurable = not scaled and a > 0 and b > 0 and H.can_hold(b / a)
        self.scaled = scaled or measurable
        k = b / a if measurable else 1.0
        eps = torch.finfo(d.dtype).eps
        self.products = Secant(k * a, b, c / k, t * t * d_d, k * t * d_Hy, k * k * Hy_Hy, yy, eps)
        self.length, self.largest_move = t * math.sqrt(d_d), t * d_max
        probed = curvature is not None and math.isfinite(dAd)
        self.local_norm = math.sqrt(max(0.0, t * t * dAd if probed else b))
        """The paper's r_k."""
        self._H, self._step, self._rescale = H, step, k
        self._d, self._Hg, self._Hy = d, Hg, Hy
        self._g_Hy, self._g_Hg = g_Hy, g_Hg

    def is_safe(self, update: Update) -> bool:
        """Whether H and the next direction stay far from overflow."""
        size = 0.0
        for term in update.terms:
            size += abs(term.weight) * term.squared_length(self.products)
            size += sum(map(abs, self._factors(*term)))
        return self._H.can_hold(self._rescale * update.tau, size)

    def apply(self, update: Update) -> tuple[Tensor, float]:
        """Update H. Return the next direction -H+ g+ and its slope, from what is at hand."""
        H, tau = self._H, self._rescale * update.tau
        direction, slope = self._Hg.mul_(-tau), -tau * self._g_Hg
        terms = []
        for term in update.terms:
            on_d, on_Hy, along_g = self._factors(*term)
            v, sign = (self._Hy * on_Hy).add_(self._d, alpha=on_d), math.copysign(1, term.weight)
            direction.add_(v, alpha=-sign * along_g)
            slope -= sign * along_g * along_g
            terms.append((v, sign))

        compressions = H.compressions
        H.scale *= self._rescale
        H.update(update.tau, terms)
        if H.compressions > compressions:
            direction = (H @ self._step.point.gradient).neg_()
        return direction, slope

    def _factors(self, weight: float, on_u: float, on_Hy: float) -> tuple[float, float, float]:
        """A term's vector, with the weight absorbed, as multiples of d and Hy; then v'g+."""
        root = math.sqrt(abs(weight))
        on_d, on_Hy = root * on_u * self._step.t, root * on_Hy * self._rescale
        return on_d, on_Hy, on_d * self._step.end_slope + on_Hy * self._g_Hy
