"""`minimize`: SR1CS for a plain function of one tensor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from .measure.covariance import MATRICES
from .optimizer import SR1CS
from .problem.arrays import tensor_if_array
from .report import Report

_SOLVE_OPTIONS = ("max_iter", "progress", "callback")


@dataclass(frozen=True)
class MinimizeResult(Report):
    """A `Report`, and the point `x` that it describes."""

    x: Tensor = field(compare=False)
    covariance: Tensor | None = field(default=None, compare=False, kw_only=True)
    """As from `SR1CS.covariance`, if it was asked for."""


def minimize(
    fun: Callable[[Tensor], Tensor],
    x0: Tensor | NDArray[Any],
    *,
    covariance: bool = False,
    **options: Any,
) -> MinimizeResult:
    """Minimize `fun`, a differentiable scalar function of a tensor, from `x0`.

    `x0` is not modified. The result's `x` has its shape, dtype and device. `max_iter`, `progress`
    and `callback` go to `SR1CS.solve`, and the other options to `SR1CS`.
    """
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

    for_solve = {name: options.pop(name) for name in _SOLVE_OPTIONS if name in options}
    optimizer = SR1CS([x], **options)
    if covariance:
        optimizer._setting_for_matrix(
            "covariance=True", MATRICES
        )  # Refuses before the run, not after.
    report = optimizer.solve(closure, **for_solve)
    result = MinimizeResult(**vars(report), x=x.detach())
    if not covariance:
        return result
    try:
        return replace(result, covariance=optimizer.covariance(closure))
    except ValueError as error:
        vars(error)["result"] = replace(result, covariance=vars(error).get("covariance"))
        error.args = (f"{error} The fit is not lost: it is this error's `result`.",)
        raise
