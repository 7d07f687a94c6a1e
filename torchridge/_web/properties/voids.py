"""Voids: a watershed of the distance to the web, which a gap in a filament does not defeat.

The web is the significant filaments with all dense or sharply curved places that touch them. That takes in
walls, and the weak filaments that denoising removed. The thresholds were chosen on Voronoi mocks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._geometry.arrays import to_numpy, to_rows, unstack, upload
from torchridge._geometry.block import Block
from torchridge._geometry.chart import Chart
from torchridge._geometry.kdtree import KDTree
from torchridge._geometry.neighbours import components
from torchridge._geometry.rows import ball_volume
from torchridge._geometry.ruler import Ruler
from torchridge._web.field.climbing import log_values
from torchridge._web.field.contrast import FAINT_COUNT, Levels
from torchridge._web.field.mesh import Cells
from torchridge._web.field.noise import Noise
from torchridge._web.findings import Voids
from torchridge._web.sampling.region import EDGE, Region

_WEB_CONTRAST, _WEB_SIGMAS = -0.1, 2.5
_LEAST_CLEARANCE = 0.9  # Bandwidths. The kernel fills any smaller hole.
# Two basins are one void if the pass between them is at least this share as wide as the narrower one.
_OPEN_PASS = {2: 0.85, 3: 0.97}
_ADJACENT = 1.5  # Spacings: across a face or an edge of a cube, but not across a corner.
_EDGE_SHARE = 0.1
_OWN_WEIGHT = 4  # Of a cell's clearance, against one for each neighbour's. Unsmoothed, the lattice makes small basins.


class Terrain(NamedTuple):
    """All that the voids need to know of each cell before the filaments are found."""

    cells: Cells
    block: Block | None
    adjacent: Tensor  # (k, n): each cell's neighbours, padded with itself
    contrast: np.ndarray
    edge_distance: np.ndarray
    dense: np.ndarray  # The numbers of the dense or sharply curved cells,
    patch: np.ndarray  # and a name for the connected patch of each.


def survey_terrain(region: Region, cells: Cells, contrast_of: Levels, noise: Noise) -> Terrain:
    chart, y = cells.lattice.chart, cells.centres
    log_count = log_values(contrast_of.smoothed, y, floor=0.0 if contrast_of.randoms else FAINT_COUNT)
    contrast = contrast_of(y, log_count)
    is_dense = contrast > _WEB_CONTRAST
    unsure = np.flatnonzero(~is_dense & noise.can_reach(_WEB_SIGMAS, log_count))
    is_dense[unsure] = noise.strength(y[unsure], None).sigmas > _WEB_SIGMAS

    block, dense, reach = cells.lattice.block(y), np.flatnonzero(is_dense), _ADJACENT * cells.lattice.spacing
    adjacent = block.adjacent(reach) if block else _adjacent(chart, y, reach)
    beside = np.where(is_dense, np.cumsum(is_dense) - 1, -1)[to_numpy(adjacent[:, upload(dense, chart.device)])]
    side, own = np.nonzero(beside > np.arange(len(dense)))
    patch = components(len(dense), np.column_stack([own, beside[side, own]]))
    return Terrain(cells, block, adjacent, contrast, region.edge_distance(chart.native(y)), dense, patch)


def _adjacent(chart: Chart, y: np.ndarray, reach: float) -> Tensor:
    pairs = chart.neighbours(y).pairs(reach)
    own, other = np.concatenate([pairs, pairs[:, ::-1]])[np.argsort(pairs.T.ravel())].T
    rank = np.arange(len(own)) - np.searchsorted(own, own)
    table = np.tile(np.arange(len(y), dtype=np.int32), (rank.max(initial=0) + 1, 1))
    table[rank, own] = other
    return upload(table, chart.device)


def find_voids(surveyed: Callable[[], Terrain], ruler: Ruler, curves: np.ndarray) -> Voids:
    """The voids between scaled curve samples, largest first."""
    if len(curves) == 0:
        return Voids(curves, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))
    terrain = surveyed()
    (lattice, cells), contrast = terrain.cells, terrain.contrast
    chart, spacing = lattice.chart, lattice.spacing
    height = _smoothed(chart.tensor(_clearance(terrain, curves)), terrain.adjacent)
    clearance, peak = to_rows(height), to_numpy(watershed(height, terrain.adjacent, _OPEN_PASS[chart.dim]))
    size = np.bincount(peak, minlength=len(cells))
    peaks, void, size = np.flatnonzero(size), np.cumsum(size > 0)[peak] - 1, size[size > 0]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(void, values, len(peaks)) / size

    lowest = np.full(len(peaks), np.inf)
    np.minimum.at(lowest, void, contrast)
    core = clearance >= clearance[peak] / 2
    roomy = mean(np.minimum(clearance, terrain.edge_distance) >= _LEAST_CLEARANCE) > 0
    is_void = roomy & (mean(contrast * core) < 0) & (mean(clearance < 2 * spacing) > 0)
    centre = cells[peaks] + np.column_stack([mean(axis) for axis in chart.gap(cells.take(peak, 0), cells).T])
    kernel = math.prod(width**factor.dim for (factor, _), width in zip(chart.space.parts, chart.bandwidth, strict=True))
    volume = np.bincount(void, ruler.volume(chart.native(cells)), len(peaks)) * kernel * spacing**chart.dim
    order = np.flatnonzero(is_void)[np.argsort(-volume[is_void], kind="stable")]
    return Voids(
        points=chart.native(centre[order]),
        radius=(volume[order] / ball_volume(chart.dim)) ** (1 / chart.dim),
        depth=-lowest[order],
        contrast=mean(contrast)[order],
        edge=mean(terrain.edge_distance < EDGE)[order] > _EDGE_SHARE,
    )


def _clearance(terrain: Terrain, curves: np.ndarray) -> np.ndarray:
    """The distance from each cell to the web."""
    (lattice, cells), dense, patch = terrain.cells, terrain.dense, terrain.patch
    around = lattice.chart.neighbours(curves)
    touching = np.isfinite(around.nearest(cells[dense], reach=max(1.0, lattice.spacing))[0][:, 0])
    is_web, clearance = np.zeros(len(cells), dtype=bool), np.zeros(len(cells))
    is_web[dense[np.isin(patch, patch[touching])]] = True
    if (block := terrain.block) is None:
        web = lattice.chart.neighbours(np.concatenate([curves, cells[is_web]]))
        clearance[~is_web] = web.nearest(cells[~is_web])[0][:, 0]
        return clearance
    # A sample is no nearer to any cell than one of the corners of its cube is. So it counts only through those corners
    # that are not in the web, and only for cells that are nearer to them than to the web.
    corners, clearance = block.corners(curves), block.distances(is_web)
    is_bare = ~np.append(is_web, False)[corners]
    if len(exposed := curves[is_bare.any(0)]):
        is_corner = np.zeros(len(cells) + 1, dtype=bool)
        is_corner[corners[is_bare]] = True
        # A corner beyond the region is no cell, so the samples beside one are searched from everywhere.
        rows = np.flatnonzero((block.distances(is_corner[:-1]) < clearance) | (is_corner[-1] & ~is_web))
        clearance[rows] = np.minimum(
            clearance[rows], KDTree(exposed, lattice.chart.periods).nearest(cells[rows])[0][:, 0]
        )
    return clearance


def _smoothed(values: Tensor, adjacent: Tensor) -> Tensor:
    own = torch.arange(len(values), dtype=adjacent.dtype, device=values.device)
    change, count = torch.zeros_like(values), torch.full_like(values, _OWN_WEIGHT)
    for other in unstack(adjacent):
        change += values.index_select(0, other) - values
        count += other != own
    return values + change / count


def watershed(height: Tensor, adjacent: Tensor, open_pass: float) -> Tensor:
    """For each cell, the highest of its basin, once basins have merged across the passes that are high enough."""
    height, order = height.sort(stable=True)  # Cells go by their rank, so that the larger number is the higher.
    rank = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device)).int()
    beside = rank.index_select(0, adjacent.view(-1)).view_as(adjacent)
    basin = _roots(torch.maximum(beside.amax(0), rank).index_select(0, order).long())

    def passes(other: Tensor) -> Tensor:
        """From each cell up to a neighbour in another basin: both basins, and the cell's own rank."""
        across = basin.index_select(0, other)
        crossing = ((across != own_basin) & (other > rank)).nonzero()[:, 0]
        return torch.stack([part.index_select(0, crossing) for part in (own_basin, across, long_rank)])

    own_basin, long_rank = basin.index_select(0, rank), rank.long()
    first, second, level = unstack(torch.cat([passes(other) for other in unstack(beside)], 1))
    least = torch.searchsorted(height, torch.where(height < _LEAST_CLEARANCE, 0.0, open_pass * height))
    # Passes are taken from the highest down. A basin whose highest one leads up merges there whatever the others do,
    # and peaks only rise, so a pass that is too low stays so.
    while True:
        lower, higher = torch.minimum(first, second), torch.maximum(first, second)
        is_open = ((lower != higher) & (level >= least.index_select(0, lower))).nonzero()[:, 0]
        if len(is_open) == 0:
            return order.index_select(0, basin.index_select(0, rank))
        lower, higher, level = (part.index_select(0, is_open) for part in (lower, higher, level))
        highest = (
            torch.zeros_like(basin).scatter_reduce_(0, lower, level, "amax").scatter_reduce_(0, higher, level, "amax")
        )
        basin = _roots(basin.scatter_reduce_(0, lower, higher * (highest.index_select(0, lower) == level), "amax"))
        first, second = basin.index_select(0, lower), basin.index_select(0, higher)


def _roots(parent: Tensor) -> Tensor:
    while not torch.equal(further := parent.index_select(0, parent), parent):
        parent = further
    return parent
