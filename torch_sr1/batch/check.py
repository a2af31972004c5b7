"""The verdict of `method.stopping` on the rows that have stalled."""

import itertools

import torch
from torch import Tensor

from ..method.noise import PARAMETER_ROUNDINGS
from ..method.stopping import rounding, scaling
from ..method.stopping.probes import random_shares
from ..method.stopping.verdict import CRUMB, STEEP, UNPAID_GROWTH
from ..report import Status
from .hessian import measure_hessians
from .ray import has_no_minimum
from .rows import Rows, dot, where
from .runs import ITERATING, TO_CHECK, Runs, code_of
from .surroundings import Surroundings


def check(rows: Rows, runs: Runs) -> None:
    """Give each row a status, or let it iterate on from its lowest point with the measured H."""
    with rows.watching(runs.points):
        around = Surroundings(rows, runs.points, measure_hessians(rows, runs))
        finding = around.judge(runs.origin)
        lowest, has_lower_point = rows.lowest(runs.points.row), around.has_lower_point
    points, passes, noise = runs.points, finding.passes, around.hessians.noise

    is_unbounded = has_no_minimum(rows, points)
    goes_on = ~passes & (lowest.loss < runs.loss_at_check - noise)
    is_crumb = lowest.loss >= points.loss - CRUMB * points.loss.abs()
    goes_on &= ~(finding.gradient_is_wrong & is_crumb & runs.loss_at_check.isfinite())
    # Unless this is a row's first setback, see whether its loss is noisier than its size says.
    is_failing = ~(passes | is_unbounded) & (runs.loss_at_check.isfinite() | ~goes_on)
    measured = _measured_noise(rows, runs, is_failing & (runs.measured_noise == 0))
    is_noisier = measured > noise
    is_steep = dot(points.gradient.abs(), points.x.abs()) > STEEP * -points.loss
    is_cut_off = runs.have_grown(rows.eps**-0.5) & (points.loss < -runs.first_loss.abs()) & is_steep

    runs.code = torch.full_like(runs.code, code_of(Status.SEARCH_FAILED))
    runs.mark(finding.is_hidden, code_of(Status.STALLED))
    runs.mark(finding.is_blocked, code_of(Status.NON_FINITE))
    runs.mark(passes, code_of(Status.PRECISION_LIMIT))
    runs.mark(goes_on, ITERATING)
    runs.mark(is_noisier, TO_CHECK)
    runs.mark(is_unbounded | (is_cut_off & ~goes_on), code_of(Status.UNBOUNDED))

    is_near = lowest.x.abs().amax(1) <= UNPAID_GROWTH * points.x.abs().amax(1)
    gain = points.loss - lowest.loss
    moves = ~is_noisier & (gain > passes * runs.noise(rows.eps)) & (has_lower_point | is_near)
    runs.points, runs.iterations = points.unless(moves, lowest), runs.iterations + moves
    runs.H = where(finding.offers_H, finding.H, runs.H)
    runs.is_calibrated = runs.is_calibrated | finding.offers_H
    runs.loss_at_check = torch.where(is_noisier, runs.loss_at_check, runs.points.loss)
    runs.measured_noise = measured * is_noisier


def _measured_noise(rows: Rows, runs: Runs, wanted: Tensor) -> Tensor:
    """As in `method.stopping.rounding`. It is 0 for the rows that are not wanted."""
    points, jumps = runs.points, []
    if not wanted.any():
        return torch.zeros_like(points.loss)
    for seed, sign in itertools.product(range(rounding.NOISE_PROBES), (1, -1)):
        share = sign * scaling.SHORTEST_STEP * PARAMETER_ROUNDINGS * rows.eps
        move = points.x * random_shares(points.x[0], seed) * share
        probe = rows.probe(points, move, wanted)
        explained = dot(points.gradient, move).abs().maximum(dot(probe.gradient, move).abs())
        jumps.append((probe.loss - points.loss).abs().sub(explained).nan_to_num(0, 0).clamp(min=0))
    pairs = rounding.NOISE_OVER_JUMPS * torch.stack(jumps).unflatten(0, (-1, 2))
    on_both_sides, ceiling = pairs.amin(1).amax(0), runs.ceiling(rows.eps)
    is_large = on_both_sides > ceiling
    is_large &= rows.probe(points, 0 * points.x, is_large).loss == points.loss
    return torch.where(is_large, on_both_sides, pairs.amax((0, 1)).minimum(ceiling))
