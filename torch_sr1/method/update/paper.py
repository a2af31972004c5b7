"""Algorithm 2 of Ye, Lin, Zhang and Chang, on H = G^-1. With M = 0 it is Algorithm 1.

    1  G_0 = L I,  r_-1 = 0                                      `first_H`, `Corrections`
    3  x_k+1 = x_k - G_k^-1 grad f(x_k)                          `first_trial`: t = 1 along d = -Hg
    4  u_k = x_k+1 - x_k                                         u = t d
    5  r_k = |u_k|_x_k                                           `probe`, `update`
       G~_k = (1 + M r_k-1 / 2) (1 + M r_k / 2) G_k              `update`: the factor is 1 / tau
    6  J_k, the mean Hessian along u_k                           only J_k u_k = y is needed
    7  G_k+1 = SR1(J_k, G~_k, u_k)                               `update`

What is not in the paper is the skip rule, and, under a line search, `_safeguarded`.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ...curvature.budget import Plan
from ...curvature.given import inverse_of
from ...curvature.inverse_hessian import InverseHessian
from ...options import Options
from ...problem.objective import Objective, Point
from ...problem.parameters import FlatParameters
from ..search.line_search import Wolfe
from .formulas import SKIP, Products, RankOne, Update, sr1
from .rule import Rule

# The skip rule's threshold (Nocedal and Wright, Numerical Optimization, section 6.2).
SKIP_THRESHOLD = 1e-8
# Where the paper's theorems hold, the product of all tau stays above 2/3. Far from there it would
# shrink H until y is mostly rounding. So it stays above this, and as far above eps.
LEAST_PRODUCT = 1e-6
# Keeps the paper's unit step wherever it is harmless.
LAX = Wolfe(0.999, strong=False)


def first_H(L: float | Tensor, flat: FlatParameters, plan: Plan) -> InverseHessian:
    """Line 1. A vector or a matrix for L is the same algorithm in another metric."""
    return inverse_of(L, flat.n, plan, flat.like)


@dataclass
class Corrections:
    """What the rule carries from one iteration to the next."""

    last_r: float = 0.0
    product: float = 1.0
    """Of every tau that H has taken."""


class PaperRule(Rule):
    def __init__(self, options: Options, objective: Objective, past: Corrections) -> None:
        self._M = options.M or 0.0
        self._searching = options.line_search_fn is not None
        self._objective, self._past = objective, past
        self.probe_evaluations = int(options.local_norm == "hessian" and self._M > 0)
        if options.line_search_fn == "auto":
            self.first_trial_test = LAX

    def first_trial(self, slope: float, decrease: float) -> float:
        """Line 3."""
        return 1.0

    def probe(self, point: Point, d: Tensor) -> Tensor | None:
        """For line 5: the Hessian at x_k along d, by a forward difference of gradients."""
        if not self.probe_evaluations:
            return None
        h = math.sqrt(self._objective.eps) * (1 + point.x_norm) / d.norm()
        if box := self._objective.box_at(point):
            h = h.minimum(box.longest_step(point.x, d))
        gradient = self._objective.gradient_at(point.x + h * d)
        return (gradient - point.smooth_gradient).dot(d).div(h)

    def update(self, pair: Products) -> Update:
        """Lines 5 and 7. Without a probe, r is the norm in J_k."""
        M, past = self._M, self._past
        r = math.sqrt(max(0.0, pair.b if pair.probed is None else pair.probed))
        tau = 1 / ((1 + M * past.last_r / 2) * (1 + M * r / 2))
        if pair.b <= 0:
            update = SKIP
        else:
            update = self._safeguarded(pair, tau) if self._searching else _sr1(pair, tau)
        past.last_r = r
        past.product *= update.tau
        return update

    def restart(self, units: Tensor) -> Tensor:
        """Line 1 again. G must lie above the Hessian, or most updates would be indefinite."""
        self._past.last_r = 0.0
        # In measured units each row of the Hessian has a length of about 1.
        return units / math.sqrt(10 * math.sqrt(len(units)))

    def _safeguarded(self, pair: Products, tau: float) -> Update:
        """Line 7 as far as it leaves a direction that a search can use."""
        is_spent = self._past.product * tau < max(
            LEAST_PRODUCT, self._objective.eps / LEAST_PRODUCT
        )
        tau = 1.0 if is_spent else tau
        if pair.b > tau * pair.a or tau * pair.b > pair.c:
            return _sr1(pair, tau)
        # H is too large along y, and SR1 would make it indefinite. The correction mends that in
        # time. Once it is spent, H is shrunk along Hy until y'Hy = u'y (Dennis and Wolkowicz).
        shrunk = RankOne((pair.b / pair.a - 1) / pair.a, 0.0, 1.0)
        return Update(1.0, (shrunk,), is_weak=True) if is_spent else Update(tau)


def _sr1(pair: Products, tau: float) -> Update:
    """Line 7: H+ = tau H + v v' / v'y with v = u - tau Hy, unless v is all but orthogonal to y."""
    v_length = math.sqrt(RankOne(1.0, 1.0, -tau).squared_length(pair))
    # |v| |y| depends on the units, and by itself would skip every update of a badly scaled fit.
    negligible = min(math.sqrt(pair.eps) * pair.b, SKIP_THRESHOLD * v_length * math.sqrt(pair.yy))
    return sr1(pair, tau, negligible)
