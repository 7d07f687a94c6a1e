"""Nodes: modes, knots and the graph's junctions, merged to one for each place. Lengths are in bandwidths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchridge._estimation.iterate import iterate
from torchridge._estimation.modes import merge_peaks
from torchridge._estimation.smooth_field import SmoothField
from torchridge._estimation.steps import TrustRegionRule
from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._web.field.climbing import Climb, points_at
from torchridge._web.findings import Filaments, NodePlaces
from torchridge._web.network.filaments import Network
from torchridge._web.network.knots import find_knots
from torchridge._web.network.paths import Paths
from torchridge._web.network.strands import SPACING
from torchridge._web.sampling.region import Region

_MODE_STARTS = 0.5  # Every mode lies on a ridge, so ridge points this far apart find them all.
SAME_PLACE = 0.25  # The step between a curve's samples.
_SAME_JUNCTION = 1.0  # The annulus test places a knot no better than its own radius.


class Modes(NamedTuple):
    y: np.ndarray  # Highest first.
    starts: np.ndarray
    label: np.ndarray  # The mode that each start reached, or -1.


class Nodes(NamedTuple):
    y: np.ndarray  # The modes come first.
    is_mode: np.ndarray
    is_knot: np.ndarray


def to_modes(to_ridges: Climb, componentwise: bool) -> Climb:
    rule = replace(to_ridges.rule, dim=0, componentwise=componentwise)
    return replace(to_ridges, rule=TrustRegionRule(**vars(rule)) if rule.leaps else rule)


def find_modes(chart: Chart, region: Region, density: SmoothField, climb: Climb, ridge: np.ndarray) -> Modes:
    """The modes inside the region."""
    starts = ridge[chart.thin(ridge, _MODE_STARTS)]
    ends = climb(density, starts)
    label, leaders = merge_peaks(
        ends.y, ends.on_ridge & region.contains(chart.native(ends.y)), ends.log_value, density.space
    )
    return Modes(ends.y[leaders], starts, label)


def find_basins(chart: Chart, density: SmoothField, climb: Climb, modes: Modes, ridge: np.ndarray) -> np.ndarray:
    """The mode in whose basin each ridge point lies, or -1."""
    distance, index = chart.neighbours(modes.starts).nearest(ridge, 3, 2 * _MODE_STARTS)
    around = np.append(modes.label, -1)[index]
    basin = around[:, 0]
    # Only where nearby starts disagree does a ridge point need a climb of its own, and only until its mode is plain.
    unsure = np.flatnonzero((np.isfinite(distance) & (around != basin[:, None])).any(1))
    # Newton's step is about the distance that remains, where that of mean shift may be a hundredth of it.
    tol = SAME_PLACE / (4 if isinstance(climb.rule, TrustRegionRule) else 250)
    start, stopping = points_at(density.space, ridge[unsure]), replace(climb.stopping, tol=max(climb.stopping.tol, tol))
    basin[unsure] = node_at(chart, modes.y, to_rows(iterate(density.sums(), start, climb.rule, stopping).y))
    return basin


def find_nodes(
    chart: Chart, modes: np.ndarray, ridge: np.ndarray, graph: tuple[np.ndarray, Paths] | None, with_knots: bool
) -> Nodes:
    """`graph` is any vertices, with the paths through them."""
    knots = junctions = modes[:0]
    if with_knots:
        knots = find_knots(chart, graph[0] if graph else ridge[chart.thin(ridge, SPACING)])
    if graph:
        junctions = graph[0][graph[1].degrees(len(graph[0])) > 2]
    return _merged(chart, modes, junctions, knots)


def _merged(chart: Chart, modes: np.ndarray, junctions: np.ndarray, knots: np.ndarray) -> Nodes:
    y = np.concatenate([modes, junctions[node_at(chart, modes, junctions) < 0]])
    host = node_at(chart, junctions, knots, _SAME_JUNCTION)
    knots = np.where(host[:, None] < 0, knots, np.concatenate([junctions, knots])[host])
    host = node_at(chart, y, knots, _SAME_JUNCTION)
    rank = np.arange(len(y) + np.count_nonzero(host < 0))
    return Nodes(np.concatenate([y, knots[host < 0]]), rank < len(modes), np.isin(rank, host) | (rank >= len(y)))


def node_at(chart: Chart, nodes: np.ndarray, y: np.ndarray, reach: float = SAME_PLACE) -> np.ndarray:
    """The index of the node at each row, or -1."""
    index = chart.neighbours(nodes).nearest(y, reach=reach)[1][:, 0]
    return np.where(index < len(nodes), index, -1)


def connect(chart: Chart, network: Network, nodes: Nodes, filaments: Filaments, places: NodePlaces) -> None:
    """Give the filaments their nodes, and the nodes their numbers of branches."""
    vertices, paths = network.vertices, network.paths
    filaments.first_node, filaments.last_node = node_at(chart, nodes.y, vertices[paths.ends.T.ravel()]).reshape(2, -1)
    places.branches = branches(chart, nodes.y, vertices, paths.degrees(len(vertices)))
    places.significant_branches = branches(
        chart, nodes.y, vertices, paths.take(filaments.significant).degrees(len(vertices))
    )


def branches(chart: Chart, nodes: np.ndarray, vertices: np.ndarray, degree: np.ndarray) -> np.ndarray:
    """How many branches leave each node: two where a filament only passes through."""
    used = np.flatnonzero(degree)
    count = np.append(np.minimum(degree[used], 2), 0)[node_at(chart, vertices[used], nodes, 2 * SAME_PLACE)]
    return at_vertices(chart, nodes, vertices, degree, count)


def at_vertices(
    chart: Chart, nodes: np.ndarray, vertices: np.ndarray, degree: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """The degree of the junction or the end at each node, or else this count."""
    special = np.flatnonzero((degree > 0) & (degree != 2))
    most = np.zeros(len(nodes) + 1, dtype=count.dtype)
    np.maximum.at(most, node_at(chart, nodes, vertices[special]), degree[special])
    return np.where(most[:-1] > 0, most[:-1], count)
