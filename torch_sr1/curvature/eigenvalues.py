"""Eigenvalues of symmetric matrices, on any device."""

import torch
from torch import Tensor


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except (NotImplementedError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
        # MPS has none, and a GPU's may fail to converge on close eigenvalues. The matrix is small.
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
    return values.to(matrix), vectors.to(matrix)
