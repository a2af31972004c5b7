"""A value for L: the top eigenvalue of the Hessian, by Lanczos on differences of gradients."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..problem.advice import see
from ..problem.closure import uncompiled
from ..problem.objective import Objective, Point
from ..problem.parameters import FlatParameters
from ..problem.ranks import Ranks

# Lanczos approaches the top eigenvalue from below, and the paper needs L above it.
MARGIN = 1.1
# From a random start this many steps come within the margin, whatever the gaps in the spectrum.
STEPS = 30
# It stops sooner once the chance of an eigenvalue beyond the margin has fallen below this.
RISK = 1e-3
# The first difference step, in units of sqrt(eps) |x|. It errs on the long side, because a step
# that is too long shows itself, and is shortened.
FIRST_STEP = 30.0
# Near the origin, a step relative to x would be lost in the gradient's rounding. So |x| counts as
# at least this.
LEAST_NORM = 0.1
# Closure calls for each of the two choices of the difference step.
MAX_TRIALS = 15
# A step is right if another, `STRIDE` times as long, gives the same product within `AGREEMENT`.
STRIDE, AGREEMENT = 10.0, 0.02
# Where the best two differ by more than this, the gradient has no derivative that can be measured.
LEAST_AGREEMENT = 0.2
# Products that differ by more than this have nothing in common, so the step takes two strides.
NO_AGREEMENT = 0.8
# A change of the gradient, counted in its roundings: below the first, a shorter step would show
# only rounding; below the second, the step is too short to start from; and above the third, there
# is room for two strides.
LEAST_CHANGE, LEAST_FIRST_CHANGE, AMPLE_CHANGE = 30.0, 3e3, 1e5
# How much longer a step is after one that was too short to start from, and how much shorter after
# one that left the domain. Both are large, so that the trials span any units.
GROWTH, RETREAT = 30.0, 1e3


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

    Args:
        params, closure: As for `SR1CS` and its `step()`.

    Returns:
        A number for the option `L` of `SR1CS`.

    Raises:
        ValueError: The loss or its gradient is not finite, or the Hessian is zero.

    Example:
        >>> import torch
        >>> from torch_sr1 import estimate_smoothness
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = x[0] ** 2 + 5 * x[1] ** 2
        ...     loss.backward()
        ...     return loss
        >>> round(estimate_smoothness([x], closure), 3)
        11.0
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
        raise ValueError(
            "the Hessian is zero here, so it suggests no L. Leave L as None. "
            + see("choosing-l-and-m")
        )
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
    h = FIRST_STEP * math.sqrt(objective.eps) * max(point.x_norm, LEAST_NORM)
    # The first product points along the highest curvatures, where the step matters most.
    h, vector = _checked_product(objective, point, vector / _norm(objective, vector), h)
    if _norm(objective, vector) == 0:
        return 0.0
    vector = vector / _norm(objective, vector)
    h, product = _checked_product(objective, point, vector, STRIDE * h)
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
        top, share = objective.read(
            *_top_and_hidden_share(tridiagonal[: k + 2, : k + 1]).to(vector)
        )
        # A random vector of length 1 has a share of about 1 / sqrt(n) along any eigenvector.
        if beta <= math.sqrt(objective.eps) * size or share * math.sqrt(n) <= RISK:
            break
        previous, vector = vector, residual / beta
    return top


def _top_and_hidden_share(tridiagonal: Tensor) -> Tensor:
    """The largest absolute Ritz value, and how much of the first vector may lie beyond the margin.

    The next Lanczos vector is p(Hessian) times the first, where p has the Ritz values as its roots.
    It has a length of 1, so the first one's share along an eigenvalue z is at most 1 / |p(z)|.
    """
    ritz_values, betas = torch.linalg.eigvalsh(tridiagonal[:-1]), tridiagonal.diagonal(-1)
    top = ritz_values.abs().max()
    above, below = ((betas / (MARGIN * top - sign * ritz_values)).prod() for sign in (1, -1))
    return torch.stack([top, above.maximum(below)])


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
            h, longer, descending = h / RETREAT, None, True
        elif size == 0 and descending and best is None:
            break  # Too short to move the parameters, and every longer step was non-finite.
        elif not descending and size * abs(h) <= LEAST_FIRST_CHANGE * rounding:
            # Lost in rounding. Both ways are tried, since one may lead only into saturation.
            best, h = (h, torch.zeros_like(product)), -GROWTH * h
        else:
            error = math.inf
            if longer is not None and size > 0:
                error = _norm(objective, product - longer) / size
            if error < least_error or is_blank:
                best, least_error, is_blank = (h, product), min(error, least_error), size == 0
            if error <= AGREEMENT or size * abs(h) <= LEAST_CHANGE * rounding:
                break
            is_far_off = NO_AGREEMENT < error < math.inf and size * abs(h) > AMPLE_CHANGE * rounding
            stride = STRIDE**2 if is_far_off else STRIDE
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
