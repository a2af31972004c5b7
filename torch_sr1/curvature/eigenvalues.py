"""Eigenvalues of symmetric matrices, on any device."""

import torch
from torch import Tensor

# cuSOLVER's batched solver has been measured at 270 kB of workspace for each 3 x 3 matrix, and
# fails above about 32,000 of them. This many take about half a gigabyte.
MATRICES_AT_ONCE = 2048


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, for one matrix or a batch."""
    if matrices.ndim == 2 or len(matrices) <= MATRICES_AT_ONCE:
        return _on_the_device_or_the_cpu(matrices)
    parts = map(_on_the_device_or_the_cpu, matrices.split(MATRICES_AT_ONCE))
    values, vectors = map(torch.cat, zip(*parts, strict=True))
    return values, vectors


def _on_the_device_or_the_cpu(matrices: Tensor) -> tuple[Tensor, Tensor]:
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except RuntimeError:
        # MPS has no solver. A GPU's may run out of memory, or fail on close eigenvalues.
        values, vectors = torch.linalg.eigh(matrices.cpu().double())
    return values.to(matrices), vectors.to(matrices)
