"""What `method.stopping.check` finds around a point, with each row's whole Hessian at hand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..curvature.compression import eigh
from ..curvature.tf32 import product
from ..method.stopping import check as single
from ..method.stopping import newton, plateau, scaling
from ..method.stopping.probes import CLEAR_DECREASE
from ..problem.box import Box
from .box_step import box_step
from .hessian import Hessians, along_eigenvectors
from .rows import Points, Rows, dot, indices_of
from .valley import follow_valleys

# A curvature below this many errors of a forward difference is measured again.
SOFT_IN_ERRORS = 10


class Finding(NamedTuple):
    passes: Tensor
    is_blocked: Tensor
    """Whether the way on leads out of the domain."""
    gradient_is_wrong: Tensor
    is_hidden: Tensor
    """Whether the gradient is sound, and the decrease lies in a valley or was seen only in part."""
    H: Tensor
    """The measured Hessian's inverse, made positive definite."""
    offers_H: Tensor
    """Whether the row should go on with it."""


@dataclass
class Surroundings:
    rows: Rows
    points: Points
    hessians: Hessians

    @property
    def has_lower_point(self) -> Tensor:
        return self.rows.has_lower_point(self.points, self.hessians.noise)

    def judge(self, origin: Tensor) -> Finding:
        hessians, noise, eps = self.hessians, self.hessians.noise, self.rows.eps
        values, directions, curvatures, H = self.decompose()
        d, predicted = self.newton_step(curvatures, directions)

        # The slope along Newton's step is twice its predicted decrease.
        stretch = (CLEAR_DECREASE * noise / (2 * predicted)).clamp(min=1)
        wanted = predicted > single.NEAR_THE_NOISE * noise
        for count in range(single.TRIALS):
            wanted = wanted if count < 2 else wanted & (predicted > noise)
            move = d * (stretch * single.BACKTRACK**count)[:, None]
            loss = self.rows.probe(self.points, move, wanted).loss
            wanted = wanted & ~(loss < self.points.loss - noise)
        is_blocked = loss.isnan() | ~hessians.changes.isfinite().all(1)

        # Where the rounding of one parameter sets the noise, the others can still be refined.
        self.attempt(
            d, (predicted <= noise) & (predicted > eps ** (2 / 3) * self.points.loss.abs())
        )

        passes = (predicted <= noise) & hessians.is_settled
        has_kink = self.has_kink_along(d, passes & (predicted > eps**0.5 * noise))
        passes &= ~has_kink
        self.follow_the_losses(passes)
        self.leave_a_plateau(origin)
        self.leave_a_saddle(values[:, 0], directions[:, :, 0], passes)
        follow_valleys(self.rows, self.points, hessians, d, passes)

        # Over so short a move, the loss's mean slope lies between the slopes at its ends.
        mean_slopes = self.points.gradient * hessians.steps + self._own_curvatures / 2
        allowed = self._own_curvatures.abs() + hessians.target[:, None]
        is_wrong = (((hessians.changes - mean_slopes).abs() > allowed) & ~self._is_faint).any(1)
        # Under dropout a row sticks at a lucky draw, which no probe is likely to beat.
        again = self.rows.probe(self.points, 0 * d, passes & is_wrong)
        passes &= ((again.loss - self.points.loss).abs() <= noise) & ~self.has_lower_point

        length = (d / hessians.steps).nan_to_num(0, 0, 0).norm(dim=1)
        is_hidden = 2 * predicted < single.VALLEY * hessians.target * length**2
        seen = self.points.loss - self.rows.lowest_loss(self.points.row)
        is_hidden |= seen > single.NEAR_THE_NOISE * predicted
        is_hidden &= hessians.is_settled & ~is_wrong & ~has_kink
        offers_H = hessians.is_settled & (predicted > noise)
        return Finding(passes, is_blocked, is_wrong, is_hidden, H, offers_H)

    def decompose(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The scaled Hessian's eigenvalues in rising order, and the moves along its eigenvectors.

        Then a positive curvature for each move, and the inverse Hessian that those give.
        """
        rows, points, hessians = self.rows, self.points, self.hessians
        matrix, free = self._over_free_parameters
        matrix = matrix + torch.diag_embed((~free).to(matrix.dtype))
        values, vectors = eigh((matrix + matrix.mT) / 2)
        is_soft = values.abs().amin(1) < SOFT_IN_ERRORS * rows.eps**0.25
        of_free = replace(hessians, steps=hessians.steps * free, matrix=matrix)
        anew = along_eigenvectors(rows, points, of_free, values, vectors, is_soft)
        held = vectors * ~free[:, :, None]
        anew += product(held.mT, held)
        # Only the lower triangle is read, where each entry is from the softer direction's probe.
        if len(soft := indices_of(is_soft)):
            values[soft], turn = eigh(anew[soft].nan_to_num(0, 0, 0))
            vectors[soft] = product(vectors[soft], turn)
        directions = hessians.steps[:, :, None] * vectors
        softest = newton.SOFTEST if rows.eps < newton.SOFTEST else newton.SOFT
        saturated_share = (vectors.square() * self._is_faint[:, :, None]).sum(1)
        floor = softest + newton.SOFT_BESIDE_SATURATION * saturated_share
        curvatures = values.abs().maximum(floor) * hessians.target[:, None]
        roots = directions * curvatures.rsqrt()[:, None, :]
        return values, directions * free[:, :, None], curvatures, product(roots, roots.mT)

    def newton_step(self, curvatures: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The step within the box, and its predicted decrease."""
        points, box = self.points, self.rows.box_of(self.points.row)
        roots = directions * curvatures.rsqrt()[:, None, :]
        is_held = (directions == 0).all(2)
        H = product(roots, roots.mT) + torch.diag_embed(is_held.to(roots.dtype))
        if box is not None:
            box = Box(*(torch.where(is_held, points.x, side) for side in box))
        d, size = box_step(H, replace(points, gradient=points.gradient * ~is_held), box)
        return d, (-dot(points.gradient, d) - size / 2).nan_to_num(torch.inf)

    def attempt(self, move: Tensor, wanted: Tensor) -> None:
        """Try the move where no lower point is known yet."""
        self.rows.probe(self.points, move, wanted & ~self.has_lower_point)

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
        matrix = self._over_free_parameters[0]
        is_skew = (matrix - matrix.mT).abs().amax((1, 2)) > matrix.abs().amax((1, 2)) / 2
        return (short > (long / 2).maximum(self.hessians.noise)) | (wanted & is_skew)

    def follow_the_losses(self, wanted: Tensor) -> None:
        """A wrong gradient may vanish where the loss still slopes."""
        hessians, curvatures = self.hessians, self._own_curvatures
        slopes = hessians.changes - curvatures / 2
        shares = torch.where(curvatures > 0, -slopes / curvatures, 0.0)
        gains = -shares * slopes / 2 * (self.rows.projected(self.points) == self.points.gradient)
        best = gains.amax(1)
        move = shares * hessians.steps * (gains == best[:, None])
        self.attempt(move, wanted & (best > hessians.noise))

    def leave_a_plateau(self, origin: Tensor) -> None:
        """Move the parameters without effect: down their slopes, back to the start, and to zero."""
        x, hessians, gradient = self.points.x, self.hessians, self.rows.projected(self.points)
        is_faint = self._is_faint & (gradient == self.points.gradient)
        response = hessians.matrix.diagonal(0, 1, 2).abs()
        # A difference of gradients shows no curvature below its own rounding.
        least = self.rows.eps * (gradient * hessians.steps).abs() / hessians.target[:, None]
        own_steps = -gradient * hessians.steps.square() / response.maximum(least)
        down = own_steps.nan_to_num(0, 0, 0) * is_faint
        slope = dot(down, gradient)
        self.attempt(down * (CLEAR_DECREASE * hessians.noise / -slope)[:, None], slope < 0)
        is_flat = is_faint & (response * x.square() < hessians.steps.square())
        for goal in (origin, 0):
            way = (goal - x) * is_flat
            self._walk_to_the_edge(way)
            if goal is origin:
                self.attempt(way, way.any(1))

    def _walk_to_the_edge(self, way: Tensor) -> None:
        """As in `method.stopping.plateau`."""
        wanted, flat = way.any(1), torch.ones_like(self.points.loss)
        changed = torch.zeros_like(flat)
        for _ in range(plateau.MAX_EDGE_PROBES):
            if not wanted.any():
                break
            left = torch.where(changed > 0, (flat * changed).sqrt(), (flat**3).clamp(max=1 / 2))
            wanted &= ~self.has_lower_point
            probe = self.rows.probe(self.points, way * (1 - left)[:, None], wanted)
            rise = probe.loss - self.points.loss
            is_flat = (rise.abs() <= self.hessians.noise) & (left > plateau.NEAREST)
            has_risen = ~(rise <= self.hessians.target)
            flat, changed = torch.where(is_flat, left, flat), torch.where(has_risen, left, changed)
            turned = plateau.mirrored(probe.x, probe.gradient, way, rise[:, None])
            self.attempt(turned - self.points.x, (rise > self.hessians.noise) & ~has_risen)
            wanted &= is_flat | has_risen

    def leave_a_saddle(self, value: Tensor, direction: Tensor, wanted: Tensor) -> None:
        wanted = wanted & (value < -(self.rows.eps**0.25) / 16)
        promised = CLEAR_DECREASE * self.hessians.noise
        length = (2 * promised / (-value * self.hessians.target)).sqrt()
        # An eigenvector's sign is arbitrary. Amplitudes and rates that start at zero are mostly
        # positive, and the other way may lead off to infinity, so the way up is tried first.
        points_down = (direction / self.hessians.steps.abs()).nansum(1) < 0
        length = torch.where(points_down, -length, length)
        for sign in (1, -1):
            self.attempt(direction * (sign * length)[:, None], wanted)

    @cached_property
    def _over_free_parameters(self) -> tuple[Tensor, Tensor]:
        """The matrix, with zeros for what bounds hold, and which parameters are free."""
        points, hessians = self.points, self.hessians
        # A bound that hardly pushes back may be left.
        pushes = (points.gradient - self.rows.projected(points)) * hessians.steps
        free = (
            (pushes.abs() <= hessians.noise[:, None])
            & (hessians.steps != 0)
            & ~self._levelled_off()
        )
        matrix = torch.where(free[:, :, None] & free[:, None, :], hessians.matrix, 0.0)
        return matrix.nan_to_num(0, 0, 0), free

    def _levelled_off(self) -> Tensor:
        """The parameters that are on their way to infinity, with less than the noise to gain."""
        points, steps = self.points, self.hessians.steps.abs()
        chosen = (steps > scaling.LONG_STEP * points.x.abs()) & (points.gradient * points.x < 0)
        chosen &= (
            steps * points.gradient.abs() > single.NEAR_THE_NOISE * self.hessians.noise[:, None]
        )
        move = points.x * chosen * plateau.OUTWARD
        far = self.rows.probe(points, move, chosen.any(1))
        largest = dot(far.gradient, move).abs().maximum((far.loss - points.loss).abs())
        return chosen & (largest <= -plateau.EASED * dot(points.gradient, move))[:, None]

    @property
    def _is_faint(self) -> Tensor:
        """Which parameters have next to no effect, even at their longest steps."""
        return self.hessians.matrix.diagonal(0, 1, 2).abs() < scaling.SATURATED

    @property
    def _own_curvatures(self) -> Tensor:
        """Along each parameter's step."""
        return self.hessians.matrix.diagonal(0, 1, 2) * self.hessians.target[:, None]
