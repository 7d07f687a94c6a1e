"""Points hashed by their cells. For one small radius that is quicker than a tree, and more can be added."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._compute.quads import Quad, load, quad
from torchridge._compute.threads import chunks, each
from torchridge._geometry.rows import wrap
from torchridge._geometry.search.tree import AXES, padded, sides_of, square_between

_SIDE = 2.5  # Of a cell, in radii. A search then looks into one or two cells along each axis.
_OPEN_CELLS = 2.0**52  # An open axis is a periodic one with more cells than it can use.
_TASK_POINTS = 2**12
_USUAL_PAIRS = 24  # For each query. Room for more is made when it is needed.
_KEY, _NEXT = range(2)


class Table(NamedTuple):
    points: np.ndarray  # (capacity, width)
    links: np.ndarray  # (capacity, 2): each point's cell, and the next point of its bucket or -1.
    heads: np.ndarray  # The latest point of each bucket, or -1.
    periods: np.ndarray  # (width,): infinite on open axes.
    cells: np.ndarray  # (2, 4): their number along each axis, and in each unit of length.


class Buckets:
    def __init__(self, points: np.ndarray, periods: Sequence[float], radius: float) -> None:
        """They serve searches of about this radius best."""
        self._periods, self._count = periods, 0
        sides = sides_of(periods, max(AXES, points.shape[1]))
        counts = np.clip(np.floor(sides[:AXES] / (_SIDE * radius)), 1, _OPEN_CELLS)
        cells = np.stack([counts, np.where(np.isinf(sides[:AXES]), 1 / (_SIDE * radius), counts / sides[:AXES])])
        self._table = Table(np.empty((0, len(sides))), np.empty((0, 2), np.int64), np.full(1, -1), sides, cells)
        self.add(points)

    def add(self, points: np.ndarray, apart: float = 0.0) -> np.ndarray:
        """Add in turn each row that has no point nearer than `apart`, and say which those were."""
        if self._count + len(points) > len(self._table.points):
            held, capacity = self._table.points[: self._count], 2 * self._count + len(points)
            self._table = self._table._replace(
                points=np.empty((capacity, held.shape[1])),
                links=np.empty((capacity, 2), dtype=np.int64),
                heads=np.full(2 << capacity.bit_length(), -1),
            )
            _add(self._table, 0, held, 0.0, np.empty(len(held), dtype=bool), np.empty(0, dtype=np.int64))
        is_added = np.empty(len(points), dtype=bool)
        self._count = _add(self._table, self._count, self._inside(points), apart, is_added, np.empty(0, dtype=np.int64))
        return is_added

    def within(self, queries: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """For each query, the number of points nearer than the radius; and those points, end to end."""
        counts = np.empty(len(queries), dtype=np.int64)

        def search(some: slice) -> np.ndarray:
            points = self._inside(queries[some])
            needed = _USUAL_PAIRS * len(points)
            while True:
                found = np.empty(needed, dtype=np.int64)
                needed = _within(self._table, points, float(radius), counts[some], found)
                if needed <= len(found):
                    return found[:needed]

        return counts, np.concatenate(each(search, chunks(len(queries), _TASK_POINTS)))

    def _inside(self, rows: np.ndarray) -> np.ndarray:
        return padded(wrap(rows, self._periods) if any(self._periods) else rows)


def close_pairs(points: np.ndarray, periods: Sequence[float], radius: float) -> np.ndarray:
    """(k, 2): each pair of rows nearer than the radius, once, with the lower number first."""
    counts, second = Buckets(points, periods, radius).within(points, radius)
    first = np.repeat(np.arange(len(points)), counts)
    kept = np.flatnonzero(first < second)
    return np.column_stack([first[kept], second[kept]])


@kernel
def _add(table: Table, count: int, points: np.ndarray, apart: float, is_added: np.ndarray, nowhere: np.ndarray) -> int:
    for row in range(len(points)):
        is_added[row] = apart == 0 or _search(table, points[row], apart, nowhere, 0, 1) == 0
        if is_added[row]:
            key = _key(table, _cell(table, load(points[row])))
            bucket = key & len(table.heads) - 1
            for axis in range(points.shape[1]):
                table.points[count, axis] = points[row, axis]
            table.links[count, _KEY], table.links[count, _NEXT] = key, table.heads[bucket]
            table.heads[bucket] = count
            count += 1
    return count


@kernel
def _within(table: Table, points: np.ndarray, radius: float, counts: np.ndarray, found: np.ndarray) -> int:
    """The number of all pairs. `found` holds as many of them as it has room for."""
    end = 0
    for row in range(len(points)):
        counts[row] = _search(table, points[row], radius, found, end, 2**62) - end
        end += counts[row]
    return end


@inner
def _search(table: Table, row: np.ndarray, radius: float, found: np.ndarray, end: int, enough: int) -> int:
    """Put the points near this row into `found` from `end` on, until that is `enough`. The result is the new end."""
    point, periods = load(row), load(table.periods)
    low = _cell(table, point - radius)
    spans = np.minimum(_cell(table, point + radius) - low + 1, load(table.cells[0]))
    step = quad(0, 0, 0, 0)
    for _ in range(np.int64(spans[0] * spans[1] * spans[2] * spans[3])):
        key = _key(table, low + step)
        other = table.heads[key & len(table.heads) - 1]
        while other >= 0:
            if end < len(found):
                found[end] = other
            is_near = square_between(table.points[other], row, point, periods, table.periods) < radius**2
            end += is_near & (table.links[other, _KEY] == key)
            other = table.links[other, _NEXT]
        if end >= enough:
            break
        step = _counted_on(step, spans)
    return end


@inner
def _counted_on(digits: Quad, bases: Quad) -> Quad:
    if digits[0] + 1 < bases[0]:
        return digits + quad(1, 0, 0, 0)
    if digits[1] + 1 < bases[1]:
        return quad(0, digits[1] + 1, digits[2], digits[3])
    return quad(0, 0, digits[2] + 1, digits[3]) if digits[2] + 1 < bases[2] else quad(0, 0, 0, digits[3] + 1)


@inner
def _cell(table: Table, point: Quad) -> Quad:
    """Cells are centred on zero, where padded axes lie."""
    return np.floor(point * load(table.cells[1]) + 0.5)


@inner
def _key(table: Table, cell: Quad) -> int:
    """A hash, in which cells along the first axis follow each other."""
    counts = load(table.cells[0])
    cell = cell - counts * np.floor(cell / counts)
    key = int(cell[0]) + int(cell[1]) * 0x2545F4914F6CDD1D + int(cell[2]) * 0x5851F42D4C957F2D
    return key + int(cell[3]) * 0x14057B7EF767814F
