"""Paths through a graph's vertices, laid end to end in one array."""

from dataclasses import dataclass

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._compute.threads import lazy
from torchridge._geometry.chart import Chart
from torchridge._geometry.search.tree import sides_of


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
        return np.column_stack([self.vertex.take(second - 1), self.vertex.take(second)])

    @lazy
    def edge_owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.sizes - 1)

    @lazy
    def first_edge(self) -> np.ndarray:
        return self.start - np.arange(len(self))

    def degrees(self, count: int) -> np.ndarray:
        """How many branches leave each of `count` vertices."""
        return 2 * np.bincount(self.vertex, minlength=count) - np.bincount(self.ends.ravel(), minlength=count)

    def spans(self, chart: Chart, y: np.ndarray) -> np.ndarray:
        """The vector along each edge."""
        return chart.gap(y.take(self.edges[:, 0], 0), y.take(self.edges[:, 1], 0))

    def lengths(self, chart: Chart, y: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Each path's length or, given a value at each vertex, its integral along the path."""
        sizes = self.steps(chart, y)
        if weight is not None:
            sizes = sizes * (weight[self.edges[:, 0]] + weight[self.edges[:, 1]]) / 2
        return np.add.reduceat(sizes, self.first_edge) if len(self) else sizes

    def steps(self, chart: Chart, y: np.ndarray) -> np.ndarray:
        """The length of each edge."""
        sizes = np.empty(len(self.vertex) - len(self))
        _measure(self.vertex, self.sizes, np.ascontiguousarray(y), sides_of(chart.periods, y.shape[1]), sizes)
        return sizes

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


@kernel
def _measure(vertex: np.ndarray, sizes: np.ndarray, y: np.ndarray, periods: np.ndarray, steps: np.ndarray) -> None:
    edge = 0
    for path, size in enumerate(sizes):
        for entry in range(edge + path, edge + path + size - 1):
            square = 0.0
            for axis in range(y.shape[1]):
                gap = abs(y[vertex[entry + 1], axis] - y[vertex[entry], axis])
                square += min(gap, periods[axis] - gap) ** 2
            steps[entry - path] = np.sqrt(square)
        edge += size - 1


def paths_of(count: int, edges: np.ndarray, stops: np.ndarray | slice = slice(0)) -> Paths:
    """The graph cut at each vertex whose degree is not two, and at the `stops`.

    A path runs from its end of lower number, and they are in that order. Loops without an end come last.
    """
    tail = np.ascontiguousarray(edges, dtype=np.int64).ravel()  # Half-edges 2 e and 2 e + 1 are each other's reverse.
    degree = np.bincount(tail, minlength=count)
    passes = degree == 2
    passes[stops] = False
    found = np.empty((2, len(tail)), dtype=np.int64)
    is_used = np.zeros(len(edges), dtype=bool)
    paths, used = _walk(tail, np.cumsum(degree), passes, np.empty_like(tail), is_used, found[0], found[1])
    return Paths(found[0, :used], found[1, :paths])


@kernel
def _walk(
    tail: np.ndarray,
    first_out: np.ndarray,
    passes: np.ndarray,
    ways_out: np.ndarray,
    is_used: np.ndarray,
    vertex: np.ndarray,
    sizes: np.ndarray,
) -> tuple[int, int]:
    """The numbers of paths and of their vertices. `first_out` comes in as where each vertex's ways out end."""
    for half in range(len(tail) - 1, -1, -1):
        first_out[tail[half]] -= 1
        ways_out[first_out[tail[half]]] = half
    paths = used = 0
    for is_loop in (False, True):
        for half in ways_out:
            if is_used[half // 2] or passes[tail[half]] != is_loop:
                continue
            vertex[used], sizes[paths] = tail[half], 1
            while not is_used[half // 2]:
                is_used[half // 2], here = True, tail[half ^ 1]
                vertex[used + sizes[paths]] = here
                sizes[paths] += 1
                if passes[here]:
                    half = ways_out[first_out[here]] + ways_out[first_out[here] + 1] - (half ^ 1)
            used += sizes[paths]
            paths += 1
    return paths, used
