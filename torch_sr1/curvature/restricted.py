"""Solving with the part of H that belongs to a set A of coordinates."""

import torch
from torch import Tensor

from .inverse_hessian import InverseHessian
from .tf32 import without_tf32


class Restricted:
    """Finds the z, zero outside A, with (Hz)_A = target_A, while A changes by little.

    While H is a diagonal and k terms, that is a k x k solve whatever the size of A (Woodbury).
    """

    def __init__(self, H: InverseHessian, held: Tensor, target: Tensor) -> None:
        """`held` is 1 in A and 0 elsewhere, where `target` is 0 too."""
        self._H, self.dtype = H, H.dtype
        self._outer = H.scale if H.units is None else H.units * H.scale
        self.diagonal = H.inner_diagonal() * self._outer * (1.0 if H.units is None else H.units)
        """The positive diagonal K that `solve` leaves out."""
        self._held, self._right = held, target / self._outer
        self._sums: tuple[Tensor, Tensor] | None = None

    @without_tf32
    def change(self, indices: Tensor, held: Tensor, target: Tensor) -> None:
        outer = self._outer
        right = target / (outer[indices] if isinstance(outer, Tensor) else outer)
        if self._sums is not None:
            gram, along = self._sums
            weights, vector = held - self._held[indices], right - self._right[indices]
            for some, strip in self._H.terms.strips(indices):
                gram.addmm_(strip * weights[some], strip.T)
                along.addmv_(strip, vector[some])
        self._held[indices], self._right[indices] = held, right

    def leave_for_the_next(self) -> None:
        """The next iteration's set will differ little from this one, which ends here."""
        if self._sums is not None:
            self._H.terms.known_gram = self._held, self._sums[0]

    @without_tf32
    def solve(self) -> Tensor:
        """(H - K) z."""
        H, mixed = self._H, torch.zeros_like(self._held)
        if not (H.is_dense or H.terms.count):
            return mixed
        if self._sums is None:
            if H.is_dense or self._held.sum() <= H.terms.count:
                return self._directly(self._held.nonzero()[:, 0], mixed)
            self._sums = H.terms.gram_over(self._held).clone(), H.terms.along(self._right)
        gram, along = self._sums
        H.terms.add_mixture(_solve(gram + (H.base * H.terms.signs).diag(), along), mixed)
        return mixed.mul_(self._outer)

    def _directly(self, indices: Tensor, z: Tensor) -> Tensor:
        H = self._H
        if len(indices) == 0:
            return z
        z[indices] = _solve(H.inner_block(indices), self._right[indices])
        if H.units is not None:
            z /= H.units
        return (H @ z).sub_(self.diagonal * z)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Not by Cholesky, since unit steps may leave H indefinite. A singular H gives NaN."""
    solution: Tensor = torch.linalg.solve_ex(matrix, right).result
    return solution
