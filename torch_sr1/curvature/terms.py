"""A sum of signed rank-one matrices, V' diag(signs) V."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .slabs import slab_count

# Rows are allocated in blocks, so that growth never copies. Short rows come in larger blocks.
BLOCK_ROWS, BLOCK_ENTRIES = 64, 2**19
# Shorter rows are not worth sharing among threads.
SHORTEST_SHARED = 2048


class Terms:
    """Up to `capacity` rows of V. A term's weight is absorbed into its row, all but the sign."""

    def __init__(self, n: int, capacity: int, like: Tensor) -> None:
        self.n = n
        self.capacity = capacity
        self.count = 0
        self.known_gram: tuple[Tensor, Tensor] | None = None
        """The last `gram_over`, with its argument. Whatever changes a row must drop it."""
        self._signs = like.new_ones(capacity)
        self._height = max(BLOCK_ROWS, BLOCK_ENTRIES // max(n, 1))
        self._slabs = slab_count(like.device) if n >= SHORTEST_SHARED else 1
        self._blocks: list[Tensor] = []
        # Views of each row and its sign, and of the blocks in use: slicing costs as much as a sum.
        self._rows: list[Tensor] = []
        self._sign_of: list[Tensor] = []
        self._in_use: list[tuple[Tensor, Tensor]] = []

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The rows in use and their signs, by block."""
        height = self._height
        for start in range(len(self._in_use) * height, self.count, height):
            stop = min(start + height, self.count)
            rows = self._blocks[start // height][: stop - start]
            self._in_use.append((rows, self._signs[start:stop]))
        return iter(self._in_use)

    def append(self, vector: Tensor, factor: float, sign: float) -> None:
        """Add the row factor * vector."""
        index = self.count
        if index == len(self._rows):
            rows = min(self._height, self.capacity - index)
            self._blocks.append(self._signs.new_empty(rows, self.n))
            self._rows += self._blocks[-1].unbind()
            self._sign_of += self._signs[index : index + rows].unbind()
        torch.mul(vector, factor, out=self._rows[index])
        self._sign_of[index].fill_(sign)
        self.resize(index + 1)

    def resize(self, count: int) -> None:
        """Use the first `count` rows. The blocks stay allocated."""
        if count <= self.count:
            self.known_gram = None
        del self._in_use[min(self.count, count) // self._height :]
        self.count = count

    def add_product(self, vector: Tensor, out: Tensor) -> None:
        """out += V' diag(signs) V vector. Each block is read twice while it is still in cache."""
        slabs = self._slabs
        if slabs == 1:
            for rows, signs in self:
                out.addmv_(rows.t(), torch.mv(rows, vector).mul_(signs))
            return
        # A thread takes the same columns both times, and a few may be left over.
        width, rest = divmod(self.n, slabs)
        by_slab, out_by_slab = (v[: self.n - rest].view(slabs, 1, width) for v in (vector, out))
        for rows, signs in self:
            columns = rows.as_strided((slabs, len(signs), width), (width, self.n, 1))
            weights = torch.bmm(by_slab, columns.mT).sum((0, 1))
            if rest:
                weights.addmv_(rows[:, -rest:], vector[-rest:])
            out_by_slab.baddbmm_(weights.mul_(signs).expand(slabs, 1, -1), columns)
            if rest:
                out[-rest:].addmv_(rows[:, -rest:].t(), weights)

    @property
    def signs(self) -> Tensor:
        return self._signs[: self.count]

    def add_mixture(self, weights: Tensor, out: Tensor) -> None:
        """out += V' weights."""
        for (rows, _), some in zip(self, weights.split(self._height), strict=True):
            out.addmv_(rows.t(), some)

    def along(self, vector: Tensor) -> Tensor:
        """V vector."""
        return torch.cat([torch.mv(rows, vector) for rows, _ in self])

    def strips(self, columns: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """These columns of V, a few vectors' worth at a time."""
        width = max(self.count, self.n // self.count)
        for start in range(0, len(columns), width):
            some = slice(start, start + width)
            parts = [rows.gather(1, columns[some].expand(len(rows), -1)) for rows, _ in self]
            yield some, parts[0] if len(parts) == 1 else torch.cat(parts)

    def gram_over(self, held: Tensor) -> Tensor:
        """V diag(held) V', mended from the last one: few rows are new, and few columns change."""
        before, old = self.known_gram or (torch.zeros_like(held), held.new_zeros(0, 0))
        known, gram = len(old), held.new_zeros(self.count, self.count)
        gram[:known, :known] = old
        for i in range(known, self.count if known else 0):
            gram[i] = gram[:, i] = self.along(self._rows[i] * before)
        changed = (held != before).nonzero()[:, 0]
        weights = held[changed] - before[changed]
        for some, strip in self.strips(changed):
            gram.addmm_(strip * weights[some], strip.T)
        self.known_gram = held.clone(), gram
        return gram
