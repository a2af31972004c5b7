"""SR1CS: the options, and the contract of `torch.optim.Optimizer`."""

import copy
import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .curvature.start import check_shape, factors_of
from .measure.covariance import MATRICES
from .measure.of_optimizer import inverse_of_hessian
from .method.update.measured import MeasuredRule
from .method.update.paper import Corrections, PaperRule
from .method.update.rule import Rule
from .method.update.safeguard import DefiniteSR1, SafeguardedRule
from .options import (
    OPTION_NAMES,
    LineSearchName,
    LocalNormName,
    Options,
    check_option,
    explaining_foreign_keywords,
    read_options,
)
from .problem.advice import see
from .problem.bounds import are_equal, named_parameters, plain_bounds, refuse_two_readings
from .problem.closure import Function, uncompiled
from .problem.group_options import PLAIN_FORM_OF, FlatOptions, plain_sides
from .problem.objective import Objective
from .problem.parameters import FlatParameters
from .problem.penalty import plain_l1
from .problem.progress import progress_bar
from .problem.ranks import Ranks
from .report import Report
from .saved import checkpoint
from .saved.schema import damaged
from .session import Session, Setting

Loss = TypeVar("Loss")
ArrayLike = float | Tensor | NDArray[Any] | Sequence[float]


def _hooked_and_uncompiled(step: Function) -> Function:
    # The base class would put its hooks outside `uncompiled`, where torch.compile traces them.
    wrapped: Any = uncompiled(torch.optim.Optimizer.profile_hook_step(step))
    wrapped.hooked = True
    # Some callers read from the signature whether a closure is needed. The default is there only
    # so that a call without one gets our error.
    self, closure = (signature := inspect.signature(step)).parameters.values()
    required = closure.replace(default=inspect.Parameter.empty)
    wrapped.__signature__ = signature.replace(parameters=[self, required])
    return cast(Function, wrapped)


class SR1CS(torch.optim.Optimizer):
    """SR1 with a correction strategy: a dense quasi-Newton method for full-batch training.

    `SR1CS(params)` needs no constants: it measures its correction, and takes a BFGS update where
    SR1 would be unsafe. `SR1CS(params, L=L, M=1.0)` has the correction of the paper below, with a
    safeguard that lets it start anywhere. `estimate_smoothness` gives an L. For the paper's
    algorithm exactly as it is proved, add `line_search_fn=None, local_norm="hessian"`.

    Args:
        params: Tensors, (name, tensor) pairs, or groups that agree on all options but `bounds`
            and `l1`.
        L: The inverse Hessian H starts as the inverse of L: a number, or a diagonal or a matrix
            over the flattened trainable parameters. None: its scale comes from the first step.
        M: The paper's correction; 0 is vanilla SR1. None: the correction is measured.
        bounds: (lower, upper). Each is None, a number, or broadcasts to every parameter.
        l1: Adds sum(l1 |x|) to the loss, and gives exact zeros. A number, or broadcasts likewise.
        lr: Multiplies the first trial step of each iteration.
        max_iter: Iterations per `step()`.
        max_eval: A hard cap on closure calls per `step()` or `solve()`.
        tolerance_grad: Stop when no entry of the gradient is larger. Without either tolerance, a
            run ends when the decrease that is left is within the loss's noise.
        tolerance_change: Stop when the loss, or every parameter, changes by no more. 0: go on
            for as long as the gradient falls.
        line_search_fn: "auto", "strong_wolfe", or None for unit steps.
        local_norm: The paper's r_k: "secant" (free) or "hessian" (one more closure call).
        history_size: Hold at most twice this many vectors, as LBFGS does. None: no limit.
        max_memory: Bytes that H may take at its peak. Beyond that it is compressed.
        state_dtype: The dtype of H. None: float64 wherever the device has it.
        maximize: Maximize the closure's value.
        precondition: If the parameters are those of one linear map, watch a few closure calls, and
            restart H from the curvature that each row of the data shows.
        process_group: Average loss and gradient over these ranks.

    Raises:
        ValueError: An option or a parameter is invalid. The message names it.

    References:
        Haishan Ye, Dachao Lin, Zhihua Zhang and Xiangyu Chang, "Explicit Superlinear Convergence
        Rates of The SR1 Algorithm", 2021, arXiv:2105.07162.

    Example:
        >>> import torch
        >>> from torch_sr1 import SR1CS
        >>> inputs = torch.linspace(0, 1, 20)[:, None]
        >>> model = torch.nn.Linear(1, 1)
        >>> def closure():
        ...     loss = torch.nn.functional.mse_loss(model(inputs), 2 * inputs + 1)
        ...     loss.backward()
        ...     return loss
        >>> SR1CS(model.parameters()).solve(closure).converged
        True
        >>> round(model.weight.item(), 3), round(model.bias.item(), 3)
        (2.0, 1.0)
    """

    # Makes GradScaler announce itself by setting `found_inf`, so that step() can refuse it.
    _step_supports_amp_scaling = True

    @explaining_foreign_keywords
    def __init__(
        self,
        params: ParamsT,
        *,
        L: ArrayLike | None = None,
        M: float | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        l1: ArrayLike | None = None,
        lr: float = 1.0,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: LineSearchName = "auto",
        local_norm: LocalNormName = "secant",
        history_size: int | None = None,
        max_memory: int = 2**31,
        state_dtype: torch.dtype | None = None,
        maximize: bool = False,
        precondition: bool = True,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        arguments = locals()
        self._session = Session(None if process_group is None else Ranks(process_group))
        self._constructed = False
        defaults = {name: check_option(name, arguments[name]) for name in OPTION_NAMES}
        super().__init__(params, defaults | {"bounds": plain_bounds(bounds), "l1": plain_l1(l1)})
        self._constructed = True
        refuse_two_readings(bounds, (p for _, _, p in named_parameters(self.param_groups)))
        setting = self._setting()
        if isinstance(setting.options.L, Tensor):
            factors_of(setting.options.L, setting.flat.like)  # Refuses a bad L at once.
        self._totals()
        self._session.warn_of_other_ranks()

    @property
    def report(self) -> Report | None:
        """The report of the last `step()` or `solve()`; None before the first."""
        return self._session.report

    @_hooked_and_uncompiled
    def step(self, closure: Callable[[], Loss] | None = None) -> Loss:
        """Run up to `max_iter` iterations and return a copy of the closure's first result.

        The closure computes the loss, calls `backward()` on it and returns it. It must compute
        the same function throughout one step; between steps the function may change. Afterwards,
        `report` says why the step ended.

        Raises:
            ValueError: The first loss or gradient is not finite. Nothing has been changed.
            RuntimeError: The closure gave no parameter a gradient.
        """
        if hasattr(self, "found_inf"):
            del self.found_inf
            self.__dict__.pop("grad_scale", None)
            raise RuntimeError(
                "SR1CS cannot be used with GradScaler (fp16 loss scaling): it needs a closure "
                "that it can call many times for an unscaled loss and gradient. "
                "Call optimizer.step(closure) directly, in float32 or float64."
            )
        result: Loss = self._run(closure)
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

        Returns:
            A `Report`. A run that fails does not raise, so look at its `converged`.

        Raises:
            ValueError, RuntimeError: As from `step()`.
        """
        max_iter = check_option("max_iter", max_iter)
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be None or a function of a Report; got {callback!r}")
        if progress:
            with progress_bar() as bar:

                def show(report: Report) -> object:
                    text = f"loss={report.loss:.8g}, grad_norm={report.grad_norm:.2e}"
                    bar.set_postfix_str(text, refresh=False)
                    bar.update()
                    return callback is not None and callback(report)

                self._run(closure, max_iter, show)
        else:
            self._run(closure, max_iter, callback)
        assert self._session.report is not None
        return self._session.report

    def inverse_hessian(self) -> Tensor:
        """A dense n x n copy of H, over the flattened parameters that require a gradient.

        H steers the search. For error bars, use `covariance`.

        Raises:
            ValueError: The copy would exceed `max_memory`.
        """
        setting = self._setting_for_matrix("inverse_hessian()")
        with torch.inference_mode(False):
            return self._session.inverse_hessian(setting).to_dense()

    @uncompiled
    def covariance(self, closure: Callable[[], Any]) -> Tensor:
        """The inverse of the loss's Hessian where the parameters stand, from about 6 n calls.

        It spans the flattened parameters that require a gradient. Those on a bound, or zeroed by
        `l1`, get zero rows. The parameters, their `.grad` and the optimizer are left as they were.

        Returns:
            An n x n matrix. For a summed negative log-likelihood, the roots of its diagonal are the
            standard errors. For a sum of m squares, first multiply it by 2 loss / (m - n).

        Raises:
            ValueError: The work would exceed `max_memory`, or the Hessian is singular or
                indefinite. In that case the message names the undetermined parameters, and the
                error's `covariance` is the matrix, with NaN in their rows and columns.
        """
        setting = self._setting_for_matrix("covariance()", MATRICES)
        names = [name for _, name, _ in named_parameters(self.param_groups)]
        return inverse_of_hessian(self._session.objective(setting, closure), names)

    def reset(self) -> None:
        """Forget the curvature: the next step starts as a new optimizer would."""
        self._session.state = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with the options now in force. The next step starts from a new H."""
        count = len(self.param_groups)
        bounds = param_group.get("bounds") if isinstance(param_group, dict) else None
        if isinstance(param_group, dict) and "params" in param_group:
            inherited = self.param_groups[0] if self._constructed else self.defaults
            for name in OPTION_NAMES:
                param_group[name] = check_option(name, param_group.get(name, inherited[name]))
            own = [name for name in PLAIN_FORM_OF if name in param_group]
            for name, plain in PLAIN_FORM_OF.items():
                param_group[name] = plain(param_group.get(name, self.defaults.get(name)))
            self._drop_repeats(param_group, own)
        super().add_param_group(param_group)
        try:
            added = named_parameters(self.param_groups[count:])
            refuse_two_readings(bounds, (p for _, _, p in added))
            if self._constructed:
                self._setting()
        except ValueError:
            del self.param_groups[count:]
            raise

    def state_dict(self) -> dict[str, Any]:
        """A copy of the optimizer's state, which later steps do not change."""
        # H is not per parameter, so it visits `self.state` only to be packed: after the user's
        # pre-hooks, and before their post-hooks.
        first, totals = self._parameters()[0], self._totals()
        self.state[first] = dict(totals)  # The saved counts must stand still.
        try:
            with (
                self.register_state_dict_pre_hook(lambda _: self.state.update(self._saved())),
                self.register_state_dict_post_hook(
                    lambda _, saved: saved | {"param_groups": _plain(saved["param_groups"])},
                    prepend=True,
                ),
            ):
                return super().state_dict()
        finally:
            self.state.pop(checkpoint.KEY, None)  # type: ignore[call-overload]
            self.state[first] = totals

    def __getstate__(self) -> dict[str, Any]:
        session = self._session
        kept = {"_ranks": session.ranks, "_report": session.report, "_warned": set(session.warned)}
        own = {"state": {**self.state, **self._saved()}, "param_groups": _plain(self.param_groups)}
        return {**super().__getstate__(), **kept, **own}

    @torch.inference_mode(False)
    def __setstate__(self, state: dict[str, Any]) -> None:
        # load_state_dict ends here too. Nothing is assigned until all of it has been checked.
        saved, groups = state["state"].get(checkpoint.KEY), state["param_groups"]
        params = [p for group in groups for p in group["params"]]
        for group in (*groups, state.get("defaults", {})):
            # A format that did not know the option leaves this optimizer's as it is.
            group.setdefault(
                "precondition", vars(self).get("defaults", {}).get("precondition", True)
            )
        try:
            options = read_options(groups)
            flat = FlatParameters(params, options.state_dtype)
        except KeyError as error:
            if saved is None:
                raise ValueError(checkpoint.FOREIGN) from None
            raise damaged(f"its parameter groups lack {error}") from None
        solver_state = checkpoint.load(saved, params, flat.like)
        FlatOptions().of(groups, flat)
        if isinstance(options.L, Tensor):
            # The parameters that were frozen for it may be frozen again after the load.
            check_shape(options.L, solver_state.descent.H.n if solver_state else flat.n)
        totals = checkpoint.load_totals(state["state"].get(params[0]))
        if "defaults" in state:  # A pickle or a copy.
            self._session = Session(state["_ranks"], None, state["_report"], state["_warned"])
            super().__setstate__(
                {"defaults": state["defaults"], "state": defaultdict(dict), "param_groups": []}
            )
            # The base class adds this, which the constructor does not take.
            del self.defaults["differentiable"]
            self._constructed = True
        # A format that knew no bounds, or no l1, leaves this optimizer's as they are.
        for group, present in zip(groups, self.param_groups or groups, strict=True):
            for name in PLAIN_FORM_OF:
                group.setdefault(name, present.get(name))
        # In place, so that it reaches the optimizer inside a wrapper.
        self.param_groups[:] = groups
        self.state.clear()
        self.state[params[0]] = totals
        self._session.state = solver_state

    def _saved(self) -> dict[Any, Any]:
        return {checkpoint.KEY: checkpoint.save(self._session.state, self._parameters())}

    def _setting(self) -> Setting:
        return Setting.of(self.param_groups, self._session.flat_options)

    def _setting_for_matrix(self, caller: str, matrices: int = 1) -> Setting:
        options, flat, *_ = setting = self._setting()
        needed = matrices * flat.n**2 * flat.dtype.itemsize
        if needed > options.max_memory:
            raise ValueError(
                f"{caller} needs {needed} bytes for {matrices} x {flat.n} x {flat.n} entries, "
                f"more than max_memory={options.max_memory}. {see('memory')}"
            )
        return setting

    @torch.inference_mode(False)
    def _times_inverse_hessian(self, vector: Tensor) -> Tensor:
        H = self._session.inverse_hessian(self._setting())
        return H @ vector.to(H.base)

    def _flat_bounds(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Of parameters on the CPU, rounded as the run rounds them."""
        _, flat, _, box, _ = self._setting()
        far = flat.like.new_full((flat.n,), math.inf)
        lower, upper = box or (-far, far)
        return lower.numpy(), upper.numpy()

    def _totals(self) -> dict[str, int]:
        """The running counts, where LBFGS keeps them."""
        totals: dict[str, int] = self.state[self._parameters()[0]]
        for name in checkpoint.TOTALS:
            totals.setdefault(name, 0)
        return totals

    def _run(self, closure: Any, max_iter: int | None = None, callback: Any = None) -> Any:
        setting = self._setting()
        return self._session.run(setting, closure, self._rule, self._totals(), max_iter, callback)

    def _rule(self, options: Options, objective: Objective, corrections: Corrections) -> Rule:
        """The update rule. The benchmarks override this to try others."""
        if options.M is None:
            return MeasuredRule()
        if options.line_search_fn is None:
            return PaperRule(options, objective, corrections)
        return (SafeguardedRule if options.M else DefiniteSR1)(options, objective, corrections)

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _drop_repeats(self, group: dict[str, Any], own_options: list[str]) -> None:
        """Keep the first mention of each parameter, so that tied weights count once."""
        if isinstance(group["params"], set):
            return  # The base class refuses it.
        entries = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
        seen = {id(p): earlier for earlier in self.param_groups for p in earlier["params"]}
        group["params"] = []
        for entry in entries:
            param = entry[1] if isinstance(entry, tuple) else entry
            if isinstance(entry, tuple):
                group.setdefault("param_names", [])
            if id(param) not in seen:
                seen[id(param)] = group
                group["params"].append(entry)
            for name in own_options:
                here, first = (plain_sides(g, name) for g in (group, seen[id(param)]))
                if not all(map(are_equal, here, first)):
                    raise ValueError(
                        f"a parameter of shape {tuple(param.shape)} is in two groups with "
                        f"different {name}. List it once, with the {name} that it should have."
                    )


def _plain(groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Copies to save. An array, or a tensor with a graph, may have been assigned to an option."""
    return [
        group
        | {name: check_option(name, group[name]) for name in OPTION_NAMES}
        | {name: copy.deepcopy(plain(group.get(name))) for name, plain in PLAIN_FORM_OF.items()}
        for group in groups
    ]
