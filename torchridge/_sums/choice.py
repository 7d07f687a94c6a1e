"""Where a raster or grids repay their cost."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchridge._sums.cells import Cells
from torchridge._sums.census import Census, Clumps
from torchridge._sums.gridded import FINE, NODES, ORDINARY, Grade, GriddedSums, grid_zone
from torchridge._sums.interface import Points, Sums
from torchridge._sums.raster.layout import DOUBLE, SINGLE, Layout, lay_out
from torchridge._sums.raster.sums import RasterSums
from torchridge._sums.tiled import TiledSums
from torchridge._sums.zoned import ZonedSums

# Costs are in kernel evaluations of the tiled sums, which take about a nanosecond each on a CPU.
_TILED_POINT, _TILED_NEIGHBOUR, _TREE_GALAXY = 1500.0, 2.5, 700.0
_RASTER_SETUP = 5e6
# By dimension: for each point, galaxy and node.
_RASTER_COSTS = {2: (500.0, 900.0, 100.0), 3: (3000.0, 3000.0, 150.0)}
_RASTER_COPIES = 7.5  # The memory that making a raster takes, over its own.
_SPARE_GALAXY_BYTES = 100  # What a large sample may add to the budget.
_RUN_EVALUATIONS = 10  # For each galaxy, in a typical run.

_FEWEST_GALAXIES, _FEWEST_FOR_GRIDS, _MOST_AXES = 500, 5000, 4
_MOST_NODES, _MOST_FINE_NODES = 30_000_000, 1_000_000
_NODE_COST, _LEAST_SAVING = 6000.0, 1e8
_LAYOUT_SAMPLE = 4096


class Choice:
    """The back ends of one density, each made when it is first worth its cost. Float64 has only the tiled one."""

    def __init__(self, exact: TiledSums, data: Points, log_weight: Tensor) -> None:
        self.exact, self._data, self._log_weight, self._total = exact, data, log_weight, len(log_weight)
        is_small = self._total < _FEWEST_GALAXIES or exact.space.ambient_dim > _MOST_AXES
        self._is_open = exact.dtype == torch.float32 and not is_small
        self._census = Census(exact.space, exact.members, data)

    def sums(self, evaluations: float | None = None) -> Sums:
        """The fastest for so many evaluations, or for a whole run. It does not depend on what was asked before."""
        if not self._is_open:
            return self.exact
        if self._raster_repays(_RUN_EVALUATIONS * self._total if evaluations is None else evaluations):
            return self._with_raster
        is_dense = self._total >= _FEWEST_FOR_GRIDS and not self._raster_repays(_RUN_EVALUATIONS * self._total)
        return self._with_grids if is_dense else self._direct

    @cached_property
    def _with_raster(self) -> Sums:
        return self._with_clumps(self._raster(self._layouts, self.exact))

    @cached_property
    def _with_grids(self) -> Sums:
        counts = self._census.counts(ORDINARY)
        if counts is None or (zone := _dense_zone(self.exact, *counts)) is None:
            return self._with_clumps(self.exact)
        return self._with_clumps(self._gridded(self.exact, counts.cells, zone, ORDINARY))

    @cached_property
    def _direct(self) -> Sums:
        if (clumps := self._clumps) is None:
            return self.exact
        return ZonedSums(self.exact.in_precision(torch.float64), self.exact, clumps.cells, clumps.zone)

    @property
    def _clumps(self) -> Clumps | None:
        is_sought = self._total >= _FEWEST_FOR_GRIDS and self.exact.space.dtype == torch.float64
        return self._census.clumps if is_sought else None

    def _with_clumps(self, elsewhere: Sums) -> Sums:
        if self._clumps is None:
            return elsewhere
        space, (cells, cores, zone) = self.exact.space, self._clumps
        layouts = lay_out(space, space.retract(cells.places(zone, [0.5]).y), DOUBLE)
        if self._fits(layouts):
            return ZonedSums(self._raster(layouts, self.exact.in_precision(torch.float64)), elsewhere, cells, zone)
        zone = grid_zone(space, cells, cores, FINE)
        is_small = len(zone) * NODES**space.ambient_dim <= _MOST_FINE_NODES
        return self._gridded(elsewhere, cells, zone, FINE) if is_small else elsewhere

    def _raster(self, layouts: list[Layout], elsewhere: Sums) -> Sums:
        return elsewhere.retrying(lambda: RasterSums(layouts, self._data, self._log_weight, elsewhere))

    def _gridded(self, elsewhere: Sums, cells: Cells, zone: Tensor, grade: Grade) -> Sums:
        grid = self.exact.retrying(lambda: GriddedSums(self.exact, cells, zone, grade))
        return ZonedSums(grid, elsewhere, cells, grid.served) if len(grid.served) else elsewhere

    @cached_property
    def _layouts(self) -> list[Layout]:
        return lay_out(self.exact.space, self._census.sample(_LAYOUT_SAMPLE).y, SINGLE)

    def _fits(self, layouts: list[Layout]) -> bool:
        needed = _RASTER_COPIES * self.exact.members * sum(layout.nodes * layout.dtype.itemsize for layout in layouts)
        return 0 < needed <= 2 * self.exact.budget + _SPARE_GALAXY_BYTES * self._total

    def _raster_repays(self, evaluations: float) -> bool:
        if not self._fits(self._layouts):
            return False
        dim, nodes = self.exact.space.dim, self.exact.members * sum(layout.nodes for layout in self._layouts)
        point, galaxy, node = _RASTER_COSTS[dim]
        saving = _TILED_POINT + _TILED_NEIGHBOUR * self._census.crowding * _ball(dim, 5.5) - point
        return evaluations * saving > _RASTER_SETUP + nodes * node + self._total * (galaxy - _TREE_GALAXY)


def _ball(dim: int, radius: float) -> float:
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim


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
