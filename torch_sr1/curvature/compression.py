"""Halving the terms of an H that has reached its budget."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .eigenvalues import eigh
from .terms import Terms

# Rows to a block of the Gram matrix, of which only the lower blocks are computed.
GRAM_ROWS = 32


def compress(
    terms: Terms, incoming: Sequence[tuple[Tensor, float]], base: Tensor, factor: float
) -> Tensor:
    """Take in rows that do not fit, and keep half of the capacity. Return the new base.

    Of factor (base I + V' diag(signs) V), the median eigenvalue in the span of V becomes
    the new base, and the eigenvalues farthest from it in ratio are kept. With the old base,
    every forgotten direction would fall back to a scale that the correction only raises.
    """
    parts = [rows for rows, _ in terms] + [row[None] for row, _ in incoming]
    signs = torch.cat([terms.signs, *(base.new_full((1,), sign) for _, sign in incoming)])
    # A strip of columns at a time: it stays in the cache, and a second V would double the peak.
    width = max(len(signs), min(2048, terms.n // (2 * len(signs))))
    strips = [slice(start, start + width) for start in range(0, terms.n, width)]

    gram = base.new_zeros(len(signs), len(signs))
    for columns in strips:
        strip = torch.cat([part[:, columns] for part in parts])
        for start in range(0, len(signs), GRAM_ROWS):
            stop = start + GRAM_ROWS
            gram[start:stop, :stop].addmm_(strip[start:stop], strip[:stop].T)
    keep = terms.capacity // 2
    mixing, kept_signs, median = _dominant_terms(gram.div_(base), signs, keep)
    mixing *= factor**0.5

    terms.resize(keep)
    terms.signs.copy_(kept_signs)
    targets = [rows for rows, _ in terms]
    mixings = mixing.split([len(rows) for rows in targets])
    for columns in strips:
        strip = torch.cat([part[:, columns] for part in parts])
        for target, its_mixing in zip(targets, mixings, strict=True):
            torch.mm(its_mixing, strip, out=target[:, columns])
    return factor * base * median


def _dominant_terms(gram: Tensor, signs: Tensor, keep: int) -> tuple[Tensor, Tensor, Tensor]:
    """For I + V'SV, return C such that C V holds the kept terms, their signs, and the median.

    Write V V' = R'R. If R S R' z = theta z, then V' S R' z / theta is a unit eigenvector of
    V' S V. This never inverts R, which is singular when rows are dependent. Only the lower
    triangle of `gram` is read.
    """
    limits = torch.finfo(gram.dtype)
    lengths = gram.diagonal().sqrt().clamp_min(limits.tiny**0.5)
    spectrum, basis = eigh(gram / lengths / lengths[:, None])
    root = (basis * spectrum.clamp_min(0).sqrt()).T * lengths
    theta, rotation = eigh((root * signs) @ root.T)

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
