"""Rows that are joined by their links or by their nearness, and rows that stand for their neighbours."""

from collections.abc import Sequence

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._geometry.rows import distinct, unique_rows
from torchridge._geometry.search.neighbours import Neighbours


def components(count: int, pairs: np.ndarray) -> np.ndarray:
    """The connected component of each of `count` vertices, given edges (k, 2), named by its first vertex."""
    parent = np.arange(count)
    _join(parent, np.ascontiguousarray(pairs, dtype=np.int64))
    return parent


@kernel
def _join(parent: np.ndarray, pairs: np.ndarray) -> None:
    for edge in range(len(pairs)):
        first, second = root_of(parent, pairs[edge, 0]), root_of(parent, pairs[edge, 1])
        parent[max(first, second)] = min(first, second)
    for vertex in range(len(parent)):
        parent[vertex] = parent[parent[vertex]]


@inner
def root_of(parent: np.ndarray, vertex: int) -> int:
    """In a forest, whose paths it halves on the way."""
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


def thin(points: np.ndarray, radius: float, periods: Sequence[float], favoured: int = 0) -> np.ndarray:
    """Ascending indices of rows, no two within `radius`, that leave no row far from them.

    The first `favoured` rows are preferred to the others, which take their turns in a shuffled order.
    """
    first = np.sort(unique_rows(np.floor(points / (radius / 2)).astype(np.int64))[0])
    candidates = points.take(first, 0)
    counts, rivals = Neighbours(candidates, periods).within(candidates, radius)
    rank = np.where(first < favoured, first, favoured + np.random.default_rng(0).permutation(len(first)))
    is_kept = np.ones(len(first), dtype=bool)
    _drop_rivals(np.argsort(rank), np.append(0, np.cumsum(counts)), rivals, is_kept)
    return first[is_kept]


@kernel
def _drop_rivals(order: np.ndarray, ends: np.ndarray, rivals: np.ndarray, is_kept: np.ndarray) -> None:
    for row in order:
        if is_kept[row]:
            for place in range(ends[row], ends[row + 1]):
                is_kept[rivals[place]] = rivals[place] == row


def link_groups(points: np.ndarray, radius: float, periods: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Friends of friends: each row's group, and each group's first row. Groups are in order of that row."""
    # Thousands of rows may coincide. One for each small cell keeps the pairs few.
    first, cell = unique_rows(np.floor(points / (radius / 4)).astype(np.int64))
    leaders, group = distinct(components(len(first), Neighbours(points[first], periods).pairs(radius))[cell])
    return np.argsort(np.argsort(leaders))[group], np.sort(leaders)
