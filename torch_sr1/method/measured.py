"""The default rule: the correction is measured from the secant pair. H stays positive definite."""

import math

from .rule import Rule
from .update import SKIP, Products, Update, bfgs, sr1

# The first trial expects the last decrease again (Nocedal and Wright, equation 3.60). The factor
# is just over 2, so that t = 1 is reached once convergence is superlinear.
EXPECTED_DECREASE = 2.02
# How far tau = 1 must lie outside [b/a, c/b] for a plain SR1 update. Close to that interval
# H+ is almost singular or has one huge eigenvalue, and the next searches pay for it.
MARGIN = 0.3


class MeasuredRule(Rule):
    """Each case is a method, so that a subclass can switch it off."""

    margin = MARGIN

    def first_trial(self, slope: float, last_decrease: float) -> float:
        if slope < 0 < last_decrease:
            return min(1.0, EXPECTED_DECREASE * last_decrease / -slope)
        return 1.0

    def update(self, pair: Products) -> Update:
        a, b, c = pair.a, pair.b, pair.c
        if min(a, b, c) <= 0:
            return SKIP
        # c/b - q and c/b + q are the two factors that give the best-conditioned SR1 update.
        q = c / b * math.sqrt(max(0.0, 1 - (b / a) * (b / c)))
        if c / b - q > 1:
            return self.rank_one(pair, c / b + q)
        if b / a > 1 + self.margin or c / b < 1 - self.margin:
            return self.rank_one(pair, 1.0)
        return self.rank_two(pair, max(1.0, c / b))

    def rank_one(self, pair: Products, tau: float) -> Update:
        # |v| |y| depends on the parameters' units, and would skip sound updates of a badly
        # scaled fit.
        return sr1(pair, tau, negligible=math.sqrt(pair.eps) * pair.b)

    def rank_two(self, pair: Products, tau: float) -> Update:
        return bfgs(pair, tau)
