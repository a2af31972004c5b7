"""Each row's whole Hessian, from forward differences of the gradient.

The steps are chosen as in `method.stopping.scaling`, where the constants have their reasons. With
few parameters, each can be probed alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..method.noise import PARAMETER_ROUNDINGS
from ..method.stopping import scaling
from ..method.stopping.probes import random_shares
from .box_step import longest_steps
from .rows import PerRow, Points, Rows, indices_of, times, where
from .runs import Runs

# A step is first corrected as if the loss were quadratic along it. After this many probes it is
# corrected by less, since on a quartic the full correction would overshoot every time.
UNDAMPED_PROBES = 4
# The loss is a parabola along a step if it changes as the slopes say, within this share of the
# curvature.
PARABOLA = 0.02


@dataclass
class Hessians(PerRow):
    steps: Tensor
    """Each parameter's signed move. It changes the loss by about the target."""
    target: Tensor
    noise: Tensor
    rounding: Tensor
    """What a rounding of every parameter does to the loss."""
    longest: Tensor
    has_looked_inward: Tensor
    matrix: Tensor
    """diag(steps) Hessian diag(steps) / target."""
    changes: Tensor
    """The change of the loss over each step."""
    is_settled: Tensor


def measure_hessians(rows: Rows, runs: Runs) -> Hessians:
    points, noise = runs.points, runs.noise(rows.eps)
    size = torch.where(points.loss == 0, rows.eps**0.5 * runs.unit, points.loss.abs())
    target = _target(rows, size, noise, PARAMETER_ROUNDINGS**2 * runs.worth_of_rounding(rows.eps))
    guess = where(runs.is_calibrated, runs.H.diagonal(0, 1, 2), torch.ones_like(points.x))
    steps = (guess * target[:, None]).sqrt().nan_to_num(1.0).clamp(min=1 / scaling.STEP_RANGE)
    longest, no = torch.full_like(steps, scaling.STEP_RANGE), torch.zeros_like(runs.is_calibrated)
    hessians = Hessians(steps, target, noise, 0 * noise, longest, no, runs.H, steps, no)
    for count in range(scaling.MAX_PROBES):
        some = indices_of(~hessians.is_settled)
        if len(some) == 0:
            break
        own = hessians.take(some)
        if count:  # Steps that were right at once need no limit.
            _look_inward(rows, points.take(some), own)
        _mend(rows, points.take(some), size[some], own, count)
        hessians.put(some, own)
    return hessians


def along_eigenvectors(
    rows: Rows, points: Points, hessians: Hessians, values: Tensor, vectors: Tensor, wanted: Tensor
) -> Tensor:
    """The matrix in this basis, measured anew. It shows a soft direction that errors had hidden."""
    box, steps, columns = rows.box_of(points.row), hessians.steps, []
    # A soft direction needs a probe that keeps half of x's digits, and can afford one.
    longest = (hessians.rounding / rows.eps**0.5 / hessians.target).sqrt()
    lengths = values.abs().rsqrt().minimum(longest[:, None]).clamp(min=1)
    for vector, length in zip(vectors.unbind(2), lengths.unbind(1), strict=True):
        move = vector * steps
        if box is not None:
            ahead, behind = (longest_steps(box, points.x, m).minimum(length) for m in (move, -move))
            length = torch.where(ahead >= behind, ahead, -behind)
        probe = rows.probe(points, move * length[:, None], wanted)
        product = (probe.gradient - points.gradient) * steps / (hessians.target * length)[:, None]
        is_measured = product.isfinite().all(1) & (length.abs() > rows.eps**0.25)
        columns.append(
            times(vectors.mT, where(is_measured, product, times(hessians.matrix, vector)))
        )
    return torch.stack(columns, 2)


def _target(rows: Rows, size: Tensor, noise: Tensor, rounding: Tensor) -> Tensor:
    least = (scaling.TARGET_MARGIN * noise).maximum(scaling.SHORTEST_STEP**2 * rounding)
    return size.mul(rows.eps**0.5).maximum(least).clamp(min=rows.limits.tiny / rows.eps**2)


def _mend(rows: Rows, points: Points, size: Tensor, own: Hessians, count: int) -> None:
    """Probe every parameter once. Where a step was wrong, leave a better one for the next time."""
    x, eps, box, target = points.x, rows.eps, rows.box_of(points.row), own.target[:, None]
    shortest = scaling.SHORTEST_STEP * PARAMETER_ROUNDINGS * eps * x.abs()
    shortest = shortest.clamp(min=rows.limits.tiny)
    steps = own.steps.abs().minimum(own.longest).maximum(shortest)
    moves = steps.copysign(x)  # Zero is where domains end.
    if box is not None:
        moves = box.turned_inward(x, moves)

    masks = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    probes = [rows.evaluate(points.row, x + moves * mask) for mask in masks]
    moves = torch.stack([probe.x for probe in probes], 1).diagonal(0, 1, 2) - x
    products = torch.stack([probe.gradient - points.gradient for probe in probes], 2)
    own.changes = torch.stack([probe.loss - points.loss for probe in probes], 1)
    own.matrix = products * (moves / target)[:, :, None]

    curvatures, slopes = own.matrix.diagonal(0, 1, 2), moves * points.gradient / target
    free_slopes = moves * rows.projected(points) / target
    response = curvatures.abs() + eps**0.25 * free_slopes.abs()
    response = torch.where(own.changes.isfinite(), response, scaling.RETREAT**2)
    modest = scaling.LONG_STEP * x.abs()
    would_respond = response * (modest / moves).square() > 1 / scaling.RESPONSE_TOLERANCE
    own.longest = own.longest.maximum(modest * (would_respond & own.changes.isfinite()))
    is_longest = steps >= own.longest
    if box is not None:
        is_longest |= (box.upper - x).maximum(x - box.lower) <= steps
    is_faint = (response > 0) & (response < 1 / scaling.RESPONSE_TOLERANCE) & ~is_longest
    is_right = ~(is_faint | (response > scaling.RESPONSE_TOLERANCE))
    if count == 0:
        # No look inward has limited these steps yet, so the loss must vouch for the long ones.
        is_parabola = (own.changes / target - slopes - curvatures / 2).abs() < PARABOLA * curvatures
        is_right &= is_parabola | (steps <= modest)
    power = -1 / 2 if count < UNDAMPED_PROBES else -1 / 3
    factor = response.pow(power).clamp(1 / scaling.MAX_GROWTH**2, scaling.MAX_GROWTH)

    # What a rounding of every parameter does to the loss, and what a loss that stays put shows.
    is_free = (free_slopes == slopes) & (is_right | (steps <= shortest))
    uncertainty = (PARAMETER_ROUNDINGS * eps * x / moves).square() * curvatures.abs() * is_free
    rounding = (uncertainty * target).nan_to_num(0, 0, 0).sum(1)
    by_slopes = ((slopes + curvatures / 2).abs() * (own.changes == 0)).nan_to_num(0).amax(1)
    is_unmoved = (own.changes == 0).all(1) & (
        by_slopes * own.target > own.noise / scaling.TARGET_MARGIN
    )
    own.noise = where(is_unmoved, own.noise.maximum(by_slopes.clamp(max=1) * own.target), own.noise)
    ratio = _target(rows, size, own.noise, rounding) / own.target
    if count:  # The first target rests on H. Later ones only rise, or they might swing for ever.
        ratio = ratio.clamp(min=1)

    own.is_settled = (
        is_right.all(1) & ~is_unmoved & (ratio.maximum(1 / ratio) < scaling.TARGET_MARGIN)
    )
    own.noise = where(own.is_settled, own.noise.maximum(rounding), own.noise)
    own.rounding = rounding
    ratio = ratio.masked_fill(own.is_settled, 1)
    mended = steps * torch.where(is_right, 1.0, factor) * ratio.sqrt()[:, None]
    own.steps, own.target = where(own.is_settled, moves, mended), own.target * ratio
    own.longest = (own.longest * ratio[:, None]).clamp(max=scaling.STEP_RANGE)


def _look_inward(rows: Rows, points: Points, own: Hessians) -> None:
    x, root_eps = points.x, rows.eps**0.5
    wanted = ~own.has_looked_inward & (own.steps.abs() > scaling.LONG_STEP * x.abs()).any(1)
    for multiple, varies in scaling.INWARD:
        share = multiple * (1 + varies * random_shares(x[0], seed=0) / 2)
        probe = rows.probe(points, x * (share - 1), wanted)
        distance = (probe.loss.abs() + own.target / root_eps)[:, None] / probe.gradient.abs()
        longest = (scaling.LONGEST_STEP * distance).maximum(root_eps * x.abs())
        own.longest = where(wanted, own.longest.fmin(longest), own.longest)
    own.has_looked_inward = own.has_looked_inward | wanted
