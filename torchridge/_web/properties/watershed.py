"""Patches, smoothing and basins among adjacent cells."""

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._geometry.block import Adjacency
from torchridge._geometry.search.groups import root_of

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
    parent = np.arange(len(height))
    _descend(np.sort(rank) & 2**32 - 1, rank, height, adjacent, open_pass, least_peak, parent)
    return parent


@kernel
def _descend(
    order: np.ndarray,
    rank: np.ndarray,
    height: np.ndarray,
    adjacent: Adjacency,
    open_pass: float,
    least_peak: float,
    parent: np.ndarray,
) -> None:
    """From the top down, each cell joins its highest neighbour, and is a pass among the basins of all higher ones."""
    for cell in order[::-1]:
        others, steepest = adjacent.others[adjacent.ends[cell] : adjacent.ends[cell + 1]], rank[cell]
        for other in others:
            steepest = max(steepest, rank[other])
        own = highest = root_of(parent, steepest & 2**32 - 1)
        parent[cell], is_pass = own, False
        for other in others:
            if (parent[other] != own) & (rank[other] > rank[cell]):
                peak = root_of(parent, np.int64(other))
                is_pass |= peak != own
                highest = peak if rank[peak] > rank[highest] else highest
        for other in others[: len(others) * is_pass]:
            if rank[other] > rank[cell]:
                peak = root_of(parent, np.int64(other))
                if height[cell] >= open_pass * height[peak] or height[peak] < least_peak:
                    parent[peak] = highest
    for cell in order[::-1]:
        parent[cell] = parent[parent[cell]]
