"""Where a raster or grids repay their cost."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchridge._sums.cells import Cells
from torchridge._sums.gridded import FINE, NODES, ORDINARY, Grade, GriddedSums, grid_zone
from torchridge._sums.interface import Points, Sums
from torchridge._sums.raster.layout import Layout, lay_out
from torchridge._sums.raster.sums import RasterSums
from torchridge._sums.tiled import TiledSums

# Costs are in kernel evaluations of the tiled sums, which take about a nanosecond each on a CPU.
_TILED_POINT, _TILED_NEIGHBOUR, _TREE_GALAXY = 1500.0, 2.5, 700.0
_RASTER_SETUP = 5e6
# By dimension: for each point, galaxy and node.
_RASTER_COSTS = {2: (500.0, 900.0, 100.0), 3: (3000.0, 3000.0, 150.0)}
_RASTER_NODE_BYTES, _SPARE_GALAXY_BYTES = 30, 100  # While it is made; and what a large sample may add to the budget.
_RUN_EVALUATIONS = 10  # For each galaxy, in a typical run.

_FEWEST_GALAXIES, _FEWEST_FOR_GRIDS, _MOST_AXES = 500, 5000, 4
_MOST_NODES, _MOST_FINE_NODES = 30_000_000, 1_000_000
_NODE_COST, _LEAST_SAVING = 6000.0, 1e8
_CLUMP_COUNT, _CLUMP_CONTRAST = 500, 100  # In one cell, and against the median cell.
_LAYOUT_SAMPLE, _CENSUS_SAMPLE = 4096, 2**18


class Choice:
    """The back ends of one density, each made when it is first worth its cost. Float64 has only the tiled one."""

    def __init__(self, exact: TiledSums, data: Points, log_weight: Tensor) -> None:
        self.exact, self._data, self._log_weight, self._total = exact, data, log_weight, len(log_weight)
        is_small = self._total < _FEWEST_GALAXIES or exact.space.ambient_dim > _MOST_AXES
        self._is_open = exact.dtype == torch.float32 and not is_small

    def sums(self, evaluations: float | None = None) -> Sums:
        """The fastest for so many evaluations, or for a whole run. It does not depend on what was asked before."""
        if not self._is_open:
            return self.exact
        if self._raster_repays(_RUN_EVALUATIONS * self._total if evaluations is None else evaluations):
            return self._with_raster
        is_dense = self._total >= _FEWEST_FOR_GRIDS and not self._raster_repays(_RUN_EVALUATIONS * self._total)
        return self._with_grids if is_dense else self.exact

    @cached_property
    def _with_raster(self) -> Sums:
        exact = self.exact
        raster = exact.retrying(lambda: RasterSums(self._layouts, self._data, self._log_weight, exact))
        return self._gridded(raster, FINE)

    @cached_property
    def _with_grids(self) -> Sums:
        return self._gridded(self._gridded(self.exact, ORDINARY), FINE)

    @cached_property
    def _layouts(self) -> list[Layout]:
        return lay_out(self.exact.space, self._data.y[:, :: max(1, self._total // _LAYOUT_SAMPLE)])

    def _raster_repays(self, evaluations: float) -> bool:
        if not self._layouts:
            return False
        dim, nodes = self.exact.space.dim, self.exact.members * sum(layout.nodes for layout in self._layouts)
        if nodes * _RASTER_NODE_BYTES > 2 * self.exact.budget + _SPARE_GALAXY_BYTES * self._total:
            return False
        point, galaxy, node = _RASTER_COSTS[dim]
        saving = _TILED_POINT + _TILED_NEIGHBOUR * self._crowding * _ball(dim, 5.5) - point
        return evaluations * saving > _RASTER_SETUP + nodes * node + self._total * (galaxy - _TREE_GALAXY)

    @cached_property
    def _crowding(self) -> float:
        """The density of the other galaxies around an average one, in bandwidths."""
        if self._fine_census is None:
            return 0.0
        counts, stride = self._fine_census[2].float(), self._stride
        return (float(counts.square().sum() / counts.sum()) - stride) / (NODES * FINE.spacing) ** self.exact.space.dim

    @property
    def _stride(self) -> int:
        return max(1, self._total // (_CENSUS_SAMPLE * self.exact.members))

    @cached_property
    def _fine_census(self) -> tuple[Cells, Tensor, Tensor] | None:
        return self._census(FINE)

    def _census(self, grade: Grade) -> tuple[Cells, Tensor, Tensor] | None:
        """Cells, the names of those that hold galaxies, and about how many."""
        sample = Points(self._data.y[:, :: self._stride], self._data.member[:: self._stride])
        cells = _frame(self.exact, torch.stack([sample.y.amin(1), sample.y.amax(1)]).tolist(), grade)
        if not cells.fits:
            return None
        names, counts = cells.names(sample).sort().values.unique_consecutive(return_counts=True)
        return cells, names, counts * self._stride

    def _gridded(self, elsewhere: Sums, grade: Grade) -> Sums:
        """With an ordinary grid over dense places, or a fine one around clumps, if there are any."""
        exact = self.exact
        if self._total < _FEWEST_FOR_GRIDS or grade.dtype.itemsize > exact.space.dtype.itemsize:
            return elsewhere
        census, choose = (self._fine_census, _clump_zone) if grade is FINE else (self._census(grade), _dense_zone)
        if census is None or (zone := choose(exact, *census)) is None:
            return elsewhere
        gridded = exact.retrying(lambda: GriddedSums(exact, elsewhere, census[0], zone, grade))
        return gridded if len(gridded.served) else elsewhere


def _ball(dim: int, radius: float) -> float:
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim


def _frame(exact: TiledSums, bounds: list[list[float]], grade: Grade) -> Cells:
    side = NODES * grade.spacing
    # Clipping far outliers keeps the cells' names within 64 bits.
    limit, room = side * (2**60 / exact.members) ** (1 / exact.space.ambient_dim) / 2, (grade.reach + 3) * side
    low, high = ([min(max(value, -limit), limit) for value in bound] for bound in bounds)
    return Cells(exact.space, exact.members, side, [value - room for value in low], [value + room for value in high])


def _dense_zone(exact: TiledSums, cells: Cells, names: Tensor, counts: Tensor) -> Tensor | None:
    dim, width = exact.space.dim, exact.space.ambient_dim
    cell_volume = (NODES * ORDINARY.spacing) ** dim
    density = counts / cell_volume
    # A list holds `volume` galaxies for each unit of their density. The nodes' lists are as long as at `level`.
    volume = _ball(dim, 6.5)
    level = 1.5 * ORDINARY.spacing**-width * (2 * ORDINARY.shell) ** (width - dim) * 2 ** (-dim / 2)
    is_dense = density > 2 * level
    # A typical run evaluates each galaxy once, and each unit of volume some twenty times.
    saving = volume * float((((counts + 20 * cell_volume) * (density - level) - counts * level) * is_dense).sum())
    if saving < _LEAST_SAVING:
        return None
    zone = grid_zone(exact.space, cells, names[is_dense], ORDINARY)
    nodes = len(zone) * NODES**width / 2 ** (width - dim)
    return zone if nodes * _NODE_COST <= saving and nodes <= _MOST_NODES else None


def _clump_zone(exact: TiledSums, cells: Cells, names: Tensor, counts: Tensor) -> Tensor | None:
    if int(counts.max()) < _CLUMP_COUNT:
        return None
    clumps = names[(counts >= _CLUMP_COUNT) & (counts > _CLUMP_CONTRAST * counts.median())]
    if len(clumps) == 0:
        return None
    zone = grid_zone(exact.space, cells, clumps, FINE)
    return zone if len(zone) * NODES**exact.space.ambient_dim <= _MOST_FINE_NODES else None
