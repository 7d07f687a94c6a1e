"""Knots by the annulus test (Zhang, de Souza & Chen 2022, appendix B4). Lengths are in bandwidths."""

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._compute.threads import chunks, each
from torchridge._geometry.chart import Chart
from torchridge._geometry.search.buckets import Buckets
from torchridge._geometry.search.groups import link_groups

_INNER, _OUTER = 2 / 3, 4 / 3  # The paper's annulus.
_APART = (_INNER + _OUTER) / 2  # Clusters in it whose points are this far apart, on average, are branches.
_TIGHT = 0.75 * _APART  # Points this close to one of their own are one branch.
_TASK_POINTS = 2**12


def find_knots(chart: Chart, ridge: np.ndarray) -> np.ndarray:
    """One position for each group of evenly thinned ridge points that see three branches or more."""
    if len(ridge) == 0:
        return ridge
    around = Buckets(ridge, chart.periods, _OUTER)

    def branches(some: slice) -> np.ndarray:
        counts, others = around.within(ridge[some], _OUTER)
        return count_branches(chart.gap(np.repeat(ridge[some], counts, 0), ridge.take(others, 0)), counts)

    passed = ridge[np.concatenate(each(branches, chunks(len(ridge), _TASK_POINTS))) >= 3]
    group, leaders = link_groups(passed, _APART, chart.periods)
    offsets = np.zeros((len(leaders), ridge.shape[1]))
    np.add.at(offsets, group, chart.gap(passed[leaders][group], passed))
    return chart.settle(passed[leaders] + offsets / np.bincount(group)[:, None])


def count_branches(offsets: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How many clusters each point sees in its annulus, or two for any fewer. It has `counts` of the offsets (k, D)."""
    most, branches = int(counts.max()), np.empty(len(counts), dtype=np.int64)
    _count_branches(offsets, counts, np.empty(most, dtype=np.int64), np.empty((most, most)), np.empty(most), branches)
    return branches


@kernel
def _count_branches(
    offsets: np.ndarray, counts: np.ndarray, ring: np.ndarray, means: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    first = 0
    for point, count in enumerate(counts):
        size = 0
        for row in range(first, first + count):
            square = 0.0
            for axis in range(offsets.shape[1]):
                square += offsets[row, axis] ** 2
            ring[size] = row
            size += square >= _INNER**2
        first += count
        out[point] = 2
        if size > 2 and not _is_two_tight_clusters(offsets, ring[:size]):
            for one in range(size):
                for other in range(one):
                    means[one, other] = means[other, one] = np.sqrt(_square(offsets, ring[one], ring[other]))
            out[point] = max(_average_linkage(means, sizes, size), 2)


@inner
def _is_two_tight_clusters(offsets: np.ndarray, ring: np.ndarray) -> bool:
    """As along a lone filament: they lie about any point, and about the one furthest from it."""
    furthest, most = ring[0], 0.0
    for row in ring:
        square = _square(offsets, row, ring[0])
        furthest, most = (row, square) if square > most else (furthest, most)
    worst = 0.0
    for row in ring:
        worst = max(worst, min(_square(offsets, row, ring[0]), _square(offsets, row, furthest)))
    return worst <= _TIGHT**2


@inner
def _square(offsets: np.ndarray, first: int, second: int) -> float:
    square = 0.0
    for axis in range(offsets.shape[1]):
        square += (offsets[first, axis] - offsets[second, axis]) ** 2
    return square


@inner
def _average_linkage(means: np.ndarray, sizes: np.ndarray, count: int) -> int:
    """How many clusters are left once all are _APART. `means` begins with the distances among so many points."""
    for cluster in range(count):
        sizes[cluster] = 1
    while True:
        least, kept, gone = _APART, -1, -1
        for one in range(count):
            for other in range(one):
                if means[one, other] < least:
                    least, kept, gone = means[one, other], other, one
        if kept < 0:
            return count
        share = sizes[gone] / (sizes[kept] + sizes[gone])
        count -= 1
        sizes[kept], sizes[gone] = sizes[kept] + sizes[gone], sizes[count]
        for other in range(count + 1):
            means[kept, other] = means[other, kept] = (1 - share) * means[kept, other] + share * means[gone, other]
        for other in range(count):  # The last cluster takes the empty place.
            means[gone, other] = means[other, gone] = means[count, other]
