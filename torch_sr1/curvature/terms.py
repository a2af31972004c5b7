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
        """The last `gram_over`, with its argument."""
        self._gram = like.new_zeros(0, 0)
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
            self.forget_grams()
        del self._in_use[min(self.count, count) // self._height :]
        self.count = count

    def forget_grams(self) -> None:
        """Whatever changes a row must call this."""
        self.known_gram, self._gram = None, self._gram.new_zeros(0, 0)

    def add_product(self, vector: Tensor, out: Tensor) -> None:
        """out += V' diag(signs) V vector. Each block is read twice while it is still in cache."""
        for rows, signs in self:
            self._add_mixture(rows, self._along(rows, vector).mul_(signs), out)

    def _along(self, rows: Tensor, vector: Tensor) -> Tensor:
        if self._slabs == 1:
            return torch.mv(rows, vector)
        columns, by_slab, shared = self._by_slab(rows, vector)
        weights = torch.bmm(by_slab, columns.mT).sum((0, 1))
        return weights.addmv_(rows[:, shared:], vector[shared:]) if shared < self.n else weights

    def _add_mixture(self, rows: Tensor, weights: Tensor, out: Tensor) -> None:
        if self._slabs == 1:
            out.addmv_(rows.t(), weights)
            return
        columns, by_slab, shared = self._by_slab(rows, out)
        by_slab.baddbmm_(weights.expand(self._slabs, 1, -1), columns)
        if shared < self.n:
            out[shared:].addmv_(rows[:, shared:].t(), weights)

    def _by_slab(self, rows: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, int]:
        """A thread takes the same columns every time. The last number says how many are shared."""
        slabs, width = self._slabs, self.n // self._slabs
        columns = rows.as_strided((slabs, len(rows), width), (width, self.n, 1))
        return columns, vector[: slabs * width].view(slabs, 1, width), slabs * width

    @property
    def signs(self) -> Tensor:
        return self._signs[: self.count]

    def add_mixture(self, weights: Tensor, out: Tensor) -> None:
        """out += V' weights."""
        for (rows, _), some in zip(self, weights.split(self._height), strict=True):
            self._add_mixture(rows, some, out)

    def along(self, vector: Tensor) -> Tensor:
        """V vector."""
        return torch.cat([self._along(rows, vector) for rows, _ in self])

    def strips(self, columns: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """These columns of V, a few vectors' worth at a time."""
        width = max(self.count, self.n // self.count)
        for start in range(0, len(columns), width):
            some = slice(start, start + width)
            parts = [rows.gather(1, columns[some].expand(len(rows), -1)) for rows, _ in self]
            yield some, parts[0] if len(parts) == 1 else torch.cat(parts)

    def gram(self) -> Tensor:
        """V V'. Each row is computed the same way whenever it is, so a checkpoint needs none."""
        known, gram = len(self._gram), self._gram.new_empty(self.count, self.count)
        gram[:known, :known] = self._gram
        for i in range(known, self.count):
            starts = range(0, i + 1, self._height)
            blocks = (block[: i + 1 - at] for block, at in zip(self._blocks, starts, strict=False))
            row = torch.cat([self._along(rows, self._rows[i]) for rows in blocks])
            gram[i, : i + 1] = gram[: i + 1, i] = row
        self._gram = gram
        return gram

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
