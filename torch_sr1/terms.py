"""A sum of signed rank-one matrices, V' diag(signs) V, and its compression."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .memory import BLOCK


class Terms:
    """Up to `capacity` rows of V, in blocks that are allocated as they fill.

    A term's weight is absorbed into its row, all but the sign.
    """

    def __init__(self, n: int, capacity: int, like: Tensor) -> None:
        self.n = n
        self.capacity = capacity
        self.count = 0
        self._signs = like.new_empty(capacity)
        self._blocks: list[Tensor] = []

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The rows in use and their signs, block by block."""
        for start, block in zip(range(0, self.count, BLOCK), self._blocks, strict=False):
            stop = min(start + BLOCK, self.count)
            yield block[: stop - start], self._signs[start:stop]

    def append(self, row: Tensor, sign: float | Tensor) -> None:
        block, offset = divmod(self.count, BLOCK)
        if block == len(self._blocks):
            rows = min(BLOCK, self.capacity - self.count)
            self._blocks.append(self._signs.new_empty(rows, self.n))
        self._blocks[block][offset].copy_(row)
        self._signs[self.count].fill_(sign)
        self.count += 1

    def add_product(self, vector: Tensor, out: Tensor) -> None:
        """out += V' diag(signs) V vector. Each block is read twice while it is still in cache."""
        for rows, signs in self:
            out.addmv_(rows.T, torch.mv(rows, vector).mul_(signs))

    def add_to(self, matrix: Tensor, batch: int) -> None:
        """matrix += V' diag(signs) V, with a temporary of at most `batch` rows."""
        for rows, signs in self:
            for some_rows, their_signs in zip(rows.split(batch), signs.split(batch), strict=True):
                matrix.addmm_(some_rows.T, some_rows * their_signs[:, None])

    def compress(self, incoming: Sequence[tuple[Tensor, float]]) -> None:
        """Take in terms that do not fit, and keep the half of the whole sum that matters most.

        Kept are the eigenvectors of I + V' diag(signs) V whose eigenvalues are farthest from 1
        in ratio. Nothing is read to the host.
        """
        parts = [rows for rows, _ in self] + [row[None] for row, _ in incoming]
        new_signs = [self._signs.new_full((1,), sign) for _, sign in incoming]
        signs = torch.cat([self._signs[: self.count], *new_signs])
        gram = torch.cat([torch.cat([left @ right.T for right in parts], 1) for left in parts])
        keep = self.capacity // 2
        mixing, kept_signs = _dominant_terms(gram, signs, keep)

        # In place, a strip of columns at a time: a second V would double the peak.
        self.count = keep
        self._signs[:keep] = kept_signs
        targets = [rows for rows, _ in self]
        width = max(len(signs), min(2048, self.n // (2 * len(signs))))
        for start in range(0, self.n, width):
            columns = slice(start, start + width)
            strip = mixing @ torch.cat([part[:, columns] for part in parts])
            for target, rows in zip(targets, strip.split(BLOCK), strict=True):
                target[:, columns] = rows


def _dominant_terms(gram: Tensor, signs: Tensor, keep: int) -> tuple[Tensor, Tensor]:
    """Return C and signs such that the rows of C V are the `keep` dominant terms.

    Write V V' = R'R. If R S R' z = theta z, then V' S R' z / theta is a unit eigenvector of
    V' S V. This never inverts R, which is singular when rows are dependent.
    """
    limits = torch.finfo(gram.dtype)
    lengths = gram.diagonal().sqrt().clamp_min(limits.tiny**0.5)
    spectrum, basis = torch.linalg.eigh(gram / lengths / lengths[:, None])
    root = (basis * spectrum.clamp_min(0).sqrt()).T * lengths
    theta, rotation = torch.linalg.eigh((root * signs) @ root.T)

    # Rounding must not push an eigenvalue of I + V'SV through zero. A true negative one,
    # which unit steps allow, is reflected.
    corrected = (1 + theta).abs().clamp_min(64 * limits.eps) - 1
    chosen = corrected.log1p().abs().topk(keep).indices
    theta, corrected = theta[chosen], corrected[chosen]
    length = torch.where(theta.abs() > limits.eps, corrected.abs().sqrt() / theta, 0.0)
    mixing = (rotation[:, chosen] * length).T @ (root * signs)
    return mixing, corrected.sign()
