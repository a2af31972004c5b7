"""The default rule: the correction is measured from the secant pair. H stays positive definite."""

import math

from .formulas import SKIP, Products, RankOne, Update, bfgs, sr1
from .rule import Rule

# The first trial expects the recent decrease again (Nocedal and Wright, equation 3.60), which a
# factor of 2 would give. A little less is turned down less often.
EXPECTED_DECREASE = 1.85
# The weight of earlier steps in that decrease. One step alone makes the trials swing.
MEMORY = 1 / 3
# The two losses show how the curvature changed along the step. That change is extrapolated to this
# many half steps past the step's middle, but the result stays within these factors of the mean.
AHEAD = 1.0
LEAST_FACTOR, MOST_FACTOR = 0.6, 4.0
# How far tau = 1 must lie outside [b/a, c/b] for a plain SR1 update. Close to that interval
# H+ is almost singular or has one huge eigenvalue, and the next searches pay for it.
MARGIN = 0.25
# ac / b^2 is 1 where Hy lies along u. Beyond this the valley has turned, and SR1 would only add a
# stiff direction beside the old one, where BFGS turns it.
MAX_SKEW = 4.5


class MeasuredRule(Rule):
    """Each part is a method or an attribute, so that a subclass can switch it off."""

    memory, margin, max_skew = MEMORY, MARGIN, MAX_SKEW

    def remembered_decrease(self, before: float, latest: float) -> float:
        if before > 0 and latest > 0:
            return float(before**self.memory * latest ** (1 - self.memory))
        return latest

    def first_trial(self, slope: float, decrease: float) -> float:
        if slope < 0 < decrease:
            return min(1.0, EXPECTED_DECREASE * decrease / -slope)
        return 1.0

    def update(self, pair: Products) -> Update:
        if min(pair.a, pair.b, pair.c) <= 0:
            return SKIP
        s = self.factor_on_y(pair)
        if s == 1:
            return self._by_case(pair)
        tau, terms = self._by_case(pair.with_y_times(s))
        return Update(tau, tuple(RankOne(weight, on_u, s * on_Hy) for weight, on_u, on_Hy in terms))

    def factor_on_y(self, pair: Products) -> float:
        """y holds the mean curvature over the step, and the next step needs it farther on."""
        return min(max(1 + AHEAD * pair.bend / pair.b, LEAST_FACTOR), MOST_FACTOR)

    def rank_one(self, pair: Products, tau: float) -> Update:
        # |v| |y| depends on the parameters' units, and would skip sound updates of a badly
        # scaled fit.
        return sr1(pair, tau, negligible=math.sqrt(pair.eps) * pair.b)

    def rank_two(self, pair: Products, tau: float) -> Update:
        return bfgs(pair, tau)

    def _by_case(self, pair: Products) -> Update:
        b_over_a, c_over_b = pair.b / pair.a, pair.c / pair.b
        # c/b - q and c/b + q are the two factors that give the best-conditioned SR1 update.
        q = c_over_b * math.sqrt(max(0.0, 1 - b_over_a * (pair.b / pair.c)))
        if c_over_b - q > 1:
            return self.rank_one(pair, c_over_b + q)
        too_large = c_over_b < 1 - self.margin and c_over_b <= self.max_skew * b_over_a
        if too_large or b_over_a > 1 + self.margin:
            return self.rank_one(pair, 1.0)
        return self.rank_two(pair, max(1.0, c_over_b))
