"""Rows that are joined by their links or by their nearness, and rows that stand for their neighbours."""

from collections.abc import Sequence

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._geometry.rows import distinct
from torchridge._geometry.search.buckets import Buckets, close_pairs
from torchridge._geometry.search.names import names_of, share_cells

_MIXER = np.uint64(0xBF58476D1CE4E5B9)  # Neighbouring cells' names differ by a nearly constant step.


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

    The first `favoured` rows are preferred. The others are shuffled, or they would pack more tightly along one heading.
    The shuffle goes by their places, so that a part of the rows is thinned as it is among all.
    """
    first = share_cells(points, radius / 2)[0]
    others = first[first >= favoured]
    names = names_of(np.floor(points.take(others, 0).T / (radius / 2)).astype(np.int64, order="C"))
    turns = np.append(first[first < favoured], others[np.argsort(names * _MIXER)])
    return np.sort(turns[Buckets(points[:0], periods, 2 * radius).add(points.take(turns, 0), radius)])


def link_groups(points: np.ndarray, radius: float, periods: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Friends of friends: each row's group, and each group's first row. Groups are in order of that row."""
    # Thousands of rows may coincide. One for each small cell keeps the pairs few.
    first, cell = share_cells(points, radius / 4)
    leaders, group = distinct(components(len(first), close_pairs(points[first], periods, radius))[cell])
    return np.argsort(np.argsort(leaders))[group], np.sort(leaders)
