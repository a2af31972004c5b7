"""Every new H: from a given L, from measured units or blocks, or without a size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .blocks import Blocks
from .budget import Plan
from .inverse_hessian import InverseHessian

# A matrix of any dtype may have been computed in float32, and have lost half of its digits there.
MAX_ASYMMETRY = math.sqrt(torch.finfo(torch.float32).eps)


class Units(NamedTuple):
    """The inverse roots of a measured diagonal of the Hessian."""

    sizes: Tensor


# A number, a vector or a matrix is an L. None gives the identity, whose size a step must measure.
Seed = float | Tensor | Units | Blocks | None


def new_H(seed: Seed, n: int, plan: Plan, like: Tensor) -> InverseHessian:
    """The inverse of the curvature that the seed describes."""
    if isinstance(seed, Blocks):
        return InverseHessian(n, plan, like, blocks=seed)
    if isinstance(seed, Units):
        return InverseHessian(n, plan, like, units=seed.sizes)
    if not isinstance(seed, Tensor):
        return InverseHessian(n, plan, like, scale=1 / (seed or 1.0))
    units, root = factors_of(seed, like)
    H = InverseHessian(n, plan, like, units=units)
    if root is not None:
        H.set_inner(torch.cholesky_inverse(root))
    return H


def check_shape(L: Tensor, n: int) -> None:
    if L.shape not in ((n,), (n, n)):
        raise ValueError(
            f"L has shape {tuple(L.shape)}, and the trainable parameters hold {n} numbers: "
            f"it must be a number or have shape ({n},) or ({n}, {n})"
        )


def check_size(L: Tensor, n: int, plan: Plan) -> None:
    check_shape(L, n)
    if L.ndim == 2 and not plan.batch:
        limit = "max_memory" if plan.short_of_memory else "history_size"
        raise ValueError(
            f"L is a {n} x {n} matrix, and its inverse is too large for {limit}. "
            f"Raise {limit}, or give a vector."
        )


def converted(L: Tensor, like: Tensor) -> Tensor:
    """L on the device and in the dtype of `like`. It is copied only if either differs."""
    # Device first: a copy from MPS straight to float64 raises, or gives zeros.
    return (L.to(like.device) if L.device.type == "mps" else L).detach().to(like)


def diagonal_of(L: Tensor, like: Tensor) -> Tensor:
    return converted(L if L.ndim == 1 else L.diagonal(), like)


def add_inverse(H: InverseHessian, multiple: float, L: Tensor) -> None:
    """H <- H + multiple * L^-1, for an H that began as the inverse of the matrix L."""
    _, root = factors_of(L, H.base)
    assert root is not None
    H.add_multiple(multiple, torch.cholesky_inverse(root))


def factors_of(L: Tensor, like: Tensor) -> tuple[Tensor, Tensor | None]:
    """The units that give L a diagonal of ones and, for a matrix, its Cholesky factor in them.

    A ValueError unless L is symmetric and positive definite.
    """
    L = converted(L, like)
    diagonal = diagonal_of(L, like)
    if not (L.isfinite().all() and (diagonal > 0).all()):
        raise ValueError("L must be finite and positive definite, so its diagonal must be > 0")
    units = diagonal.rsqrt()
    if L.ndim == 1:
        return units, None
    # With ones on the diagonal, neither test depends on the parameters' units.
    L = (L * units).mul_(units[:, None])
    if torch.dist(L, L.T, math.inf) > MAX_ASYMMETRY:
        raise ValueError("L must be a symmetric matrix; it differs from its transpose")
    root, failed = torch.linalg.cholesky_ex(L)
    if failed:
        raise ValueError(
            "L must be positive definite; this matrix is not, at least after rounding. "
            "Add a small multiple of the identity."
        )
    return units, root
