"""Updates of H, written in a secant pair's inner products. Plain arithmetic: no tensors.

With u the step and y the change of gradient,

    a = y'Hy        b = u'y        c = u'H^-1 u

Every update scales H by tau (the correction) and then imposes the secant equation H+ y = u. SR1 is

    v = u - tau Hy        H+ = tau H + v v' / (b - tau a)

For b > 0, that H+ is positive definite exactly when tau < b/a or tau > c/b, and b/a <= c/b.
"""

from typing import NamedTuple


class Products(NamedTuple):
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
    probed: float | None = None
    """u' Hessian u, if the rule's probe has measured it."""
    bend: float = 0.0
    """By how much the losses put the curvature at the step's end above b, its mean. 0 if rounding
    hides that."""
    in_metric: float | None = None
    """The squared length of u in the rule's own metric, if it has one."""
    loss: float = 0.0
    """At the step's end."""
    t: float = 1.0
    """The step's length, as a multiple of d."""

    def with_y_times(self, s: float) -> "Products":
        a, b, c, uu, u_Hy, Hy_Hy, yy = self[:7]
        return Products(s * s * a, s * b, c, uu, s * u_Hy, s * s * Hy_Hy, s * s * yy, self.eps)


class RankOne(NamedTuple):
    """The matrix weight * v v', with v = on_u * u + on_Hy * Hy."""

    weight: float
    on_u: float
    on_Hy: float

    def squared_length(self, pair: Products) -> float:
        """|v|^2."""
        p, q = self.on_u, self.on_Hy
        return max(0.0, p * p * pair.uu + 2 * p * q * pair.u_Hy + q * q * pair.Hy_Hy)


class Update(NamedTuple):
    """H+ = tau H + the sum of the terms."""

    tau: float
    terms: tuple[RankOne, ...] = ()

    @property
    def rank(self) -> int:
        """As a report counts it. 0 is a skipped update, which leaves out the secant equation."""
        return len(self.terms)


SKIP = Update(1.0)


def sr1(pair: Products, tau: float, negligible: float) -> Update:
    """The SR1 update of tau H, without its rank-one term where the denominator is negligible."""
    denominator = pair.b - tau * pair.a
    if abs(denominator) <= max(negligible, 8 * pair.eps * pair.b):
        return Update(tau)
    return Update(tau, (RankOne(1 / denominator, 1.0, -tau),))


def bfgs(pair: Products, tau: float) -> Update:
    """The BFGS update of tau H, with the square completed to give two rank-one terms."""
    total = pair.b + tau * pair.a
    gain = RankOne(total / pair.b / pair.b, 1.0, -tau * pair.b / total)
    loss = RankOne(-tau * tau / total, 0.0, 1.0)
    return Update(tau, (gain, loss))
