"""How crowded a catalogue is, and where, from a sample of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._compute.threads import lazy
from torchridge._geometry.arrays import sort_keys, upload
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.space import Space
from torchridge._sums.cells import Cells
from torchridge._sums.interface import Points

_SAMPLE = 2**18  # For each catalogue.
_LIST_SIDE = 12.0  # A cube of this side holds about as much as a kernel's list.
_CLUMP_COUNT, _CLUMP_CONTRAST = 500, 100  # In one cell, and against the median cell.
_CLUMP_SIDE, _CLUMP_REACH = 1.92, 3  # Of a cell, in bandwidths; and the cells about a clump that need float64.


class Counts(NamedTuple):
    cells: Cells
    names: Tensor  # Of those that hold galaxies,
    counts: Tensor  # and about how many.


class Clumps(NamedTuple):
    """Around a compact clump the Hessian is so nearly isotropic that float32's rounding turns its eigenvectors."""

    cells: Cells
    zone: Tensor  # The cells that need float64.


class CountsInCells:
    def __init__(self, space: Space, batch_size: int, data: Points) -> None:
        self._space, self._batch_size, self._data = space, batch_size, data
        self._stride = max(1, len(data.batch) // (_SAMPLE * batch_size))

    def sample(self, wanted: int) -> Points:
        total = len(self._data.batch)
        if total < 2 * wanted:
            return self._data
        return self._data.take(upload(sample_rows(total, wanted), self._space.device))

    def _counts(self, side: float, spare_cells: int) -> Counts | None:
        """Unless there are too many cells to name."""
        sample = self.sample(_SAMPLE * self._batch_size)
        # Clipping far outliers keeps the cells' names within 64 bits.
        limit, room = side * (2**60 / self._batch_size) ** (1 / self._space.ambient_dim) / 2, spare_cells * side
        low, high = torch.stack([sample.y.amin(1), sample.y.amax(1)]).clamp(-limit, limit).tolist()
        cells = Cells(self._space, self._batch_size, side, [x - room for x in low], [x + room for x in high])
        if not cells.fits:
            return None
        names, counts = sort_keys(cells.names(sample), self._batch_size * math.prod(cells.sizes))[0].unique_consecutive(
            return_counts=True
        )
        return Counts(cells, names, counts * self._stride)

    @lazy
    def neighbours(self) -> float:
        """About how many galaxies are in the list of an average one."""
        if (found := self._counts(_LIST_SIDE, 0)) is None:
            return 0.0
        # A narrow box has smaller cells, and a list then holds its copies too.
        counts, copies = found.counts.float(), math.prod(_LIST_SIDE / side for side in found.cells.sides)
        return float(counts.square().sum() / counts.sum()) * copies

    @lazy
    def clumps(self) -> Clumps | None:
        if self.neighbours * len(self._data.batch) < _CLUMP_COUNT**2 / 2**self._space.ambient_dim:
            return None
        found = self._counts(_CLUMP_SIDE, 2 * _CLUMP_REACH + 1)
        if found is None or int(found.counts.max()) < _CLUMP_COUNT:
            return None
        cells, names, counts = found
        cores = names[(counts >= _CLUMP_COUNT) & (counts > _CLUMP_CONTRAST * counts.median())]
        if len(cores) == 0:
            return None
        around = cells.spread(cores, range(-_CLUMP_REACH, _CLUMP_REACH + 1))
        return Clumps(cells, around[self._space.is_near(cells.places(around).y, math.hypot(*cells.sides) / 2)])
