"""NumPy arrays as tensors."""

from typing import Any

import numpy as np
import torch


def tensor_if_array(value: Any, name: str, device: torch.device | None = None) -> Any:
    """A copy on the device, or else on the CPU. Anything but an array is returned as it is."""
    if not isinstance(value, np.ndarray):
        return value
    if np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries. Fill them, and let fun leave them out.")
    if value.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers; got an array of {value.dtype}")
    # Images are often uint16, with which torch cannot compute, and FITS files are big-endian.
    is_wide_unsigned = value.dtype.kind == "u" and value.dtype.itemsize > 1
    dtype = np.int64 if is_wide_unsigned else value.dtype.newbyteorder("=")
    if device is not None and device.type == "mps":  # It has no double precision.
        dtype = {"f8": np.float32, "c16": np.complex64}.get(value.dtype.str[1:], dtype)
    tensor = torch.from_numpy(np.array(value, dtype=dtype, order="C"))
    return tensor if device is None else tensor.to(device)
