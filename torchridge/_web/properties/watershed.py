"""Patches, smoothing and basins among adjacent cells."""

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._geometry.block import Adjacency
from torchridge._geometry.search.groups import root_of

_CELL_BITS = 2**32 - 1  # Of a rank.
_OWN_WEIGHT = 4  # Of a cell's height, against one for each neighbour's. Unsmoothed, the lattice makes small basins.


def connected(adjacent: Adjacency, is_member: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which members the seeds reach through members, and which of those border on another cell."""
    is_reached, is_border = np.zeros((2, len(is_member)), dtype=bool)
    is_reached[seeds] = True
    queue = np.empty(len(is_member), dtype=np.int64)
    queue[: len(seeds)] = seeds
    _flood(adjacent, is_member, queue, len(seeds), is_reached, is_border)
    return is_reached, is_border


@kernel
def _flood(
    adjacent: Adjacency,
    is_member: np.ndarray,
    queue: np.ndarray,
    waiting: int,
    is_reached: np.ndarray,
    is_border: np.ndarray,
) -> None:
    while waiting:
        waiting -= 1
        cell = queue[waiting]
        for other in adjacent.others[adjacent.ends[cell] : adjacent.ends[cell + 1]]:
            if not is_member[other]:
                is_border[cell] = True
            elif not is_reached[other]:
                is_reached[other], queue[waiting] = True, other
                waiting += 1


def smoothed(values: np.ndarray, adjacent: Adjacency) -> np.ndarray:
    means = np.empty(len(values))
    _smooth(values, adjacent, means)
    return means


@kernel
def _smooth(values: np.ndarray, adjacent: Adjacency, means: np.ndarray) -> None:
    for cell in range(len(values)):
        others, change = adjacent.others[adjacent.ends[cell] : adjacent.ends[cell + 1]], 0.0
        for other in others:
            change += values[other] - values[cell]
        means[cell] = values[cell] + change / (_OWN_WEIGHT + len(others))


def watershed(height: np.ndarray, adjacent: Adjacency, open_pass: float, least_peak: float) -> np.ndarray:
    """For each cell, the highest of its basin. No height is negative.

    A basin joins a higher one if the pass between them has `open_pass` of its height, or that is under `least_peak`.
    """
    # The bits of such numbers sort as they do. Among equals, the later cell is the higher.
    rank = height.astype(np.float32).view(np.int32).astype(np.int64) << 32 | np.arange(len(height))
    parent, is_pass = np.empty(len(height), dtype=np.int64), np.empty(len(height), dtype=bool)
    closed_below = np.where(height < least_peak, 0, open_pass * height)
    _ascend(rank, height, closed_below, adjacent, parent, is_pass)
    _merge_basins(np.sort(rank[is_pass]) & _CELL_BITS, rank, height, closed_below, adjacent, parent)
    return parent


@kernel
def _ascend(
    rank: np.ndarray,
    height: np.ndarray,
    closed_below: np.ndarray,
    adjacent: Adjacency,
    parent: np.ndarray,
    is_pass: np.ndarray,
) -> None:
    """Give each cell its peak by steepest ascent, and flag the passes that may be open."""
    for cell in range(len(rank)):
        steepest = rank[cell]
        for other in adjacent.others[adjacent.ends[cell] : adjacent.ends[cell + 1]]:
            steepest = max(steepest, rank[other])
        parent[cell] = steepest & _CELL_BITS
    for cell in range(len(rank)):
        parent[cell] = root_of(parent, cell)
    for cell in range(len(rank)):
        own, least = parent[cell], np.inf
        for other in adjacent.others[adjacent.ends[cell] : adjacent.ends[cell + 1]]:
            is_across = (parent[other] != own) & (rank[other] > rank[cell])
            least = min(least, min(closed_below[parent[other]], closed_below[own]) + 1e300 * (not is_across))
        is_pass[cell] = height[cell] >= least


@kernel
def _merge_basins(
    passes: np.ndarray,
    rank: np.ndarray,
    height: np.ndarray,
    closed_below: np.ndarray,
    adjacent: Adjacency,
    parent: np.ndarray,
) -> None:
    """From the highest pass down. Each leads among the basins of all its higher neighbours."""
    for cell in passes[::-1]:
        highest = root_of(parent, cell)
        for is_merging in (False, True):
            for other in adjacent.others[adjacent.ends[cell] : adjacent.ends[cell + 1]]:
                if rank[other] > rank[cell]:
                    peak = root_of(parent, int(np.int64(other)))
                    highest = peak if rank[peak] > rank[highest] else highest
                    if is_merging and height[cell] >= closed_below[peak]:
                        parent[peak] = highest
    for cell in range(len(parent)):
        parent[cell] = root_of(parent, cell)
