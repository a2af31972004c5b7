"""The iteration: direction, step, update, and what to do when a step fails.

It knows vectors, not modules. The paper's Algorithm 2 is `Solver._iterate`:

    line 3   x+ = x - G^-1 g          `direction` is d = -Hg, and the step is t d
    line 4   u = x+ - x               u = t d
    line 5   r and the correction     `_local_norm`, `correction.paper_update`
    line 7   the SR1 update           `correction.sr1`, applied by `_learn`
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from . import correction
from .correction import Secant, Update
from .inverse_hessian import InverseHessian
from .line_search import MAX_TRIALS, LineSearch, Trial, Wolfe
from .memory import SMALL
from .objective import Objective, Point
from .options import Options
from .report import Report, Status
from .stopping import Progress, gradient_status

STANDARD = Wolfe(0.9)
# The first step sets the scale of H, so it is worth a few more evaluations.
ACCURATE = Wolfe(0.1)
# Keeps the paper's unit step wherever it is harmless.
LAX = Wolfe(0.999, strong=False)


@dataclass
class State:
    """All that one `step()` hands to the next."""

    H: InverseHessian
    scaled: bool
    """Whether H has its scale, from L or from a step."""
    point: Point | None = None
    progress: Progress | None = None
    direction: Tensor | None = None
    slope: float = 0.0
    """g'd as the last update predicts it, which saves a host read."""
    last_r: float = 0.0
    last_decrease: float | None = None
    next_t: float | None = None
    """Where a search that max_eval cut short would have gone next."""
    reserve: InverseHessian | None = None
    """The H before a restart, until the restart has gained something."""
    fruitless_restarts: int = 0
    loss_at_restart: float = 0.0
    unused: list[int] = field(default_factory=list)
    ended: Status | None = None
    updating: bool = False
    """True while H is changed in place, so that an interrupt there can be detected."""


class Step(NamedTuple):
    """An accepted step x + t d."""

    point: Point
    t: float
    start_slope: float
    end_slope: float
    change: float


class Solver:
    """One run of the iteration, which advances `state`."""

    def __init__(self, state: State, objective: Objective, options: Options, start: Point) -> None:
        self.state, self.objective, self.options = state, objective, options
        self.counts: Counter[str] = Counter()
        if start is not state.point or state.progress is None:
            # A new objective: H is kept, and all that belongs to the old one is dropped.
            self._take_back_restart()
            state.direction = state.last_decrease = state.next_t = state.ended = None
            state.fruitless_restarts = 0
            state.point, state.progress = start, Progress.starting_at(start)
        self.progress = state.progress
        for index in set(objective.unused) - set(state.unused):
            state.H.decouple(objective.flat.parts[index])
        state.unused = objective.unused

    @property
    def point(self) -> Point:
        assert self.state.point is not None
        return self.state.point

    def run(self, max_iter: int, callback: Callable[[Report], object] | None = None) -> Report:
        """Iterate until something stops the run. However it ends, settle on an accepted point."""
        try:
            return self._report(self._loop(max_iter, callback))
        finally:
            self.objective.settle(self.point)

    def _loop(self, max_iter: int, callback: Callable[[Report], object] | None) -> Status:
        state = self.state
        state.ended = state.ended or gradient_status(self.point, self.options)
        while state.ended is None:
            done = self.counts["iterations"]
            if done >= max_iter or self.options.lr == 0:
                return Status.MAX_ITER
            if not self._can_evaluate(2 if self._needs_hessian else 1):
                return Status.MAX_EVAL
            state.ended = self._iterate()
            if callback is not None and self.counts["iterations"] > done:
                self.objective.settle(self.point)
                if callback(self._report(state.ended or Status.MAX_ITER)):
                    return state.ended or Status.CALLBACK
        return state.ended

    def _iterate(self) -> Status | None:
        state, old = self.state, self.point
        direction = self._aim() if state.direction is None else state.direction
        curvature = self._curvature_along(direction) if self._needs_hessian else None
        if self.options.line_search_fn is None:
            step = self._unit_step(direction)
        else:
            step = self._search(direction)
        if not isinstance(step, Step):
            return step

        state.direction, state.point = None, step.point
        state.last_decrease = -step.change
        self.counts["iterations"] += 1
        length, largest_move = self._learn(old, step, direction, curvature)
        return self._judge(old, step, length, largest_move)

    def _aim(self) -> Tensor:
        """Compute d = -Hg outright, where no update has left it behind."""
        state, point = self.state, self.point
        if not state.scaled:
            # Any scale will do until a step has measured it. This one keeps g'd in range.
            state.H.scale = 1 / max(point.grad_norm, 1 / self.objective.flat.largest)
        direction = (state.H @ point.gradient).neg_()
        state.slope = point.gradient.dot(direction).item()
        state.direction = direction
        return direction

    def _first_trial(self) -> float:
        state = self.state
        if state.next_t is not None:
            t, state.next_t = state.next_t, None
            return t
        t = 1.0
        if state.slope < 0 and not state.scaled:
            # A step of length 1, in the units of H without its scale.
            t = 1 / (math.sqrt(-state.slope) * math.sqrt(state.H.scale))
        elif state.slope < 0 and self.options.M is None and self.options.line_search_fn:
            # Expect about the last decrease again (Nocedal and Wright, equation 3.60).
            if state.last_decrease is not None and state.last_decrease > 0:
                t = min(1.0, 2.02 * state.last_decrease / -state.slope)
        return self.options.lr * t

    def _try(self, t: float, direction: Tensor, *extra: Tensor) -> tuple[Point, list[float]]:
        return self.objective.evaluate(
            torch.add(self.point.x, direction, alpha=t), direction, *extra
        )

    def _unit_step(self, direction: Tensor) -> Step | Status | None:
        """Take the step as it is, shortened only as far as it takes to stay finite."""
        t = self._first_trial()
        for _ in range(MAX_TRIALS):
            point, (slope, start_slope) = self._try(
                t, direction, self.point.gradient.dot(direction)
            )
            if not math.isnan(slope):
                origin = Trial(0.0, self.point.loss, start_slope)
                change = self._rounding().change(origin, Trial(t, point.loss, slope))
                return Step(point, t, start_slope, slope, change)
            t /= 2
            if not self._can_evaluate(1):
                self.state.next_t = t
                return None
        return Status.NON_FINITE

    def _rounding(self):
        return self.progress.rounding(self.point.loss, self.objective.eps)

    def _search(self, direction: Tensor) -> Step | Status | None:
        state, start = self.state, self.point
        t = self._first_trial()
        point, (slope, start_slope) = self._try(t, direction, start.gradient.dot(direction))
        if not start_slope < 0:
            return self._recover(None)
        first = later = STANDARD if state.scaled else ACCURATE
        if state.scaled and self.options.M is not None and self.options.line_search_fn == "auto":
            first = LAX
        search = LineSearch(Trial(0.0, start.loss, start_slope), first, later, self._rounding())

        best = start
        while True:
            trial = Trial(t, point.loss, slope)
            next_t = search.propose(trial)
            if search.best is trial:
                best = point
                if self.progress.runs_away(point):
                    return Status.UNBOUNDED
            if next_t is None or not self._can_evaluate(1):
                break
            t = next_t
            point, (slope,) = self._try(t, direction)

        change = self._rounding().change(search.origin, search.best)
        real = -change > self._rounding().noise
        if best is not start and (search.satisfied or real or next_t is not None):
            return Step(best, search.best.t, start_slope, search.best.slope, change)
        if next_t is not None:
            state.next_t = next_t
            return None
        noise = search.unexplained_change()
        if noise > self._rounding().noise:
            self.progress.measured_noise = 2 * noise
            return None
        length = direction.norm().item()
        return self._recover(
            self.progress.explain_failure(search, start, length, self.objective.eps)
        )

    @property
    def _needs_hessian(self) -> bool:
        return self.options.local_norm == "hessian" and bool(self.options.M)

    def _curvature_along(self, direction: Tensor) -> Tensor:
        """d' Hessian(x) d, by a forward difference of gradients."""
        point = self.point
        h = math.sqrt(self.objective.eps) * (1 + point.x_norm) / direction.norm()
        _, gradient = self.objective.evaluate_on_device(point.x + h * direction)
        return (gradient - point.gradient).dot(direction) / h

    def _learn(
        self, old: Point, step: Step, d: Tensor, curvature: Tensor | None
    ) -> tuple[float, float]:
        """Update H and the direction, with one product and one host read. Return |u| twice."""
        state, t, g = self.state, step.t, step.point.gradient
        y = g - old.gradient
        Hg = state.H @ g
        Hy = Hg + d
        numbers = [y.dot(Hy), y.dot(d), d.dot(d), d.dot(Hy), Hy.dot(Hy), y.dot(y)]
        numbers += [g.dot(Hy), g.dot(Hg)]
        numbers.append(d.abs().max() if self.options.tolerance_change else numbers[0])
        numbers.append(numbers[1] / t if curvature is None else curvature)
        a, yd, dd, d_Hy, Hy_Hy, yy, g_Hy, g_Hg, d_max, dAd = torch.stack(numbers).tolist()
        b, c = t * yd, -t * t * step.start_slope
        k = 1.0
        if not state.scaled and a > 0 and b > 0:
            k = b / a
            state.scaled = True
        eps = torch.finfo(d.dtype).eps
        pair = Secant(k * a, b, c / k, t * t * dd, k * t * d_Hy, k * k * Hy_Hy, yy, eps)
        update = self._choose(pair, t * t * dd and t * t * dAd)

        tau = update.tau * k
        direction = Hg.mul_(-tau)
        slope = -tau * g_Hg
        terms = []
        for weight, on_u, on_Hy in update.terms:
            v = (Hy * (on_Hy * k)).add_(d, alpha=on_u * t)
            vg = on_u * t * step.end_slope + on_Hy * k * g_Hy
            direction.add_(v, alpha=-weight * vg)
            slope -= weight * vg * vg
            terms.append((weight, v))
        compressions = state.H.compressions
        state.updating = True
        state.H.update(tau, terms)
        state.updating = False
        if state.H.compressions > compressions:
            direction = (state.H @ g).neg_()
        state.slope = slope
        state.direction = direction if state.scaled else None
        self.counts[("skipped", "rank_one", "rank_two")[len(terms)]] += 1
        return t * math.sqrt(dd), t * d_max

    def _choose(self, pair: Secant, rr: float) -> Update:
        state, options = self.state, self.options
        if not math.isfinite(sum(pair)):
            return correction.SKIP
        if options.M is None:
            update = correction.measured_update(pair)
        else:
            r = math.sqrt(max(0.0, rr if math.isfinite(rr) else pair.b))
            searching = options.line_search_fn is not None
            update = correction.paper_update(pair, options.M, state.last_r, r, searching)
            state.last_r = r
        return update

    def _judge(self, old: Point, step: Step, length: float, largest_move: float) -> Status | None:
        state, options, point, eps = self.state, self.options, step.point, self.objective.eps
        status = gradient_status(point, options)
        if (
            options.tolerance_change
            and min(abs(step.change), largest_move) <= options.tolerance_change
        ):
            status = status or Status.CHANGE_TOLERANCE
        if self.progress.runs_away(point):
            status = Status.UNBOUNDED
        if state.fruitless_restarts and point.loss < state.loss_at_restart:
            state.fruitless_restarts, state.reserve = 0, None
        if status is not None:
            self._take_back_restart()
            return status
        self.progress.record(old, point, step.change, length, eps)
        stall = self.progress.stall(point, length, options, eps)
        return None if stall is None else self._recover(stall)

    def _recover(self, status: Status | None) -> Status | None:
        state, point, eps = self.state, self.point, self.objective.eps
        H = state.H
        stalled = status in (
            Status.GRADIENT_TOLERANCE,
            Status.CHANGE_TOLERANCE,
            Status.PRECISION_LIMIT,
        )
        diagonal = H.n <= SMALL and H.plan.batch > 0
        give_up = self.options.line_search_fn is None or status is Status.UNBOUNDED
        give_up |= state.fruitless_restarts >= (2 if diagonal else 1)
        if stalled and not give_up:
            sensitivity = (point.gradient * point.x).abs().max().item()
            give_up = not H.plan.spare or sensitivity <= math.sqrt(eps) * abs(point.loss)
        if give_up:
            self._take_back_restart()
            if self.progress.stalled_far_away(point, eps):
                return Status.UNBOUNDED
            return status or Status.PRECISION_LIMIT
        if state.reserve is None and H.plan.spare and state.scaled:
            state.reserve = H
        state.direction = state.last_decrease = None
        state.H, state.scaled = InverseHessian(H.n, H.plan, point.x), False
        if diagonal and state.fruitless_restarts == 0:
            squares = point.x.square()
            state.H.set_diagonal(torch.where(squares > 0, squares, 1.0))
        state.last_r = 0.0
        state.fruitless_restarts += 1
        state.loss_at_restart = point.loss - max(
            self._rounding().noise, math.sqrt(eps) * abs(point.loss)
        )
        self.progress.idle = self.progress.quiet = 0
        self.counts["restarts"] += 1
        return None

    def _take_back_restart(self) -> None:
        state = self.state
        if state.reserve is not None:
            state.direction = None
            state.H, state.scaled, state.reserve = state.reserve, True, None

    def _can_evaluate(self, times: int) -> bool:
        cap = self.options.max_eval
        return cap is None or self.objective.evaluations + times <= cap

    def _report(self, status: Status) -> Report:
        return Report(
            status=status,
            loss=self.objective.sign * self.point.loss,
            grad_norm=self.point.grad_norm,
            iterations=self.counts["iterations"],
            evaluations=self.objective.evaluations,
            rank_one_updates=self.counts["rank_one"],
            rank_two_updates=self.counts["rank_two"],
            skipped_updates=self.counts["skipped"],
            restarts=self.counts["restarts"],
        )
