"""A sum of signed rank-one matrices, V' diag(signs) V."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .slabs import slab_count

# Rows are allocated in blocks, so that growth never copies. Short rows come in larger blocks.
BLOCK_ROWS, BLOCK_ENTRIES = 64, 2**19
# Shorter rows are not worth sharing among threads, and each slab's partial sum takes memory.
SHORTEST_SHARED, MAX_PARTIAL_SUMS = 2048, 2**22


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
        most = MAX_PARTIAL_SUMS // n if n >= SHORTEST_SHARED else 1
        self._slabs = max(1, min(slab_count(like.device), most))
        self._blocks: list[Tensor] = []
        self._rows: list[Tensor] = []
        # The rows in use and their signs, by block. Slicing anew would slow every product.
        self._in_use: list[tuple[Tensor, Tensor]] = []

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return iter(self._in_use)

    def append(self, vector: Tensor, factor: float, sign: float) -> None:
        """Add the row factor * vector."""
        if self.count == len(self._rows):
            rows = min(self._height, self.capacity - self.count)
            self._blocks.append(self._signs.new_empty(rows, self.n))
            self._rows += self._blocks[-1].unbind()
        torch.mul(vector, factor, out=self._rows[self.count])
        if sign != 1:
            self._signs[self.count].fill_(sign)
        self.resize(self.count + 1)

    def resize(self, count: int) -> None:
        """Use the first `count` rows. The blocks stay allocated."""
        height = self._height
        if count <= self.count:
            self.known_gram = None
            self._signs[count:] = 1
        del self._in_use[min(self.count, count) // height :]
        for start in range(len(self._in_use) * height, count, height):
            stop = min(start + height, count)
            rows = self._blocks[start // height][: stop - start]
            self._in_use.append((rows, self._signs[start:stop]))
        self.count = count

    def add_product(self, vector: Tensor, out: Tensor) -> None:
        """out += V' diag(signs) V vector. Each block is read twice while it is still in cache."""
        slabs = self._slabs
        for rows, signs in self._in_use:
            shared = len(signs) // slabs * slabs if slabs > 1 else 0
            if shared:
                by_slab = rows[:shared].view(slabs, -1, self.n)
                weights = torch.bmm(vector.expand(slabs, 1, -1), by_slab.mT)
                weights *= signs[:shared].view(slabs, 1, -1)
                for partial_sum in torch.bmm(weights, by_slab).view(slabs, -1):
                    out += partial_sum
                if shared == len(signs):
                    continue
                rows, signs = rows[shared:], signs[shared:]
            out.addmv_(rows.t(), torch.mv(rows, vector).mul_(signs))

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
