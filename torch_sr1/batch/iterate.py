"""The iteration. In a round, each problem either accepts its trial or narrows its own bracket."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..check.decide import code_of
from ..check.ray import looks_like_a_tail
from ..check.sequence import GROWTH_WITHOUT_GAIN
from ..method.search.line_search import FIRST_DECREASE, MAX_REFINEMENTS, STRONG, SUFFICIENT_DECREASE
from ..method.search.search import FIRST_STEP, MOST_FALL
from ..method.stopping.stall import NEGLIGIBLE_STEPS
from ..method.stopping.verdict import FALL_BETWEEN_RAYS, RUNAWAY
from ..problem.precision import PARAMETER_ROUNDINGS
from ..report import Status
from . import rule
from .box_step import box_step, longest_steps
from .problems import PerProblem, Points, Problems, dot, indices_of, times, where
from .runs import ITERATING, ON_A_TAIL, TO_CHECK, Runs

# A check costs a small problem only a few rounds, so a search gives up sooner than in `minimize`.
MAX_TRIALS = 20
FLOAT64_EPS = torch.finfo(torch.float64).eps
# A search may lengthen its step by 10, then by 100, and so on. Where the slopes do not say how far
# the minimum is, it takes this share of that factor.
BLIND_STRIDE = 0.4


@dataclass
class Brackets(PerProblem):
    """Each problem's line search along d, with its next trial at t."""

    d: Tensor
    slope: Tensor
    size: Tensor
    """d'H^-1 d."""
    t: Tensor
    longest: Tensor
    """The largest t that stays in the box."""
    low: Tensor
    """A t at which the loss still falls steeply, or 0."""
    high: Tensor
    """A t at which it has not fallen enough, or infinity."""
    trials: Tensor


@dataclass
class Live(PerProblem):
    """The problems that are iterating."""

    place: Tensor
    """Each one's index among the runs that `iterate` was given."""
    runs: Runs
    search: Brackets
    decrease: Tensor
    small_steps: Tensor
    """How many steps in succession have changed the loss or x by no more than rounding."""
    measured_noise: Tensor
    """Rounding error of the loss that a search has shown."""
    size_at_last_gain: Tensor
    """The largest parameter after the last step that gained more than the noise."""


def iterate(
    problems: Problems,
    runs: Runs,
    max_iter: int,
    tolerance_grad: float,
    on_end: Callable[[int], object],
) -> None:
    """Until no problem is ITERATING. `on_end` is told how many problems have got a status."""
    place = indices_of(runs.code == ITERATING)
    own = runs.take(place)
    zeros, size = torch.zeros_like(own.first_loss), own.points.x.abs().amax(1)
    live = Live(place, own, _new_search(problems, own, zeros), zeros, zeros, zeros, size)
    left = []
    while True:
        _apply_the_users_limits(problems, live.runs, max_iter, tolerance_grad)
        has_left = live.runs.code != ITERATING
        count, ended = torch.stack([has_left.sum(), (live.runs.code >= 0).sum()]).tolist()
        if count:
            order = has_left.to(torch.uint8).argsort(stable=True)
            left.append((live.place[order[-count:]], live.runs.take(order[-count:])))
            live = live.take(order[:-count])
            on_end(ended)
        if len(live.place) == 0:
            break
        _round(problems, live)
    if left:
        places, parts = zip(*left, strict=True)
        runs.put(torch.cat(places), Runs.joined(parts))


def _apply_the_users_limits(
    problems: Problems, runs: Runs, max_iter: int, tolerance_grad: float
) -> None:
    runs.mark((runs.code < 0) & (runs.iterations >= max_iter), code_of(Status.MAX_ITER))
    if tolerance_grad:
        is_within = problems.projected(runs.points).abs().amax(1) <= tolerance_grad
        runs.mark(is_within, code_of(Status.GRADIENT_TOLERANCE))


def _new_search(problems: Problems, runs: Runs, decrease: Tensor) -> Brackets:
    points, box = runs.points, problems.box_of(runs.points.problem)
    d, size = box_step(runs.H, points, box)
    slope = dot(points.gradient, d)
    # Steps below the noise are taken whole, or a run would end beside a bound and not on it.
    t = torch.where(
        -slope <= runs.sizes(problems.eps).noise(points.loss),
        1.0,
        rule.first_trial(slope, decrease),
    )
    unmeasured = FIRST_STEP * (points.gradient.abs().amax(1) / -slope).sqrt()
    t = torch.where(runs.is_calibrated, t, unmeasured)
    zeros, endless = torch.zeros_like(t), torch.full_like(t, torch.inf)
    longest = endless if box is None else longest_steps(box, points.x, d)
    return Brackets(d, slope, size, t.minimum(longest).nan_to_num(), longest, zeros, endless, zeros)


class Trial(NamedTuple):
    """Each problem's trial, compared with the start of its search."""

    points: Points
    slope: Tensor
    by_loss: Tensor
    by_slopes: Tensor
    """These two are the change of the loss, as the losses and as the slopes show it."""
    change: Tensor
    noise: Tensor
    ceiling: Tensor
    has_fallen: Tensor
    is_over: Tensor
    """Whether it meets the search's conditions."""
    is_lost: Tensor
    """Whether its move is within the rounding of the parameters."""


def _round(problems: Problems, live: Live) -> None:
    runs, search, start = live.runs, live.search, live.runs.points
    trial = _try(problems, live)
    # A step that gains no more than the noise may not grow the parameters much, or a weight without
    # a finite optimum would grow until it overflowed.
    size, has_gained = trial.points.x.abs().amax(1), -trial.by_loss > trial.noise
    has_grown = (size > GROWTH_WITHOUT_GAIN * live.size_at_last_gain) & (live.size_at_last_gain > 0)
    is_refused = trial.is_over & has_grown & ~has_gained
    accepts = trial.is_over & ~is_refused & (trial.points.loss > -torch.inf)
    _accept(live, trial, accepts, problems.eps)
    live.size_at_last_gain = torch.where(accepts & has_gained, size, live.size_at_last_gain)

    is_noisier = _measure_noise(live, start, trial)
    narrowed = _narrowed(search, trial.has_fallen, trial.change, trial.slope)
    live.search = narrowed.unless(accepts | is_noisier, _new_search(problems, runs, live.decrease))
    is_stuck = ~(live.search.slope < 0) | (live.search.trials >= MAX_TRIALS)
    is_stuck |= trial.is_lost & ~trial.has_fallen & ~is_noisier

    runs.mark(_is_on_a_tail(runs, problems.eps), ON_A_TAIL)
    runs.mark(is_stuck | is_refused | _is_check_due(live, trial.ceiling, problems.eps), TO_CHECK)
    has_gained_nothing = (runs.code == TO_CHECK) & (runs.points.loss >= runs.loss_to_beat)
    runs.code = torch.where(has_gained_nothing, runs.checked_code, runs.code)
    has_run_away = runs.have_grown(RUNAWAY) | (trial.points.loss == -torch.inf)
    runs.mark(has_run_away, code_of(Status.UNBOUNDED))


def _try(problems: Problems, live: Live) -> Trial:
    runs, search, eps = live.runs, live.search, problems.eps
    start, t, at_the_box = runs.points, search.t, search.t >= search.longest
    # At the box, overshoot by a rounding: the clamp then lands on the bound exactly.
    length = torch.where(at_the_box, t * (1 + 4 * torch.finfo(t.dtype).eps), t)
    points = problems.evaluate(
        start.problem, start.x.addcmul(length[:, None], search.d.nan_to_num())
    )

    sizes, slope = runs.sizes(eps), dot(points.gradient, search.d)
    noise, ceiling = sizes.noise(start.loss).maximum(live.measured_noise), sizes.ceiling(start.loss)
    by_loss, by_slopes = points.loss - start.loss, t * (search.slope + slope) / 2
    is_hidden = (by_loss.abs() <= noise) & (by_slopes.abs() <= ceiling.maximum(noise))
    change = torch.where(is_hidden, by_slopes, by_loss)
    required = torch.where(runs.iterations == 0, FIRST_DECREASE, SUFFICIENT_DECREASE)
    has_fallen = (change <= required * t * search.slope) & (search.slope < 0)
    has_fallen &= -by_loss <= ceiling - MOST_FALL * t * search.slope.minimum(slope)
    is_enough = (
        (slope >= STRONG.c2 * search.slope) | at_the_box | (search.trials >= MAX_REFINEMENTS)
    )
    is_lost = ((points.x - start.x).abs() <= PARAMETER_ROUNDINGS * eps * start.x.abs()).all(1)
    measured = slope, by_loss, by_slopes, change, noise, ceiling
    return Trial(points, *measured, has_fallen, has_fallen & is_enough, is_lost)


def _accept(live: Live, trial: Trial, accepts: Tensor, eps: float) -> None:
    runs, search = live.runs, live.search
    is_small = trial.is_lost | (trial.change.abs() <= runs.sizes(eps).negligible(runs.points.loss))
    # A search that ran out of refinements has most likely followed the loss's noise.
    is_small |= search.trials >= MAX_REFINEMENTS
    bend = 6 * (trial.by_slopes - trial.by_loss)
    _learn(
        runs, search, trial.points, torch.where(bend.abs() > 6 * trial.noise, bend, 0.0), accepts
    )
    runs.points, runs.iterations = (
        runs.points.unless(accepts, trial.points),
        runs.iterations + accepts,
    )
    runs.record_growth()
    remembered = rule.remembered_decrease(live.decrease, -trial.change)
    live.decrease = torch.where(accepts, remembered, live.decrease)
    live.small_steps = torch.where(accepts, (live.small_steps + 1) * is_small, live.small_steps)


def _measure_noise(live: Live, start: Points, trial: Trial) -> Tensor:
    """As `LineSearch.unexplained_change` does. Return which problems are to search again."""
    search, jump = live.search, trial.by_loss.abs()
    is_straight = (trial.slope - search.slope).abs() <= -search.slope / 2
    is_unexplained = jump > trial.noise.maximum(-3 * search.t * search.slope)
    is_noisier = is_straight & is_unexplained & (jump <= trial.ceiling)
    fall = (live.runs.points.loss / start.loss).abs().nan_to_num(1).clamp(max=1)
    live.measured_noise = torch.where(is_noisier, 2 * jump, live.measured_noise * fall)
    return is_noisier


def _is_check_due(live: Live, ceiling: Tensor, eps: float) -> Tensor:
    runs, search = live.runs, live.search
    is_due = live.small_steps >= NEGLIGIBLE_STEPS - 1
    # No trial is spent on a decrease that would change only the last quarter of the digits of x, or
    # that lies below the last digit of a float64 loss.
    is_due |= -search.slope <= max(eps**1.5, FLOAT64_EPS) * runs.points.loss.abs()
    # Nor on one that the rounding of a parameter far from zero would undo.
    promised = -search.slope * torch.where(search.high < torch.inf, search.t, 1.0)
    return is_due | (promised <= runs.worth_of_rounding(eps).minimum(ceiling))


def _learn(runs: Runs, search: Brackets, trial: Points, bend: Tensor, accepts: Tensor) -> None:
    u, y = search.t[:, None] * search.d, trial.gradient - runs.points.gradient
    H, c = runs.H, search.t * search.t * search.size
    # An H that has no size yet is scaled so that y'Hy = u'y.
    factor = torch.where(runs.is_calibrated, 1.0, dot(u, y) / dot(y, times(H, y)))
    H, has_learned = rule.updated(H * factor[:, None, None], u, y, c / factor, bend)
    has_learned &= accepts
    runs.H, runs.is_calibrated = where(has_learned, H, runs.H), runs.is_calibrated | has_learned


def _narrowed(search: Brackets, has_fallen: Tensor, change: Tensor, slope: Tensor) -> Brackets:
    """The search after a trial that was not accepted. Its strides grow with every trial."""
    t, trials = search.t, search.trials + 1
    low, high = torch.where(has_fallen, t, search.low), torch.where(has_fallen, search.high, t)
    stride = 10 ** trials.clamp(max=4)
    # The minimum of the parabola through the start and this trial.
    fall = -t * search.slope
    share = (fall / (2 * (change + fall))).nan_to_num(0).maximum(1 / stride).clamp(max=0.5)
    inside = torch.where(low > 0, (low * high).sqrt(), share * high)
    # Where the slope has risen, the line through both slopes says where it would vanish.
    secant = search.slope / (search.slope - slope)
    longer = torch.where(slope > search.slope, secant, BLIND_STRIDE * stride).minimum(stride)
    ahead = torch.where(high < torch.inf, inside, (longer * t).minimum(search.longest))
    return replace(search, t=ahead, low=low, high=high, trials=trials)


def _is_on_a_tail(runs: Runs, eps: float) -> Tensor:
    due = runs.first_loss.mul(eps**0.5).minimum(runs.loss_at_ray / FALL_BETWEEN_RAYS)
    points = runs.points
    return (points.loss <= due) & looks_like_a_tail(points.loss, dot(points.gradient, points.x))
