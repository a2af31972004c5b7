"""`MeasuredRule` on tensors. Its constants and their reasons are there."""

import math

import torch
from torch import Tensor

from ..method.update import measured
from .problems import dot, times


def first_trial(slope: Tensor, decrease: Tensor) -> Tensor:
    expected = (measured.EXPECTED_DECREASE * decrease / -slope).clamp(max=1)
    return torch.where(decrease > 0, expected, 1.0)


def remembered_decrease(before: Tensor, latest: Tensor) -> Tensor:
    mean = before**measured.MEMORY * latest ** (1 - measured.MEMORY)
    return torch.where((before > 0) & (latest > 0), mean, latest)


def updated(H: Tensor, u: Tensor, y: Tensor, c: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
    """H after the pair (u, y) with c = u'H^-1 u, and the problems in which that H is sound."""
    factor = (1 + measured.AHEAD * bend / dot(u, y)).clamp(
        measured.LEAST_FACTOR, measured.MOST_FACTOR
    )
    y = y * factor[:, None]
    Hy = times(H, y)
    a, b = dot(y, Hy), dot(u, y)
    b_over_a, c_over_b = b / a, c / b
    q = c_over_b * (1 - b_over_a / c_over_b).clamp(min=0).sqrt()
    too_small = c_over_b - q > 1
    too_large = (c_over_b < 1 - measured.MARGIN) & (c_over_b <= measured.MAX_SKEW * b_over_a)
    is_sr1 = too_small | too_large | (b_over_a > 1 + measured.MARGIN)
    tau = torch.where(too_small, c_over_b + q, torch.where(is_sr1, 1.0, c_over_b.clamp(min=1)))

    # Both updates are tau H + first v v' + second Hy Hy', as in `formulas`.
    denominator, total = b - tau * a, b + tau * a
    is_negligible = denominator.abs() <= math.sqrt(torch.finfo(H.dtype).eps) * b
    first = torch.where(is_sr1, torch.where(is_negligible, 0.0, 1 / denominator), total / b / b)
    second = torch.where(is_sr1, 0.0, -tau * tau / total)
    v = u - Hy * torch.where(is_sr1, tau, tau * b / total)[:, None]
    new = H * tau[:, None, None]
    for vector, weight in ((v, first), (Hy, second)):
        # The root goes into both factors, which keeps H symmetric and far from overflow.
        root = vector * weight.abs().sqrt()[:, None]
        new.addcmul_((root * weight.sign()[:, None])[:, :, None], root[:, None, :])
    is_sound = (a.minimum(b).minimum(c) > 0) & new.sum((1, 2)).isfinite()
    return new, is_sound
