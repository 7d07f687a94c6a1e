"""A catalogue with the sample's own groups, and no web."""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.rows import dot, unit, wrap
from torchridge._web.grouping.linking import Groups
from torchridge._web.sampling.window import Window


class Scattered(NamedTuple):
    placed: np.ndarray  # The galaxies that landed inside,
    rows: np.ndarray  # and their numbers in the sample.
    centres: np.ndarray  # Of all groups.


def scatter(window: Window, placed: np.ndarray, groups: Groups, clumps: Groups, rng: np.random.Generator) -> Scattered:
    """The galaxies and their groups, with each clump of groups moved rigidly to a random place.

    On the sky a clump keeps its distance, at which its richness, its size and its finger of God are right.
    """
    targets, clump = window.targets(clumps.centres, rng), np.empty_like(groups.richness)
    clump[groups.label] = clumps.label
    if window.on_sky:  # The mirror between two directions takes one to the other.
        normal = unit(unit(clumps.centres) - targets)
        placed, centres = _mirrored(placed, normal[clumps.label]), _mirrored(groups.centres, normal[clump])
    else:
        shift, periods = targets - clumps.centres, window.ruler.periods
        placed, centres = wrap(placed + shift[clumps.label], periods), wrap(groups.centres + shift[clump], periods)
    rows = np.arange(len(placed))
    if window.footprint is not None:
        rows = rows[window.footprint.contains(unit(placed) if window.on_sky else placed)]
    return Scattered(placed[rows], rows, centres)


def _mirrored(rows: np.ndarray, normal: np.ndarray) -> np.ndarray:
    return rows - 2 * dot(rows, normal)[:, None] * normal
