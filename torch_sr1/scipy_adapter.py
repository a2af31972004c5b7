"""SR1CS as a method for `scipy.optimize.minimize`. SciPy is imported only when it is called."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .optimizer import SR1CS
from .options import OPTION_NAMES
from .report import Report, Status

# L-BFGS-B's names for options that SR1CS has too.
_SYNONYMS = {"gtol": "tolerance_grad", "maxfun": "max_eval", "maxcor": "history_size"}
# As in L-BFGS-B, where 0 is success and 2 is any other failure.
_CODES = {Status.MAX_ITER: 1, Status.MAX_EVAL: 1, Status.CALLBACK: 99}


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
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Use it as `scipy.optimize.minimize(fun, x0, jac=True, method=scipy_method)`.

    `tol` sets `tolerance_grad`. `options` may hold `maxiter`, `disp` and any option of `SR1CS`.
    """
    from scipy.optimize import OptimizeResult

    if not callable(jac):
        raise ValueError(
            "scipy_method needs the gradient: pass jac=True or a function. "
            "Finite differences have too few digits for it."
        )
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError("scipy_method handles bounds but not constraints: use SLSQP for those.")
    if hess is not None or hessp is not None:
        warnings.warn("scipy_method does not use hess or hessp.", RuntimeWarning, stacklevel=3)

    values = np.array(x0, dtype=float)
    x, point = torch.from_numpy(values).requires_grad_(), values.copy
    settings = {"tolerance_grad": tol, **_known(options)}
    if maxiter == 0:
        settings["lr"] = 0  # Evaluate, and take no step.
    optimizer, gradients = SR1CS([x], bounds=_sides(bounds, len(x)), **settings), 0

    def closure() -> float:
        nonlocal gradients
        loss = np.asarray(fun(point(), *args))
        if loss.size != 1:
            raise ValueError(f"fun must return one number; got an array of shape {loss.shape}")
        if math.isfinite(loss.item()):
            gradient = np.array(jac(point(), *args), dtype=float).ravel()
            if len(gradient) != len(values):
                raise ValueError(f"the gradient has {len(gradient)} entries, and x has {len(x)}")
            x.grad, gradients = torch.from_numpy(gradient), gradients + 1
        return float(loss.item())

    def after_iteration(report: Report) -> bool:
        assert callback is not None
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=point(), fun=report.loss))
            else:
                callback(point())
        except StopIteration:
            return True
        return False

    wants_result = callback is not None and _parameter_names(callback) == {"intermediate_result"}
    report = optimizer.solve(closure, maxiter or 10_000, callback=callback and after_iteration)
    if disp:
        print(report)
    assert x.grad is not None
    return OptimizeResult(
        x=point(),
        fun=report.loss,
        jac=x.grad.numpy(),
        nit=report.iterations,
        nfev=report.evaluations,
        njev=gradients,
        success=report.converged,
        status=0 if report.converged else _CODES.get(report.status, 2),
        message=f"{report.status.name}: {report.status.message}",
    )


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """SciPy asks a method to take any keyword, and itself warns of those that it does not use."""
    from scipy.optimize import OptimizeWarning

    options = {_SYNONYMS.get(name, name): value for name, value in options.items()}
    known = set(OPTION_NAMES) - {"max_iter"}
    if unknown := [
        name for name, value in options.items() if name not in known and value is not None
    ]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    return {name: value for name, value in options.items() if name in known}


def _sides(bounds: Any, n: int) -> tuple[Any, Any] | None:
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
    return lower, upper


def _parameter_names(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()
