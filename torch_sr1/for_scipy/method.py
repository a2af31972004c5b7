"""SR1CS as a method for `scipy.optimize.minimize`. SciPy is imported only when it is called."""

import inspect
import math
import sys
from collections.abc import Callable, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from ..optimizer import SR1CS
from ..options import OPTION_NAMES, check_option, plain
from ..problem.advice import warn
from ..problem.objective import NonFiniteStart
from ..report import CONVERGED, Report, Status
from .differences import Array, FiniteDifferences
from .function import Evaluation, Function, OutOfCalls, Resolved

# L-BFGS-B's names for options that SR1CS has too.
_SYNONYMS = {"gtol": "tolerance_grad", "maxfun": "max_eval", "maxcor": "history_size"}
# They steer L-BFGS-B's own search and printing, and callers pass them on every fit.
_WITHOUT_EFFECT = ("maxls", "iprint")
# As in L-BFGS-B, where 0 is success and 2 is any other failure.
_CODES = {Status.MAX_ITER: 1, Status.MAX_EVAL: 1, Status.CALLBACK: 99}
# Callers such as BoTorch tell a limit from a failure by these words of L-BFGS-B.
_WORDS = {
    Status.MAX_ITER: " STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    Status.MAX_EVAL: " STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
}
# SR1CS's options that change what `fun` means, each with what to do in its place.
_REFUSED = {
    "maximize": "negate fun and jac",
    "l1": "call torch_sr1.minimize",
    "process_group": "average fun and jac over the ranks yourself",
}
_RESOLVED = "Finite differences show no further decrease. For more digits, pass jac."


@torch.inference_mode(False)
def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    disp: bool = False,
    ftol: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    **options: Any,
) -> Any:
    """Pass it as `method` to `scipy.optimize.minimize`, in place of "L-BFGS-B".

    `tol` sets `tolerance_grad`. `options` may hold those of L-BFGS-B and those of `SR1CS`. As in
    L-BFGS-B, `hess` and `hessp` are not used. Without `jac`, finite differences are taken.

    Returns:
        An `OptimizeResult` with L-BFGS-B's fields. Its `message` begins with the `Status`.

    Raises:
        ValueError: There are constraints, or an option is invalid, or is `maximize`, `l1` or
            `process_group`.

    Example:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> from torch_sr1 import scipy_method
        >>> result = minimize(rosen, [0.0, 0.0], jac=rosen_der, method=scipy_method)
        >>> result.success, result.x.round(6).tolist()
        (True, [1.0, 1.0])
    """
    from scipy.optimize import OptimizeResult

    from .hess_inv import HessInv

    if constraints is not None and (not isinstance(constraints, Sized) or len(constraints)):
        raise ValueError("scipy_method handles bounds but not constraints: use SLSQP for those.")
    x0 = np.array(x0, dtype=np.float32 if np.asarray(x0).dtype == np.float32 else float).ravel()
    function = Function(fun, jac if callable(jac) else None, args, x0)
    maxiter = options.pop("max_iter", maxiter)
    settings, sides = {"tolerance_grad": tol, **_known(options)}, _sides(bounds, len(x0))
    settings["tolerance_grad"] = _gradient_tolerance(settings["tolerance_grad"])
    settings["precondition"] = False  # `fun` gets arrays, so it shows no linear map.
    if maxiter == 0:
        settings["lr"] = 0  # Evaluate, and take no step.
    optimizer = SR1CS([function.x], bounds=sides, **settings)
    if not callable(jac):
        box = optimizer._flat_bounds()
        function.differences = FiniteDifferences(function.value, box, eps, finite_diff_rel_step)
        function.max_calls = settings.get("max_eval") or math.inf

    observer = _Observer(function, callback, ftol)
    end, status, message = _run(optimizer, observer, _limit(maxiter or 10_000) or 2**62)
    if not end.loss <= function.history[0].loss:
        end = function.history[0]  # Steps that only the slopes vouch for may add up to a rise.
    message = f"{status.name}: {message or status.message}{_WORDS.get(status, '')}"
    if disp:
        print(f"{message}\n  loss {end.loss:.12g} after {function.calls} calls")
    return OptimizeResult(
        x=end.x.astype(float),
        fun=end.loss,
        jac=end.gradient.astype(float),
        hess_inv=HessInv(optimizer, len(x0)),
        nit=observer.iterations,
        nfev=function.calls,
        njev=function.gradients,
        success=status in CONVERGED,
        status=0 if status in CONVERGED else _CODES.get(status, 2),
        message=message,
    )


@dataclass
class _Observer:
    """After each iteration: the caller's callback, and L-BFGS-B's test of `ftol`."""

    function: Function
    callback: Callable[..., Any] | None
    ftol: float | None
    iterations: int = 0
    accepted: Evaluation | None = None
    is_within_ftol: bool = False

    def __call__(self, report: Report) -> bool:
        assert self.function.x.grad is not None
        gradient = self.function.x.grad.numpy().copy()
        return self.accept(Evaluation(self.function.point(), report.loss, gradient))

    @property
    def current(self) -> Evaluation:
        return self.accepted or self.function.history[0]

    def accept(self, new: Evaluation) -> bool:
        """Return whether to stop."""
        from scipy.optimize import OptimizeResult

        before, self.accepted = self.current, new
        self.iterations += 1
        try:
            with torch.enable_grad():
                if self.callback is None:
                    pass
                elif _parameter_names(self.callback) == {"intermediate_result"}:
                    self.callback(intermediate_result=OptimizeResult(x=new.x.copy(), fun=new.loss))
                else:
                    self.callback(new.x.copy())
        except StopIteration:
            return True
        size = max(abs(before.loss), abs(new.loss), 1.0)
        self.is_within_ftol = abs(before.loss - new.loss) / size <= (self.ftol or -1)
        return self.is_within_ftol


class _Outcome(NamedTuple):
    end: Evaluation
    status: Status
    message: str = ""
    """If the status's own does not fit."""


def _run(optimizer: SR1CS, observer: _Observer, max_iter: int) -> _Outcome:
    function = observer.function
    try:
        left = max_iter - observer.iterations
        status = optimizer.solve(function.closure, left, callback=observer).status
    except NonFiniteStart as error:
        return _Outcome(function.history[0], Status.NON_FINITE, str(error))
    except OutOfCalls:
        return _Outcome(observer.current, Status.MAX_EVAL)
    except Resolved:
        if function.history[-1].loss < observer.current.loss:
            observer.accept(function.history[-1])
        return _Outcome(observer.current, Status.PRECISION_LIMIT, _RESOLVED)

    end, differences = observer.current, function.differences
    if status is Status.CALLBACK and observer.is_within_ftol:
        return _Outcome(end, Status.CHANGE_TOLERANCE, "The loss's relative change is within ftol.")
    has_failed = status in (Status.SEARCH_FAILED, Status.STALLED)
    # The gradient of a coarse step vanishes beside the minimum, and the check cannot know that.
    is_in_doubt = status is Status.PRECISION_LIMIT and differences and differences.has_own_step
    if differences is None or not (has_failed or is_in_doubt):
        return _Outcome(end, status)
    if differences.is_minimum(end.x, end.loss):
        return _Outcome(end, Status.PRECISION_LIMIT, _RESOLVED if has_failed else "")
    if not differences.has_own_step:
        return _Outcome(end, status)
    if observer.iterations >= max_iter:
        return _Outcome(end, Status.MAX_ITER)
    differences.drop_own_step()
    optimizer.reset()
    return _run(optimizer, observer, max_iter)


def _limit(value: Any) -> int | None:
    """A count, or None for an infinite one."""
    return None if value in (None, math.inf) else int(check_option("max_iter", max(1, value // 1)))


def _gradient_tolerance(gtol: Any) -> Any:
    """As in L-BFGS-B, one that no gradient can meet is off, and an infinite one is met at once."""
    gtol = plain(gtol)
    if not isinstance(gtol, Real):
        return gtol  # None, or a mistake that SR1CS names.
    return min(float(gtol), sys.float_info.max) if float(gtol) > 0 else 0.0


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """SciPy asks a method to take any keyword, and itself warns of those that it does not use."""
    from scipy.optimize import OptimizeWarning

    given = {_SYNONYMS.get(name, name): value for name, value in options.items()}
    for name, instead in _REFUSED.items():
        if np.any(given.pop(name, None)):
            raise ValueError(f"scipy_method does not take the option {name}: {instead}.")
    known = set(OPTION_NAMES)
    taken = {*known, *_WITHOUT_EFFECT}
    if unknown := [name for name in given if name not in taken and given[name] is not None]:
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    given["max_eval"] = _limit(given.get("max_eval"))
    return {name: value for name, value in given.items() if name in known}


def _sides(bounds: Any, n: int) -> tuple[Array, Array] | None:
    """SciPy hands a custom method the bounds as the user gave them."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return np.asarray(bounds.lb, dtype=float), np.asarray(bounds.ub, dtype=float)
    pairs = list(bounds)
    if len(pairs) not in (1, n) or not all(hasattr(p, "__len__") and len(p) == 2 for p in pairs):
        raise ValueError(f"bounds must be a Bounds, or a (min, max) pair for each of {n} variables")
    lower = [-math.inf if low is None else np.asarray(low).item() for low, _ in pairs]
    upper = [math.inf if high is None else np.asarray(high).item() for _, high in pairs]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def _parameter_names(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()
