"""Voids: a watershed of the distance to the web, which a gap in a filament does not defeat.

The web is the significant filaments with all dense or sharply curved places that touch them. That takes in
walls, and the weak filaments that denoising removed.
"""

import math

import numpy as np

from torchridge._geometry.neighbours import components, nearest, unique_rows
from torchridge._web.region import EDGE
from torchridge._web.sample import Run
from torchridge._web.significance import Gauge

_WEB_CONTRAST, _WEB_SIGMAS = -0.1, 2.5
_LEAST_CLEARANCE = 0.9  # Bandwidths.
# Two basins are one void if the pass between them is at least this share as wide as the narrower one.
_OPEN_PASS = {2: 0.85, 3: 0.97}
_EDGE_SHARE = 0.1


def find_voids(run: Run, gauge: Gauge, curves: np.ndarray) -> dict[str, np.ndarray]:
    """The voids between scaled curve samples, largest first."""
    chart = run.chart
    cells, spacing = run.cells if len(curves) else (curves, 1.0)
    pairs = chart.tree(cells).query_pairs(1.5 * spacing, output_type="ndarray")
    log_count, sigmas = gauge(cells, None)
    contrast = run.contrast(cells, log_count)
    dense = (contrast > _WEB_CONTRAST) | (sigmas > _WEB_SIGMAS)
    patch = components(len(cells), pairs[dense[pairs].all(1)])
    touching = dense & np.isfinite(nearest(chart.tree(curves), cells, reach=max(1.0, spacing))[0][:, 0])
    web = np.concatenate([curves, cells[np.isin(patch, patch[touching])]])
    clearance = _smoothed(nearest(chart.tree(web), cells)[0][:, 0], pairs)
    peak = _merge(clearance, _basins(clearance, pairs), pairs, _OPEN_PASS[chart.dim])
    peaks, void, size = np.unique(peak, return_inverse=True, return_counts=True)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(void, values, len(peaks)) / size

    lowest = np.full(len(peaks), np.inf)
    np.minimum.at(lowest, void, contrast)
    core = clearance >= clearance[peak] / 2
    depth = run.depth(cells)
    roomy = mean(np.minimum(clearance, depth) >= _LEAST_CLEARANCE) > 0
    is_void = roomy & (mean(contrast * core) < 0) & (mean(clearance < 2 * spacing) > 0)
    centre = cells[peaks] + np.column_stack([mean(axis) for axis in chart.gap(cells[peak], cells).T])
    ball = math.pi ** (chart.dim / 2) / math.gamma(chart.dim / 2 + 1)
    columns = {
        "points": chart.native(centre),
        "radius": (size / ball) ** (1 / chart.dim) * spacing * chart.bandwidth[0],
        "depth": -lowest,
        "contrast": mean(contrast),
        "edge": mean(depth < EDGE) > _EDGE_SHARE,
    }
    order = np.flatnonzero(is_void)[np.argsort(-size[is_void], kind="stable")]
    return {name: values[order] for name, values in columns.items()}


def _smoothed(values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Without this, the lattice's own roughness makes small basins."""
    total = np.bincount(pairs.ravel(), values[pairs[:, ::-1]].ravel(), len(values))
    return (total + 4 * values) / (np.bincount(pairs.ravel(), minlength=len(values)) + 4)


def _basins(height: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The peak that each cell reaches by always moving to its highest neighbour."""
    order = np.argsort(height, kind="stable")
    rank = np.argsort(order)
    best = rank.copy()
    for own, other in (pairs.T, pairs.T[::-1]):
        np.maximum.at(best, own, rank[other])
    uphill = order[best]
    while not np.array_equal(further := uphill[uphill], uphill):
        uphill = further
    return uphill


def _merge(height: np.ndarray, peak: np.ndarray, pairs: np.ndarray, open_pass: float) -> np.ndarray:
    pairs = pairs[peak[pairs[:, 0]] != peak[pairs[:, 1]]]
    passes = height[pairs].min(1)
    order = np.argsort(-passes, kind="stable")
    basins = np.sort(peak[pairs[order]], axis=1)
    widest = np.sort(unique_rows(basins)[0])
    parent = np.arange(len(height))

    def root(cell: int) -> int:
        while parent[cell] != cell:
            parent[cell] = parent[parent[cell]]
            cell = parent[cell]
        return cell

    for (first, second), width in zip(basins[widest].tolist(), passes[order[widest]].tolist(), strict=True):
        lower, higher = sorted((root(first), root(second)), key=height.__getitem__)
        if width >= open_pass * height[lower] or height[lower] < _LEAST_CLEARANCE:
            parent[lower] = higher
    while not np.array_equal(further := parent[parent], parent):
        parent = further
    return parent[peak]
