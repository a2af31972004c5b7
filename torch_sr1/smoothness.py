"""A value for L: the top eigenvalue of the Hessian, by Lanczos on differences of gradients."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .problem.objective import Objective, Point, uncompiled
from .problem.parameters import FlatParameters

# Lanczos approaches the top eigenvalue from below, and the paper needs L above it.
MARGIN = 1.1
# From a random start this many steps come within the margin, whatever the gaps in the spectrum.
STEPS = 30


@uncompiled
def estimate_smoothness(params: Iterable[Tensor], closure: Callable[[], Any]) -> float:
    """Return 1.1 times the largest absolute eigenvalue of the Hessian at the current parameters.

    It is a local value: the curvature elsewhere may be higher. It takes at most 61 calls of the
    closure, and leaves the parameters, their `.grad` and the random generators as they were.
    """
    tensors = _tensors_in(params)
    flat = FlatParameters(tensors)
    objective = Objective(flat, closure)
    x, gradients = flat.read(), [p.grad for p in flat.params]
    with objective.arithmetic():
        try:
            top = _top_eigenvalue(objective, objective.start(None))
        finally:
            flat.write(x)
            torch.clear_autocast_cache()
            for p, gradient in zip(flat.params, gradients, strict=True):
                p.grad = gradient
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
    vector /= vector.norm()
    previous, beta = torch.zeros_like(vector), 0.0
    tridiagonal = torch.zeros(STEPS + 1, STEPS + 1, dtype=torch.float64, device="cpu")
    for k in range(min(n, STEPS)):
        product = _hessian_times(objective, point, vector)
        alpha, size = product.dot(vector).item(), product.norm().item()
        residual = product - alpha * vector - beta * previous
        beta = residual.norm().item()
        tridiagonal[k, k], tridiagonal[k + 1, k] = alpha, beta
        if beta <= math.sqrt(objective.eps) * size:
            break
        previous, vector = vector, residual / beta
    return float(torch.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1]).abs().max())


def _hessian_times(objective: Objective, point: Point, vector: Tensor) -> Tensor:
    """A central difference of gradients."""
    h = objective.eps ** (1 / 3) * (point.x_norm or 1.0)
    # Near the origin, a distance relative to x would be lost in the gradient's rounding.
    h = max(h, objective.eps ** (1 / 2))
    _, ahead = objective.evaluate_on_device(point.x + h * vector)
    _, behind = objective.evaluate_on_device(point.x - h * vector)
    product: Tensor = (ahead - behind) / (2 * h)
    if not product.isfinite().all():
        raise ValueError(
            f"the gradient is non-finite within {h:.1e} of the parameters, so the curvature "
            "cannot be measured here. Move away from the edge of the domain, or leave L as None."
        )
    return product
