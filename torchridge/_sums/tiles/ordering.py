"""The order of a balanced k-d tree: aligned runs of 2^j points are compact."""

import numpy as np
import torch
from torch import Tensor

from torchridge._sums.interface import Points

_BINARY_BELOW = 64  # Four-way splits halve the sorting, but the last splits decide the shape.
# In large samples one sort along a Z-order curve replaces the levels above runs of this length.
_LARGE, _RUN, _SLAB = 2**16, 2**11, 2**18


def kd_order(points: Points, batch_size: int, leaf: int, multiple: int) -> tuple[Tensor, Tensor]:
    """Point indices (batch_size, slots) in tree order down to runs of `leaf`, and which slots are real.

    `slots` is a multiple of `multiple`. Spare slots come last in their row and repeat its last point.
    """
    device, (width, total) = points.y.device, points.y.shape
    ends = torch.searchsorted(points.batch, torch.arange(batch_size + 1, device=device))
    counts = (ends[1:] - ends[:-1])[:, None]
    longest = total if batch_size == 1 else int(counts.max())
    order = (ends[:-1, None] + torch.arange(longest, device=device)).clamp(max=total - 1)

    def padded(length: int) -> tuple[Tensor, Tensor]:
        slot = torch.arange(-(-longest // length) * length, device=device)
        return order.gather(1, torch.minimum(slot, counts - 1).clamp(min=0)), slot < counts

    if longest > _LARGE and width <= 8:
        order = _z_order(points)[order]
        runs, real = (part.view(-1, _RUN) for part in padded(_RUN))
        for first in range(0, len(runs), _SLAB // _RUN):
            slab, own = runs[first : first + _SLAB // _RUN], real[first : first + _SLAB // _RUN]
            y = points.y.index_select(1, slab.reshape(-1))
            inner = torch.arange(y.shape[1], device=device)
            for run in _run_lengths(_RUN, leaf):
                inner = _sorted_runs(y, inner.view(-1, run), own.reshape(-1, run))
            slab.copy_(slab.reshape(-1)[inner].view(slab.shape))
        order = runs.view(batch_size, -1)
    else:
        for size in _run_lengths(1 << (longest - 1).bit_length(), leaf):
            run = min(size, longest)
            order = _sorted_runs(points.y, *(part.view(-1, run) for part in padded(run))).view(batch_size, -1)
    return padded(multiple)


def _run_lengths(size: int, leaf: int) -> list[int]:
    return [size, *_run_lengths(size // (4 if size >= 4 * _BINARY_BELOW else 2), leaf)] if size > leaf else []


def _sorted_runs(y: Tensor, order: Tensor, real: Tensor) -> Tensor:
    """Each row of indices, sorted along the axis on which its points are widest."""
    coordinates = y.gather(1, order.reshape(1, -1).expand(len(y), -1)).view(len(y), *order.shape)
    widest = (coordinates.amax(2) - coordinates.amin(2)).max(0).indices
    key = coordinates.gather(0, widest[None, :, None].expand(1, *order.shape))[0]
    return order.gather(1, key.masked_fill(~real, torch.inf).sort(dim=1, stable=True).indices)


def _z_order(points: Points) -> Tensor:
    width, total = points.y.shape
    bits = min(16, 40 // width)
    sample = points.y[:, :: total // 4096].sort(1).values
    low, high = sample[:, 4], sample[:, -5]  # Far outliers must not coarsen the cells.
    scale = (2**bits - 1) / (high - low).max().clamp(min=1e-30)
    digits = np.arange(2**bits)[:, None] >> np.arange(bits) & 1
    spread = torch.as_tensor(digits @ (1 << width * np.arange(bits, dtype=np.int64)), device=points.y.device)
    key = points.batch.long() << 40
    for axis in range(width):
        cell = (points.y[axis] - low[axis]).mul_(scale).clamp_(0, 2**bits - 1).long()
        key += (spread << axis).index_select(0, cell)
    return key.sort(stable=True).indices
