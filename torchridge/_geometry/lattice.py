"""Cells of equal volume on any geometry, laid only where they are wanted."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.chart import Chart
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.neighbours import nearest, norm
from torchridge._limits import MOST_MESH_POINTS

_CHUNK = 2**18


def occupied(chart: Chart, y: np.ndarray, spacing: float) -> np.ndarray:
    """The index of one row in each cell that holds any."""
    firsts, names = [], []
    for start in range(0, len(y), _CHUNK):
        name, first = np.unique(_snap(chart, y[start : start + _CHUNK], spacing)[0], return_index=True)
        firsts.append(start + first)
        names.append(name)
    return np.concatenate(firsts)[np.unique(np.concatenate(names), return_index=True)[1]]


def cells_near(chart: Chart, y: np.ndarray, spacing: float, reach: float) -> np.ndarray:
    """The centres of the cells within about `reach` of the rows."""
    anchors = y[occupied(chart, y, spacing)]
    reach = max(reach, spacing * math.sqrt(chart.dim) / 2 * 1.01)
    # Anchors this far apart have balls of their own, which bounds the count from below before any work.
    apart = len(occupied(chart, anchors, 2 * reach)) / 2**chart.dim
    ball = math.pi ** (chart.dim / 2) / math.gamma(chart.dim / 2 + 1) * (reach / spacing) ** chart.dim
    _check_count(apart * ball)
    tree = chart.tree(anchors)
    return flood(chart, anchors, spacing, lambda centres: np.isfinite(nearest(tree, centres, reach=reach)[0][:, 0]))


def flood(chart: Chart, seeds: np.ndarray, spacing: float, wanted: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The centres of the wanted cells that are connected to a seed's cell, in a fixed order."""
    seen, found, count = np.zeros(1, dtype=np.uint64), [seeds[:0]], 0
    pending = [seeds]
    while pending:
        name, centres = _snap(chart, pending.pop(0), spacing)
        name, first = np.unique(name, return_index=True)
        place = np.searchsorted(seen, name)
        fresh = seen[np.minimum(place, len(seen) - 1)] != name
        seen = np.insert(seen, place[fresh], name[fresh])
        centres = centres[first[fresh]]
        found.append(centres[wanted(centres)] if len(centres) else centres)
        count += len(found[-1])
        _check_count(count)
        for start in range(0, len(found[-1]), _CHUNK // 2):
            front = found[-1][start : start + _CHUNK // 2]
            pending.append(_neighbours(chart, front, spacing))
    centres = np.concatenate(found)
    return centres[np.lexsort(centres.T)]


def _neighbours(chart: Chart, centres: np.ndarray, spacing: float) -> np.ndarray:
    frame, first = chart.frame(centres), 0
    directions = [frame]
    for factor, _ in chart.space.parts:
        # A sphere's frame may be askew to its rings, and would then reach only every other cell.
        axes = range(first, first + factor.dim) if isinstance(factor, SphereFactor) else ()
        directions += [
            (frame[:, [one]] + sign * frame[:, [other]]) / math.sqrt(2)
            for one, other in combinations(axes, 2)
            for sign in (1, -1)
        ]
        first += factor.dim
    steps = spacing * np.concatenate(directions, axis=1)
    return chart.settle(centres[:, None] + np.concatenate([steps, -steps], axis=1)).reshape(-1, centres.shape[1])


def _check_count(count: float) -> None:
    if count > MOST_MESH_POINTS:
        raise InputError(
            f"the mesh would be over the limit of {MOST_MESH_POINTS:,} points; check the bandwidth's unit, "
            "raise --mesh-spacing, or give --start"
        )


def _snap(chart: Chart, y: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """A 64-bit name for each row's cell, and the cell's centre."""
    indices, centres = [], np.empty_like(y)
    for (factor, axes), width in zip(chart.space.parts, chart.bandwidth, strict=True):
        if isinstance(factor, SphereFactor):
            index, direction = _snap_to_rings(y[:, axes], 1 / (width * spacing))
            centres[:, axes] = direction / width
            indices += index
            continue
        for axis in range(axes.start, axes.stop):
            period = chart.periods[axis]
            step = period / max(1, round(period / spacing)) if period else spacing
            indices.append(np.floor(y[:, axis] / step))
            centres[:, axis] = (indices[-1] + 0.5) * step
    name = np.ones(len(y), dtype=np.uint64)
    for column in indices:
        name = (name + column.astype(np.int64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        name ^= name >> np.uint64(29)
    return name, centres


def _snap_to_rings(x: np.ndarray, radius: float | np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Rings of equal width, each cut in proportion to its girth. `radius` is in cells."""
    if x.shape[1] == 2:
        count = np.maximum(3, np.round(2 * np.pi * radius))
        index = np.floor(np.arctan2(x[:, 1], x[:, 0]) / (2 * np.pi) * count) % count
        angle = (index + 0.5) / count * 2 * np.pi
        return [index], np.stack([np.cos(angle), np.sin(angle)], axis=1)
    count = np.maximum(2, np.round(np.pi * radius))
    index = np.minimum(np.floor(np.arctan2(norm(x[:, :-1]), x[:, -1]) / np.pi * count), count - 1)
    angle = (index + 0.5) / count * np.pi
    inner, direction = _snap_to_rings(x[:, :-1], radius * np.sin(angle))
    return [index, *inner], np.column_stack([direction * np.sin(angle)[:, None], np.cos(angle)])
