"""Ridges never quite cross, so one crossing shows as junctions and a mode. They become one, at the densest.

Lengths are in bandwidths.
"""

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import norm
from torchridge._web.network.paths import Paths

_JUNCTION_RADIUS = 1.5  # Within the kernel's half height, at 1.2, and the spacing of a strand's points.
_MODE_RADIUS = 1.0  # A mode further from a junction than the kernel's own width is a node of its own.
_REJOIN = 8  # A rerouted path may skip so many points: those within a junction's radius.


def merge_junctions(chart: Chart, y: np.ndarray, height: np.ndarray, paths: Paths) -> Paths:
    """The paths less those inside a crossing, with the others led to its centre."""
    lengths, (fewer, more) = paths.lengths(chart, y), np.sort(paths.degrees(len(y))[paths.ends], axis=1).T
    is_short = (lengths < _JUNCTION_RADIUS) & (more > 2) & ((fewer > 2) | ((fewer == 2) & (lengths <= _MODE_RADIUS)))
    pending = np.flatnonzero(is_short)[np.argsort(lengths[is_short], kind="stable")]
    hub, is_outer, involved = np.arange(len(y)), np.ones(len(paths), dtype=bool), np.unique(paths.take(pending).vertex)
    # Shorter paths merge first. Those that are the shortest at both of their ends cannot affect each other.
    while len(pending):
        hubs, turn, rank = hub[paths.ends[pending]], np.full(len(y), len(pending)), np.arange(len(pending))
        np.minimum.at(turn, hubs.ravel(), np.repeat(rank, 2))
        is_due = (turn[hubs] == rank[:, None]).all(1)
        due, pending, crossing = pending[is_due], pending[~is_due], np.full(len(y), -1)
        own = paths.take(due)
        crossing[hub[own.vertex]] = own.owner
        members = involved[crossing[hub[involved]] >= 0]
        members = members[np.argsort(-height[members], kind="stable")]
        group = crossing[hub[members]]
        centre = members[np.unique(group, return_index=True)[1]][group]
        is_compact = np.bincount(group, norm(chart.gap(y[centre], y[members])) > _JUNCTION_RADIUS) == 0
        hub[members[is_compact[group]]], is_outer[due[is_compact]] = centre[is_compact[group]], False
    paths = paths.take(is_outer)
    for _ in range(2):
        paths = _rerouted(chart, y, paths, hub[paths.ends[:, 0]]).reversed()
    return paths


def _rerouted(chart: Chart, y: np.ndarray, paths: Paths, starts: np.ndarray) -> Paths:
    """Each path from a new start, which it leaves without doubling back."""
    moved, skipped = np.flatnonzero(starts != paths.ends[:, 0]), np.zeros(len(paths), dtype=np.int64)
    early = paths.start[moved, None] + np.minimum(np.arange(_REJOIN), paths.sizes[moved, None] - 2)
    skipped[moved] = norm(chart.gap(y[starts[moved], None], y[paths.vertex[early]])).argmin(1)
    paths = paths.take(np.arange(len(paths)), first=skipped)
    paths.vertex[paths.start] = starts
    return paths
