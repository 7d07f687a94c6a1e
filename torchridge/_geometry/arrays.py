"""Turning what callers pass into tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchridge._errors import InputError


def as_float_tensor(values: Any, name: str) -> Tensor:
    """A float32 or float64 tensor of `values`. Tensors keep their device and their autograd graph."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} must be real numbers, not {values.dtype}; pass the real part")
        if values.dtype in (torch.float32, torch.float64):
            return values
        exact = not values.is_floating_point() and values.device.type != "mps"
        return values.to(torch.float64 if exact else torch.float32)
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; drop those rows or fill them")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise TypeError(array.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers; convert it first") from error
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    # The copy also cures big-endian, read-only and negatively strided arrays, which torch rejects.
    return torch.from_numpy(np.array(array, dtype=np.float32 if single else np.float64, order="C"))


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def length(vectors: Tensor) -> Tensor:
    """Lengths along axis 0. On short leading axes this is several times faster than `vector_norm`."""
    return (vectors * vectors).sum(0).sqrt()


def columns(values: Tensor, index: Tensor) -> Tensor:
    """Along the last axis. `gather` does this several times faster than `index_select`."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def put_columns(values: Tensor, index: Tensor, source: Tensor) -> None:
    values.scatter_(-1, index.expand_as(source), source.to(values.dtype))


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Host numbers on a device. CUDA copies them before it returns, so its stream need not be drained first."""
    host = torch.from_numpy(np.array(values))
    return host.to(dtype or host.dtype).to(device, non_blocking=device.type == "cuda")
