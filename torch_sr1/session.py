"""What an optimizer keeps between its calls, and how a call takes that up."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .curvature.budget import Plan, compression_warning, plan_storage
from .curvature.inverse_hessian import InverseHessian
from .curvature.start import check_size
from .method.direction.descent import Descent
from .method.direction.staleness import SOLVED
from .method.loop import Callback, Loop
from .method.sameness import has_same_constraints, is_same_objective
from .method.state import State
from .method.update.paper import Corrections
from .method.update.rule import Rule
from .options import Options, read_options
from .problem.advice import see, warn
from .problem.bounds import are_equal
from .problem.box import Box
from .problem.group_options import FlatOptions
from .problem.objective import Objective, Point
from .problem.parameters import FlatParameters
from .problem.ranks import Ranks, Roughly, several_ranks_are_running
from .report import Report
from .saved import checkpoint

# A penalty that changes while more than this share of the weights is zero starts a new H.
MOSTLY_ZERO = 0.5

RuleMaker = Callable[[Options, Objective, Corrections], Rule]


class Setting(NamedTuple):
    """Options and parameters as they are now: either may change between steps."""

    options: Options
    flat: FlatParameters
    plan: Plan
    box: Box | None
    l1: Tensor | None

    @classmethod
    def of(cls, groups: list[dict[str, Any]], flat_options: FlatOptions) -> "Setting":
        """Check the groups, or raise a ValueError."""
        options, params = read_options(groups), [p for group in groups for p in group["params"]]
        if not params:
            raise ValueError("optimizer got an empty parameter list")
        flat = FlatParameters(params, options.state_dtype)
        plan = plan_storage(flat.n, flat.dtype.itemsize, options.history_size, options.max_memory)
        if isinstance(options.L, Tensor):
            check_size(options.L, flat.n, plan)
        return cls(options, flat, plan, *flat_options.of(groups, flat))

    @property
    def is_constrained(self) -> bool:
        return self.box is not None or self.l1 is not None

    def new_descent(self) -> Descent:
        options, flat, plan, *_ = self
        return Descent.starting_from(options.L, flat, plan)


@dataclass
class Session:
    """All that changes in an optimizer is in here, because Lightning's and Fabric's wrappers
    forward reads of an attribute but not writes."""

    ranks: Ranks | None
    state: State | None = None
    report: Report | None = None
    warned: set[str] = field(default_factory=set)
    flat_options: FlatOptions = field(default_factory=FlatOptions)

    def run(
        self,
        setting: Setting,
        closure: Any,
        make_rule: RuleMaker,
        totals: dict[str, int],
        max_iter: int | None,
        callback: Callback | None,
    ) -> Any:
        """One `step()` or `solve()`. Return the closure's first result."""
        options = setting.options
        objective = self.objective(setting, closure, options.max_eval)
        self.warn_of_other_ranks()

        def after_iteration(report: Report) -> object:
            self._warn_of_compression(options)
            return callback is not None and callback(report)

        def count(name: str) -> None:
            totals[name] += 1  # At once, since users read them inside the closure.

        max_iter = max_iter or options.max_iter
        objective.closure.after_call = partial(count, "func_evals")
        with objective.closure.arithmetic():
            state, rule = self._begin(setting, objective, make_rule, max_iter)
            loop = Loop(state, objective, options, rule, on_iteration=partial(count, "n_iter"))
            self.report = loop.run(max_iter, None if callback is None else after_iteration)
        self._warn_of_compression(options)
        if objective.closure_moves_x:
            self._warn_once(
                "the closure changes the parameters in place. SR1CS takes the point as the closure "
                "leaves it, but cannot tell that it has converged there. To keep parameters in a "
                "range, pass bounds=(lower, upper) and drop the clamp. "
                + see("the-closure-changes-the-parameters")
            )
        return objective.closure.first_result

    def objective(self, setting: Setting, closure: Any, max_eval: int | None = None) -> Objective:
        options, flat, _, box, l1 = setting
        return Objective(flat, closure, options.maximize, self.ranks, max_eval, box, l1)

    def inverse_hessian(self, setting: Setting) -> InverseHessian:
        state = self._usable_state(setting)
        return (state.descent if state else setting.new_descent()).H

    def warn_of_other_ranks(self) -> None:
        if self.ranks is None and several_ranks_are_running():
            self._warn_once(
                "several ranks are running and SR1CS has no process_group. If they train one "
                "model, their line searches will disagree and can hang: "
                "pass process_group=torch.distributed.group.WORLD. " + see("several-ranks")
            )

    def _begin(
        self, setting: Setting, objective: Objective, make_rule: RuleMaker, max_iter: int
    ) -> tuple[State, Rule]:
        """Evaluate the parameters as they stand, and keep as much of the state as still holds."""
        state = self._usable_state(setting)
        if self.ranks is not None:
            self.ranks.require_equal(_facts(setting, state, max_iter), setting.flat.device)
        if state is not None:
            objective.digits = replace(state.digits)  # A start that fails changes nothing.
        start, digits = objective.start(), objective.digits
        if state is not None and _has_outlived_its_H(state, start, objective):
            state = self.state = None
        corrections = state.corrections if state else Corrections()
        rule = make_rule(setting.options, objective, corrections)
        if state is None:
            descent = setting.new_descent()
            descent.shape(rule, start)
            state = State.starting_at(start, objective, descent, corrections)
        else:
            state.noise.eps, state.digits = objective.eps, digits
            if not is_same_objective(state, start, objective):
                descent, schedule, digits.has_more = state.descent, state.schedule, False
                was_solved = start.grad_norm > SOLVED * state.point.grad_norm
                schedule.on_new_objective(was_solved, state.point.loss, start.loss)
                # Other bounds, or another l1, leave the curvature as it was.
                if has_same_constraints(state, objective):
                    descent.on_new_objective(was_solved)
                descent.leave_out_masked(start, objective)
                state = State.starting_at(start, objective, descent, corrections)
                state.schedule = schedule
        state.descent.leave_out_unused(objective)
        self.state = state
        return state, rule

    def _usable_state(self, setting: Setting) -> State | None:
        """The state so far, under this plan and on this device, if it suits the parameters."""
        state, flat = self.state, setting.flat
        if (
            state is None
            or state.descent.updating
            or state.descent.H.n != flat.n
            or not state.descent.H.can_take(setting.plan)
            or state.trained != flat.indices
            # A step within bounds needs blocks to be written out as a dense matrix.
            or (state.descent.H.blocks and setting.is_constrained and not setting.plan.batch)
        ):
            return None
        state.descent.adopt(setting.plan)
        if (state.point.x.device, state.point.x.dtype) != (flat.device, flat.dtype):
            return checkpoint.moved(state, flat.like)
        return state

    def _warn_of_compression(self, options: Options) -> None:
        H = self.state and self.state.descent.H
        if H and H.compressions and H.plan.short_of_memory:
            message = compression_warning(H.n, H.plan, options.max_memory)
            self._warn_once(f"{message} {see('memory')}")

    def _warn_once(self, message: str) -> None:
        if message not in self.warned:
            self.warned.add(message)
            warn(message)


def _has_outlived_its_H(state: State, start: Point, objective: Objective) -> bool:
    """Whether this is the next penalty of a sparse path.

    Each solve for the many weights at zero costs more as H grows, and what H has learnt on other
    sets of free weights saves too few iterations to pay for that.
    """
    l1, H = objective.l1, state.descent.H
    if l1 is None or H.plan.starts_dense or are_equal(state.l1, l1):
        return False
    (zeros,) = objective.read(((start.x == 0) & (l1 > 0)).sum().to(l1.dtype))
    return zeros > MOSTLY_ZERO * H.n


def _facts(setting: Setting, state: State | None, max_iter: int) -> dict[str, object]:
    """What all ranks must share, each under the words that name it in an error."""
    options, flat, _, box, l1 = setting
    advice = {
        "L": "Compute it once, or give estimate_smoothness the process_group.",
        "lr": "Feed a scheduler such as ReduceLROnPlateau optimizer.report.loss, the average.",
    }
    L = options.L.abs().sum().item() if isinstance(options.L, Tensor) else options.L
    bounds = torch.cat(box).cpu().numpy().tobytes() if box else None
    values = vars(options) | {"L": Roughly(L or 0), "max_iter": max_iter, "bounds": bounds}
    values["l1"] = None if l1 is None else l1.cpu().numpy().tobytes()
    history = state and (
        state.ending.stall,
        state.point.loss,
        state.ending.stage,
        state.pace,
        state.schedule,
    )
    return {
        "the parameters' sizes, dtypes or requires_grad. Build the same model on every rank.": (
            [
                (index, p.numel(), p.dtype)
                for index, p in zip(flat.indices, flat.params, strict=True)
            ]
        ),
        "the optimizer's state. Load a checkpoint, or call reset(), on every rank.": history,
        **{
            f"{name}. {advice.get(name, 'Give every rank the same value.')}": value
            for name, value in values.items()
        },
    }
