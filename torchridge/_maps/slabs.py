"""A map's values as tensors, a slab at a time, so that nothing else is of its size; and their means in blocks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchridge._compute.device import moved, working_dtype
from torchridge._errors import InputError
from torchridge._geometry.arrays import to_numpy, upload
from torchridge._maps.map import UNSEEN, Map
from torchridge._maps.pixels import Factor, Healpix, Spectral

_SLAB_PIXELS = 2**20


class Slab(NamedTuple):
    """Each has the batch as its first axis."""

    values: Tensor  # Zero where there are no data.
    known: Tensor  # One where there are.


class Tally:
    """Of each map of a batch, as its slabs go by."""

    def __init__(self) -> None:
        self._parts: list[Tensor] = []

    def add(self, slab: Slab) -> Slab:
        values, known = (part.flatten(1) for part in slab)
        low, high = torch.where(known > 0, values, math.inf), torch.where(known > 0, values.detach(), -math.inf)
        self._parts.append(torch.stack([low.amin(1), high.amax(1), known.sum(1), values.sum(1)]))
        return slab

    def close(self) -> "Totals":
        parts = torch.stack(self._parts, 2)
        count = parts[2].detach().sum(1)
        if not bool((count > 0).all()):
            raise InputError("a map has no pixel with data; check its mask, its noise and its NaN")
        return Totals(parts[0].amin(1), parts[1].amax(1), count, parts[3].sum(1) / count)


class Totals(NamedTuple):
    lowest: Tensor
    highest: Tensor
    count: Tensor  # type: ignore[assignment]
    mean: Tensor


def slabs(image: Map, device: torch.device, multiple: int = 1) -> Iterator[Slab]:
    """Along the first axis of the pixels, or on HEALPix in nested order. Each is a multiple of so many rows."""
    pixels, values = image._pixels, image.values if image._is_batch else image.values[None]
    rows = max(1, _SLAB_PIXELS // (len(values) * math.prod(pixels.shape[1:]) * multiple)) * multiple
    for first in range(0, pixels.shape[0], rows):
        some = slice(first, min(first + rows, pixels.shape[0]))
        index = pixels.stored(some) if isinstance(pixels, Healpix) else some
        if isinstance(values, Tensor):
            part = values[:, upload(index, values.device) if isinstance(index, np.ndarray) else index]
        else:
            part = torch.from_numpy(np.array(values[:, index], dtype=float, order="C"))
        part = moved(part, device, working_dtype(device))
        is_known = part.isfinite() & ((part.detach() - UNSEEN).abs() > 1e-3 * -UNSEEN)
        if image.mask is not None:
            is_known = is_known & upload(image.mask[index], device)
        yield Slab(torch.where(is_known, part, 0.0), is_known.to(part.dtype))


class Pooled(NamedTuple):
    """The blocks that hold any data."""

    numbers: np.ndarray
    means: Tensor  # (batch, blocks)
    counts: Tensor  # (batch, blocks), of pixels with data
    totals: Totals


def pool(image: Map, factor: Factor, device: torch.device) -> Pooled:
    """On HEALPix, the factor is a power of two."""
    runs = np.broadcast_to(factor, len(image._pixels.shape)) ** (2 if isinstance(image._pixels, Healpix) else 1)
    tally, seen = Tally(), 0
    numbers, sums, counts = [], [], []
    for slab in slabs(image, device, int(runs[0])):
        total, count = (_block_sums(part, runs.tolist()) for part in tally.add(slab))
        own = np.flatnonzero(to_numpy(count).any(0))
        numbers.append(seen + own)
        sums.append(total.index_select(1, index := upload(own, device)))
        counts.append(count.index_select(1, index))
        seen += count.shape[1]
    count = torch.cat(counts, 1)
    return Pooled(np.concatenate(numbers), torch.cat(sums, 1) / count.clamp(min=1), count, tally.close())


def pooling_factor(image: Map, widest: float, deepest: float | None = None) -> Factor:
    """The largest that is allowed, for blocks of at most so many pixels to a side, and of so many planes."""
    if isinstance(image._pixels, Spectral):
        limits = zip(image._pixels.per_axis(widest, deepest or widest), image._pixels.shape, strict=True)
        return tuple(min(int(max(most, 1)), count) for most, count in limits)
    if isinstance(image._pixels, Healpix):
        return min(2 ** int(math.log2(max(widest, 1))), image._pixels.nside)
    return min(int(max(widest, 1)), min(image._pixels.shape))


def _block_sums(values: Tensor, runs: list[int]) -> Tensor:
    if any(
        short := [part for size, run in zip(values.shape[:0:-1], runs[::-1], strict=True) for part in (0, -size % run)]
    ):
        values = pad(values, short)
    for axis, run in enumerate(runs, 1):
        if run > 1:
            values = values.reshape(*values.shape[:axis], -1, run, *values.shape[axis + 1 :]).sum(axis + 1)
    return values.flatten(1)
