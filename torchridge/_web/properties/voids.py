"""Voids: a watershed of the distance to the web, which a gap in a filament does not defeat.

The web is the significant filaments with all dense or sharply curved places that touch them. That takes in
walls, and the weak filaments that denoising removed. The thresholds were chosen on Voronoi mocks.
"""

import math
from collections.abc import Callable

import numpy as np

from torchridge._geometry.block import Adjacency
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import ball_volume
from torchridge._geometry.ruler import Ruler
from torchridge._web.field.climbing import log_values
from torchridge._web.field.contrast import FAINT_COUNT
from torchridge._web.field.mesh import Cells
from torchridge._web.field.places import Describer
from torchridge._web.findings import Voids
from torchridge._web.properties.watershed import connected, smoothed, watershed
from torchridge._web.sampling.region import EDGE, Region

_WEB_CONTRAST, _WEB_SIGMAS = -0.1, 2.5
_LEAST_CLEARANCE = 0.9  # Bandwidths. The kernel fills any smaller hole.
# Two basins are one void if the pass between them is at least this share as wide as the narrower one.
_OPEN_PASS = {2: 0.85, 3: 0.97}
_ADJACENT = 1.5  # Spacings: across a face or an edge of a cube, but not across a corner.
_EDGE_SHARE = 0.1


def has_voids(chart: Chart, ruler: Ruler) -> bool:
    """Whether they have a meaning on this geometry."""
    return chart.dim <= 3 and (len(chart.bandwidth) == 1 or ruler.has_angles)


def find_voids(describe: Describer, lay_cells: Callable[[], Cells], curves: np.ndarray) -> Voids:
    """The voids between scaled curve samples, largest first."""
    if len(curves) == 0:
        return _no_voids(curves)
    laid = lay_cells()
    return basins_between(
        describe.chart, describe.ruler, describe.region, laid, *density_of_cells(describe, laid.centres), curves
    )


def _no_voids(points: np.ndarray) -> Voids:
    return Voids(points, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))


def basins_between(
    chart: Chart,
    ruler: Ruler,
    region: Region,
    laid: Cells,
    contrast: np.ndarray,
    is_dense: np.ndarray,
    curves: np.ndarray,
) -> Voids:
    """The same, from what is known of the density at each cell."""
    if len(curves) == 0:
        return _no_voids(curves)
    (lattice, cells), spacing = laid, laid.lattice.spacing
    edge_distance = region.edge_distance(chart.native(cells))
    adjacent = lattice.adjacent(cells, _ADJACENT * spacing)
    clearance = smoothed(_clearance(chart, laid, adjacent, is_dense, curves), adjacent)
    peak = watershed(clearance, adjacent, _OPEN_PASS[chart.dim], _LEAST_CLEARANCE)
    size = np.bincount(peak, minlength=len(cells))
    peaks, void, size = np.flatnonzero(size), np.cumsum(size > 0)[peak] - 1, size[size > 0]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(void, values, len(peaks)) / size

    lowest = np.full(len(peaks), np.inf)
    np.minimum.at(lowest, void, contrast)
    core = clearance >= clearance[peak] / 2
    roomy = mean(np.minimum(clearance, edge_distance) >= _LEAST_CLEARANCE) > 0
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
        edge=mean(edge_distance < EDGE)[order] > _EDGE_SHARE,
    )


def density_of_cells(describe: Describer, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The contrast at each cell, and whether the field is dense or sharply curved there."""
    levels, noise = describe.contrast, describe.noise
    log_count = log_values(levels.smoothed, y, floor=0.0 if levels.randoms else FAINT_COUNT)
    contrast = levels(y, log_count)
    is_dense = contrast > _WEB_CONTRAST
    unsure = np.flatnonzero(~is_dense & noise.can_reach(_WEB_SIGMAS, log_count))
    is_dense[unsure] = noise.strength(y[unsure], None).sigmas > _WEB_SIGMAS
    return contrast, is_dense


def _clearance(chart: Chart, cells: Cells, adjacent: Adjacency, is_dense: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The distance from each cell to the web."""
    y, dense = cells.centres, np.flatnonzero(is_dense)
    to_curves = chart.neighbours(curves).nearest(y[dense], reach=max(1.0, cells.lattice.spacing))[0][:, 0]
    is_web, is_border = connected(adjacent, is_dense, dense[np.isfinite(to_curves)])
    neighbours = np.diff(adjacent.ends)
    is_border |= is_web & (neighbours < neighbours.max())  # Across a bay of the region, such a cell may be nearest.
    clearance, rest = np.zeros(len(y)), np.flatnonzero(~is_web)
    clearance[rest] = chart.neighbours(np.concatenate([curves, y[is_border]])).nearest(y.take(rest, 0))[0][:, 0]
    return clearance
