"""The vector work of one update: one product with H, and one host read."""

import math
from typing import NamedTuple

from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...problem.objective import Objective
from ..outcome import FreeStep, Step
from ..update.formulas import SKIP, Products, Update
from .carry import InPlane, rewritten

# Hy is a difference of two products with gradients, which stay large where a bound takes them up.
# If it cancels more than this share of their digits, an update could leave H indefinite.
MOST_CANCELLED = 3 / 4


class Change(NamedTuple):
    """An update, its terms as (v, weight) for weight * v v', and the direction it gives."""

    update: Update
    terms: list[tuple[Tensor, float]]
    replaces_carried: bool
    direction: FreeStep


class SecantPair:
    """The pair u = t d, y = g+ - g of an accepted step, measured against H, which it only reads.

    An H that is not yet `calibrated` is measured as if multiplied by `factor`, which makes
    y'Hy = u'y. `curvature` is d' Hessian d if it has been probed, and `in_metric` the squared
    length of d in the rule's metric if it has one.
    """

    def __init__(
        self,
        objective: Objective,
        H: InverseHessian,
        calibrated: bool,
        step: Step,
        curvature: Tensor | None,
        in_metric: Tensor | None,
    ) -> None:
        t, g, d = step.t, step.point.smooth_gradient, step.direction.d
        old, size = step.direction.free, step.direction.size
        Hg = H @ g
        Hy = Hg + old.d  # Which is -H g_old.
        y = g - old.gradient
        numbers = [d.dot(d), d.dot(Hy), Hy.dot(Hy), y.dot(d), y.dot(Hy), y.dot(y), g.dot(Hy)]
        # Without bounds the gradient vanishes as y does, so its size is not needed.
        numbers += [g.dot(step.point.x), numbers[5] if size is None else g.dot(g)]
        numbers += [n for n in (curvature, in_metric) if n is not None]
        read = objective.read(*numbers, sharing=(Hg, Hy))
        d_d, d_Hy, Hy_Hy, y_d, a, yy, g_Hy, g_x, gg, *rest = read
        dAd = math.nan if curvature is None else rest[0]
        # The search's slope includes that of any penalty.
        self._g_d = step.end_slope if objective.l1 is None else objective.read(g.dot(d))[0]
        b, c = t * y_d, t * t * (-step.start_slope if size is None else size)

        measurable = not calibrated and a > 0 and b > 0 and H.can_hold(b / a)
        self.calibrated = calibrated or measurable
        k = self.factor = b / a if measurable else 1.0
        products = k * a, b, c / k, t * t * d_d, k * t * d_Hy, k * k * Hy_Hy, yy
        probed = t * t * dAd if math.isfinite(dAd) else None
        squared_length = None if in_metric is None else t * t * rest[-1]
        self.products = Products(
            *products, H.eps, probed, step.bend, squared_length, step.point.loss, t
        )
        is_rounding = yy < H.eps ** (2 * MOST_CANCELLED) * gg
        self.is_usable = self.calibrated and math.isfinite(sum(products[:-1])) and not is_rounding
        self.length = t * math.sqrt(d_d)
        self.radial_slope = g_x
        self._H, self._step, self._objective = H, step, objective
        self._d, self._Hg, self._Hy = d, Hg, Hy
        self._g_Hy, self._squared_sizes = g_Hy, (-step.start_slope, a)

    def squares_under(self, D: Tensor | None) -> list[float]:
        """u'Du and y'D^-1 y, for a diagonal matrix or else the identity."""
        if D is None:
            return [self.products.uu, self.products.yy]
        step = self._step
        u, y = step.t * self._d, step.point.smooth_gradient - step.direction.free.gradient
        return self._objective.read(u.dot(u * D), y.dot(y / D))

    def in_vectors(self, update: Update) -> Change:
        """The update's terms as vectors, and the next direction -H+ g+ without a new product.

        An update that would come near overflow is skipped.
        """
        step, tau, size = self._step, self.factor * update.tau, 0.0
        # With bounds this slope is wrong, and is not used.
        slope, terms, pulls = -tau * (self._g_Hy - self._g_d), [], []
        for asked in update.terms:
            root, sign = math.sqrt(abs(asked.weight)), math.copysign(1, asked.weight)
            on_d, on_Hy = root * asked.on_u * step.t, root * asked.on_Hy * self.factor
            along_g = on_d * self._g_d + on_Hy * self._g_Hy
            size += abs(asked.weight) * asked.squared_length(self.products)
            size += (1 + abs(on_d) + abs(on_Hy)) * (1 + abs(along_g))
            slope -= sign * along_g * along_g
            terms.append(InPlane(on_d, on_Hy, sign))
            pulls.append(-sign * along_g)  # The multiple of the term's vector in the direction.
        if update is not SKIP and not self._H.can_hold(tau, size):
            return self.in_vectors(SKIP)

        ahead = FreeStep(self._Hg.mul_(-tau), slope, step.point.smooth_gradient)
        if change := self._with_carry(update, terms, pulls, ahead):
            return change
        vectors = []
        for term, pull in zip(terms, pulls, strict=True):
            v, length = self._vector_of(term)
            ahead.d.add_(v, alpha=pull * length)
            vectors.append((v, term.sign * length * length))
        return Change(update, vectors, False, ahead)

    def _with_carry(
        self, update: Update, terms: list[InPlane], pulls: list[float], ahead: FreeStep
    ) -> Change | None:
        """The same change as `carry` rewrites it, where that saves rows."""
        H, free, tau = self._H, self._step.direction.free, self.factor * update.tau
        if H.is_dense or self._d is not free.d or len(terms) + bool(free.carried) < 2:
            return None
        parts = [(pull * p, pull * q) for pull, (p, q, _) in zip(pulls, terms, strict=True)]
        if carried := tau * free.carried:
            terms = [*terms, InPlane(math.sqrt(abs(carried)), 0.0, math.copysign(1, carried))]
        sizes = [math.sqrt(max(0.0, square / tau)) for square in self._squared_sizes]
        # Without bounds, Hg is Hy - d.
        if not (found := rewritten(terms, [*parts, (tau, -tau)], sizes, H.eps)):
            return None
        term, weight = found
        if not H.can_hold(tau, abs(weight) + term.on_d * term.on_d + term.on_Hy * term.on_Hy):
            return None
        on_d, on_Hy = map(sum, zip(*parts, strict=True))
        ahead.d.add_(self._d, alpha=on_d).add_(self._Hy, alpha=on_Hy)
        v, length = self._vector_of(term)
        vectors = [(v, term.sign * length * length), (ahead.d, weight)]
        return Change(update, vectors, bool(carried), ahead._replace(carried=weight))

    def _vector_of(self, term: InPlane) -> tuple[Tensor, float]:
        """The term's vector, as a vector times a number. Not multiplying them saves a kernel."""
        on_d, on_Hy, _ = term
        if abs(on_d) > abs(on_Hy):
            return self._d.add(self._Hy, alpha=on_Hy / on_d), on_d
        return self._Hy.add(self._d, alpha=on_d / on_Hy) if on_d else self._Hy, on_Hy
