"""A value for L: the top eigenvalue of the Hessian, by Lanczos on differences of gradients."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..problem.closure import uncompiled
from ..problem.objective import Objective, Point
from ..problem.parameters import FlatParameters
from ..problem.ranks import Ranks

# Lanczos approaches the top eigenvalue from below, and the paper needs L above it.
MARGIN = 1.1
# From a random start this many steps come within the margin, whatever the gaps in the spectrum.
STEPS = 30
# Closure calls for each of the two choices of the difference step.
MAX_TRIALS = 15
# A step is right if another, ten times as long, gives the same product within this.
AGREEMENT = 0.02
# Where the best two differ by more than this, the gradient has no derivative that can be measured.
LEAST_AGREEMENT = 0.2


@uncompiled
def estimate_smoothness(
    params: Iterable[Tensor],
    closure: Callable[[], Any],
    *,
    process_group: "torch.distributed.ProcessGroup | None" = None,
) -> float:
    """Return 1.1 times the largest absolute eigenvalue of the Hessian at the current parameters.

    It is a local value: the curvature elsewhere may be higher. It takes at most 61 calls of the
    closure, and leaves the parameters, their `.grad` and the random generators as they were.
    With a `process_group` it is that of the loss averaged over the ranks, and the same on all.
    """
    tensors = _tensors_in(params)
    flat = FlatParameters(tensors)
    ranks = None if process_group is None else Ranks(process_group)
    objective = Objective(flat, closure, ranks=ranks)
    if ranks is not None:
        ranks.require_equal({"the number of parameters.": flat.n}, flat.device)
    with objective.visiting():
        top = _top_eigenvalue(objective, objective.start())
    if top == 0:
        raise ValueError("the Hessian is zero here, so it suggests no L. Leave L as None.")
    return MARGIN * top


def _tensors_in(params: Iterable[Any]) -> list[Tensor]:
    """The distinct tensors in anything that an optimizer takes as `params`."""
    found: list[Tensor] = []
    for entry in [params] if isinstance(params, Tensor) else params:
        if isinstance(entry, dict):
            found += _tensors_in(entry["params"])
        else:
            found.append(entry[1] if isinstance(entry, tuple) else entry)
    if not found:
        raise ValueError("params is empty. An iterator such as model.parameters() works only once.")
    return list(dict.fromkeys(found))


def _top_eigenvalue(objective: Objective, point: Point) -> float:
    n = len(point.x)
    generator = torch.Generator().manual_seed(0)
    vector = torch.randn(n, generator=generator, device="cpu").to(point.x)
    # Near the origin, a distance relative to x would be lost in the gradient's rounding.
    h = 30 * math.sqrt(objective.eps) * max(point.x_norm, 0.1)
    # The first product points along the highest curvatures, where the step matters most.
    h, vector = _checked_product(objective, point, vector / _norm(objective, vector), h)
    if _norm(objective, vector) == 0:
        return 0.0
    vector = vector / _norm(objective, vector)
    h, product = _checked_product(objective, point, vector, 10 * h)
    previous, beta = torch.zeros_like(vector), 0.0
    tridiagonal = torch.zeros(STEPS + 1, STEPS + 1, dtype=torch.float64, device="cpu")
    for k in range(min(n, STEPS)):
        if k > 0:
            product = _hessian_times(objective, point, vector, h)
        alpha, size = objective.read(product.dot(vector))[0], _norm(objective, product)
        if not math.isfinite(size):
            raise _at_the_edge(h)
        residual = product - alpha * vector - beta * previous
        beta = _norm(objective, residual)
        tridiagonal[k, k], tridiagonal[k + 1, k] = alpha, beta
        if beta <= math.sqrt(objective.eps) * size:
            break
        previous, vector = vector, residual / beta
    top = torch.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1]).abs().max()
    return objective.read(top.to(point.x))[0]


def _checked_product(
    objective: Objective, point: Point, vector: Tensor, h: float
) -> tuple[float, Tensor]:
    """A step at which the product has stopped depending on the step, and that product.

    If there is none, as on a kink or a saturated sigmoid, the longest step that shows a change.
    """
    rounding = objective.eps * _norm(objective, point.gradient)
    best, least_error, longer, descending = None, LEAST_AGREEMENT, None, False
    is_blank = True
    for _ in range(MAX_TRIALS):
        product = _hessian_times(objective, point, vector, h)
        size = _norm(objective, product)
        if not math.isfinite(size):
            h, longer, descending = h / 1e3, None, True
        elif size == 0 and descending and best is None:
            break  # Too short to move the parameters, and every longer step was non-finite.
        elif not descending and size * abs(h) <= 3e3 * rounding:
            # Lost in rounding. Both ways are tried, since one may lead only into saturation.
            best, h = (h, torch.zeros_like(product)), -30 * h
        else:
            error = math.inf
            if longer is not None and size > 0:
                error = _norm(objective, product - longer) / size
            if error < least_error or is_blank:
                best, least_error, is_blank = (h, product), min(error, least_error), size == 0
            if error <= AGREEMENT or size * abs(h) <= 30 * rounding:
                break
            # A product that is still wholly wrong calls for a longer stride.
            stride = 100 if 0.8 < error < math.inf and size * abs(h) > 1e5 * rounding else 10
            h, longer, descending = h / stride, product, True
    if best is None:
        raise _at_the_edge(h)
    return best


def _hessian_times(objective: Objective, point: Point, vector: Tensor, h: float) -> Tensor:
    return (objective.gradient_at(point.x + h * vector) - point.gradient) / h


def _norm(objective: Objective, vector: Tensor) -> float:
    """Without overflow in the squares."""
    peak = vector.abs().max()
    largest, relative = objective.read(peak, (vector / peak).norm())
    return largest * relative if 0 < largest < math.inf else largest


def _at_the_edge(h: float) -> ValueError:
    return ValueError(
        f"the gradient is non-finite within {abs(h):.1e} of the parameters, so the curvature "
        "cannot be measured here. Move away from the edge of the domain, or leave L as None."
    )
