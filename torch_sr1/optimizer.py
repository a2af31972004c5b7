"""SR1CS: the options, and the contract of `torch.optim.Optimizer`."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from tqdm.auto import tqdm

from . import checkpoint
from .curvature.budget import Plan, plan_storage
from .curvature.inverse_hessian import InverseHessian
from .method.loop import Solver
from .method.state import State
from .options import OPTION_NAMES, Options, check_option, read_options
from .problem.objective import Function, Objective, uncompiled
from .problem.parameters import FlatParameters
from .problem.ranks import Ranks, several_ranks_are_running
from .report import Report

Loss = TypeVar("Loss")


def _hooked_and_uncompiled(step: Function) -> Function:
    # The base class would put its hooks outside `uncompiled`, where torch.compile traces them.
    wrapped: Any = uncompiled(torch.optim.Optimizer.profile_hook_step(step))
    wrapped.hooked = True
    return cast(Function, wrapped)


class SR1CS(torch.optim.Optimizer):
    """SR1 with a correction strategy: a dense quasi-Newton method for full-batch training.

    `SR1CS(params)` needs no constants. `SR1CS(params, L=L, M=1.0)` is Algorithm 2 of Ye, Lin,
    Zhang and Chang, "Explicit Superlinear Convergence Rates of The SR1 Algorithm".

    Args:
        params: Tensors, (name, tensor) pairs, or groups that agree on every option.
        L: The inverse Hessian H starts as I / L. None: its scale comes from the first step.
        M: The paper's correction; 0 is vanilla SR1. None: the correction is measured.
        lr: Multiplies the first trial step of each iteration.
        max_iter: Iterations per `step()`.
        max_eval: A hard cap on closure calls per `step()` or `solve()`.
        tolerance_grad: Stop when no entry of the gradient is larger. 0: off. None: a test that
            suits the dtype and ignores the scale of the loss.
        tolerance_change: Stop when the loss, or every parameter, changes by no more. 0 and None:
            as for `tolerance_grad`.
        line_search_fn: "auto", "strong_wolfe", or None for unit steps.
        local_norm: The paper's r_k: "secant" (free) or "hessian" (one more closure call).
        history_size: Hold at most twice this many vectors, as LBFGS does. None: no limit.
        max_memory: Bytes that H may take at its peak. Beyond that it is compressed.
        state_dtype: The dtype of H. None: float64 wherever the device has it.
        maximize: Maximize the closure's value.
        process_group: Average loss and gradient over these ranks.
    """

    # Makes GradScaler announce itself by setting `found_inf`, so that step() can refuse it.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        params: ParamsT,
        *,
        L: float | None = None,
        M: float | None = None,
        lr: float = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: str | None = "auto",
        local_norm: str = "secant",
        history_size: int | None = None,
        max_memory: int = 2**31,
        state_dtype: torch.dtype | None = None,
        maximize: bool = False,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        arguments = locals()
        self._ranks = None if process_group is None else Ranks(process_group)
        self._report: Report | None = None
        self._warned: set[str] = set()
        self._solver_state: State | None = None
        self._context: dict[str, Any] = {}
        self._constructed = False
        super().__init__(
            params, {name: check_option(name, arguments[name]) for name in OPTION_NAMES}
        )
        self._constructed = True
        self._survey()
        self._warn_of_other_ranks()

    @property
    def report(self) -> Report | None:
        """The report of the last `step()` or `solve()`; None before the first."""
        return self._report

    @_hooked_and_uncompiled
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss:
        """Run up to `max_iter` iterations and return the closure's first result.

        The closure computes the loss, calls `backward()` on it and returns it. It must compute
        the same function throughout one step; between steps the function may change.
        """
        if hasattr(self, "found_inf"):
            del self.found_inf
            self.__dict__.pop("grad_scale", None)
            raise RuntimeError(
                "SR1CS cannot be used with GradScaler (fp16 loss scaling): it needs a closure "
                "that it can call many times for an unscaled loss and gradient. "
                "Call optimizer.step(closure) directly, in float32 or float64."
            )
        result: Loss = self._run(closure).first_result
        return result

    @uncompiled
    def solve(
        self,
        closure: Callable[[], Any],
        max_iter: int = 10_000,
        progress: bool = False,
        callback: Callable[[Report], object] | None = None,
    ) -> Report:
        """Run to the end and return the report.

        Args:
            closure: As for `step()`.
            max_iter: The most iterations to run.
            progress: Show a bar with the loss and the gradient norm.
            callback: Called after every iteration with the report so far, while the parameters
                stand at the new point. A true result stops the run. It must not change the
                parameters or the objective.
        """
        max_iter = check_option("max_iter", max_iter)
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be None or a function of a Report; got {callback!r}")
        if progress:
            with tqdm(desc="SR1CS") as bar:

                def show(report: Report) -> object:
                    text = f"loss={report.loss:.8g}, grad_norm={report.grad_norm:.2e}"
                    bar.set_postfix_str(text, refresh=False)
                    bar.update()
                    return callback is not None and callback(report)

                self._run(closure, max_iter, show)
        else:
            self._run(closure, max_iter, callback)
        assert self._report is not None
        return self._report

    def inverse_hessian(self) -> Tensor:
        """A dense n x n copy of H, over the flattened parameters that require a gradient.

        H steers the search. It is not an estimate of a covariance.
        """
        options, flat, plan = self._survey()
        needed = flat.n**2 * flat.dtype.itemsize
        if needed > options.max_memory:
            raise ValueError(
                f"inverse_hessian() needs {needed} bytes for {flat.n} x {flat.n} entries, "
                f"more than max_memory={options.max_memory}"
            )
        return self._state_for(options, flat, plan).H.to_dense()

    def reset(self) -> None:
        """Forget the curvature: the next step starts as a new optimizer would."""
        self._solver_state = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with the options now in force. The next step starts from a new H."""
        count = len(self.param_groups)
        if isinstance(param_group, dict) and "params" in param_group:
            inherited = self.param_groups[0] if self._constructed else self.defaults
            for name in OPTION_NAMES:
                param_group[name] = check_option(name, param_group.get(name, inherited[name]))
            self._drop_repeats(param_group)
        super().add_param_group(param_group)
        if self._constructed:
            try:
                self._survey()
            except ValueError:
                del self.param_groups[count:]
                raise

    def state_dict(self) -> dict[str, Any]:
        """A copy of the optimizer's state, which later steps do not change."""
        # The state is not per parameter, so it visits `self.state` only to be packed.
        self.state[checkpoint.KEY] = self._save()  # type: ignore[index]
        try:
            return super().state_dict()
        finally:
            self.state.clear()

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_ranks", "_report", "_constructed")}
        state = {checkpoint.KEY: self._save()}
        return {**super().__getstate__(), **kept, "_warned": set(self._warned), "state": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # load_state_dict ends here too. Nothing is assigned until all of it has been checked.
        saved, groups = state["state"].get(checkpoint.KEY), state["param_groups"]
        params = [p for group in groups for p in group["params"]]
        try:
            checkpoint.check_header(saved, [list(p.shape) for p in params])
            like = FlatParameters(params, read_options(groups).state_dtype).like
            solver_state = saved["solver"] and checkpoint.load(saved["solver"], like)
            context = dict(saved["context"])
        except (KeyError, IndexError, TypeError, RuntimeError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise ValueError(f"this SR1CS state_dict is damaged: {error!r}") from error
        super().__setstate__({**state, "state": defaultdict(dict)})
        self._solver_state, self._context = solver_state, context

    def _save(self) -> dict[str, Any]:
        return {
            "format_version": checkpoint.FORMAT_VERSION,
            "shapes": [list(p.shape) for p in self._parameters()],
            "context": dict(self._context),
            "solver": self._solver_state and checkpoint.save(self._solver_state),
        }

    def _run(
        self,
        closure: Any,
        max_iter: int | None = None,
        callback: Callable[[Report], object] | None = None,
    ) -> Objective:
        options, flat, plan = self._survey()
        objective = Objective(flat, closure, options.maximize, self._ranks)
        self._warn_of_other_ranks()
        state = self._state_for(options, flat, plan)
        with objective.arithmetic():
            start = objective.start(state.run.point if state.run else None)
            # A run that has ended may go further under other options.
            verdict_rests_on = (
                options.tolerance_grad,
                options.tolerance_change,
                options.line_search_fn,
                options.lr,
            )
            if state.run is not None and verdict_rests_on != self._context["stopping"]:
                state.run.reopen()
            self._solver_state = state
            self._context = {"trained": tuple(flat.indices), "stopping": verdict_rests_on}
            solver = Solver(state, objective, options, start, self._warn_once)
            self._report = solver.solve(max_iter or options.max_iter, callback)
        return objective

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _survey(self) -> tuple[Options, FlatParameters, Plan]:
        """Check options and parameters as they are now: either may change between steps."""
        options, params = read_options(self.param_groups), self._parameters()
        if not params:
            raise ValueError("optimizer got an empty parameter list")
        flat = FlatParameters(params, options.state_dtype)
        plan = plan_storage(flat.n, flat.dtype.itemsize, options.history_size, options.max_memory)
        return options, flat, plan

    def _state_for(self, options: Options, flat: FlatParameters, plan: Plan) -> State:
        """The state so far if it still suits the parameters, or else a new one."""
        state = self._solver_state
        if (
            state is None
            or state.run is None
            or state.updating
            or state.H.n != flat.n
            or not state.H.can_take(plan)
            or self._context["trained"] != tuple(flat.indices)
        ):
            scale = 1.0 if options.L is None else 1 / options.L
            return State(InverseHessian(flat.n, plan, flat.like, scale), options.L is not None)
        x = state.run.point.x
        if state.H.plan != plan:
            state.run.direction = state.reserve = None
            state.H = state.H.with_plan(plan)
        if (x.device, x.dtype) != (flat.device, flat.dtype):
            return checkpoint.load(checkpoint.save(state), flat.like)
        return state

    def _drop_repeats(self, group: dict[str, Any]) -> None:
        """Keep the first mention of each parameter, so that tied weights count once."""
        if isinstance(group["params"], set):
            return  # The base class refuses it.
        entries = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
        seen = set(map(id, self._parameters()))
        group["params"] = []
        for entry in entries:
            param = entry[1] if isinstance(entry, tuple) else entry
            if isinstance(entry, tuple):
                group.setdefault("param_names", [])
            if id(param) not in seen:
                seen.add(id(param))
                group["params"].append(entry)

    def _warn_of_other_ranks(self) -> None:
        if self._ranks is None and several_ranks_are_running():
            self._warn_once(
                "several ranks are running and SR1CS has no process_group. If they train one "
                "model, their line searches will disagree and can hang: "
                "pass process_group=torch.distributed.group.WORLD."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, UserWarning, stacklevel=2)
