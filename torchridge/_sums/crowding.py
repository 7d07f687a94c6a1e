"""How crowded a catalogue is, and where, from a sample of it."""

import math

import numpy as np

from torchridge._compute.threads import lazy
from torchridge._geometry.arrays import to_numpy, to_rows, upload
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.search.names import share_cells
from torchridge._sums.source import Galaxies

CLUMP_SIDE = 1.92  # Bandwidths.
_CLUMP_COUNT, _CLUMP_CONTRAST = 500, 100  # In a cell of that side, and against the median cell.
_LIST_SIDE = 12.0  # A cube of this side holds about as much as a kernel's list.
_SAMPLE = 2**18  # For each catalogue.


class Crowding:
    def __init__(self, galaxies: Galaxies) -> None:
        data, space = galaxies.data, galaxies.space
        rows = sample_rows(len(data.batch), _SAMPLE * galaxies.batch_size)
        self._stride = len(data.batch) / len(rows)
        sample = data.take(upload(rows, space.device)) if self._stride > 1 else data
        self.y, self._batch = to_rows(sample.y), to_numpy(sample.batch)
        # About how many galaxies are in the list of an average one. In a narrow box, that has copies too.
        counts = self._counts(_LIST_SIDE)[1]
        copies = math.prod(max(1, _LIST_SIDE / period) for period in space.periods if period)
        self.neighbours = float(counts @ counts / counts.sum()) * copies

    @lazy
    def clumps(self) -> tuple[np.ndarray, np.ndarray]:
        """A row in each cell of a compact clump, and its catalogue."""
        first, counts = self._counts(CLUMP_SIDE)
        cores = first[(counts >= _CLUMP_COUNT) & (counts > _CLUMP_CONTRAST * np.median(counts))]
        return self.y[cores], self._batch[cores]

    def _counts(self, side: float) -> tuple[np.ndarray, np.ndarray]:
        first, cell = share_cells(np.column_stack([self.y, (self._batch + 0.5) * side]), side)
        return first, np.bincount(cell) * self._stride
