"""The update of H, decided from three numbers. Plain arithmetic: no tensors.

With H the inverse of the paper's G_k, u = u_k the step and y = J_k u_k the change of gradient,

    a = y'Hy        b = u'y        c = u'H^-1 u

Every update scales H by tau (the correction) and then imposes the secant equation H+ y = u:

    v = u - tau Hy        H+ = tau H + v v' / (b - tau a)

For b > 0, H+ is positive definite exactly when tau < b/a or tau > c/b, and b/a <= c/b.
"""

import math
from typing import NamedTuple

# The skip rule's threshold (Nocedal and Wright, Numerical Optimization, section 6.2).
SKIP_THRESHOLD = 1e-8

# How far tau = 1 must lie outside [b/a, c/b] for a plain SR1 update. Close to that interval
# H+ is almost singular or has one huge eigenvalue, and the next searches pay for it.
MARGIN = 0.3


class Secant(NamedTuple):
    """The inner products of one secant pair."""

    a: float
    b: float
    c: float
    uu: float
    u_Hy: float
    Hy_Hy: float
    yy: float
    eps: float
    """The rounding unit of these numbers."""


class Term(NamedTuple):
    """The matrix weight * v v', with v = on_u * u + on_Hy * Hy."""

    weight: float
    on_u: float
    on_Hy: float

    def squared_length(self, pair: Secant) -> float:
        """|v|^2."""
        p, q = self.on_u, self.on_Hy
        return max(0.0, p * p * pair.uu + 2 * p * q * pair.u_Hy + q * q * pair.Hy_Hy)


class Update(NamedTuple):
    """H+ = tau H + the sum of the terms. An update without terms counts as skipped."""

    tau: float
    terms: tuple[Term, ...] = ()


SKIP = Update(1.0)


def paper_factor(M: float, r_last: float, r: float) -> float:
    """Algorithm 2, line 5: tau is the reciprocal of the factor on G."""
    return 1 / ((1 + M * r_last / 2) * (1 + M * r / 2))


def limit_shrinkage(tau: float, so_far: float, eps: float) -> float:
    """The safeguard on the paper's factors: tau, or 1 if their product would get too small.

    Where the paper's theorems hold, the product stays above 2/3. Far from there it shrinks H
    until the steps are lost in the parameters' rounding, eps.
    """
    return tau if so_far * tau >= max(1e-6, math.sqrt(eps)) else 1.0


def paper_update(pair: Secant, tau: float, keep_definite: bool) -> Update:
    """Algorithm 2, line 7, on the inverse of G. With tau = 1 it is Algorithm 1."""
    if pair.b <= 0:
        return SKIP
    if keep_definite and pair.b <= tau * pair.a and tau * pair.b <= pair.c:
        return Update(tau)
    v = Term(1.0, 1.0, -tau)
    return sr1(pair, tau, SKIP_THRESHOLD * math.sqrt(v.squared_length(pair)) * math.sqrt(pair.yy))


def measured_update(pair: Secant) -> Update:
    """Take the correction from the secant pair itself. H stays positive definite."""
    a, b, c = pair.a, pair.b, pair.c
    if min(a, b, c) <= 0:
        return SKIP
    # c/b - q and c/b + q are the two factors that give the best-conditioned SR1 update.
    q = c / b * math.sqrt(max(0.0, 1 - (b / a) * (b / c)))
    # |v| |y| depends on the parameters' units, and would skip sound updates of a badly scaled fit.
    negligible = math.sqrt(pair.eps) * b
    if c / b - q > 1:
        return sr1(pair, c / b + q, negligible)
    if b / a > 1 + MARGIN or c / b < 1 - MARGIN:
        return sr1(pair, 1.0, negligible)
    return bfgs(pair, max(1.0, c / b))


def sr1(pair: Secant, tau: float, negligible: float) -> Update:
    """The SR1 update of tau H, without its rank-one term where the denominator is negligible."""
    denominator = pair.b - tau * pair.a
    if abs(denominator) <= max(negligible, 8 * pair.eps * pair.b):
        return Update(tau)
    return Update(tau, (Term(1 / denominator, 1.0, -tau),))


def bfgs(pair: Secant, tau: float) -> Update:
    """The BFGS update of tau H, with the square completed to give two rank-one terms."""
    total = pair.b + tau * pair.a
    gain = Term(total / pair.b / pair.b, 1.0, -tau * pair.b / total)
    loss = Term(-tau * tau / total, 0.0, 1.0)
    return Update(tau, (gain, loss))
