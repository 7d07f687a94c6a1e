"""Nodes: modes, knots and the graph's junctions, merged to one for each place. Lengths are in bandwidths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchridge._estimation.modes import merge_peaks
from torchridge._geometry.chart import Chart
from torchridge._geometry.neighbours import nearest, thin
from torchridge._web.density import Density, hurried
from torchridge._web.sample import Run

_MODE_STARTS = 0.5  # Every mode lies on a ridge, so ridge points this far apart find them all.
_SAME_PLACE = 0.25
_SAME_JUNCTION = 1.0


class Nodes(NamedTuple):
    y: np.ndarray  # The modes come first.
    is_mode: np.ndarray
    is_knot: np.ndarray


def find_modes(run: Run, field: Density, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The modes inside the region, highest first, and the one in whose basin each ridge point lies, or -1."""
    starts = ridge[thin(ridge, _MODE_STARTS, run.chart.periods)]
    rule = hurried(replace(run.rule, dim=0, componentwise=run.options.componentwise))
    ends = field.climb(starts, rule, run.stopping)
    labels, leaders = merge_peaks(ends.y, ends.on_ridge & (run.depth(ends.y) >= 0), ends.log_value, run.chart.periods)
    distance, index = nearest(run.chart.tree(starts), ridge, 3, 2 * _MODE_STARTS)
    around = np.append(labels, -1)[index]
    basin = around[:, 0]
    # Only where nearby starts disagree does a ridge point need a climb of its own.
    unsure = np.flatnonzero((np.isfinite(distance) & (around != basin[:, None])).any(1))
    own = field.climb(ridge[unsure], rule, replace(run.stopping, tol=max(run.stopping.tol, 1e-3)))
    mode = nearest(run.chart.tree(ends.y[leaders]), own.y, reach=_SAME_PLACE)[1][:, 0]
    basin[unsure] = np.where(mode < len(leaders), mode, -1)
    return ends.y[leaders], basin


def merge_nodes(chart: Chart, modes: np.ndarray, junctions: np.ndarray, knots: np.ndarray) -> Nodes:
    y = np.concatenate([modes, junctions[node_at(chart, modes, junctions) < 0]])
    host = node_at(chart, junctions, knots, _SAME_JUNCTION)
    knots = np.where(host[:, None] < 0, knots, np.concatenate([junctions, knots])[host])
    host = node_at(chart, y, knots, _SAME_JUNCTION)
    rank = np.arange(len(y) + np.count_nonzero(host < 0))
    return Nodes(np.concatenate([y, knots[host < 0]]), rank < len(modes), np.isin(rank, host) | (rank >= len(y)))


def node_at(chart: Chart, nodes: np.ndarray, y: np.ndarray, reach: float = _SAME_PLACE) -> np.ndarray:
    """The index of the node at each row, or -1."""
    index = nearest(chart.tree(nodes), y, reach=reach)[1][:, 0]
    return np.where(index < len(nodes), index, -1)


def branches(chart: Chart, nodes: np.ndarray, vertices: np.ndarray, degree: np.ndarray) -> np.ndarray:
    """How many branches leave each node: two where a filament only passes through."""
    used = np.flatnonzero(degree)
    count = np.append(np.minimum(degree[used], 2), 0)[node_at(chart, vertices[used], nodes, 2 * _SAME_PLACE)]
    special = np.flatnonzero((degree > 0) & (degree != 2))
    for vertex, node in zip(special, node_at(chart, nodes, vertices[special]), strict=True):
        if node >= 0 and (degree[vertex] > count[node] or count[node] == 2):
            count[node] = degree[vertex]
    return count
