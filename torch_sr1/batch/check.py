"""The check of `method.stopping`, with each row's whole Hessian in place of products with it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..curvature.compression import eigh
from ..curvature.tf32 import product
from ..method.stopping import check as single
from ..method.stopping import newton, ray, scaling
from ..method.stopping.verdict import STEEP, UNPAID_GROWTH
from ..problem.box import Box
from ..report import Status
from .box_step import box_step
from .hessian import Hessians, along_eigenvectors, measure_hessians
from .rows import Points, Rows, dot, indices_of, where
from .runs import ITERATING, Runs, code_of

# A curvature below this many errors of a forward difference is measured again.
SOFT_IN_ERRORS = 10


def check(rows: Rows, runs: Runs) -> None:
    """Give each row a status, or let it iterate on from its lowest point with the measured H."""
    eps, points = rows.eps, runs.points
    hessians = measure_hessians(rows, runs)
    noise, around = hessians.noise, _Surroundings(rows, points, hessians, points)
    values, directions, H = around.decompose()
    d, predicted = around.newton_step(values, directions)

    # The slope along Newton's step is twice its predicted decrease.
    stretch = (single.CLEAR_DECREASE * noise / (2 * predicted)).clamp(min=1)
    is_blocked = ~hessians.changes.isfinite().all(1)
    for count in range(single.TRIALS):
        wanted = predicted > noise * (single.NEAR_THE_NOISE if count < 2 else 1)
        loss = around.attempt(d * (stretch * single.BACKTRACK**count)[:, None], wanted)
    is_blocked |= loss.isnan()
    passes = (predicted <= noise) & hessians.is_settled
    passes &= ~around.has_kink_along(d, passes & (predicted > eps**0.5 * noise))
    around.follow_the_losses(passes)
    around.leave_a_plateau(passes)
    around.leave_a_saddle(values[:, 0], directions[:, :, 0], passes)
    passes &= ~around.has_lower_point

    lowest = around.lowest
    is_near = lowest.x.abs().amax(1) <= UNPAID_GROWTH * points.x.abs().amax(1)
    moves = ~passes & (lowest.loss < points.loss) & (around.has_lower_point | is_near)
    is_unbounded = _has_no_minimum(rows, points)
    goes_on = ~passes & (lowest.loss < runs.loss_at_check - noise)
    is_steep = rows.projected(points).abs().amax(1) > STEEP * runs.first_grad_norm
    is_cut_off = runs.have_grown(eps**-0.5) & (points.loss < -runs.first_loss.abs()) & is_steep

    runs.code = torch.full_like(runs.code, code_of(Status.SEARCH_FAILED))
    runs.mark(is_blocked, code_of(Status.NON_FINITE))
    runs.mark(passes, code_of(Status.PRECISION_LIMIT))
    runs.mark(goes_on, ITERATING)
    runs.mark(is_unbounded | (is_cut_off & ~goes_on), code_of(Status.UNBOUNDED))
    runs.points, runs.iterations = points.unless(moves, lowest), runs.iterations + moves
    takes_H = hessians.is_settled & (predicted > noise)
    runs.H, runs.is_calibrated = where(takes_H, H, runs.H), runs.is_calibrated | takes_H
    runs.loss_at_check = lowest.loss


@dataclass
class _Surroundings:
    rows: Rows
    points: Points
    hessians: Hessians
    lowest: Points

    @property
    def has_lower_point(self) -> Tensor:
        return self.lowest.loss < self.points.loss - self.hessians.noise

    def decompose(self) -> tuple[Tensor, Tensor, Tensor]:
        """The curvatures in rising order, over the target; their moves; and a definite inverse."""
        rows, points, hessians = self.rows, self.points, self.hessians
        # A bound that hardly pushes back may be left.
        pushes = (points.gradient - rows.projected(points)) * hessians.steps
        free = (pushes.abs() <= hessians.noise[:, None]) & (hessians.steps != 0)
        matrix = torch.where(free[:, :, None] & free[:, None, :], hessians.matrix, 0.0)
        matrix = matrix.nan_to_num(0, 0, 0) + torch.diag_embed((~free).to(matrix.dtype))
        values, vectors = eigh((matrix + matrix.mT) / 2)
        is_soft = values.abs().amin(1) < SOFT_IN_ERRORS * rows.eps**0.25
        of_free = replace(hessians, steps=hessians.steps * free, matrix=matrix)
        anew = along_eigenvectors(rows, points, of_free, vectors, is_soft)
        held = vectors * ~free[:, :, None]
        anew += product(held.mT, held)
        # Only the lower triangle is read, where each entry is from the softer direction's probe.
        if len(soft := indices_of(is_soft)):
            values[soft], turn = eigh(anew[soft].nan_to_num(0, 0, 0))
            vectors[soft] = product(vectors[soft], turn)
        directions = hessians.steps[:, :, None] * vectors
        roots = directions * (self._floored(values) * hessians.target[:, None]).rsqrt()[:, None, :]
        return values, directions * free[:, :, None], product(roots, roots.mT)

    def newton_step(self, values: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The step within the box, and its predicted decrease."""
        points, box = self.points, self.rows.box_of(self.points.row)
        curvatures = self._floored(values) * self.hessians.target[:, None]
        roots = directions * curvatures.rsqrt()[:, None, :]
        is_held = (directions == 0).all(2)
        H = product(roots, roots.mT) + torch.diag_embed(is_held.to(roots.dtype))
        if box is not None:
            box = Box(*(torch.where(is_held, points.x, side) for side in box))
        d, size = box_step(H, replace(points, gradient=points.gradient * ~is_held), box)
        return d, (-dot(points.gradient, d) - size / 2).nan_to_num(torch.inf)

    def attempt(self, move: Tensor, wanted: Tensor) -> Tensor:
        """Try the move where no lower point is known yet. Return the losses there."""
        trial = self.rows.probe(self.points, move, wanted & ~self.has_lower_point)
        is_lowest = (trial.loss < self.lowest.loss) & trial.loss.isfinite()
        self.lowest = self.lowest.unless(is_lowest, trial)
        return trial.loss

    def has_kink_along(self, d: Tensor, wanted: Tensor) -> Tensor:
        move = d / (d / self.hessians.steps).nan_to_num(0, 0, 0).norm(dim=1, keepdim=True)
        long, short = (
            dot(
                self.rows.probe(self.points, move * share, wanted).gradient - self.points.gradient,
                move,
            )
            for share in (1.0, single.SHORT_PROBE)
        )
        # A jump that only some parameters' probes cross leaves the matrix unsymmetric.
        matrix = self.hessians.matrix
        is_skew = (matrix - matrix.mT).abs().amax((1, 2)) > matrix.abs().amax((1, 2)) / 2
        return (short > (long / 2).maximum(self.hessians.noise)) | (wanted & is_skew)

    def follow_the_losses(self, wanted: Tensor) -> None:
        """A wrong gradient may vanish where the loss still slopes."""
        hessians = self.hessians
        curvatures = hessians.matrix.diagonal(0, 1, 2) * hessians.target[:, None]
        slopes = hessians.changes - curvatures / 2
        shares = torch.where(curvatures > 0, -slopes / curvatures, 0.0)
        gains = -shares * slopes / 2 * (self.rows.projected(self.points) == self.points.gradient)
        best = gains.amax(1)
        move = shares * hessians.steps * (gains == best[:, None])
        self.attempt(move, wanted & (best > hessians.noise))

    def leave_a_plateau(self, wanted: Tensor) -> None:
        """A saturated parameter whose slope leads inward may have an effect again there."""
        x = self.points.x
        leads_inward = self._is_saturated & (self.points.gradient * x > 0)
        for multiple, _ in scaling.INWARD:
            self.attempt(x * (multiple - 1) * leads_inward, wanted & leads_inward.any(1))

    def leave_a_saddle(self, value: Tensor, direction: Tensor, wanted: Tensor) -> None:
        wanted = wanted & (value < -(self.rows.eps**0.25) / 16)
        promised = single.CLEAR_DECREASE * self.hessians.noise
        length = (2 * promised / (-value * self.hessians.target)).sqrt()
        for sign in (1, -1):
            self.attempt(direction * (sign * length)[:, None], wanted)

    @property
    def _is_saturated(self) -> Tensor:
        return self.hessians.matrix.abs().amax(2) < scaling.SATURATED

    def _floored(self, values: Tensor) -> Tensor:
        softest = newton.SOFTEST if self.rows.eps < newton.SOFTEST else newton.SOFT
        floor = torch.full_like(values[:, 0], softest)
        floor.masked_fill_(self._is_saturated.any(1), newton.SOFT_BESIDE_SATURATION)
        return values.abs().maximum(floor[:, None])


def _has_no_minimum(rows: Rows, points: Points) -> Tensor:
    """As in `method.stopping.ray`."""
    x, loss, box = points.x, points.loss, rows.box_of(points.row)
    outward = x if box is None else x * box.room(x, x).isinf()
    pull, margin = points.gradient.abs().amax(1), -dot(points.gradient, x) / loss
    is_marked = (loss > 0) & (margin > ray.LEAST_MARGIN) & (margin < ray.MOST_MARGIN)
    wanted = (is_marked | (loss <= rows.eps)) & (loss >= 0) & outward.any(1)
    margin = torch.where(is_marked, margin.clamp(min=1), ray.ROUNDED_MARGIN)
    near = rows.probe(points, outward * (ray.ADDED_MARGIN / margin)[:, None], wanted & (pull > 0))
    its_pull = near.gradient.abs().amax(1)
    is_tail = (near.loss >= 0) & (near.loss <= loss) & (its_pull > 0) & (its_pull < pull)

    has_underflowed = wanted & (loss == 0) & (pull == 0)
    for halvings in range(1, ray.MAX_HALVINGS + 1):
        if not has_underflowed.any():
            break
        inner = rows.probe(points, outward * (0.5**halvings - 1), has_underflowed)
        is_back = has_underflowed & inner.gradient.any(1)
        is_tail |= is_back & (inner.loss >= 0) & (inner.loss <= rows.eps**2)
        has_underflowed &= ~is_back
    far = rows.probe(points, outward * (ray.FAR - 1), is_tail)
    return is_tail & (far.loss >= 0) & (far.loss <= near.loss)
