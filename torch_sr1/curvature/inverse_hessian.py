"""Storage of H = scale * U (D + V' diag(signs) V) U, and products with it.

U is a diagonal matrix of units, or absent.
D is a multiple of the identity until the terms cost as much as a dense matrix; from then on they
are folded into D in batches. Where D does not fit the budget, the terms are compressed instead.
A linear model's blocks may take the identity's place. If the terms outgrow the budget, H starts
again from the blocks.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .blocks import Blocks
from .budget import BATCH, SMALL, Plan
from .compression import compress
from .symmetric import Symmetric, symmetrise, vectors_in
from .terms import Terms
from .tf32 import without_tf32

# The scale is moved into D when it has drifted by this factor, long before D could overflow.
MAX_DRIFT = 1024.0
# Blocks are written out as a matrix this many rows at a time. A small H then takes one pass.
STRIP = SMALL


class InverseHessian:
    """The matrix H, on the device and in the dtype of `like`."""

    def __init__(
        self,
        n: int,
        plan: Plan,
        like: Tensor,
        scale: float = 1.0,
        units: Tensor | None = None,
        blocks: Blocks | None = None,
    ) -> None:
        self.n = n
        self.plan = plan
        self.dtype = like.dtype
        self.scale = scale
        self.units = units
        self.compressions = 0
        self.base = like.new_ones(())  # D = base I while there is no dense matrix.
        self.eps: float = torch.finfo(like.dtype).eps
        self._limit: float = torch.finfo(like.dtype).max ** 0.9
        self._drift = 1.0
        self._dense: Symmetric | None = None
        self.blocks = blocks
        self.terms = Terms(n, _capacity(plan, blocks), like)
        if plan.starts_dense:
            self._fold()

    @without_tf32
    def __matmul__(self, vector: Tensor) -> Tensor:
        if self.units is not None:
            vector = vector * self.units
        if self.blocks is not None:
            out = self.blocks.times(vector)
        else:
            out = vector * self.base if self._dense is None else self._dense @ vector
        self.terms.add_product(vector, out)
        return (out if self.units is None else out.mul_(self.units)).mul_(self.scale)

    def diagonal(self) -> Tensor:
        inner = self._dense or self.blocks
        out = (self.base.expand(self.n) if inner is None else inner.diagonal()).clone()
        for rows, signs in self.terms:
            for row, sign in zip(rows, signs, strict=True):
                out.addcmul_(row, row * sign)
        return (out if self.units is None else out * self.units * self.units) * self.scale

    @property
    def is_dense(self) -> bool:
        return self._dense is not None

    @property
    def vectors(self) -> int:
        """What H holds now, in vectors of length n."""
        inner = vectors_in(self.n) if self._dense else self.blocks.vectors if self.blocks else 0
        return inner + self.terms.count

    def inner_diagonal(self) -> Tensor:
        """The sizes of D's diagonal, or the one size of them all."""
        return self.base if self._dense is None else self._dense.diagonal().abs()

    @without_tf32
    def inner_block(self, indices: Tensor) -> Tensor:
        """These rows and columns, in rising order, of D + V' diag(signs) V."""
        if self.blocks is not None:
            block = self.base.new_empty(len(indices), len(indices))
            for some, rows in zip(indices.split(STRIP), block.split(STRIP), strict=True):
                rows.copy_(self.blocks.rows(some)[:, indices])
        elif self._dense is None:
            block = self.base.expand(len(indices)).diag()
        else:
            block = self._dense.block(indices)
        for rows, signs in self._batches(BATCH):
            columns = rows[:, indices]
            block.addmm_(columns.T, columns * signs[:, None])
        return block

    def inverse_form(self, vector: Tensor) -> Tensor:
        """vector' H^-1 vector, while D is not dense (Woodbury)."""
        vector = vector if self.units is None else vector / self.units
        along, inner = self.terms.along(vector), (self.base * self.terms.signs).diag()
        solved: Tensor = torch.linalg.solve_ex(inner.add_(self.terms.gram()), along).result
        return (vector.dot(vector) - along.dot(solved)) / (self.base * self.scale)

    def can_hold(self, tau: float, size: float = 0.0) -> bool:
        """Whether scaling by tau and adding terms of this size stays far from overflow."""
        scale, limit = self.scale * tau, self._limit
        return 1 / limit < scale < limit and size < limit * min(1.0, scale)

    @without_tf32
    def update(
        self, tau: float, terms: Sequence[tuple[Tensor, float]], replacing_last: bool = False
    ) -> None:
        """H <- tau H + the sum of weight * v v' over the (v, weight) in `terms`."""
        if replacing_last:
            self.terms.resize(self.terms.count - 1)
        self.scale *= tau
        self._drift *= tau
        rows = [
            (
                v if self.units is None else v / self.units,
                math.sqrt(abs(w)) / math.sqrt(self.scale),
                math.copysign(1, w),
            )
            for v, w in terms
        ]
        if self._dense is not None and self.plan.starts_dense:
            for v, factor, sign in rows:
                self._dense.add_outer(v * factor, sign)
        else:
            self._take_in(rows)
        if self._dense is not None and not 1 / MAX_DRIFT < self._drift < MAX_DRIFT:
            self._absorb_drift()

    def add_multiple(self, multiple: float, inner: Tensor | None = None) -> None:
        """H <- H + multiple * U inner U. `inner` is I by default; any other needs a dense D.

        The multiple becomes the new scale, since the old one may have drifted far from 1.
        """
        share, self.scale, self._drift = self.scale / multiple, multiple, 1.0
        for rows, _ in self.terms:
            rows.mul_(math.sqrt(share))
        self.terms.forget_grams()
        if self._dense is None:
            self.base = self.base * share + 1
            return
        self._dense.rescale(share)
        if inner is None:
            self._dense.set_diagonal(self._dense.diagonal() + 1)
        else:
            self._dense.add(inner)

    def _take_in(self, rows: Sequence[tuple[Tensor, float, float]]) -> None:
        if self.terms.count + len(rows) > self.terms.capacity:
            if self.plan.batch == 0 and self.blocks is not None:
                # Compression needs a square root of D, which blocks with a shift do not have. So
                # matrices start again without their terms, and a diagonal becomes H's units.
                if not self.blocks.vectors:
                    self.units, self.blocks = self.blocks.diagonal().sqrt_(), None
                self.terms.resize(0)
                self.scale, self._drift, self.compressions = 1.0, 1.0, self.compressions + 1
                return
            if self.plan.batch == 0:
                self._compress([(v * factor, sign) for v, factor, sign in rows])
                return
            self._fold()
        for row in rows:
            self.terms.append(*row)

    def set_diagonal(self, diagonal: Tensor) -> None:
        """Replace the identity of a new H by a diagonal matrix."""
        self._fold().set_diagonal(diagonal)

    def set_inner(self, matrix: Tensor) -> None:
        """Replace the identity of a new H by this D."""
        self._fold().copy_from([matrix])

    def decouple(self, part: slice | Tensor) -> None:
        """Zero what ties these coordinates to any other. H stays positive definite."""
        for rows, _ in self.terms:
            rows[:, part] = 0
        self.terms.forget_grams()
        if self._dense is not None:
            self._dense.decouple(part)
        self.blocks = self.blocks and self.blocks.decoupled(part)

    @without_tf32
    def write_out_blocks(self) -> None:
        """Hold any blocks as a dense D, which the plan must have room for."""
        if self.blocks is not None:
            self._fold()

    def to_dense(self) -> Tensor:
        """A copy of H. The stored form is left as it is."""
        matrix = self.inner_block(torch.arange(self.n, device=self.base.device))
        if self.units is not None:
            matrix.mul_(self.units).mul_(self.units[:, None])
        symmetrise(matrix.mul_(self.scale))
        return matrix

    def can_take(self, plan: Plan) -> bool:
        """Whether `with_plan` can work: neither a dense D nor blocks can be turned into terms."""
        if self.blocks is not None:
            return plan.batch > 0 or 2 * self.blocks.vectors <= plan.capacity
        return self._dense is None or plan.batch > 0

    def with_plan(self, plan: Plan) -> "InverseHessian":
        """The same matrix under another budget, compressed if that is too small for it."""
        H = InverseHessian(self.n, plan, self.base, self.scale, blocks=self.blocks)
        H.base.copy_(self.base)
        if self._dense is not None:
            H._fold().copy_from(self._dense.panels)
        elif H._dense is not None and self.blocks is None:
            H._dense.set_diagonal(self.base)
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
            "dense": self._dense and self._dense.panels,
            "blocks": self.blocks,
            "rows": [rows for rows, _ in self.terms],
            "signs": [signs for _, signs in self.terms],
            "known_gram": known and {"held": known[0], "gram": known[1]},
        }

    @classmethod
    def restore(cls, saved: dict[str, Any], n: int, plan: Plan, like: Tensor) -> "InverseHessian":
        """Rebuild a snapshot, sharing no memory with it. A ValueError if its parts do not fit."""
        _check_snapshot(saved, n, plan)
        H = cls(n, plan, like, saved["scale"], blocks=saved["blocks"])
        H._drift, H.compressions = saved["drift"], saved["compressions"]
        H.base.copy_(saved["base"])
        if saved["units"] is not None:
            H.units = saved["units"].to(like, copy=True)
        if saved["dense"] is not None:
            H._fold().copy_from(saved["dense"])
        for rows, signs in zip(saved["rows"], saved["signs"], strict=True):
            for row, sign in zip(rows, signs.tolist(), strict=True):
                H.terms.append(row.to(like), 1.0, sign)
        if known := saved["known_gram"]:
            H.terms.known_gram = (
                known["held"].to(like, copy=True),
                known["gram"].to(like, copy=True),
            )
        return H

    def _compress(self, rows: Sequence[tuple[Tensor, float]]) -> None:
        # The base falls as the scale rises, so the drift is absorbed here too.
        self.base = compress(self.terms, rows, self.base, self._drift)
        self.scale /= self._drift
        self._drift = 1.0
        self.compressions += 1

    def _fold(self) -> Symmetric:
        """Move the terms into D, allocating it on first use, and return D."""
        first = self._dense is None
        dense = self._dense = self._dense or Symmetric(self.n, self.base)
        if (blocks := self.blocks) is not None:
            strips = torch.arange(self.n, device=self.base.device).split(STRIP)
            dense.copy_from(
                blocks.rows(some)[:, : STRIP * count] for count, some in enumerate(strips, 1)
            )
            self.blocks = None
        for rows, signs in self._batches(self.plan.batch):
            dense.add_products(rows, rows * signs[:, None])
        self.terms.resize(0)
        if first:
            self.terms = Terms(self.n, self.plan.batch, self.base)
        return dense

    def _batches(self, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        for rows, signs in self.terms:
            yield from zip(rows.split(size), signs.split(size), strict=True)

    def _absorb_drift(self) -> None:
        self._fold().rescale(self._drift)
        self.scale /= self._drift
        self._drift = 1.0


def _capacity(plan: Plan, blocks: Blocks | None) -> int:
    """How many terms fit beside the identity or the blocks."""
    return plan.capacity if blocks is None else max(plan.capacity - blocks.vectors, plan.batch)


def _check_snapshot(saved: dict[str, Any], n: int, plan: Plan) -> None:
    dense = saved["dense"] is not None
    counts = [len(rows) for rows in saved["rows"]]
    if not plan.is_possible(n) or (dense and not plan.batch) or (plan.starts_dense and not dense):
        raise ValueError(f"no H of {n} numbers is stored under {plan}")
    if dense:
        ends = accumulate(len(panel) for panel in saved["dense"])
        widths = [panel.shape[1] for panel in saved["dense"]]
        if widths != list(ends) or widths[-1:] != [n]:
            raise ValueError(f"the dense panels do not make up a triangle of size {n}")
    if counts != [len(signs) for signs in saved["signs"]]:
        raise ValueError("the rows of H and their signs differ in number")
    if (blocks := saved["blocks"]) is not None and (dense or not blocks.is_over(n)):
        raise ValueError(f"the blocks of H do not make up a matrix of size {n}")
    if sum(counts) > (plan.batch if dense else _capacity(plan, blocks)):
        raise ValueError(f"H has {sum(counts)} rows, more than {plan} allows")
    if known := saved["known_gram"]:
        rows, columns = known["gram"].shape
        if not rows == columns <= sum(counts):
            raise ValueError(f"a Gram matrix of {rows} x {columns} does not fit H's rows")
    if not (saved["base"] > 0).all():
        raise ValueError("the base of H must be positive")
