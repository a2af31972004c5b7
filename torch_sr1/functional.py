"""`minimize`: SR1CS for a plain function of one tensor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from .measure.covariance import MATRICES
from .optimizer import SR1CS, ArrayLike
from .options import OPTION_NAMES, LineSearchName, LocalNormName, explaining_foreign_keywords
from .problem.arrays import tensor_if_array
from .report import Report


@dataclass(frozen=True)
class MinimizeResult(Report):
    """What `minimize` returns: a `Report`, with all of its fields, and two more.

    Attributes:
        x: The point that the report describes, in the shape, dtype and device of `x0`.
        covariance: The inverse Hessian there, as from `SR1CS.covariance`, if it was asked for.

    Example:
        >>> import torch
        >>> from torch_sr1 import minimize
        >>> result = minimize(lambda x: (x - 3).square().sum() / 2, torch.zeros(1), covariance=True)
        >>> result.converged, round(result.x.item(), 3), round(result.covariance.item(), 3)
        (True, 3.0, 1.0)
    """

    x: Tensor = field(compare=False)
    covariance: Tensor | None = field(default=None, compare=False, kw_only=True)


@explaining_foreign_keywords
def minimize(
    fun: Callable[[Tensor], Tensor],
    x0: Tensor | NDArray[Any],
    *,
    covariance: bool = False,
    max_iter: int = 10_000,
    progress: bool = False,
    callback: Callable[[Report], object] | None = None,
    L: ArrayLike | None = None,
    M: float | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    l1: ArrayLike | None = None,
    lr: float = 1.0,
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
) -> MinimizeResult:
    """Minimize a differentiable function of one tensor.

    `max_iter`, `progress` and `callback` are as in `SR1CS.solve`, and the options after them as in
    `SR1CS`.

    Args:
        fun: Takes a tensor like `x0`, and returns the loss as a scalar tensor.
        x0: The start, as a floating-point or complex tensor or array. It is not modified.
        covariance: Also measure the inverse Hessian at the end, for error bars.

    Returns:
        A `MinimizeResult`. A run that fails does not raise, so look at its `converged`.

    Raises:
        TypeError: `x0` holds integers, or the loss is not computed from x by torch operations.
        ValueError: An option is invalid, or the loss or its gradient is not finite at `x0`. With
            `covariance`, also if the Hessian is singular: the fit is then the error's `result`.

    Example:
        >>> import torch
        >>> from torch_sr1 import minimize
        >>> t = torch.linspace(0, 1, 20)
        >>> y = 5 * (-2 * t).exp()
        >>> fit = minimize(lambda p: (p[0] * (-p[1] * t).exp() - y).square().sum(), torch.ones(2))
        >>> fit.converged, fit.x.round(decimals=3)
        (True, tensor([5., 2.]))
    """
    given = locals()
    options = {name: given[name] for name in OPTION_NAMES if name != "max_iter"}
    x0 = tensor_if_array(x0, "x0")
    if not isinstance(x0, Tensor) or not (x0.is_floating_point() or x0.is_complex()):
        got = x0.dtype if isinstance(x0, Tensor) else type(x0).__name__
        raise TypeError(
            f"x0 must be a floating-point or complex tensor or array; got {got}. "
            "Use torch.as_tensor(x0, dtype=torch.float64)."
        )
    with torch.inference_mode(False):
        x = x0.detach().clone().requires_grad_()

    def closure() -> Tensor:
        loss = fun(x)
        if not isinstance(loss, Tensor) or not loss.requires_grad:
            raise TypeError(
                "fun must return a scalar tensor computed from x by torch operations, "
                f"with no item(), detach() or NumPy on the way; got {loss!r}"
            )
        if loss.numel() == 1 and not loss.is_complex():  # The optimizer explains any other.
            # Only into x: tensors that fun closes over keep their .grad.
            torch.autograd.backward(loss, inputs=[x])
        return loss

    optimizer = SR1CS([x], bounds=bounds, l1=l1, process_group=process_group, **options)
    if covariance:
        optimizer._setting_for_matrix("covariance=True", MATRICES)  # Refuses before the run.
    report = optimizer.solve(closure, max_iter, progress, callback)
    result = MinimizeResult(**vars(report), x=x.detach())
    if not covariance:
        return result
    try:
        return replace(result, covariance=optimizer.covariance(closure))
    except ValueError as error:
        vars(error)["result"] = replace(result, covariance=vars(error).get("covariance"))
        cause = str(error).rstrip(".")
        error.args = (f"{cause}. The fit is not lost: it is this error's `result`.",)
        raise
