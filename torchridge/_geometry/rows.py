"""Small algebra on numpy rows, in open or periodic coordinates. A period of zero marks an open axis."""

import math
from collections.abc import Sequence

import numpy as np


def norm(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(rows, rows))


def dot(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", rows, others)


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(norm(rows), 1e-300)[..., None]


def ball_volume(dim: int) -> float:
    """Of radius one."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


def wrap(points: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """A copy of the rows, inside their box."""
    inside = np.array(points, dtype=float)
    if inside.size and all(periods) and inside.min() >= 0 and inside.max() < min(periods, default=0):
        return inside
    for axis, side in enumerate(periods):
        if side:
            values = inside[..., axis]
            if (outside := (values < 0) | (values >= side)).any():
                values[outside] = values[outside] % side % side  # Twice, since a tiny negative rounds up to the side.
    return inside


def shortest(gap: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Differences of rows, taken to the nearest periodic copy."""
    if not any(periods):
        return gap
    side = np.asarray(periods) if len(set(periods)) > 1 else periods[0]
    return gap - side * np.rint(gap / np.where(side > 0, side, np.inf))


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each distinct key, in order of the keys, and each key's place among those.

    `np.unique` gives the same, but by a stable sort that takes five times as long.
    """
    order = np.argsort(keys)
    ordered, is_new, place = keys[order], np.ones(len(keys), dtype=bool), np.empty_like(order)
    is_new[1:] = ordered[1:] != ordered[:-1]
    place[order] = np.cumsum(is_new) - 1
    return (np.minimum.reduceat(order, np.flatnonzero(is_new)) if len(keys) else order), place
