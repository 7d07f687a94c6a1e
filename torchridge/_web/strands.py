"""Strands: ridge points thinned to an even spacing, linked in order, with the mesh's holes filled.

Lengths are in bandwidths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.neighbours import dot, nearest, norm, thin, unit
from torchridge._web.density import Ends

SPACING = 0.2
_LINK = 0.65
_RIVALS = 6
_LEAST_ALIGNMENT = 0.5  # The ridge's course strays from its eigenvector where the ridge is about to end.
_PROBES = np.array([0.3, 0.6, 0.9, 1.3])
_ROUNDS = 5

Projector = Callable[[np.ndarray], Ends]  # Takes guesses, and returns the valid ridge points that they reach.


class Strands(NamedTuple):
    points: Ends
    links: np.ndarray  # (k, 2): each point has at most one link on either side.


def make_strands(chart: Chart, points: Ends, project: Projector) -> Strands:
    """`points` are already thinned. Each loose end is followed along its tangent, for as long as the ridge goes."""
    fresh = 0
    for _ in range(_ROUNDS):
        partner = _partners(chart, points)
        loose, side = np.nonzero(partner[fresh:] < 0)
        heading = points.tangents[fresh + loose, 0] * (1 - 2 * side)[:, None]
        guesses = points.y[fresh + loose] + _PROBES[:, None, None] * heading
        found = project(chart.settle(guesses.reshape(-1, points.y.shape[1])))
        found = found.take(np.isinf(nearest(chart.tree(points.y), found.y, reach=SPACING)[0][:, 0]))
        if len(found.y) == 0:
            break
        fresh, found = len(points.y), found.take(thin(found.y, SPACING, chart.periods))
        points = Ends(*(np.concatenate(pair) for pair in zip(points, found, strict=True)))
    partner = _partners(chart, points)
    first, side = np.nonzero(partner > np.arange(len(partner))[:, None])
    return Strands(points, np.column_stack([first, partner[first, side]]))


def _partners(chart: Chart, points: Ends) -> np.ndarray:
    """(n, 2): each point's neighbour ahead and behind, where the choice is mutual; otherwise -1."""
    y, tangent, own = points.y, points.tangents[:, 0], np.arange(len(points.y))
    distance, index = (part[:, 1:] for part in nearest(chart.tree(y), y, _RIVALS + 1, _LINK))
    index = np.minimum(index, len(y) - 1)
    chord = unit(chart.gap(y[:, None], y[index]))
    here, there = dot(chord, tangent[:, None]), np.abs(dot(chord, tangent[index]))
    alignment = (np.abs(here) + there) / 2
    cost = np.where(alignment > _LEAST_ALIGNMENT, distance * (3 - 2 * alignment), np.inf)
    sides = np.stack([np.where(here > 0, cost, np.inf), np.where(here < 0, cost, np.inf)], axis=1)
    choice = np.where(np.isfinite(sides.min(2)), np.take_along_axis(index, sides.argmin(2), axis=1), -1)
    mutual = (choice >= 0) & (choice[choice] == own[:, None, None]).any(2)
    return np.where(mutual, choice, -1)


def paths_of(count: int, edges: np.ndarray, stops: int = 0) -> list[np.ndarray]:
    """The graph cut at each vertex whose degree is not two, and at the first `stops` vertices.

    A closed loop repeats its first vertex.
    """
    tail, head = edges.ravel(), edges[:, ::-1].ravel()  # Half-edges 2 e and 2 e + 1 are each other's reverse.
    order, degree = np.argsort(tail, kind="stable"), np.bincount(tail, minlength=count)
    degree[:stops] = 0
    # At a vertex of degree two, the way on is the half-edge that does not lead back.
    both = np.bincount(tail, np.arange(len(tail)), count).astype(np.int64)
    onward = np.where(degree[head] == 2, both[head] - (np.arange(len(tail)) ^ 1), -1).tolist()
    heads, used, paths = head.tolist(), [False] * len(edges), []
    for half in order[np.argsort(degree[tail[order]] == 2, kind="stable")].tolist():
        if not used[half >> 1]:
            path = [tail[half]]
            while half >= 0 and not used[half >> 1]:
                used[half >> 1] = True
                path.append(heads[half])
                half = onward[half]
            paths.append(np.array(path))
    return paths


def edges_of(paths: list[np.ndarray]) -> np.ndarray:
    if not paths:
        return np.zeros((0, 2), dtype=np.int64)
    return np.column_stack(
        [np.concatenate([path[:-1] for path in paths]), np.concatenate([path[1:] for path in paths])]
    )


def path_lengths(chart: Chart, y: np.ndarray, paths: list[np.ndarray], weight: np.ndarray | None = None) -> np.ndarray:
    """Each path's length or, given a value at each point, its integral along the path."""
    edges = edges_of(paths)
    owner = np.repeat(np.arange(len(paths)), np.array([len(path) - 1 for path in paths], dtype=np.int64))
    sizes = norm(chart.gap(y[edges[:, 0]], y[edges[:, 1]]))
    return np.bincount(owner, sizes if weight is None else sizes * weight[edges].mean(1), len(paths))
