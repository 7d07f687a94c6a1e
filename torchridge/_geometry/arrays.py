"""Turning what callers pass into tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import working_dtype
from torchridge._errors import InputError


def as_float_tensor(values: Any, name: str) -> Tensor:
    """A float32 or float64 tensor of `values`. Tensors keep their device and their autograd graph."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise InputError(f"{name} must be real numbers, not {values.dtype}; pass the real part")
        if values.dtype in (torch.float32, torch.float64):
            return values
        return values.to(torch.float32 if values.is_floating_point() else working_dtype(values.device))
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


def to_rows(values: Tensor) -> np.ndarray:
    """As float64 on the host, with the axes reversed so that the points are on the first."""
    return np.ascontiguousarray(to_numpy(values).T, dtype=float)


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
    host = torch.from_numpy(np.array(values, order="C"))
    return host.to(dtype or host.dtype).to(device, non_blocking=device.type == "cuda")


def unstack(values: Tensor) -> list[Tensor]:
    """Along axis 0. Torch's own `unbind`, and so a loop over a tensor, moves a lazy device's tensors to the CPU."""
    return [values[row] for row in range(values.size(0))]


def split(values: Tensor, sizes: list[int], dim: int = 0) -> list[Tensor]:
    """In place of torch's own, for the same reason."""
    parts, first = [], 0
    for size in sizes:
        parts.append(values.narrow(dim, first, size))
        first += size
    return parts


def sort_keys(keys: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """Whole numbers from zero to below `limit`, in stable order, and their indices."""
    bits = len(keys).bit_length()
    if not keys.is_cpu or limit.bit_length() + bits > 62:
        return keys.sort(stable=True)
    # Numpy sorts bare numbers with vector instructions, five times as fast.
    packed = np.sort((keys.long().numpy() << bits) + np.arange(len(keys)))
    return torch.from_numpy(packed >> bits), torch.from_numpy(packed & (2**bits - 1))


def sum_by(owner: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum of the values (n,) of each of `count` owners, in the way that is deterministic on their device."""
    if values.device.type == "cpu":
        return values.new_zeros(count).scatter_add_(0, owner, values)
    return values.new_zeros(count).index_put_((owner,), values, accumulate=True)


def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """Of matrices (i, k, n) and (k, j, n). Many of them on the CPU go a term at a time, which stays in the cache."""
    if not right.is_cpu or max(left.size(2), right.size(2)) <= 1024:
        return (left[:, :, None] * right).sum(1)
    lefts, rights = left[:, :, None].unbind(1), right.unbind()
    product = lefts[0] * rights[0]
    for term in range(1, len(rights)):
        product.addcmul_(lefts[term], rights[term])
    return product
