"""From strands to a graph: trim their tails, bridge the gaps at junctions, and prune what is left over.

Lengths are in bandwidths. The kernel sets them all: two features less than two apart blur into one, so nothing much
shorter than that is a structure of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import distinct, dot, unit
from torchridge._geometry.search.buckets import Buckets
from torchridge._geometry.search.tree import sides_of
from torchridge._web.network.junctions import merge_junctions
from torchridge._web.network.paths import Paths, paths_of
from torchridge._web.network.strands import Strands, chord_between

# The log density's slope at the end of a uniform rod. A ridge runs on past the last galaxy, ever steeper.
_END_SLOPE = np.sqrt(2 / np.pi)
_SHORTEST_STRAND = 0.5  # Two links. One alone gives no heading that can be trusted.
_LONGEST_BRIDGE = 2.2  # A branch's ridge fades where the kernel no longer parts it from the filament that it joins.
_OWN_STRETCH = 16  # Points back along its own strand to which an end is not bridged: more than lie within reach.
SHORTEST_SPUR = 1.5  # The flank of any lone clump makes shorter ones.
SHORTEST_LOOP = 5.0  # A ring of galaxies has a hole only if its radius is over one, or its length over about six.
_FAINT = 0.8  # Of the cut. A tail must be plainly below it, or noise would split filaments that only just pass.
_SHORTEST_BODY = 2.5  # What remains must be longer than the kernel is wide.


def make_graph(chart: Chart, strands: Strands, modes: int) -> Paths:
    """Paths that meet only at their ends. The first `modes` points are the modes."""
    y = strands.points.y
    paths = _without_tails(chart, strands, paths_of(len(y), strands.links))
    paths = paths.take(paths.lengths(chart, y) >= _SHORTEST_STRAND)
    if not paths:
        return paths
    paths = _pruned(chart, y, _distinct_paths(len(y), np.concatenate([paths.edges, _bridges(chart, y, paths, modes)])))
    paths = merge_junctions(chart, y, strands.points.log_value, paths_of(len(y), paths.edges, stops=slice(modes)))
    return _pruned(chart, y, _distinct_paths(len(y), paths.edges))


def split_faint_tails(chart: Chart, y: np.ndarray, paths: Paths, strength: np.ndarray) -> Paths:
    """Where a strong path runs on through noise to a loose end, that tail becomes a path of its own.

    `strength` is each point's significance over the cut.
    """
    degree, is_strong, every = paths.degrees(len(y)), paths.lengths(chart, y, strength - 1) >= 0, np.arange(len(paths))
    tails, origins = [], []
    for _ in range(2 if paths else 0):
        steps, owner, first = paths.steps(chart, y), paths.edge_owner, paths.first_edge
        sums = (np.cumsum(part) for part in (steps, steps * (_FAINT - strength[paths.edges[:, 0]])))
        reached, shortfall = (total - np.append(0, total)[first][owner] for total in sums)
        is_worst = shortfall == np.maximum.reduceat(shortfall, first)[owner]
        last = np.minimum.reduceat(np.where(is_worst, np.arange(len(steps)), len(steps)), first)
        splits = is_strong & (degree[paths.ends[:, 0]] == 1) & (shortfall[last] > 0) & (reached[last] >= SHORTEST_SPUR)
        splits &= reached[last] <= reached[first + paths.sizes - 2] - _SHORTEST_BODY
        cut = np.where(splits, last - first + 1, 0)
        tails.append(paths.take(splits, last=cut[splits]))
        origins.append(every[splits])
        paths = paths.take(every, first=cut).reversed()
    if not tails:
        return paths
    return tails[0].joined(tails[1]).joined(paths).take(np.argsort(np.concatenate([*origins, every]), kind="stable"))


def fuse(count: int, paths: Paths, strong: np.ndarray, rates: Sequence[np.ndarray]) -> Paths:
    """The same graph, in which a weak branch no longer cuts the strong path that it joins.

    Paths that differ in any of their `rates` stay apart, so that a table can be cut at another.
    """
    ends, differs = paths.ends[strong].ravel(), np.zeros(count, dtype=bool)
    for own in (np.repeat(each[strong], 2) for each in rates):
        last = np.empty(count)
        last[ends] = own
        differs[ends[last[ends] != own]] = True
    return paths_of(count, paths.take(strong).edges, differs).joined(paths.take(~strong))


def first_parts(count: int, fused: Paths, parts: Paths) -> np.ndarray:
    """For each fused path, the first of the parts from which it was made."""
    keys = _pair_keys(count, parts.edges)
    order = np.argsort(keys)
    return parts.edge_owner[order[np.searchsorted(keys[order], _pair_keys(count, fused.edges[fused.first_edge]))]]


def _pair_keys(count: int, pairs: np.ndarray) -> np.ndarray:
    return np.minimum(*pairs.T).astype(np.int64) * count + np.maximum(*pairs.T)


def _distinct_paths(count: int, edges: np.ndarray) -> Paths:
    keys = _pair_keys(count, edges)[edges[:, 0] != edges[:, 1]]
    return paths_of(count, np.column_stack(np.divmod(keys[distinct(keys)[0]], max(count, 1))))


def _without_tails(chart: Chart, strands: Strands, paths: Paths) -> Paths:
    if not paths:
        return paths
    slope, (start, end) = strands.points.slope, paths.edges.T
    rise = dot(unit(paths.spans(chart, strands.points.y)), slope.take(start, 0) + slope.take(end, 0)) / 2
    rise[(paths.ends[:, 0] == paths.ends[:, 1])[paths.edge_owner]] = 0  # A loop has no tails.
    rank = paths.rank[paths.rank > 0] - 1
    first = np.minimum.reduceat(np.where(rise <= _END_SLOPE, rank, len(rank)), paths.first_edge)
    last = np.maximum.reduceat(np.where(rise >= -_END_SLOPE, rank, -1), paths.first_edge) + 1
    return paths.take(first < last, first[first < last], last[first < last])


def _bridges(chart: Chart, y: np.ndarray, paths: Paths, modes: int) -> np.ndarray:
    """An edge from each loose end to the best point ahead: a facing end, a mode, or another strand's side."""
    is_open = paths.ends[:, 0] != paths.ends[:, 1]
    start, last = paths.start[is_open], paths.sizes[is_open] - 1
    ends, back = paths.ends[is_open].ravel(), np.minimum(3, last)  # Three links steady the heading.
    heading = np.zeros(y.shape)
    heading[ends] = unit(
        chart.gap(y[paths.vertex[np.column_stack([start + back, start + last - back]).ravel()]], y[ends])
    )
    owner, place = np.full(len(y), -1), np.zeros(len(y), dtype=np.int64)
    owner[paths.vertex], place[paths.vertex] = paths.owner, paths.rank

    targets = np.flatnonzero((owner >= 0) | (np.arange(len(y)) < modes))
    counts, found = Buckets(y.take(targets, 0), chart.periods, _LONGEST_BRIDGE / 2).within(y[ends], _LONGEST_BRIDGE)
    vertices, best = _Vertices(np.ascontiguousarray(y), heading, owner, place, modes), np.full(len(ends), -1)
    _choose_targets(vertices, sides_of(chart.periods, y.shape[1]), ends, counts, targets[found], best)
    return np.column_stack([ends, best])[best >= 0]


class _Vertices(NamedTuple):
    y: np.ndarray
    heading: np.ndarray  # Out of a loose end, and zero elsewhere.
    owner: np.ndarray  # The path,
    place: np.ndarray  # and the place along it.
    modes: int  # They come first.


@kernel
def _choose_targets(
    vertices: _Vertices,
    periods: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    targets: np.ndarray,
    best: np.ndarray,
) -> None:
    """Each end has `counts` of the `targets` within its reach."""
    y, heading, owner, place, modes = vertices
    last = 0
    for number, end in enumerate(ends):
        least, last = np.inf, last + counts[number]
        for target in targets[last - counts[number] : last]:
            if owner[target] == owner[end] and abs(place[target] - place[end]) < _OWN_STRETCH:
                continue
            distance, ahead, facing = chord_between(y, heading, periods, end, target)
            # Turning costs up to 2.5 times the length. An end that faces within 45 degrees, or a mode, is preferred.
            cost = distance * (2.5 - 1.5 * ahead) * (0.6 if facing > 0.7 or target < modes else 1.0)
            # A far target must lie within 53 degrees of the heading. The closer it is, the less its bearing says.
            if ahead > min(distance - 0.6, 0.6) and cost < least:
                least, best[number] = cost, target


def _pruned(chart: Chart, y: np.ndarray, paths: Paths) -> Paths:
    """Without short spurs, small loops, and the longer side of each narrow lens."""
    while paths:
        lengths = paths.lengths(chart, y)
        order = np.argsort(lengths, kind="stable")
        length, ends = lengths[order], paths.ends[order]
        first, pair = distinct(_pair_keys(len(y), ends))
        other_side = np.where(first[pair] == np.arange(len(order)), np.inf, length[first[pair]])
        ring = np.where(ends[:, 0] == ends[:, 1], length, length + other_side)
        kept = (ring >= SHORTEST_LOOP) & ((length >= SHORTEST_SPUR) | (paths.degrees(len(y))[ends].min(1) > 1))
        if kept.all():
            break
        paths = paths_of(len(y), paths.take(order[kept]).edges)
    return paths
