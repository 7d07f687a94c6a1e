"""Boxes that part a sample's space into shares of like size. Their axes are those of the rows, on spheres too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchridge._compute.threads import chunks
from torchridge._geometry.sampling import sample_of

_PROBES = 200_000
_CHUNK = 2**17


class Box(NamedTuple):
    """It holds its lower faces and not its upper ones. Outer faces of open axes are at infinity."""

    low: np.ndarray
    high: np.ndarray
    periods: tuple[float, ...]

    def holds(self, rows: np.ndarray) -> np.ndarray:
        """Of rows inside their periodic box."""
        is_held = np.ones(len(rows), dtype=bool)
        for values, low, high in zip(rows.T, self.low, self.high, strict=True):
            is_held &= (values >= low) & (values < high)
        return is_held

    def distance(self, rows: np.ndarray) -> np.ndarray:
        square = np.zeros(len(rows))
        for axis in range(rows.shape[1]):
            square += self.beyond(rows[:, axis], axis) ** 2
        return np.sqrt(square)

    def beyond(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The distance along one axis."""
        low, high, period = self.low[axis], self.high[axis], self.periods[axis]
        if not period:
            return np.maximum(np.maximum(low - values, values - high), 0)
        low, high = max(low, 0), min(high, period)
        apart = np.abs(values - (low + high) / 2)
        return np.maximum(np.minimum(apart, period - apart) - (high - low) / 2, 0)


class Tiling:
    def __init__(self, rows: np.ndarray, periods: Sequence[float], count: int) -> None:
        """Each cut is across the longest axis of what it parts. Rows lie inside their periodic box."""
        endless = np.full(rows.shape[1], np.inf)
        self._root = _cut(Box(-endless, endless, tuple(periods)), sample_of(rows, _PROBES), count)
        self.boxes = self._root.leaves()

    def __len__(self) -> int:
        return len(self.boxes)

    def near(self, rows: np.ndarray, margin: float | np.ndarray) -> list[np.ndarray]:
        """For each box, the ascending numbers of the rows within their margin of it."""
        parts, margins = [], np.broadcast_to(margin, len(rows))
        for some in chunks(len(rows), _CHUNK):
            numbers = np.arange(some.start, some.stop, dtype=np.int32)
            parts.append(self._root.near(np.vstack([rows[some].T, margins[some]]), numbers))
        return [np.concatenate(own) for own in zip(*parts, strict=True)]

    def homes(self, rows: np.ndarray) -> list[np.ndarray]:
        """For each box, the rows that it holds."""
        return [near[box.holds(rows[near])] for box, near in zip(self.boxes, self.near(rows, 1e-9), strict=True)]


class _Node(NamedTuple):
    box: Box
    axis: int = 0
    halves: tuple["_Node", ...] = ()

    def leaves(self) -> list[Box]:
        return [box for half in self.halves for box in half.leaves()] or [self.box]

    def near(self, table: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
        """`table` has a line for each axis of the rows with these numbers, and one for their margins."""
        if not self.halves:
            return [numbers[self.box.distance(table[:-1].T) <= table[-1]]]
        parts = []
        for half in self.halves:
            chosen = np.flatnonzero(half.box.beyond(table[self.axis], self.axis) <= table[-1])
            parts += half.near(table.take(chosen, 1), numbers.take(chosen))
        return parts


def _cut(box: Box, rows: np.ndarray, count: int) -> _Node:
    if count == 1 or len(rows) < 2 or not np.ptp(rows, axis=0).any():
        return _Node(box)
    spans = np.ptp(np.quantile(rows, [0.02, 0.98], axis=0), axis=0)
    axis = int((spans if spans.any() else np.ptp(rows, axis=0)).argmax())
    levels = np.unique(rows[:, axis])
    above = int(np.clip(np.searchsorted(levels, np.quantile(rows[:, axis], count // 2 / count)), 1, len(levels) - 1))
    face = np.where(np.arange(len(box.low)) == axis, (levels[above - 1] + levels[above]) / 2, np.nan)
    lower, upper = box._replace(high=np.fmin(box.high, face)), box._replace(low=np.fmax(box.low, face))
    is_lower = rows[:, axis] < face[axis]
    return _Node(box, axis, (_cut(lower, rows[is_lower], count // 2), _cut(upper, rows[~is_lower], count - count // 2)))
