"""Where grids repay their cost."""

import math

import torch
from torch import Tensor

from torchridge._sums.cells import Cells
from torchridge._sums.gridded import FINE, NODES, ORDINARY, Grade, GriddedSums, grid_zone
from torchridge._sums.interface import Points, Sums
from torchridge._sums.tiled import TiledSums

_FEWEST_GALAXIES, _MOST_AXES = 5000, 4
_MOST_NODES, _MOST_FINE_NODES = 30_000_000, 1_000_000
_NODE_COST, _LEAST_SAVING = 6000.0, 1e8  # In kernel evaluations.
_CLUMP_COUNT, _CLUMP_CONTRAST = 500, 100  # In one cell, and against the median cell.


def fastest_sums(exact: TiledSums, data: Points) -> Sums:
    """In float32, a grid over dense places and a finer one around clumps. Elsewhere, the exact sums."""
    space, total = exact.space, data.y.shape[1]
    if exact.dtype != torch.float32 or total < _FEWEST_GALAXIES or space.ambient_dim > _MOST_AXES:
        return exact
    stride = max(1, total // (2**18 * exact.members))
    sample = Points(data.y[:, ::stride], data.member[::stride])
    sums: Sums = exact
    bounds = torch.stack([sample.y.amin(1), sample.y.amax(1)]).cpu().tolist()
    for grade, choose in ((ORDINARY, _dense_zone), (FINE, _clump_zone)):
        cells = _frame(exact, bounds, grade)
        if cells.fits and grade.dtype.itemsize <= space.dtype.itemsize:
            names, counts = cells.names(sample).unique(return_counts=True)
            if (zone := choose(exact, cells, names, counts * stride)) is not None:
                gridded = GriddedSums(exact, sums, cells, zone, grade)
                sums = gridded if len(gridded.served) else sums
    return sums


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
    volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * 6.5**dim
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
    clumps = names[(counts >= _CLUMP_COUNT) & (counts > _CLUMP_CONTRAST * counts.median())]
    if len(clumps) == 0:
        return None
    zone = grid_zone(exact.space, cells, clumps, FINE)
    return zone if len(zone) * NODES**exact.space.ambient_dim <= _MOST_FINE_NODES else None
