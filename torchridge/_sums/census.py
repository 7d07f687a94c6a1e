"""How crowded a catalogue is, and where, from a sample of it."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._geometry.arrays import upload
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.space import Space
from torchridge._sums.cells import Cells
from torchridge._sums.gridded import FINE, NODES, Grade, cells_near
from torchridge._sums.interface import Points

_SAMPLE = 2**18  # For each member.
_CLUMP_COUNT, _CLUMP_CONTRAST = 500, 100  # In one cell, and against the median cell.
_CLUMP_REACH = 3  # Cells.


class Counts(NamedTuple):
    cells: Cells
    names: Tensor  # Of those that hold galaxies,
    counts: Tensor  # and about how many.


class Clumps(NamedTuple):
    """Around a compact clump the Hessian is so nearly isotropic that float32's rounding turns its eigenvectors."""

    cells: Cells
    cores: Tensor
    zone: Tensor  # The cells that need float64.


class Census:
    def __init__(self, space: Space, members: int, data: Points) -> None:
        self._space, self._members, self._data = space, members, data
        self._stride = max(1, len(data.member) // (_SAMPLE * members))

    def sample(self, wanted: int) -> Points:
        total = len(self._data.member)
        if total < 2 * wanted:
            return self._data
        return self._data.take(upload(sample_rows(total, wanted), self._space.device))

    def counts(self, grade: Grade) -> Counts | None:
        """In the cells of such a grid, unless there are too many to name."""
        sample, side = self.sample(_SAMPLE * self._members), NODES * grade.spacing
        # Clipping far outliers keeps the cells' names within 64 bits.
        limit, room = side * (2**60 / self._members) ** (1 / self._space.ambient_dim) / 2, (grade.reach + 3) * side
        low, high = torch.stack([sample.y.amin(1), sample.y.amax(1)]).clamp(-limit, limit).tolist()
        cells = Cells(self._space, self._members, side, [x - room for x in low], [x + room for x in high])
        if not cells.fits:
            return None
        names, counts = cells.names(sample).sort().values.unique_consecutive(return_counts=True)
        return Counts(cells, names, counts * self._stride)

    @cached_property
    def _fine(self) -> Counts | None:
        return self.counts(FINE)

    @cached_property
    def crowding(self) -> float:
        """The density of the other galaxies around an average one, in bandwidths."""
        if self._fine is None:
            return 0.0
        counts, volume = self._fine.counts.float(), (NODES * FINE.spacing) ** self._space.dim
        return (float(counts.square().sum() / counts.sum()) - self._stride) / volume

    @cached_property
    def clumps(self) -> Clumps | None:
        if self._fine is None or int(self._fine.counts.max()) < _CLUMP_COUNT:
            return None
        cells, names, counts = self._fine
        cores = names[(counts >= _CLUMP_COUNT) & (counts > _CLUMP_CONTRAST * counts.median())]
        if len(cores) == 0:
            return None
        around = cells.spread(cores, range(-_CLUMP_REACH, _CLUMP_REACH + 1))
        return Clumps(cells, cores, cells_near(self._space, cells, around, 0.0))
