"""A dense symmetric matrix, of which only the lower triangle is kept."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .slabs import padded, slab_count

# Rows to a panel. A panel is used twice in a product, the second time from the cache.
HEIGHT = 256


def _row_ranges(n: int) -> Iterator[tuple[int, int]]:
    height = n if n <= 2 * HEIGHT else HEIGHT
    return ((start, min(start + height, n)) for start in range(0, n, height or 1))


def vectors_in(n: int) -> int:
    """The storage of a matrix of this size, in vectors of length n."""
    # The workspace of a product is counted too.
    return n if n <= 2 * HEIGHT else (n + HEIGHT) // 2 + 32


def symmetrise(square: Tensor) -> None:
    """Replace a matrix by the mean of itself and its transpose, a small tile at a time."""
    n = len(square)
    side = max(32, math.isqrt(4 * n))
    for i in range(0, n, side):
        for j in range(i, n, side):
            upper, lower = square[i : i + side, j : j + side], square[j : j + side, i : i + side]
            mean = (upper + lower.T).div_(2)
            upper.copy_(mean)
            lower.copy_(mean.T)


class Symmetric:
    """Panels of rows, each from the first column to the end of its square on the diagonal."""

    def __init__(self, n: int, diagonal: Tensor) -> None:
        self.n = n
        self.panels: list[Tensor] = []
        self._passes: list[tuple[Tensor, ...]] = []
        if n <= 2 * HEIGHT:
            self.panels.append(diagonal.new_zeros(n, n))
        else:
            self._lay_out(diagonal)
        self.set_diagonal(diagonal)

    def _lay_out(self, like: Tensor) -> None:
        """Allocate the panels, and make every view that a product needs."""
        slabs, size = slab_count(like.device), padded(self.n)
        self._vector, self._left = like.new_zeros(2, size)
        self._right, scratch = like.new_zeros(slabs, 1, size), like.new_empty(slabs * size)
        for start, stop in _row_ranges(self.n):
            whole, rows = like.new_zeros(padded(stop - start), stop), slice(start, padded(stop))
            self.panels.append(whole[: stop - start])
            by_slab = whole.view(slabs, -1, stop)
            self._passes.append(
                (
                    self._vector[rows].view(slabs, 1, -1),
                    by_slab[:, :, :start],
                    scratch[: slabs * start].view(slabs, 1, start),
                    self._right[:, :, :start],
                    self._vector[:stop].expand(slabs, 1, stop),
                    by_slab.mT,
                    self._left[rows].view(slabs, 1, -1),
                )
            )

    def __matmul__(self, vector: Tensor) -> Tensor:
        if not self._passes:
            return torch.mv(self.panels[0], vector)
        self._vector[: self.n] = vector
        self._right.zero_()
        for own, below_diagonal, scratch, right, leading, transposed, left in self._passes:
            right.add_(torch.bmm(own, below_diagonal, out=scratch))
            torch.bmm(leading, transposed, out=left)
        return self._right.sum((0, 1)).add_(self._left)[: self.n]

    def add_products(self, left: Tensor, right: Tensor) -> None:
        """Add left' right, which must be symmetric."""
        for rows, panel in self._by_rows():
            panel.addmm_(left[:, rows].T, right[:, : rows.stop])

    def add(self, matrix: Tensor) -> None:
        """Add a whole symmetric matrix."""
        for rows, panel in self._by_rows():
            panel.add_(matrix[rows, : rows.stop])

    def add_outer(self, vector: Tensor, sign: float) -> None:
        """Add sign * vector vector' to a matrix of one panel."""
        (panel,) = self.panels
        panel.addr_(vector, vector, alpha=sign)

    def rescale(self, factor: float) -> None:
        """Multiply, and make the squares on the diagonal symmetric again.

        No update can remove an asymmetric rounding error, and every tau > 1 magnifies it.
        """
        for rows, panel in self._by_rows():
            symmetrise(panel.mul_(factor)[:, rows])

    def diagonal(self) -> Tensor:
        return torch.cat([panel.diagonal(rows.start) for rows, panel in self._by_rows()])

    def set_diagonal(self, diagonal: Tensor) -> None:
        for rows, panel in self._by_rows():
            panel.diagonal(rows.start).copy_(diagonal.expand(self.n)[rows])

    def decouple(self, part: slice | Tensor) -> None:
        """Zero the rows and columns of this slice or mask, all but the diagonal."""
        diagonal = self.diagonal()
        coupled = torch.ones_like(diagonal)
        coupled[part] = 0
        for rows, panel in self._by_rows():
            panel.mul_(coupled[rows, None]).mul_(coupled[: rows.stop])
        self.set_diagonal(diagonal.where(coupled > 0, diagonal.abs()))

    def block(self, indices: Tensor) -> Tensor:
        """These rows and columns. The indices must be in rising order."""
        block = self.panels[0].new_empty(len(indices), len(indices))
        stops = indices.new_tensor([stop for _, stop in _row_ranges(self.n)])
        first = 0
        for (rows, panel), last in zip(
            self._by_rows(), torch.searchsorted(indices, stops).tolist(), strict=True
        ):
            part = panel[indices[first:last, None] - rows.start, indices[:last]]
            block[:last, first:last], block[first:last, :last] = part.T, part
            first = last
        return block

    def copy_from(self, panels: Iterable[Tensor]) -> None:
        """Take the entries of panels of any heights. A whole matrix is one panel."""
        for source in panels:
            height, end = source.shape
            for rows, panel in self._by_rows():
                first, last = max(rows.start, end - height), min(rows.stop, end)
                if first < last:
                    part = source[first - end + height : last - end + height, :last]
                    here = slice(first - rows.start, last - rows.start)
                    panel[here, :last] = part
                    panel[: here.start, first:last] = part[:, rows.start : first].T

    def _by_rows(self) -> Iterator[tuple[slice, Tensor]]:
        return ((slice(p.shape[1] - len(p), p.shape[1]), p) for p in self.panels)
