"""How a product is shared among threads.

On many CPUs `mv` uses one thread, and `bmm` uses one for each slab of a matrix.
"""

import torch

# Sizes are padded to a multiple of this, so that any number of slabs divides them.
MAX_SLABS = 8


def slab_count(device: torch.device) -> int:
    threads = min(torch.get_num_threads(), MAX_SLABS) if device.type == "cpu" else 1
    return 1 << (threads.bit_length() - 1)


def padded(size: int) -> int:
    return size + -size % MAX_SLABS
