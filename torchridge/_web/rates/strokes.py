"""Strokes: the runs of paths that are rated as one. Lengths are in bandwidths.

Ridges of noise join a filament all along it, and cut it into paths that are each too short to tell from chance. The
noise of a mean falls as the root of the length. So a run scores its summed gain over the root of its length, and the
best path takes in its neighbours for as long as that raises the score.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._geometry.rows import distinct
from torchridge._web.network.paths import Paths

_SHORT = 10.0  # A shorter stroke scores as if it were so long, since two or three round clouds can make one.
_DIP = 0.1  # In the log density. A path that sinks by no more than this still leads uphill.


class Strokes(NamedTuple):
    label: np.ndarray  # Of each path.
    score: np.ndarray
    length: np.ndarray
    seed: np.ndarray  # The path from which each grew.


def join_strokes(paths: Paths, gain: np.ndarray, length: np.ndarray) -> Strokes:
    """From each path's length, and the integral of the gain along it."""
    ends = distinct(paths.ends.ravel())[1]
    first_out, seeds = np.append(0, np.cumsum(np.bincount(ends))), np.full(len(paths), -1)
    _grow(np.argsort(-gain / np.sqrt(length)), ends, first_out, np.argsort(ends), gain, length, seeds)
    first, label = distinct(seeds)
    gains, lengths = (np.bincount(label, part, len(first)) for part in (gain, length))
    return Strokes(label, gains / np.sqrt(np.maximum(lengths, _SHORT)), lengths, seeds[first])


@kernel
def _grow(
    order: np.ndarray,
    ends: np.ndarray,
    first_out: np.ndarray,
    ways_out: np.ndarray,
    gain: np.ndarray,
    length: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Path p has the ends 2 p and 2 p + 1, and `ways_out` lists those at each junction."""
    for seed in order:
        if seeds[seed] >= 0:
            continue
        seeds[seed] = seed
        head, tail, total, reach = ends[2 * seed], ends[2 * seed + 1], gain[seed], length[seed]
        while total > 0:
            best, way = total / np.sqrt(reach), -1
            for tip in (head, tail):
                for end in ways_out[first_out[tip] : first_out[tip + 1]]:
                    score = (total + gain[end // 2]) / np.sqrt(reach + length[end // 2])
                    if seeds[end // 2] < 0 and score > best:
                        best, way = score, end
            if way < 0:
                break
            seeds[way // 2], total, reach = seed, total + gain[way // 2], reach + length[way // 2]
            head, tail = (ends[way ^ 1], tail) if ends[way] == head else (head, ends[way ^ 1])


def carried_uphill(paths: Paths, log_density: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """A path that leads uphill from another is no less sure than that. So a filament reaches its cluster's peak."""
    lowest = np.minimum.reduceat(log_density[paths.vertex], paths.start)
    rises = lowest[:, None] >= log_density[paths.ends] - _DIP
    ends = distinct(paths.ends.ravel())[1].reshape(-1, 2)
    while True:
        at_junctions = np.ones(ends.max() + 1)
        np.minimum.at(at_junctions, ends.ravel(), np.repeat(rates, 2))
        carried = np.minimum(rates, np.where(rises, at_junctions[ends], 1).min(1))
        if (carried == rates).all():
            return rates
        rates = carried
