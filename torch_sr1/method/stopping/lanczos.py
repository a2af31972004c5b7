"""Directions of negative curvature, by Lanczos steps from a random vector.

Conjugate gradients cannot find one, since they never enter a direction in which the gradient is
zero. The basis is not kept, so its best mixture takes a second pass, which only a saddle pays for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .hessian import ScaledHessian
from .probes import Probing, random_shares


class CurvedDirection(NamedTuple):
    direction: Tensor
    """Scaled, and of length 1."""
    curvature: float


def negative_curvature(hessian: ScaledHessian, steps: int) -> Probing[list[CurvedDirection]]:
    """Up to two directions: the lowest eigenvector's estimate, and the lowest Lanczos vector.

    Where the loss is not quadratic, as with ReLU, the estimate may be wrong though a vector that
    was itself probed is right.
    """
    error = hessian.objective.eps**0.25 / 16  # Of a forward difference at a short probe's length.
    tridiagonal, _, lowest_seen = yield from _lanczos(hessian, [0.0] * steps, error)
    if len(tridiagonal) == 0:
        return []
    values, vectors = torch.linalg.eigh(tridiagonal)
    lowest, *weights = hessian.objective.read(
        *torch.cat([values[:1], vectors[:, 0]]).to(hessian.units)
    )
    if not lowest < -error:
        return []
    _, mixture, _ = yield from _lanczos(hessian, weights, error)
    found = [CurvedDirection(mixture / mixture.norm(), lowest), lowest_seen]
    return [one for one in found if one.curvature < -error]


def _lanczos(
    hessian: ScaledHessian, weights: Sequence[float], error: float
) -> Probing[tuple[Tensor, Tensor, CurvedDirection]]:
    """One step for each weight.

    Return the tridiagonal matrix, the basis times the weights, and its vector of lowest curvature.
    """
    read, units = hessian.objective.read, hessian.units
    residual = random_shares(units, seed=0) * (units > 0)
    vector, mixture = torch.zeros_like(units), torch.zeros_like(units)
    size, free = read(residual.norm(), (units > 0).sum().to(units.dtype))
    tridiagonal = torch.zeros(len(weights) + 1, len(weights) + 1, dtype=torch.float64, device="cpu")
    count, lowest = 0, CurvedDirection(vector, 0.0)
    # A residual as small as the products' error points nowhere, so the steps end there.
    while count < min(len(weights), free) and error / free**0.5 < size < torch.inf:
        previous, vector = vector, residual / size
        mixture.add_(vector, alpha=weights[count])
        product = yield from hessian.times(vector)
        along = product.dot(vector)
        residual = product.sub_(previous, alpha=size).sub_(along * vector)
        curvature, size = read(along, residual.norm())
        tridiagonal[count, count], tridiagonal[count + 1, count] = curvature, size
        lowest = CurvedDirection(vector, curvature) if curvature < lowest.curvature else lowest
        count += 1
    return tridiagonal[:count, :count].nan_to_num(0.0, 0.0, 0.0), mixture, lowest
