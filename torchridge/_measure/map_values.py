"""A map in blocks of pixels, which can be listed near the spines and looked up anywhere."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchridge._compute.device import HOST
from torchridge._compute.threads import chunks, each
from torchridge._geometry.arrays import to_numpy
from torchridge._geometry.celestial import Frame
from torchridge._geometry.sampling import sample_of, sample_rows
from torchridge._maps.map import UNSEEN, Map, as_numpy
from torchridge._maps.pixels import Healpix
from torchridge._maps.slabs import pool, pooling_factor

_CHUNK = 2**17
_COARSEST_NSIDE = 8
_BLOCK_RADIUS = 1.1  # Times the root of its area, which no HEALPix pixel's corner passes.

IsNear = Callable[[np.ndarray, float], np.ndarray]  # Whether native rows may be wanted, given so much room.


class Values(NamedTuple):
    mean: np.ndarray
    weight: np.ndarray  # The share of the block that has data; zero, with a mean of zero, if none has.


def in_blocks(image: Map, widest: float) -> "GridBlocks | HealpixBlocks":
    """Each is at most so many pixels to a side."""
    return HealpixBlocks(image, widest) if isinstance(image._pixels, Healpix) else GridBlocks(image, widest)


class GridBlocks:
    def __init__(self, image: Map, widest: float) -> None:
        self._pixels, self._factor = image._pixels, pooling_factor(image, widest, 1)
        self._factors = np.broadcast_to(self._factor, len(self._pixels.shape))
        self._shape = -(-np.array(self._pixels.shape) // self._factors)
        with torch.no_grad():
            self._numbers, means, counts, _ = pool(image, self._factor, HOST)
        self._values = Values(*np.zeros((2, self._shape.prod() + 1)))  # The last stands for all outside.
        self._values.mean[self._numbers] = to_numpy(means[0])
        self._values.weight[self._numbers] = to_numpy(counts[0]) / self._factors.prod()

    def near(self, is_near: IsNear, most: int) -> tuple[np.ndarray, Values]:
        """The native centres and the values of the blocks that are wanted, or of about `most` of them."""
        probes = self._centres(sample_of(self._numbers, 10_000))[0]
        share = max(np.mean(is_near(probes, 0.0)) if len(probes) else 0, 0.01)
        centres, volume, numbers = self._centres(sample_of(self._numbers, int(most / share)))
        wanted = is_near(centres, 0.0)
        mean, weight = (part[numbers[wanted]] for part in self._values)
        return centres[wanted], Values(mean, weight * volume[wanted] / self._pixels.volume)

    def _centres(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centres, volume = self._pixels.blocks(numbers, self._factor)
        is_placed = np.isfinite(volume)
        return centres[is_placed], volume[is_placed], numbers[is_placed]

    def at(self, points: np.ndarray) -> Values:
        assert not isinstance(self._pixels, Healpix)
        exact = np.nan_to_num(self._pixels.indices(points), nan=-1).clip(-1, 2**40)
        index = np.floor(exact + 0.5).astype(np.int64)
        is_inside = np.all((index >= 0) & (index < self._pixels.shape), axis=1)
        numbers = np.where(is_inside, np.ravel_multi_index((index // self._factors).T, self._shape, mode="clip"), -1)
        return Values(self._values.mean[numbers], self._values.weight[numbers])


class HealpixBlocks:
    """A block is averaged when it is first wanted, since a web seldom covers the sky."""

    def __init__(self, image: Map, widest: float) -> None:
        assert isinstance(image._pixels, Healpix)
        self._image, self._pixels, self._stored = image, image._pixels, as_numpy(image.values)
        self._factor = int(np.max(pooling_factor(image, widest)))
        self._nside, self._rotation = self._pixels.nside // self._factor, Frame(self._pixels.frame).rotation()
        count = 12 * self._nside**2 * (self._factor > 1)
        self._values, self._is_done = Values(np.zeros(count), np.zeros(count, np.float32)), np.zeros(count, dtype=bool)

    def near(self, is_near: IsNear, most: int) -> tuple[np.ndarray, Values]:
        """As for a grid. Coarser blocks show where finer ones need not be tried."""
        nside = min(_COARSEST_NSIDE, self._nside)
        numbers = np.arange(12 * nside**2)
        while nside < self._nside and len(numbers) < most / 16:
            numbers = numbers[is_near(self._centres(numbers, nside), _BLOCK_RADIUS * math.sqrt(math.pi / 3) / nside)]
            numbers, nside = (4 * numbers[:, None] + np.arange(4)).ravel(), 2 * nside
        within = (self._nside // nside) ** 2
        chosen = sample_rows(len(numbers) * within, most)
        numbers = numbers[chosen // within] * within + chosen % within
        centres = self._centres(numbers, self._nside)
        wanted = is_near(centres, 0.0)
        return centres[wanted], self._of(numbers[wanted])

    def at(self, directions: np.ndarray) -> Values:
        from astropy_healpix import xyz_to_healpix

        def numbers(some: slice) -> np.ndarray:
            return xyz_to_healpix(*(self._rotation @ directions[some].T), self._nside, order="nested")

        return self._of(np.concatenate(each(numbers, chunks(len(directions), _CHUNK))))

    def _centres(self, numbers: np.ndarray, nside: int) -> np.ndarray:
        from astropy_healpix import healpix_to_xyz

        return np.column_stack(healpix_to_xyz(numbers, nside, order="nested")) @ self._rotation

    def _of(self, numbers: np.ndarray) -> Values:
        if self._factor == 1:
            return self._averaged(numbers)
        is_due = np.zeros(len(self._is_done), dtype=bool)
        is_due[numbers] = True
        due = np.flatnonzero(is_due & ~self._is_done)

        def fill(some: slice) -> None:
            self._values.mean[due[some]], self._values.weight[due[some]] = self._averaged(due[some])

        each(fill, chunks(len(due), _CHUNK // self._factor**2))
        self._is_done[due] = True
        return Values(self._values.mean[numbers], self._values.weight[numbers])

    def _averaged(self, numbers: np.ndarray) -> Values:
        from astropy_healpix import HEALPix

        index = numbers[:, None] * self._factor**2 + np.arange(self._factor**2)
        if not self._pixels.is_nested:
            index = HEALPix(self._pixels.nside).nested_to_ring(index)
        values = self._stored[index].astype(float)
        is_known = np.isfinite(values) & (np.abs(values - UNSEEN) > 1e-3 * -UNSEEN)
        if self._image.mask is not None:
            is_known &= self._image.mask[index]
        count = is_known.sum(1)
        return Values(values.sum(1, where=is_known) / np.maximum(count, 1), count / self._factor**2)
