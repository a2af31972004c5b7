"""The inverse of the Hessian, from two passes of differences of the gradient.

The first pass moves one parameter at a time, by a step that changes the loss by a small, common
target. Inverting that matrix would magnify its errors by its condition number. So the second pass
moves along its eigenvectors, each scaled to the same change, and gives a matrix near the identity.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..problem.objective import Objective, Point
from .differences import Difference, Differences

# A step is right if it changes the loss by the target within this factor.
STEP_TOLERANCE = 30.0
# Each trial changes a step by at most this factor, so the trials span any units.
MAX_STEP_FACTOR, MAX_STEP_TRIALS = 1e4, 12
# A difference whose second-order term is above this share of the first shows no Hessian.
MAX_BEND = 0.5
# How often a move of the second pass may be shortened, where a valley curves.
MAX_SHORTENINGS = 3
# The second pass has eigenvalues near 1. Below this, a direction's curvature is the first's error.
LEAST_EIGENVALUE = 0.02
# A parameter is named if it has this share of the largest part in an undetermined direction.
NAMED_SHARE, MOST_NAMED = 0.05, 12


class _Undetermined(Exception):
    """Its argument marks the free parameters that are."""


def inverse_of_hessian(objective: Objective, names: Sequence[str]) -> Tensor:
    """`names` are those of the trainable parameters, for the error."""
    with objective.visiting():
        point = objective.start()
        free = _free_indices(objective, point)
        covariance = point.x.new_zeros(len(point.x), len(point.x))
        if len(free) == 0:
            return covariance
        try:
            covariance[free[:, None], free] = _Passes(objective, point, free).inverse()
        except _Undetermined as error:
            raise ValueError(_message(objective, names, free[error.args[0]].tolist())) from None
        return objective.agreed(covariance.view(-1)).view_as(covariance)


def _free_indices(objective: Objective, point: Point) -> Tensor:
    box = objective.box_at(point)
    inside = point.x.isfinite() if box is None else (box.lower < point.x) & (point.x < box.upper)
    return inside.nonzero()[:, 0]


class _Passes:
    def __init__(self, objective: Objective, point: Point, free: Tensor) -> None:
        self._objective, self._point, self._free = objective, point, free
        self._differences = Differences(objective, point)
        self._target = self._choose_target()

    def inverse(self) -> Tensor:
        eps, free = self._objective.eps, self._free
        units, scaled = self._first_pass()
        values, vectors = torch.linalg.eigh(scaled)
        # Smaller eigenvalues than this are lost in the first pass's error.
        lengths = values.abs().clamp(min=eps ** (2 / 3)).rsqrt()
        whitening = self._objective.agreed((units[:, None] * vectors * lengths).flatten())
        whitening = whitening.view(len(free), -1)

        moves, products = torch.empty_like(whitening), torch.empty_like(whitening)
        for column in range(len(free)):
            moves[:, column], products[:, column] = self._measure(whitening, column)
        whitened = moves.T @ products
        values, vectors = torch.linalg.eigh((whitened + whitened.T).nan_to_num_(0, 0, 0) / 2)
        directions = moves @ vectors
        if not self._objective.read(values[0])[0] > LEAST_EIGENVALUE:
            parts = (directions[:, values <= LEAST_EIGENVALUE] / units[:, None]).abs()
            raise _Undetermined((parts >= NAMED_SHARE * parts.amax(0)).any(1))
        directions /= values.sqrt()
        return torch.mm(directions, directions.T)

    def _choose_target(self) -> float:
        """eps^(2/3) of the loss balances a central difference's two errors.

        A loss near zero gives no size. So a step also moves x by half of its digits.
        """
        eps, x = self._objective.eps, self._point.x[self._free]
        signs = 1 - 2 * (torch.arange(len(x), device=x.device) % 2)
        move, product, _ = self._along(math.sqrt(eps) * x * signs)
        (by_x,) = self._objective.read((move * product).abs().nan_to_num_(0, 0, 0).max())
        return float(max(eps ** (2 / 3) * abs(self._point.loss), by_x) or eps ** (2 / 3))

    def _first_pass(self) -> tuple[Tensor, Tensor]:
        """The inverse roots of the Hessian's diagonal, and the Hessian in those units."""
        count = len(self._free)
        hessian, bends = self._point.x.new_empty(count, count), self._point.x.new_empty(count)
        for index in range(count):
            move, product, bend = self._along(self._step_of(index))
            hessian[index], bends[index] = product / move[index], bend[index] / product[index]
        sound = hessian.isfinite().all(1) & (hessian.diagonal() > 0) & (bends.abs() < MAX_BEND)
        if self._objective.read((~sound).sum().to(hessian.dtype))[0]:
            raise _Undetermined(~sound)
        units = hessian.diagonal().rsqrt()
        hessian.mul_(units).mul_(units[:, None])
        return units, (hessian + hessian.T) / 2

    def _step_of(self, index: int) -> Tensor:
        """A move of one parameter that changes the loss by about the target."""
        objective, point, entry = self._objective, self._point, self._free[index]
        move, x = torch.zeros_like(point.x), point.x[entry]
        move[entry] = torch.where(x == 0, 1.0, x) * objective.eps ** (1 / 3)
        if objective.box is not None:
            wider = objective.box.room(point.x, move) >= objective.box.room(point.x, -move)
            move = torch.where(wider, move, -move)
        for _ in range(MAX_STEP_TRIALS):
            taken, change = self._differences.at(move)
            response, share = objective.read(
                taken[entry] * change[entry], taken[entry] / move[entry]
            )
            ratio = abs(response) / self._target
            is_at_a_bound = 0 < share < 1 / 2 and ratio < 1
            if 1 / STEP_TOLERANCE < ratio < STEP_TOLERANCE or is_at_a_bound:
                break
            factor = 0.0 if math.isnan(ratio) else ratio**-0.5 if ratio else math.inf
            move *= min(max(factor, 1 / MAX_STEP_FACTOR), MAX_STEP_FACTOR)
        return move[self._free]

    def _measure(self, whitening: Tensor, column: int) -> tuple[Tensor, Tensor]:
        """A move along this column, of about its length, and its product with the Hessian."""
        eps, direction = self._objective.eps, whitening[:, column]
        # Below the first, a difference's error is negligible. Below the second, it can be removed.
        negligible, removable = 10 * eps ** (1 / 3), eps ** (1 / 5)

        def at(length: float) -> tuple[Tensor, float]:
            move, product, bend = self._along(direction * length)
            largest = direction.abs().argmax()
            taken = move[largest] / direction[largest]
            (share,) = self._objective.read((bend @ whitening).norm() / taken.abs())
            return torch.stack([move, product]) / taken, share if share >= 0 else math.inf

        length = math.sqrt(self._target)
        pair, bend = at(length)
        for _ in range(MAX_SHORTENINGS):
            if bend <= removable:
                break
            shorter = length * max(removable / bend / 2, 1 / MAX_STEP_FACTOR)
            its_pair, its_bend = at(shorter)
            if its_bend >= bend < math.inf:
                return pair[0], pair[1]  # It was rounding, which a shorter move makes worse.
            length, pair, bend = shorter, its_pair, its_bend
        if bend > negligible:
            pair = (4 * at(length / 2)[0] - pair) / 3  # Richardson's extrapolation.
        return pair[0], pair[1]

    def _along(self, move: Tensor) -> Difference:
        """With all vectors over the free parameters alone."""
        whole = torch.zeros_like(self._point.x).index_copy_(0, self._free, move)
        return Difference(*(part[self._free] for part in self._differences.along(whole)))


def _message(objective: Objective, names: Sequence[str], indices: list[int]) -> str:
    flat, words = objective.flat, []
    for name, p, part in zip(names, flat.params, flat.parts, strict=True):
        reals = 2 if p.is_complex() else 1
        own = sorted({(i - part.start) // reals for i in indices if part.start <= i < part.stop})
        entries = [str([int(i) for i in np.unravel_index(k, p.shape)]) for k in own[:MOST_NAMED]]
        more = f" and {len(own) - MOST_NAMED} more" * (len(own) > MOST_NAMED)
        if own:
            words.append(f"{name} at {', '.join(entries)}{more}" if p.ndim else name)
    return (
        f"the Hessian is singular or indefinite, so there is no covariance. Undetermined: "
        f"{'; '.join(words)}. Run to a minimum first, then drop what repeats or has no effect, "
        "add a penalty, or use float64."
    )
