"""Finding parameters that share memory."""

from collections.abc import Sequence

import torch
from torch import Tensor


def find_shared_memory(params: Sequence[Tensor]) -> tuple[int, int] | None:
    """The indices of two trainable parameters with an entry in common. They may be the same."""
    spans = []
    for index, p in enumerate(params):
        if p.requires_grad and p.numel() and p.data_ptr():
            layout = list(zip(p.shape, p.stride(), strict=True))
            if any(size > 1 and stride == 0 for size, stride in layout):
                return index, index
            entries = 1 + sum((size - 1) * stride for size, stride in layout)
            memory, byte = _place_of(p)
            spans.append(((memory, byte), (memory, byte + entries * p.element_size()), index))

    still_open: list[tuple[tuple[int, int], int]] = []
    for start, end, index in sorted(spans):
        still_open = [(other_end, other) for other_end, other in still_open if other_end > start]
        for _, other in still_open:
            # Columns of one matrix span the same bytes and share none.
            if torch.isin(_words(params[index]), _words(params[other])).any():
                return min(index, other), max(index, other)
        still_open.append((end, index))
    return None


def _place_of(p: Tensor) -> tuple[int, int]:
    """Which memory the tensor lies in, and at which byte of it.

    The CPU and CUDA each have one, in which two storages may overlap. On MPS, `data_ptr()` is a
    buffer's handle plus an offset, so it says nothing of the distance between two buffers.
    """
    if p.device.type in ("cpu", "cuda"):
        return 0, p.data_ptr()
    offset = int(p.storage_offset()) * p.element_size()
    return p.data_ptr() - offset, offset


def _words(p: Tensor) -> Tensor:
    """The address of each four bytes of the tensor."""
    addresses = _place_of(p)[1] + torch.arange(0, p.element_size(), 4, device="cpu")
    for size, stride in zip(p.shape, p.stride(), strict=True):
        offsets = torch.arange(size, device="cpu") * stride * p.element_size()
        addresses = (addresses[:, None] + offsets).flatten()
    return addresses
