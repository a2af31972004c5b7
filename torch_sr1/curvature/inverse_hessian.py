"""Storage of H = scale * U (D + V' diag(signs) V) U, and products with it.

U is a diagonal matrix of units, or absent.
D is a multiple of the identity until the terms cost as much as a dense matrix; from then on they
are folded into D in batches. Where D does not fit the budget, the terms are compressed instead.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .budget import BATCH, Plan
from .terms import Terms

# The scale is moved into D when it has drifted by this factor, long before D could overflow.
MAX_DRIFT = 1024.0


class InverseHessian:
    """The matrix H, on the device and in the dtype of `like`."""

    def __init__(
        self, n: int, plan: Plan, like: Tensor, scale: float = 1.0, units: Tensor | None = None
    ) -> None:
        self.n = n
        self.plan = plan
        self.scale = scale
        self.units = units
        self.compressions = 0
        self.base = like.new_ones(())  # D = base I while there is no dense matrix.
        self._limit: float = torch.finfo(like.dtype).max ** 0.9
        self._drift = 1.0
        self._dense: Tensor | None = None
        self.terms = Terms(n, plan.capacity, like)
        if plan.starts_dense:
            self._fold()

    def __matmul__(self, vector: Tensor) -> Tensor:
        if self.units is not None:
            vector = vector * self.units
        out = vector * self.base if self._dense is None else torch.mv(self._dense, vector)
        self.terms.add_product(vector, out)
        return (out if self.units is None else out.mul_(self.units)).mul_(self.scale)

    def diagonal(self) -> Tensor:
        dense = self._dense
        out = (self.base.expand(self.n) if dense is None else dense.diagonal()).clone()
        for rows, signs in self.terms:
            for row, sign in zip(rows, signs, strict=True):
                out.addcmul_(row, row * sign)
        return (out if self.units is None else out * self.units * self.units) * self.scale

    @property
    def is_dense(self) -> bool:
        return self._dense is not None

    def inner_diagonal(self) -> Tensor:
        """The sizes of D's diagonal, or the one size of them all."""
        return self.base if self._dense is None else self._dense.diagonal().abs()

    def inner_block(self, indices: Tensor) -> Tensor:
        """These rows and columns of D + V' diag(signs) V."""
        if self._dense is None:
            block = self.base.expand(len(indices)).diag()
        else:
            block = self._dense[indices[:, None], indices]
        for rows, signs in self.terms:
            columns = rows[:, indices]
            block.addmm_(columns.T, columns * signs[:, None])
        return block

    def can_hold(self, tau: float, size: float = 0.0) -> bool:
        """Whether scaling by tau and adding terms of this size stays far from overflow."""
        scale, limit = self.scale * tau, self._limit
        return 1 / limit < scale < limit and size < limit * min(1.0, scale)

    def update(self, tau: float, terms: Sequence[tuple[Tensor, float]]) -> None:
        """H <- tau H + the sum of sign * v v' over the (v, sign) in `terms`."""
        if self.units is not None:
            terms = [(v / self.units, sign) for v, sign in terms]
        self.scale *= tau
        self._drift *= tau
        factor = 1 / math.sqrt(self.scale)
        if self.terms.count + len(terms) > self.terms.capacity:
            if self.plan.batch == 0:
                self._compress([(v * factor, sign) for v, sign in terms])
                return
            self._fold()
        for v, sign in terms:
            self.terms.append(v, factor, sign)
        if self.plan.starts_dense:
            self._fold()
        if self._dense is not None and not 1 / MAX_DRIFT < self._drift < MAX_DRIFT:
            self._absorb_drift()

    def set_diagonal(self, diagonal: Tensor) -> None:
        """Replace the identity of a new H by a diagonal matrix."""
        self._fold().diagonal().copy_(diagonal)

    def set_inner(self, matrix: Tensor) -> None:
        """Replace the identity of a new H by this D."""
        self._fold().copy_(matrix)

    def decouple(self, part: slice) -> None:
        """Zero what ties these coordinates to any other. H stays positive definite."""
        for rows, _ in self.terms:
            rows[:, part] = 0
        self.terms.known_gram = None
        if self._dense is not None:
            diagonal = self._dense.diagonal()[part].abs()
            self._dense[part] = 0
            self._dense[:, part] = 0
            self._dense.diagonal()[part] = diagonal

    def to_dense(self) -> Tensor:
        """A copy of H. The stored form is left as it is."""
        matrix = self._identity() if self._dense is None else self._dense.clone()
        self.terms.add_to(matrix, BATCH)
        if self.units is not None:
            matrix.mul_(self.units).mul_(self.units[:, None])
        _symmetrise(matrix, self.scale, BATCH)
        return matrix

    def can_take(self, plan: Plan) -> bool:
        """Whether `with_plan` can work: a dense matrix cannot be turned back into terms."""
        return self._dense is None or plan.batch > 0

    def with_plan(self, plan: Plan) -> "InverseHessian":
        """The same matrix under another budget, compressed if that is too small for it."""
        H = InverseHessian(self.n, plan, self.base, self.scale)
        H.base.copy_(self.base)
        if self._dense is not None:
            H._fold().copy_(self._dense)
        elif H._dense is not None:
            H._dense.mul_(self.base)
        for rows, signs in self.terms:
            for row, sign in zip(rows, signs.tolist(), strict=True):
                H.update(1.0, [(row * math.sqrt(self.scale), sign)])
        H.units = self.units
        return H

    def snapshot(self) -> dict[str, Any]:
        """The stored form, with its tensors live."""
        known = self.terms.known_gram
        return {
            "scale": self.scale,
            "drift": self._drift,
            "compressions": self.compressions,
            "units": self.units,
            "base": self.base,
            "dense": self._dense,
            "rows": [rows for rows, _ in self.terms],
            "signs": [signs for _, signs in self.terms],
            "known_gram": known and {"held": known[0], "gram": known[1]},
        }

    @classmethod
    def restore(cls, saved: dict[str, Any], n: int, plan: Plan, like: Tensor) -> "InverseHessian":
        """Rebuild a snapshot, sharing no memory with it. A ValueError if its parts do not fit."""
        _check_snapshot(saved, n, plan)
        H = cls(n, plan, like, saved["scale"])
        H._drift, H.compressions = saved["drift"], saved["compressions"]
        H.base.copy_(saved["base"])
        if saved["units"] is not None:
            H.units = saved["units"].to(like, copy=True)
        if saved["dense"] is not None:
            H._fold().copy_(saved["dense"])
        for rows, signs in zip(saved["rows"], saved["signs"], strict=True):
            for row, sign in zip(rows, signs.tolist(), strict=True):
                H.terms.append(row.to(like), 1.0, sign)
        if known := saved["known_gram"]:
            H.terms.known_gram = (
                known["held"].to(like, copy=True),
                known["gram"].to(like, copy=True),
            )
        return H

    def _identity(self) -> Tensor:
        matrix = self.base.new_zeros(self.n, self.n)
        matrix.diagonal().copy_(self.base)
        return matrix

    def _compress(self, rows: Sequence[tuple[Tensor, float]]) -> None:
        # The base falls as the scale rises, so the drift is absorbed here too.
        self.base = self.terms.compress(rows, self.base, self._drift)
        self.scale /= self._drift
        self._drift = 1.0
        self.compressions += 1

    def _fold(self) -> Tensor:
        """Move the terms into D, allocating it on first use, and return D."""
        first = self._dense is None
        dense = self._dense = self._identity() if self._dense is None else self._dense
        self.terms.add_to(dense, self.plan.batch)
        self.terms.resize(0)
        if first:
            self.terms = Terms(self.n, self.plan.batch, self.base)
        return dense

    def _absorb_drift(self) -> None:
        # No update can remove an asymmetric rounding error, and every tau > 1 magnifies it.
        _symmetrise(self._fold(), self._drift, self.plan.batch)
        self.scale /= self._drift
        self._drift = 1.0


def _check_snapshot(saved: dict[str, Any], n: int, plan: Plan) -> None:
    dense = saved["dense"] is not None
    counts = [len(rows) for rows in saved["rows"]]
    if not plan.is_possible(n) or (dense and not plan.batch) or (plan.starts_dense and not dense):
        raise ValueError(f"no H of {n} numbers is stored under {plan}")
    if counts != [len(signs) for signs in saved["signs"]]:
        raise ValueError("the rows of H and their signs differ in number")
    if sum(counts) > (plan.batch if dense else plan.capacity):
        raise ValueError(f"H has {sum(counts)} rows, more than {plan} allows")
    if known := saved["known_gram"]:
        rows, columns = known["gram"].shape
        if not rows == columns <= sum(counts):
            raise ValueError(f"a Gram matrix of {rows} x {columns} does not fit H's rows")
    if not (saved["base"] > 0).all():
        raise ValueError("the base of H must be positive")


def _symmetrise(matrix: Tensor, factor: float, batch: int) -> None:
    """matrix <- factor (matrix + matrix') / 2, with a temporary of at most `batch` rows."""
    n = len(matrix)
    side = max(1, math.isqrt(batch * n))
    for i in range(0, n, side):
        for j in range(i, n, side):
            upper, lower = matrix[i : i + side, j : j + side], matrix[j : j + side, i : i + side]
            mean = (upper + lower.T).mul_(factor / 2)
            upper.copy_(mean)
            lower.copy_(mean.T)
            del mean  # Or two tiles would be alive at once.
