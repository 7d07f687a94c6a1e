"""Paths through a graph's vertices, laid end to end in one array."""

from dataclasses import dataclass

import numpy as np

from torchridge._compute.threads import lazy
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import norm


@dataclass(frozen=True, eq=False)
class Paths:
    """Each has two vertices or more. A closed loop repeats its first."""

    vertex: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.sizes)

    @lazy
    def start(self) -> np.ndarray:
        """Where each path begins in `vertex`."""
        return np.cumsum(self.sizes) - self.sizes

    @lazy
    def owner(self) -> np.ndarray:
        """The path of each entry of `vertex`."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @lazy
    def rank(self) -> np.ndarray:
        """Each entry's place along its path."""
        return np.arange(len(self.vertex)) - self.start[self.owner]

    @lazy
    def ends(self) -> np.ndarray:
        """(paths, 2)"""
        return np.column_stack([self.vertex[self.start], self.vertex[self.start + self.sizes - 1]])

    @lazy
    def edges(self) -> np.ndarray:
        """(edges, 2), path by path."""
        second = np.flatnonzero(self.rank)
        return np.column_stack([self.vertex[second - 1], self.vertex[second]])

    @lazy
    def edge_owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.sizes - 1)

    @lazy
    def first_edge(self) -> np.ndarray:
        return self.start - np.arange(len(self))

    def degrees(self, count: int) -> np.ndarray:
        """How many branches leave each of `count` vertices."""
        return np.bincount(self.edges.ravel(), minlength=count)

    def spans(self, chart: Chart, y: np.ndarray) -> np.ndarray:
        """The vector along each edge."""
        return chart.gap(y.take(self.edges[:, 0], 0), y.take(self.edges[:, 1], 0))

    def lengths(self, chart: Chart, y: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Each path's length or, given a value at each vertex, its integral along the path."""
        sizes = norm(self.spans(chart, y))
        if weight is not None:
            sizes = sizes * (weight[self.edges[:, 0]] + weight[self.edges[:, 1]]) / 2
        return np.bincount(self.edge_owner, sizes, len(self))

    def take(self, numbers: np.ndarray, first: np.ndarray | int = 0, last: np.ndarray | None = None) -> "Paths":
        """These paths, or those of a mask. Each may be cut to its places from `first` to `last`, inclusive."""
        sizes = (self.sizes[numbers] if last is None else last + 1) - first
        skipped = self.start[numbers] + first - (np.cumsum(sizes) - sizes)
        return Paths(self.vertex[np.repeat(skipped, sizes) + np.arange(sizes.sum())], sizes)

    def reversed(self) -> "Paths":
        """Each from its other end."""
        return Paths(self.vertex[(self.start + self.sizes - 1)[self.owner] - self.rank], self.sizes)

    def joined(self, other: "Paths") -> "Paths":
        return Paths(np.concatenate([self.vertex, other.vertex]), np.concatenate([self.sizes, other.sizes]))


def paths_of(count: int, edges: np.ndarray, stops: int = 0) -> Paths:
    """The graph cut at each vertex whose degree is not two, and at the first `stops` vertices.

    A path runs from its end of lower number, and they are in that order. Loops without an end come last.
    """
    tail, head = edges.ravel(), edges[:, ::-1].ravel()  # Half-edges 2 e and 2 e + 1 are each other's reverse.
    half, degree = np.arange(len(tail)), np.bincount(tail, minlength=count)
    degree[:stops] = 0
    passes = degree[tail] == 2
    # At a vertex of degree two, the way in is the reverse of the other way out.
    behind = np.where(passes, (np.bincount(tail, half, count).astype(np.int64)[tail] - half) ^ 1, half)
    # Each half-edge looks ever further behind for the one of least rank, which begins its path.
    origin, place, stride = (passes.astype(np.int64) * count + tail) * len(half) + half, np.zeros_like(half), 1
    while (is_earlier := (earlier := origin[behind]) < origin).any():
        origin, place = np.minimum(earlier, origin), np.where(is_earlier, place[behind] + stride, place)
        behind, stride = behind[behind], 2 * stride
    forward = np.flatnonzero(origin < origin[half ^ 1])
    origins = np.sort(origin[forward[place[forward] == 0]])
    owner = np.searchsorted(origins, origin[forward])
    sizes = np.bincount(owner, minlength=len(origins)) + 1
    vertex, entry = np.empty(sizes.sum(), dtype=np.int64), (np.cumsum(sizes) - sizes)[owner] + place[forward]
    vertex[entry], vertex[entry + 1] = tail[forward], head[forward]
    return Paths(vertex, sizes)
