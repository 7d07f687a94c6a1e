"""Filaments as they are seen on the sky, each at its own distance, and moved rigidly to other places."""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.geometries import Euclidean
from torchridge._geometry.rows import dot, norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sky import east_north, sky_angles
from torchridge._measure.spines import Spines

_PLANE = Ruler(Euclidean(2))


class Surrounds(NamedTuple):
    """Directions that fill the sky about each filament, whatever other filaments lie there."""

    directions: np.ndarray
    owner: np.ndarray
    distance: np.ndarray  # From its own filament, in the unit of its scale.


def sky_frames(directions: np.ndarray) -> np.ndarray:
    """(n, 3, 3): rows of east, north and up."""
    return np.stack([*east_north(*sky_angles(directions)), directions], axis=1)


def surround(
    samples: np.ndarray,
    owner: np.ndarray,
    middles: np.ndarray,
    scale: np.ndarray,
    reach: float,
    count: int,
    rng: np.random.Generator,
) -> Surrounds:
    """About so many, evenly, within reach of curves of directions. `scale` is each filament's length for a radian.

    Each filament is laid on a plane of its own about its middle, and those planes are set side by side.
    """
    frames, firsts = sky_frames(middles), np.flatnonzero(np.diff(owner, prepend=-1))
    local = np.einsum("nij,nj->ni", frames[owner], samples)
    flat = unit(local[:, :2]) * (np.arctan2(norm(local[:, :2]), local[:, 2]) * scale[owner])[:, None]
    low, high = np.minimum.reduceat(flat, firsts) - reach, np.maximum.reduceat(flat, firsts) + reach
    shift = np.column_stack([np.cumsum(high[:, 0] - low[:, 0] + reach) - high[:, 0], np.zeros(len(low))])
    spines = Spines(_PLANE, flat + shift[owner], owner, np.zeros(len(owner)))
    area = np.minimum(2 * reach * spines.lengths + np.pi * reach**2, (high - low).prod(1)).sum()
    spacing = np.sqrt(area / count)
    sides = np.ceil((high - low) / spacing).astype(np.int64)
    home = np.repeat(np.arange(len(low)), sides.prod(1))
    rank = np.arange(len(home)) - (np.cumsum(sides.prod(1)) - sides.prod(1))[home]
    places = low[home] + spacing * (np.column_stack(np.divmod(rank, sides[home, 1])) + rng.random((len(home), 2)))
    found = spines.locate(places + shift[home], reach)
    kept = np.flatnonzero((found.distance <= reach) & (found.filament == home) & (norm(places) < np.pi * scale[home]))
    places, home = places[kept], home[kept]
    angle = norm(places) / scale[home]
    local = np.column_stack([unit(places) * np.sin(angle)[:, None], np.cos(angle)])
    return Surrounds(_turned(local, frames, home), home, found.distance[kept])


def carried(
    directions: np.ndarray, owner: np.ndarray, middles: np.ndarray, targets: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """With the middle of each one's filament taken to its target, and turned about that at random."""
    heading = rng.standard_normal(targets.shape)
    first = unit(heading - targets * dot(heading, targets)[:, None])
    frames = np.stack([first, np.cross(targets, first), targets], axis=1)
    return _turned(directions, sky_frames(middles).transpose(0, 2, 1) @ frames, owner)


def _turned(rows: np.ndarray, matrices: np.ndarray, which: np.ndarray) -> np.ndarray:
    return sum(
        (rows[:, axis, None] * matrices[:, axis].take(which, 0) for axis in (1, 2)),
        rows[:, :1] * matrices[:, 0].take(which, 0),
    )
