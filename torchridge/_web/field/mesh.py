"""The lattices of a run: the mesh of starts, and cells over the whole region. Lengths are in bandwidths."""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.lattice import Lattice
from torchridge._geometry.sampling import sample_of
from torchridge._web.sampling.region import Region

_MOST_CELLS = 600_000  # Beyond this the cells grow, which bounds the time and memory that voids take.
MESH_REACH = 2.0  # No start is further from its galaxy.
_FEWEST_STARTS = 4
_OPEN_REACH = 4.0  # A region without edges or a volume ends where a kernel has fallen to 3e-4.


class Cells(NamedTuple):
    """A lattice over the whole region, voids included."""

    lattice: Lattice
    centres: np.ndarray


def usual_spacing(dim: int) -> float:
    """Each start has a volume to itself, so in three dimensions a wider mesh gives as many to a length of ridge."""
    return 0.7 if dim <= 2 else 1.2


def lay_mesh(chart: Chart, region: Region, y: np.ndarray, spacing: float | None) -> np.ndarray:
    """The starts, before the low-density ones are dropped."""
    spacing = spacing or usual_spacing(chart.dim)
    cells = Lattice(chart, spacing).near(y, MESH_REACH if chart.dim <= 2 else 1.5)
    inside = region.contains(chart.native(cells))
    # A bandwidth wider than the field may leave no cell's centre inside it.
    return cells[inside] if np.count_nonzero(inside) >= _FEWEST_STARTS else y[Lattice(chart, spacing / 4).occupied(y)]


def fill_region(chart: Chart, region: Region, y: np.ndarray) -> Cells:
    spacing, mean = usual_spacing(chart.dim), region.mean_density(chart.native(sample_of(y, 1000)))
    if mean is not None:
        volume = float(np.mean(1 / mean)) * np.exp(chart.space.log_normaliser) * (2 * np.pi) ** (chart.dim / 2)
        spacing = max(spacing, (volume / _MOST_CELLS) ** (1 / chart.dim))
    lattice = Lattice(chart, spacing)
    if all(chart.periods):
        return Cells(lattice, lattice.whole_box())
    anchors = y[lattice.occupied(y)]
    if mean is not None:
        return Cells(lattice, lattice.flood(anchors, lambda cells: region.contains(chart.native(cells))))
    around = chart.neighbours(anchors)
    return Cells(
        lattice, lattice.flood(anchors, lambda cells: around.nearest(cells, reach=_OPEN_REACH)[0][:, 0] < _OPEN_REACH)
    )
