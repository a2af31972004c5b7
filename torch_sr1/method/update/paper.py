"""Algorithm 2 of Ye, Lin, Zhang and Chang, on H = G^-1. With M = 0 it is Algorithm 1.

    1  G_0 = L I,  r_-1 = 0                                      `new_H`, `Corrections`
    3  x_k+1 = x_k - G_k^-1 grad f(x_k)                          `first_trial`: t = 1 along d = -Hg
    4  u_k = x_k+1 - x_k                                         u = t d
    5  r_k = |u_k|_x_k                                           `probe`, `_r_and_tau`
       G~_k = (1 + M r_k-1 / 2) (1 + M r_k / 2) G_k              the factor is 1 / tau
    6  J_k, the mean Hessian along u_k                           only J_k u_k = y is needed
    7  G_k+1 = SR1(J_k, G~_k, u_k)                               `_line_7`

A vector or a matrix for L is the same algorithm in another metric. Only the skip rule is not in the
paper. What a line search adds is in `safeguard`.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from ...options import Options
from ...problem.objective import Objective, Point
from .formulas import SKIP, Products, RankOne, Update, sr1
from .rule import Rule

# The skip rule's threshold (Nocedal and Wright, Numerical Optimization, section 6.2).
SKIP_THRESHOLD = 1e-8


@dataclass
class Corrections:
    """What the paper's rule and its safeguard carry from one iteration to the next."""

    last_r: float = 0.0
    product: float = 1.0
    """The product of every tau that H has taken since `L` was set."""
    L: float | None = None
    """G is L / product in every direction that no step has explored. Where the option L is a vector
    or a matrix, this is a multiple of it. None until the safeguard has seen H."""
    loss_at_L: float | None = None
    """The loss when `L` was set. None until the safeguard has seen a step."""
    steps_at_stake: float = 0.0
    """The steps since then, whose work a lowering of L would spoil. Each counts for the share that
    the later factors have left of it. A step that calls for a lowering, and was k times too short,
    takes k off."""
    kappa: float = 1.0
    """The largest lower bound on the condition number that a step has given."""
    premise_may_hold: bool = True
    """False once a step has shown that the run lies outside the theorem's region."""
    largest_loss: float = 1.0
    """Since then, and at least 1."""
    has_restarted: bool = False
    """Whether H has been replaced by one in which the option L has no part."""
    may_lower_L: bool = True
    """False while H comes from a preconditioner, and so leaves no direction unexplored."""


class PaperRule(Rule):
    """The algorithm as it is printed, for unit steps."""

    def __init__(self, options: Options, objective: Objective, past: Corrections) -> None:
        self._M = options.M or 0.0
        self._objective, self._past = objective, past
        self.probe_evaluations = int(options.local_norm == "hessian" and self._M > 0)

    @property
    def M(self) -> float:
        return self._M

    @property
    def is_adaptive(self) -> bool:
        return False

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
        """Lines 5 and 7, and the skip rule."""
        r, tau = self._r_and_tau(pair)
        update = SKIP if pair.b <= 0 else self._line_7(pair, tau)
        self._past.last_r = r
        self._past.product *= update.tau
        return update

    def _r_and_tau(self, pair: Products) -> tuple[float, float]:
        """Line 5. Without a probe, r is the norm in J_k."""
        M, last_r = self.M, self._past.last_r
        r = math.sqrt(max(0.0, pair.b if pair.probed is None else pair.probed))
        return r, 1 / ((1 + M * last_r / 2) * (1 + M * r / 2))

    def _line_7(self, pair: Products, tau: float) -> Update:
        """H+ = tau H + v v' / v'y with v = u - tau Hy, unless v is all but orthogonal to y."""
        v_length = math.sqrt(RankOne(1.0, 1.0, -tau).squared_length(pair))
        by_angle = SKIP_THRESHOLD * v_length * math.sqrt(pair.yy)
        # |v| |y| depends on the units, and alone would skip every update of a badly scaled fit.
        return sr1(pair, tau, negligible=min(math.sqrt(pair.eps) * pair.b, by_angle))
