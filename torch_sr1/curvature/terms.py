"""A sum of signed rank-one matrices, V' diag(signs) V, and its compression."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .budget import BLOCK


class Terms:
    """Up to `capacity` rows of V, in blocks that are allocated as they fill.

    A term's weight is absorbed into its row, all but the sign.
    """

    def __init__(self, n: int, capacity: int, like: Tensor) -> None:
        self.n = n
        self.capacity = capacity
        self.count = 0
        self.known_gram: tuple[Tensor, Tensor] | None = None
        """The last `gram_over`, with its argument. Whatever changes a row must drop it."""
        self._signs = like.new_empty(capacity)
        self._blocks: list[Tensor] = []
        # The rows in use and their signs, by block. Slicing anew would slow every product.
        self._in_use: list[tuple[Tensor, Tensor]] = []

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return iter(self._in_use)

    def append(self, vector: Tensor, factor: float, sign: float) -> None:
        """Add the row factor * vector."""
        block, offset = divmod(self.count, BLOCK)
        if block == len(self._blocks):
            rows = min(BLOCK, self.capacity - self.count)
            self._blocks.append(self._signs.new_empty(rows, self.n))
        torch.mul(vector, factor, out=self._blocks[block][offset])
        self._signs[self.count].fill_(sign)
        self.resize(self.count + 1)

    def resize(self, count: int) -> None:
        """Use the first `count` rows. The blocks stay allocated."""
        if count <= self.count:
            self.known_gram = None
        del self._in_use[min(self.count, count) // BLOCK :]
        for start in range(len(self._in_use) * BLOCK, count, BLOCK):
            stop = min(start + BLOCK, count)
            rows = self._blocks[start // BLOCK][: stop - start]
            self._in_use.append((rows, self._signs[start:stop]))
        self.count = count

    def add_product(self, vector: Tensor, out: Tensor) -> None:
        """out += V' diag(signs) V vector. Each block is read twice while it is still in cache."""
        for rows, signs in self:
            out.addmv_(rows.t(), torch.mv(rows, vector).mul_(signs))

    @property
    def signs(self) -> Tensor:
        return self._signs[: self.count]

    def add_mixture(self, weights: Tensor, out: Tensor) -> None:
        """out += V' weights."""
        for (rows, _), some in zip(self, weights.split(BLOCK), strict=True):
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
            gram[i] = gram[:, i] = self.along(self._blocks[i // BLOCK][i % BLOCK] * before)
        changed = (held != before).nonzero()[:, 0]
        weights = held[changed] - before[changed]
        for some, strip in self.strips(changed):
            gram.addmm_(strip * weights[some], strip.T)
        self.known_gram = held.clone(), gram
        return gram

    def add_to(self, matrix: Tensor, batch: int) -> None:
        """matrix += V' diag(signs) V, with a temporary of at most `batch` rows."""
        for rows, signs in self:
            for some_rows, their_signs in zip(rows.split(batch), signs.split(batch), strict=True):
                matrix.addmm_(some_rows.T, some_rows * their_signs[:, None])

    def compress(
        self, incoming: Sequence[tuple[Tensor, float]], base: Tensor, factor: float
    ) -> Tensor:
        """Take in terms that do not fit, and keep half of the capacity. Return the new base.

        Of factor (base I + V' diag(signs) V), the median eigenvalue in the span of V becomes
        the new base, and the eigenvalues farthest from it in ratio are kept. With the old base,
        every forgotten direction would fall back to a scale that the correction only raises.
        """
        parts = [rows for rows, _ in self] + [row[None] for row, _ in incoming]
        new_signs = [self._signs.new_full((1,), sign) for _, sign in incoming]
        signs = torch.cat([self._signs[: self.count], *new_signs])
        gram = torch.cat([torch.cat([left @ right.T for right in parts], 1) for left in parts])
        keep = self.capacity // 2
        mixing, kept_signs, median = _dominant_terms(gram / base, signs, keep)
        mixing *= factor**0.5

        # In place, a strip of columns at a time: a second V would double the peak.
        self.resize(keep)
        self._signs[:keep] = kept_signs
        targets = [rows for rows, _ in self]
        width = max(len(signs), min(2048, self.n // (2 * len(signs))))
        for start in range(0, self.n, width):
            columns = slice(start, start + width)
            strip = mixing @ torch.cat([part[:, columns] for part in parts])
            for target, rows in zip(targets, strip.split(BLOCK), strict=True):
                target[:, columns] = rows
        return factor * base * median


def _dominant_terms(gram: Tensor, signs: Tensor, keep: int) -> tuple[Tensor, Tensor, Tensor]:
    """For I + V'SV, return C such that C V holds the kept terms, their signs, and the median.

    Write V V' = R'R. If R S R' z = theta z, then V' S R' z / theta is a unit eigenvector of
    V' S V. This never inverts R, which is singular when rows are dependent.
    """
    limits = torch.finfo(gram.dtype)
    lengths = gram.diagonal().sqrt().clamp_min(limits.tiny**0.5)
    spectrum, basis = _eigh(gram / lengths / lengths[:, None])
    root = (basis * spectrum.clamp_min(0).sqrt()).T * lengths
    theta, rotation = _eigh((root * signs) @ root.T)

    # Rounding must not push an eigenvalue of I + V'SV through zero. A true negative one,
    # which unit steps allow, is reflected.
    eigenvalues = (1 + theta).abs().clamp_min(64 * limits.eps)
    median = eigenvalues.sort().values[len(theta) // 2]
    # A theta near zero comes from dependent rows, and has no eigenvector to speak of.
    sound = theta.abs() > limits.eps**0.5
    eigenvalues = torch.where(sound, eigenvalues.clamp_min(64 * limits.eps * median), median)
    chosen = (eigenvalues / median).log().abs().topk(keep).indices
    weights = (eigenvalues - median)[chosen]
    length = torch.where(sound[chosen], weights.abs().sqrt() / theta[chosen], 0.0)
    mixing = (rotation[:, chosen] * length).T @ (root * signs)
    return mixing, weights.sign(), median


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except NotImplementedError:  # As on MPS. The matrix is small.
        values, vectors = torch.linalg.eigh(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)
