"""From strands to a graph: trim their tails, bridge the gaps at junctions, and prune what is left over.

Lengths are in bandwidths.
"""

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.neighbours import dot, nearest, norm, unit
from torchridge._web.strands import Strands, edges_of, path_lengths, paths_of

# The log density's slope at the end of a uniform rod. A ridge runs on past the last galaxy, ever steeper.
_END_SLOPE = np.sqrt(2 / np.pi)
_SHORTEST_STRAND = 0.5
_LONGEST_BRIDGE = 2.2
_TARGETS = 32
_SHORTEST_SPUR = 1.5
_SHORTEST_LOOP = 5.0
_JUNCTION_RADIUS = 1.5
_MODE_RADIUS = 1.0
_FAINT, _SHORTEST_BODY = 0.8, 2.5


def make_graph(chart: Chart, strands: Strands, modes: int) -> list[np.ndarray]:
    """Paths of point indices, which meet only at their ends. The first `modes` points are the modes."""
    y = strands.points.y
    paths = [_without_tails(chart, strands, path) for path in paths_of(len(y), strands.links)]
    paths = [path for path in paths if len(path) > 1]
    paths = _longer(chart, y, paths, _SHORTEST_STRAND)
    if not paths:
        return []
    edges = np.concatenate([edges_of(paths), _bridges(chart, y, paths, modes)])
    paths = _pruned(chart, y, paths_of(len(y), _distinct(edges)))
    paths = paths_of(len(y), edges_of(paths), stops=modes)
    return _pruned(chart, y, _merge_junctions(chart, y, strands.points.log_value, paths))


def split_faint_tails(chart: Chart, y: np.ndarray, paths: list[np.ndarray], strength: np.ndarray) -> list[np.ndarray]:
    """Where a strong path runs on through noise to a loose end, that tail becomes a path of its own.

    `strength` is each point's significance over the cut.
    """
    degree, result = degrees(len(y), paths), []
    for path, surplus in zip(paths, path_lengths(chart, y, paths, strength - 1), strict=True):
        for _ in range(2):
            if surplus >= 0 and degree[path[0]] == 1:
                steps = norm(chart.gap(y[path[:-1]], y[path[1:]]))
                reached, shortfall = np.cumsum(steps), np.cumsum(steps * (_FAINT - strength[path[:-1]]))
                last = int(shortfall.argmax())
                if shortfall[last] > 0 and _SHORTEST_SPUR <= reached[last] <= reached[-1] - _SHORTEST_BODY:
                    result.append(path[: last + 2])
                    path = path[last + 1 :]
            path = path[::-1]
        result.append(path)
    return result


def fuse(count: int, paths: list[np.ndarray], strong: np.ndarray) -> list[np.ndarray]:
    """The same graph, in which a weak branch no longer cuts the strong path that it joins."""
    weak = [path for path, keep in zip(paths, strong, strict=True) if not keep]
    return paths_of(count, edges_of([path for path, keep in zip(paths, strong, strict=True) if keep])) + weak


def degrees(count: int, paths: list[np.ndarray]) -> np.ndarray:
    """How many branches leave each point."""
    return np.bincount(edges_of(paths).ravel(), minlength=count)


def _longer(chart: Chart, y: np.ndarray, paths: list[np.ndarray], least: float | np.ndarray) -> list[np.ndarray]:
    return [path for path, keep in zip(paths, path_lengths(chart, y, paths) >= least, strict=True) if keep]


def _distinct(edges: np.ndarray) -> np.ndarray:
    return np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0)


def _without_tails(chart: Chart, strands: Strands, path: np.ndarray) -> np.ndarray:
    if path[0] == path[-1]:
        return path
    steps = unit(chart.gap(strands.points.y[path[:-1]], strands.points.y[path[1:]]))
    slope = strands.points.slope[path]
    rise = dot(steps, slope[:-1] + slope[1:]) / 2
    first, last = np.flatnonzero(rise <= _END_SLOPE), np.flatnonzero(rise >= -_END_SLOPE)
    return path[first[0] : last[-1] + 2] if len(first) and len(last) else path[:0]


def _bridges(chart: Chart, y: np.ndarray, paths: list[np.ndarray], modes: int) -> np.ndarray:
    """An edge from each loose end to the best point ahead: a facing end, a mode, or another strand's side."""
    open_paths = [way for path in paths if path[0] != path[-1] for way in (path, path[::-1])]
    ends = np.array([way[0] for way in open_paths], dtype=np.int64)
    heading = np.zeros_like(y)
    heading[ends] = unit(chart.gap(y[[way[min(3, len(way) - 1)] for way in open_paths]], y[ends]))
    targets = np.union1d(np.concatenate(paths), np.arange(modes))
    distance, index = nearest(chart.tree(y[targets]), y[ends], _TARGETS, _LONGEST_BRIDGE)
    index = targets[np.minimum(index, len(targets) - 1)]
    chord = unit(chart.gap(y[ends, None], y[index]))
    ahead, facing = dot(chord, heading[ends, None]), -dot(chord, heading[index])

    owner, place = np.full(len(y), -1), np.zeros(len(y), dtype=np.int64)
    for number, path in enumerate(paths):
        owner[path], place[path] = number, np.arange(len(path))
    behind = (owner[index] == owner[ends, None]) & (np.abs(place[index] - place[ends, None]) < 16)
    # The closer the target, the less its bearing says.
    allowed = (ahead > np.minimum(distance - 0.6, 0.6)) & ~behind
    cost = distance * (2.5 - 1.5 * ahead) * np.where((facing > 0.7) | (index < modes), 0.6, 1.0)
    cost = np.where(allowed, cost, np.inf)
    bridged = np.isfinite(cost.min(1))
    return np.column_stack([ends, index[np.arange(len(ends)), cost.argmin(1)]])[bridged]


def _pruned(chart: Chart, y: np.ndarray, paths: list[np.ndarray]) -> list[np.ndarray]:
    """Without short spurs, small loops, and the longer side of each narrow lens."""
    while paths:
        degree, lengths = degrees(len(y), paths), path_lengths(chart, y, paths)
        kept, shortest_between = [], dict[tuple[int, int], float]()
        for number in np.argsort(lengths, kind="stable"):
            path, length = paths[number], lengths[number]
            pair = (min(path[0], path[-1]), max(path[0], path[-1]))
            ring = length if pair[0] == pair[1] else length + shortest_between.get(pair, np.inf)
            shortest_between.setdefault(pair, length)
            if ring < _SHORTEST_LOOP or (length < _SHORTEST_SPUR and min(degree[pair[0]], degree[pair[1]]) == 1):
                continue
            kept.append(path)
        if len(kept) == len(paths):
            break
        paths = paths_of(len(y), edges_of(kept))
    return paths


def _merge_junctions(chart: Chart, y: np.ndarray, height: np.ndarray, paths: list[np.ndarray]) -> list[np.ndarray]:
    """Ridges never quite cross, so one crossing shows as junctions and a mode. They become the densest."""
    degree, lengths = degrees(len(y), paths), path_lengths(chart, y, paths)
    hub, members = np.arange(len(y)), dict[int, np.ndarray]()
    inner = set()
    for number in np.argsort(lengths, kind="stable"):
        path = paths[number]
        if lengths[number] >= _JUNCTION_RADIUS:
            break
        fewer, more = sorted(degree[path[[0, -1]]])
        if more < 3 or fewer < 2 or (fewer == 2 and lengths[number] > _MODE_RADIUS):
            continue
        group = np.unique(np.concatenate([path, *(members.get(hub[end], [end]) for end in path[[0, -1]])]))
        centre = group[height[group].argmax()]
        if norm(chart.gap(y[centre], y[group])).max() <= _JUNCTION_RADIUS:
            hub[group], members[centre] = centre, group
            inner.add(number)
    merged = []
    for number, path in enumerate(paths):
        if number not in inner:
            for _ in range(2):
                path = _rerouted(chart, y, path, hub[path[0]])[::-1]
            merged.append(path)
    return paths_of(len(y), _distinct(edges_of(merged)))


def _rerouted(chart: Chart, y: np.ndarray, path: np.ndarray, start: int) -> np.ndarray:
    """The path from a new start, which it leaves without doubling back."""
    if start == path[0]:
        return path
    near = norm(chart.gap(y[start], y[path[: min(8, len(path) - 1)]]))
    return np.concatenate([[start], path[near.argmin() + 1 :]])
