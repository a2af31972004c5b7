"""`minimize_batch`: its arguments, its chunks, and the turns between iteration and check."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..check.decide import STATUSES, code_of
from ..curvature.diagonal import starting_diagonal
from ..measure.covariance import inverses_of_hessians
from ..measure.differences import GradientDifferences
from ..options import check_option, explaining_foreign_keywords
from ..problem.arrays import tensor_if_array
from ..problem.bounds import read_box, refuse_two_readings
from ..problem.box import Box
from ..problem.closure import uncompiled
from ..problem.parameters import FlatParameters
from ..problem.progress import progress_bar
from ..report import CONVERGED, BatchResult, Status
from .check import check_problems, look_along_rays
from .function import BatchFunction
from .iterate import iterate
from .problems import Points, Problems, batch_innermost, indices_of, where
from .runs import ITERATING, ON_A_TAIL, TO_CHECK, Runs

# A problem's memory at its peak, in n x n matrices and in vectors.
MATRICES, VECTORS = 16, 64


@uncompiled
@explaining_foreign_keywords
@torch.inference_mode(False)
def minimize_batch(
    fun: Callable[..., Tensor],
    x0: Tensor | NDArray[Any],
    *data: Tensor | NDArray[Any],
    bounds: tuple[Any, Any] | None = None,
    max_iter: int = 1000,
    tolerance_grad: float | None = None,
    covariance: bool = False,
    max_memory: int = 2**31,
    progress: bool = False,
) -> BatchResult:
    """Minimize many small, independent problems, one for each entry of `x0`'s first axis.

    Args:
        fun: `fun(x, *data)` gets tensors with some of the problems, and returns one loss for each.
        x0: The starts, of shape [B, ...], or [1, ...] for all problems alike. It is not modified.
        data: Tensors or arrays of length B. Whatever differs by problem must come through them.
        bounds: (lower, upper). Each is None, a number, or broadcasts to `x0`.
        max_iter: The most iterations of a problem.
        tolerance_grad: A problem stops when no entry of its gradient is larger.
        covariance: Also measure each problem's inverse Hessian. Undetermined entries are NaN.
        max_memory: Bytes for the method's own tensors. A larger batch runs in chunks.
        progress: Show a bar with the problems that are done.

    Returns:
        A `BatchResult`. A problem that fails gets a status of its own, and does not raise.

    Raises:
        TypeError, ValueError: An argument, or what `fun` returns, has the wrong type or shape.
        RuntimeError: The losses do not depend on x.

    Example:
        >>> import torch
        >>> from torch_sr1 import minimize_batch
        >>> t = torch.linspace(0, 1, 20)
        >>> curves = (-torch.tensor([[1.0], [2.0], [3.0]]) * t).exp()
        >>> def loss(rate, curve):
        ...     return ((-rate * t).exp() - curve).square().sum(1)
        >>> minimize_batch(loss, torch.zeros(1, 1), curves).x[:, 0].round(decimals=3)
        tensor([1., 2., 3.])
    """
    x0, *tensors = _as_tensors(x0, data)
    max_iter = int(check_option("max_iter", max_iter))
    tolerance_grad = check_option("tolerance_grad", tolerance_grad) or 0.0
    count, n = len(x0), math.prod(x0.shape[1:])
    leaf = x0.clone().requires_grad_()
    flat = FlatParameters([leaf])
    refuse_two_readings(bounds, x0[:1])
    box = read_box([{"params": [leaf], "param_names": ["x0"], "bounds": bounds}], flat)
    size = _rows_in_a_chunk(n, flat.dtype.itemsize, check_option("max_memory", max_memory))

    box = box and Box(*(side.view(count, n) for side in box))
    whole, parts = BatchFunction(fun, x0, tensors, box), []
    with torch.no_grad(), progress_bar(count) if progress else nullcontext() as bar:
        on_end = (lambda _: None) if bar is None else bar.update
        for start in range(0, count or 1, size):
            chunk = slice(start, start + size)
            problems = Problems(whole.chunk(chunk), flat.dtype)
            runs = _started(problems, x0[chunk].reshape(-1, n).to(flat.dtype))
            on_end(int((runs.code >= 0).sum()))
            _run(problems, runs, max_iter, tolerance_grad, on_end)
            points, matrices = runs.points, [_covariances(problems, runs)] if covariance else []
            # A limit may have stopped a problem far from its last check.
            without_effect = runs.without_effect * (runs.code == runs.checked_code)
            counts = runs.iterations, problems.evaluations, without_effect
            parts.append([points.x, points.loss, runs.code, *counts, *matrices])

    joined = map(torch.cat, zip(*parts, strict=True))
    x, loss, codes, iterations, evaluations, without_effect, *matrices = joined
    return BatchResult(
        x=x.to(x0.dtype).contiguous().view(x0.shape),
        loss=loss,
        converged=(codes[:, None] == codes.new_tensor(list(map(code_of, CONVERGED)))).any(1),
        status=np.array(STATUSES, dtype=object)[codes.cpu().numpy()],
        iterations=iterations,
        evaluations=evaluations,
        covariance=matrices[0] if matrices else None,
        without_effect=without_effect,
    )


def _started(problems: Problems, x: Tensor) -> Runs:
    """A start that is not finite stays as it was given, with a NaN loss."""
    problem, is_finite = torch.arange(len(x), device=x.device), x.isfinite().all(1)
    given = Points(problem, x, torch.full_like(x[:, 0], torch.nan), torch.zeros_like(x))
    points = problems.probe(given, x, is_finite)
    is_sound, zeros = points.loss.isfinite(), torch.zeros_like(problem)
    points = given.unless(is_sound, points)
    points.x, points.gradient = map(batch_innermost, (points.x, points.gradient))
    # Any size will do until a step has measured it. This one keeps g'd in range.
    scale = 1 / points.gradient.abs().amax(1, keepdim=True).clamp(min=1 / problems.limits.max)
    H = batch_innermost(torch.diag_embed(_starting_diagonals(points) * scale))
    code = torch.where(is_sound, ITERATING, code_of(Status.NON_FINITE))
    endless = torch.full_like(points.loss, torch.inf)
    return Runs(
        points,
        H,
        is_calibrated=zeros.bool(),
        code=code,
        iterations=zeros,
        first_loss=points.loss,
        origin=points.x,
        checked_code=zeros,
        without_effect=zeros,
        loss_to_beat=endless,
        loss_at_ray=endless,
        stages=points.loss.new_zeros(len(x), 4),
        anchor=points.x,
    )


def _starting_diagonals(points: Points) -> Tensor:
    if len(points.x) == 0:
        return points.x  # vmap takes no empty batch.
    diagonals: Tensor = torch.vmap(starting_diagonal)(points.x, points.gradient)
    return diagonals.nan_to_num(1.0)


def _run(
    problems: Problems,
    runs: Runs,
    max_iter: int,
    tolerance_grad: float,
    on_end: Callable[[int], object],
) -> None:
    while True:
        iterate(problems, runs, max_iter, tolerance_grad, on_end)
        # The check waits until all problems that need it can take it together.
        if len(waiting := indices_of(runs.code == ON_A_TAIL)):
            look_along_rays(problems, own := runs.take(waiting))
        elif len(waiting := indices_of(runs.code == TO_CHECK)):
            check_problems(problems, own := runs.take(waiting))
        else:
            return
        runs.put(waiting, own)
        on_end(int((own.code >= 0).sum()))


def _covariances(problems: Problems, runs: Runs) -> Tensor:
    points, box = runs.points, problems.box_of(runs.points.problem)
    is_sound = points.loss.isfinite()

    def change_at(move: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        probe = problems.probe(points, points.x + move, wanted & is_sound)
        change = where(probe.loss.isfinite(), probe.gradient - points.gradient, probe.x * torch.nan)
        return probe.x - points.x, change

    around = GradientDifferences(
        points.x,
        points.loss,
        points.gradient,
        box,
        problems.eps,
        change_at,
        lambda m: bool(m.any()),
    )
    free = points.x.isfinite() if box is None else (box.lower < points.x) & (points.x < box.upper)
    return where(~is_sound, torch.nan, inverses_of_hessians(around, free & is_sound[:, None]))


def _as_tensors(given_x0: object, given_data: tuple[object, ...]) -> list[Tensor]:
    """x0 and the data, each with an entry for every problem. Arrays join the tensors' device."""
    named = {"x0": given_x0} | {f"data[{index}]": given for index, given in enumerate(given_data)}
    devices = {name: given.device for name, given in named.items() if isinstance(given, Tensor)}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} on {device}" for name, device in devices.items())
        raise ValueError(f"x0 and data must be on one device; got {places}")

    def converted(name: str, given: object) -> Tensor:
        tensor = tensor_if_array(given, name, next(iter(devices.values()), None))
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} must be a tensor or an array; got a {type(given).__name__}")
        if tensor.layout != torch.strided:
            raise TypeError(f"{name} is sparse. Pass {name}.to_dense(), or its values and indices.")
        return tensor.detach()

    x0, *data = map(converted, named, named.values())
    if not x0.is_floating_point():
        raise TypeError(f"x0 must be real and floating-point; got {x0.dtype}")
    if x0.ndim == 0 or 0 in x0.shape[1:]:
        raise ValueError(f"x0 must have a row of numbers for each problem; got {tuple(x0.shape)}")
    if data and data[0].ndim and len(x0) == 1:
        x0 = x0.expand(len(data[0]), *x0.shape[1:])
    for index, tensor in enumerate(data):
        if tensor.shape[:1] != x0.shape[:1]:
            raise ValueError(
                f"data[{index}] has shape {tuple(tensor.shape)}, and x0 has {len(x0)} starts. Each "
                "tensor of data needs as many. To repeat one start for all, pass x0[None]. "
                "Let fun close over any data that all problems share."
            )
    return [x0.contiguous(), *data]


def _rows_in_a_chunk(n: int, itemsize: int, max_memory: int) -> int:
    needed = itemsize * n * (MATRICES * n + VECTORS)
    if needed > max_memory:
        raise ValueError(
            f"one problem of {n} parameters needs {needed} bytes, more than "
            f"max_memory={max_memory}. Raise max_memory, or use minimize() for large problems."
        )
    return int(max_memory // needed)
