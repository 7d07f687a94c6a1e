"""Neighbours and groups of points on the host, in open or periodic coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch


def kd_tree(points: np.ndarray, periods: Sequence[float]) -> Any:
    """A scipy tree of rows. A period of zero marks an open axis."""
    from scipy.spatial import cKDTree

    if not any(periods):
        return cKDTree(points, balanced_tree=False)
    return cKDTree(wrap(points, periods), boxsize=np.asarray(periods), balanced_tree=False)


def nearest(tree: Any, points: np.ndarray, count: int = 1, reach: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices (n, count). Where none is within reach they are infinity and the tree's size."""
    workers = torch.get_num_threads() if len(points) > 5000 else 1
    return tree.query(points, k=list(range(1, count + 1)), distance_upper_bound=reach, workers=workers)


def norm(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(rows, rows))


def dot(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", rows, others)


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(norm(rows), 1e-300)[..., None]


def wrap(points: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    side = np.asarray(periods)
    inside = np.where(side > 0, np.mod(points, np.where(side > 0, side, 1)), points)
    return np.where((side > 0) & (inside >= side), 0.0, inside)


def shortest(gap: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Differences of rows, taken to the nearest periodic copy."""
    if not any(periods):
        return gap
    side = np.asarray(periods)
    return gap - side * np.round(gap / np.where(side > 0, side, np.inf))


def unique_rows(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of integers, the first index of each distinct row, and each row's place among those."""
    if len(cells) == 0:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    key, span = np.zeros(len(cells), dtype=np.int64), 1
    for column in cells.T:
        column = column - column.min()
        if span * (int(column.max()) + 1) >= 2**62:  # Far outliers: ranks are as good as values.
            key, column = (np.unique(values, return_inverse=True)[1] for values in (key, column))
            span = int(key.max()) + 1
        key, span = key * (int(column.max()) + 1) + column, span * (int(column.max()) + 1)
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def components(count: int, pairs: np.ndarray) -> np.ndarray:
    """The connected component of each of `count` vertices, given edges (k, 2)."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), dtype=bool), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def thin(points: np.ndarray, radius: float, periods: Sequence[float], favoured: int = 0) -> np.ndarray:
    """Ascending indices of rows, no two within `radius`, that leave no row far from them.

    The first `favoured` rows are preferred to the others.
    """
    first, _ = unique_rows(np.floor(points / (radius / 2)).astype(np.int64))
    first.sort()
    pairs = kd_tree(points[first], periods).query_pairs(radius, output_type="ndarray")
    # A shuffled order of precedence settles long rows of rivals in a few rounds.
    rank = np.where(first < favoured, first, favoured + np.random.default_rng(0).permutation(len(first)))
    winner, loser = np.where((rank[pairs[:, 0]] < rank[pairs[:, 1]])[:, None], pairs, pairs[:, ::-1]).T
    alive = np.ones(len(first), dtype=bool)
    while len(winner):
        contested = np.zeros_like(alive)
        contested[loser] = True
        alive[loser[~contested[winner]]] = False
        still = alive[winner] & alive[loser]
        winner, loser = winner[still], loser[still]
    return first[alive]


def link_groups(points: np.ndarray, radius: float, periods: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Friends of friends: each row's group, and each group's first row. Groups are in order of that row."""
    if len(points) == 0:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    # Thousands of rows may coincide. One for each small cell keeps the pairs few.
    first, cell = unique_rows(np.floor(points / (radius / 4)).astype(np.int64))
    pairs = kd_tree(points[first], periods).query_pairs(radius, output_type="ndarray")
    _, leaders, group = np.unique(components(len(first), pairs)[cell], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(leaders))[group], np.sort(leaders)
