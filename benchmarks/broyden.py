"""Self-scaled Broyden (Urban, Stefanou and Pons), as a peer with SR1CS's search and first trial."""

import math

from torch_sr1.method.update.formulas import SKIP, Products, RankOne, Update
from torch_sr1.method.update.measured import MeasuredRule


class SelfScaledBroyden(MeasuredRule):
    def __init__(self, n: int) -> None:
        self._n = n

    def update(self, pair: Products) -> Update:
        a, b, c = pair.a, pair.b, pair.c
        if min(a, b, c) <= 0:
            return SKIP
        mu = max(0.0, (a / b) * (c / b) - 1)
        rho = min(1.0, 1 / (c / b * (1 + math.sqrt(mu / (1 + mu)))))
        theta = min(max(b / c - 1, (rho - 1) / mu), 1 / rho) if mu > 0 else 0.0
        sigma, m = 1 + mu * theta, max(1.0, c / b)
        p = sigma ** (1 / max(1, self._n - 1))
        tau = max(m * p, 1 / sigma) if theta <= 0 else m * max(p, theta)
        return broyden(pair, tau, (1 - theta) / sigma)


def broyden(pair: Products, tau: float, phi: float) -> Update:
    """tau (H - Hy Hy' / a + phi a w w') + u u' / b with w = u / b - Hy / a, as two terms."""
    a, b = pair.a, pair.b
    on_uu, mixed, on_HyHy = (1 + tau * phi * a / b) / b, -tau * phi / b, tau * (phi - 1) / a
    # The square is completed on the larger of the two, to keep the terms from cancelling.
    if abs(on_uu) * pair.c >= abs(on_HyHy) * a:
        terms = RankOne(on_uu, 1, mixed / on_uu), RankOne(on_HyHy - mixed * mixed / on_uu, 0, 1)
    else:
        terms = RankOne(on_HyHy, mixed / on_HyHy, 1), RankOne(on_uu - mixed * mixed / on_HyHy, 1, 0)
    return Update(tau, terms)
