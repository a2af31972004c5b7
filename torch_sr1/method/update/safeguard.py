"""What lets the paper's method start anywhere. It applies whenever there is a line search.

The paper's theorem has the premise M lambda kappa <= ln(3/2) / 4, where lambda is the gradient's
norm in the inverse Hessian and kappa = L / mu. Every step gives lower bounds on both. Until a
step refutes the premise, the iterates are Algorithm 2's, with the norm that `local_norm` names.
From then on the paper's factor is still taken at every step, and four things change:

1. L is lowered when a step finds far less curvature than G assumes in unexplored directions.
2. The search is the default rule's, with its first trial and its prediction.
3. Where SR1 would leave H indefinite or nearly singular, the update is BFGS.
4. M applies to the loss divided by its largest value, if that is above 1.
"""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor

from ...curvature.inverse_hessian import InverseHessian
from ...curvature.start import add_inverse, converted
from ...options import Options
from ...problem.objective import Objective, Point
from ..search.line_search import STRONG, Wolfe
from .formulas import Products, Update, bfgs
from .measured import MARGIN, MeasuredRule
from .paper import Corrections, PaperRule

# The right side of the theorem's premise.
PREMISE = math.log(3 / 2) / 4
# Lowering L adds to H in every direction, so it spoils part of what H has learnt. It pays only if
# the curvature along a step is this many times below G's in the unexplored directions,
LEAST_LOWERING = 10.0
# and if G is also this many times too large along the step itself.
LEAST_SHORTFALL = 1.5
# What H has learnt in k steps takes about k more to learn again. So once the loss has levelled off,
# L is lowered only if that would cost fewer steps than this, beyond those that keeping L has lost.
# Without a penalty the curvature of fitted rows falls for ever, and a logistic regression would
# otherwise learn H again a dozen times.
CHEAP_TO_RELEARN = 40
# The loss has levelled off if it has fallen by less than this share since L was set.
LEVELLED_OFF = 1 / 2
# In measured units, a row of the Hessian has a length of about 1, so its top eigenvalue is at most
# about sqrt(n). A restart puts G this many times above that, or most updates would be indefinite.
RESTART_MARGIN = 10
# The curvature tests that keep a unit step unless it is far too short, and however short it is.
LAX, ANY_LENGTH = Wolfe(0.999, strong=False), Wolfe(math.inf, strong=False)


class DefiniteSR1(PaperRule):
    """For M = 0: Algorithm 1, without the updates that would leave a search no way down."""

    def __init__(self, options: Options, objective: Objective, past: Corrections) -> None:
        super().__init__(options, objective, past)
        self._keeps_unit_steps = options.line_search_fn == "auto"

    def first_trial_test(self) -> Wolfe:
        return LAX if self._keeps_unit_steps else STRONG

    def restart(self, units: Tensor) -> Tensor:
        """Line 1 again, in measured units."""
        past = self._past
        past.last_r, past.L, past.premise_may_hold, past.has_restarted = 0.0, None, False, True
        past.steps_at_stake, past.loss_at_L, past.may_lower_L = 0.0, None, True
        return units / math.sqrt(RESTART_MARGIN * math.sqrt(len(units)))

    def _line_7(self, pair: Products, tau: float) -> Update:
        is_definite = pair.b > tau * pair.a or tau * pair.b > pair.c
        return super()._line_7(pair, tau) if is_definite else Update(tau)


class SafeguardedRule(DefiniteSR1):
    """For M > 0."""

    def __init__(self, options: Options, objective: Objective, past: Corrections) -> None:
        super().__init__(options, objective, past)
        self._default, self._has_just_lowered = MeasuredRule(), False
        L, self._matrix = options.L, None
        if isinstance(L, Tensor) and L.ndim == 2:
            self._matrix = converted(L, objective.flat.like)
        self._lr = options.lr
        if L is None:
            past.premise_may_hold = False  # Nothing says that G starts above the Hessian.

    @property
    def is_adaptive(self) -> bool:
        return not self._past.premise_may_hold

    def forget(self, may_lower_L: bool = True) -> None:
        vars(self._past).update(vars(Corrections(premise_may_hold=False, may_lower_L=may_lower_L)))

    def shape(self, H: InverseHessian, point: Point) -> None:
        """The diagonal becomes H's units, so that lowering L keeps to it."""
        H.units = self.starting_diagonal(point).sqrt()

    def first_trial(self, slope: float, decrease: float) -> float:
        return 1.0 if self._past.premise_may_hold else self._default.first_trial(slope, decrease)

    def first_trial_test(self) -> Wolfe:
        return ANY_LENGTH if self._keeps_unit_steps and self._past.premise_may_hold else STRONG

    def remembered_decrease(self, before: float, latest: float) -> float:
        return self._default.remembered_decrease(before, latest)

    def squared_length(self, H: InverseHessian, d: Tensor) -> Tensor:
        """In the metric of the matrix L, or else in H's units."""
        if (matrix := self._metric) is not None:
            return d.dot(matrix @ d)
        d = d if H.units is None else d / H.units
        return d.dot(d)

    def observe(self, H: InverseHessian, pair: Products) -> None:
        past = self._past
        if past.L is None:
            past.L, past.product = 1 / H.scale, 1.0
        if past.loss_at_L is None:
            past.loss_at_L = pair.loss
        past.premise_may_hold = past.premise_may_hold and self._agrees_with_the_premise(pair)
        if not past.premise_may_hold:
            past.largest_loss = max(past.largest_loss, abs(pair.loss))
        # Each factor erases a share of the work of the steps before it.
        past.steps_at_stake = self._r_and_tau(pair)[1] * past.steps_at_stake + 1

    @property
    def M(self) -> float:
        """It belongs to the scale of the loss, so on a sum each factor would erase the updates."""
        return super().M / math.sqrt(self._past.largest_loss)

    def _agrees_with_the_premise(self, pair: Products) -> bool:
        """Under it the loss is strongly convex, unit steps descend, and G / tau lies above J."""
        past, (r, tau) = self._past, self._r_and_tau(pair)
        if pair.b <= max(0.0, tau * pair.a) or pair.t < min(1.0, self._lr):
            return False
        assert past.L is not None and pair.in_metric is not None
        past.kappa = max(past.kappa, past.L * pair.in_metric / pair.b)
        # By Cauchy-Schwarz, lambda >= -g'u / |u|_x. Here -g'u = c / t, |u|_x^2 <= (1 + M r / 2) b.
        least_lambda = pair.c / pair.t / math.sqrt((1 + self.M * r / 2) * pair.b)
        return self.M * least_lambda * past.kappa <= PREMISE

    def enlargement(self, H: InverseHessian, pair: Products) -> Callable[[], None] | None:
        """Outside the premise, lower L to the curvature along this step."""
        past, (_, tau) = self._past, self._r_and_tau(pair)
        if past.premise_may_hold or not past.may_lower_L or pair.b <= 0 or tau == 0:
            return None
        assert past.L is not None and past.loss_at_L is not None and pair.in_metric is not None
        inverse_curvature = pair.in_metric / pair.b
        # The multiple of the metric's inverse that H holds, and the one that tau would bring down
        # to the inverse curvature.
        held, wanted = past.product / past.L, inverse_curvature / tau
        is_too_small = wanted > LEAST_LOWERING * held and pair.c > LEAST_SHORTFALL * tau * pair.b
        if not is_too_small or not H.can_hold(wanted / H.scale):
            return None
        past.steps_at_stake -= pair.c / (tau * pair.b)
        has_levelled_off = past.loss_at_L - pair.loss < LEVELLED_OFF * abs(past.loss_at_L)
        if has_levelled_off and past.steps_at_stake >= CHEAP_TO_RELEARN:
            return None
        past.L, past.product, self._has_just_lowered = 1 / wanted, 1.0, True
        past.steps_at_stake, past.loss_at_L = 0.0, pair.loss
        if (matrix := self._metric) is not None:
            return partial(add_inverse, H, wanted - held, matrix)
        return partial(H.add_multiple, wanted - held)

    @property
    def _metric(self) -> Tensor | None:
        return None if self._past.has_restarted else self._matrix

    def _line_7(self, pair: Products, tau: float) -> Update:
        # Lowering L changes c by an unknown amount.
        knows_c, self._has_just_lowered = not self._has_just_lowered, False
        if pair.b > tau * pair.a or (knows_c and (1 - MARGIN) * tau * pair.b > pair.c):
            return super()._line_7(pair, tau)
        # The corrected G lies below J along Hy, but not clearly so along u, so SR1 would leave H
        # indefinite or nearly singular. BFGS is the SR1 update of G + yy'/b, corrected further.
        return bfgs(pair, tau)
