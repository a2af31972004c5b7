"""A second opinion before a run ends: start again from a new H.

A search fails, or progress stalls, both at a minimum and where H is far too small in some
direction. A restart tells the two apart. If it gains nothing, the old H is taken back.
"""

import math

from ..curvature.diagonal import relative_diagonal
from ..curvature.inverse_hessian import InverseHessian
from ..report import CONVERGED, Status
from .state import Run, State


def worth_restarting(state: State, run: Run, status: Status, eps: float) -> bool:
    """Whether a run that would end with `status` should try a new H first."""
    point, plan = run.point, state.H.plan
    if status is Status.UNBOUNDED or run.fruitless_restarts >= (2 if plan.starts_dense else 1):
        return False
    if status not in CONVERGED:
        return True
    negligible = _negligible_gain(run, eps)
    if not plan.spare or abs(point.loss) <= negligible:
        return False
    # How far a relative change of one parameter moves the loss, whatever the scaling.
    sensitivity = (point.gradient * point.x).abs().max().item()
    stationary = sensitivity <= negligible
    zero_within_rounding = abs(point.loss) <= 16 * eps * sensitivity * math.sqrt(state.H.n)
    return not (stationary or zero_within_rounding)


def restart(state: State, run: Run, eps: float) -> None:
    """Start from diag(x^2) the first time, if H is small, and from the identity otherwise."""
    old, point = state.H, run.point
    H = InverseHessian(old.n, old.plan, point.x)
    if old.plan.starts_dense and run.fruitless_restarts == 0:
        H.set_diagonal(relative_diagonal(point.x))
    if state.reserve is None and old.plan.spare and state.scaled:
        state.reserve = old
    run.direction, run.last_decrease = None, 0.0
    state.H, state.scaled, state.last_r = H, False, 0.0
    run.fruitless_restarts += 1
    run.loss_to_beat = point.loss - _negligible_gain(run, eps)
    run.progress.idle = run.progress.quiet = 0


def keep_if_fruitful(state: State, run: Run) -> None:
    if run.fruitless_restarts and run.point.loss < run.loss_to_beat:
        run.fruitless_restarts, state.reserve = 0, None


def take_back(state: State, run: Run) -> None:
    if state.reserve is not None:
        run.direction = None
        state.H, state.scaled, state.reserve = state.reserve, True, None


def _negligible_gain(run: Run, eps: float) -> float:
    progress = run.progress
    # A sum of squares is zero, as far as rounding allows, at about eps^2 times its first value.
    exact_fit = 100 * eps * eps * abs(progress.first_loss)
    return max(math.sqrt(eps) * abs(run.point.loss), progress.measured_noise, exact_fit)
