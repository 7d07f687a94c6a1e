"""Cells of equal volume on any geometry, laid only where they are wanted.

A cell has one whole number for each dimension. On a sphere these count rings of equal width, each of which is cut in
proportion to its girth.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from torchridge._compute.threads import chunks, each
from torchridge._errors import InputError
from torchridge._geometry.block import Adjacency, adjacent_in_block, block_shape
from torchridge._geometry.chart import Chart
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.rows import ball_volume, distinct, norm
from torchridge._geometry.search.buckets import Buckets
from torchridge._geometry.search.names import Roll, names_of
from torchridge._limits import MOST_MESH_POINTS

_CHUNK = 2**16
_RING_SLACK = 1.3  # A move spans at most this many diagonals of a cell, since rings are cut out of step.
_MOST_STENCIL = 125  # Up to this many cells about each point are quicker to try than to flood.
_EMPTIEST_BLOCK = 16  # The most cells of a bounding box, for each wanted one, that are worth an array.


class _FlatAxes:
    def __init__(self, periods: list[float], spacing: float) -> None:
        self.counts = np.array([max(1, round(period / spacing)) if period else 0 for period in periods])
        self.steps = np.array(
            [period / count if period else spacing for period, count in zip(periods, self.counts, strict=True)]
        )

    def cells(self, y: np.ndarray) -> np.ndarray:
        return self._wrapped(np.floor(y / self.steps).astype(np.int64).T)

    def centres(self, cells: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(((cells + 0.5) * self.steps[:, None]).T)

    def moves(self, cells: np.ndarray) -> list[np.ndarray]:
        return [
            self._wrapped(cells + sign * step[:, None])
            for step in np.eye(len(cells), dtype=np.int64)
            for sign in (1, -1)
        ]

    def radii(self, reach: float) -> np.ndarray:
        return np.floor(reach / self.steps + 0.5).astype(np.int64)

    def within(self, y: np.ndarray, reach: float) -> np.ndarray:
        """For each row, the cells whose centres are within reach of it."""
        own, moves = np.floor(y / self.steps).T, [np.arange(-radius, radius + 1) for radius in self.radii(reach)]
        square = np.zeros(len(y))
        for values, index, step, move in zip(y.T, own, self.steps, moves, strict=True):
            square = square[..., None, :] + ((index + move[:, None] + 0.5) * step - values) ** 2
        *places, row = np.nonzero(square < reach**2)
        cells = np.stack(
            [index.astype(np.int64)[row] + move[place] for index, move, place in zip(own, moves, places, strict=True)]
        )
        return self._wrapped(cells)

    def _wrapped(self, cells: np.ndarray) -> np.ndarray:
        for index, count in zip(cells, self.counts, strict=True):
            if count:
                index[(index < 0) | (index >= count)] %= count
        return cells


class _Rings:
    """Angles are in turns: half ones from the pole at each level but the last, and whole ones around at that."""

    def __init__(self, bandwidth: float, spacing: float) -> None:
        self._bandwidth, self._radius = bandwidth, 1 / (bandwidth * spacing)

    def cells(self, y: np.ndarray) -> np.ndarray:
        polar = [np.arctan2(norm(y[:, :last]), y[:, last]) / np.pi for last in range(y.shape[1] - 1, 1, -1)]
        return self._snapped(np.stack([*polar, np.arctan2(y[:, 1], y[:, 0]) / (2 * np.pi)]))

    def centres(self, cells: np.ndarray) -> np.ndarray:
        *polar, around = (cells + 0.5) / self._counts(cells)
        x = np.stack([np.cos(around * 2 * np.pi), np.sin(around * 2 * np.pi)], axis=1)
        for angle in polar[::-1]:
            x = np.column_stack([x * np.sin(angle * np.pi)[:, None], np.cos(angle * np.pi)])
        return x / self._bandwidth

    def moves(self, cells: np.ndarray) -> list[np.ndarray]:
        """Neighbouring rings are cut out of step, so the diagonal moves count too."""
        steps = np.array(
            [step for step in itertools.product((-1, 0, 1), repeat=len(cells)) if 0 < np.count_nonzero(step) <= 2]
        )
        angles = (cells[:, None] + (0.5 + steps.T[:, :, None])) / self._counts(cells)[:, None]
        return list(self._snapped(angles).transpose(1, 0, 2))

    def _counts(self, cells: np.ndarray) -> np.ndarray:
        radius, counts = self._radius, np.empty(cells.shape)
        for level, index in enumerate(cells[:-1]):
            counts[level] = np.maximum(2, np.round(np.pi * radius))
            radius = radius * np.sin((index + 0.5) / counts[level] * np.pi)
        counts[-1] = np.maximum(3, np.round(2 * np.pi * radius))
        return counts

    def _snapped(self, angles: np.ndarray) -> np.ndarray:
        radius, cells = self._radius, np.empty(angles.shape, dtype=np.int64)
        for level, angle in enumerate(angles[:-1]):
            count = np.maximum(2, np.round(np.pi * radius))
            cells[level] = np.clip(np.floor(angle * count), 0, count - 1)
            radius = radius * np.sin((cells[level] + 0.5) / count * np.pi)
        count = np.maximum(3, np.round(2 * np.pi * radius))
        index = np.floor(angles[-1] * count)
        cells[-1] = index - count * np.floor(index / count)
        return cells


class Lattice:
    def __init__(self, chart: Chart, spacing: float) -> None:
        self.chart, self.spacing = chart, spacing
        self._factors = [
            _Rings(width, spacing) if isinstance(factor, SphereFactor) else _FlatAxes(chart.periods[axes], spacing)
            for (factor, axes), width in zip(chart.space.parts, chart.bandwidth, strict=True)
        ]
        self._flat = self._factors[0] if len(self._factors) == 1 and isinstance(self._factors[0], _FlatAxes) else None
        self._splits = np.cumsum([factor.dim for factor, _ in chart.space.parts])[:-1]

    def occupied(self, y: np.ndarray) -> np.ndarray:
        """The index of one row in each cell that holds any."""

        names = np.concatenate(each(lambda some: names_of(self._cells(y[some])), chunks(len(y), _CHUNK)))
        roll = Roll()
        return np.concatenate([some.start + roll.enter(names[some])[1] for some in chunks(len(y), _CHUNK)])

    def near(self, y: np.ndarray, reach: float) -> np.ndarray:
        """The centres of the cells within about `reach` of the rows."""
        dim, anchors = self.chart.dim, y[self.occupied(y)]
        reach = max(reach, self.spacing * math.sqrt(dim) / 2 * 1.01)
        ball = ball_volume(dim) * (reach / self.spacing) ** dim
        if len(anchors) * ball > MOST_MESH_POINTS:
            # Anchors this far apart have balls of their own, which bounds the count from below before any work.
            check_mesh_count(len(Lattice(self.chart, 2 * reach).occupied(anchors)) / 2**dim * ball)
        if (flat := self._flat) and math.prod(2 * flat.radii(reach) + 1) <= _MOST_STENCIL:
            roll, parts = _roll(), []
            for some in chunks(len(anchors), _CHUNK // 4):
                parts.append(_unseen(roll, flat.within(anchors[some], reach)))
                check_mesh_count(roll.count - 1)
            cells = np.concatenate(parts, axis=1)
            return flat.centres(cells.take(_in_order(cells), 1))
        around = self.chart.neighbours(anchors)
        sure = reach / (_RING_SLACK * self.spacing * math.sqrt(dim)) - 0.5
        return self.flood(anchors, lambda centres: np.isfinite(around.nearest(centres, reach=reach)[0][:, 0]), sure)

    def whole_box(self) -> np.ndarray:
        """The centres of all cells of a periodic box, in the order of `flood`."""
        counts = [count for own in self._factors if isinstance(own, _FlatAxes) for count in own.counts]
        check_mesh_count(math.prod(counts))
        return self._centres(np.indices(counts[::-1]).reshape(len(counts), -1)[::-1])

    def flood(self, seeds: np.ndarray, wanted: Callable[[np.ndarray], np.ndarray], sure: float = -1) -> np.ndarray:
        """The centres of the wanted cells that are connected to a seed's cell, in a fixed order.

        Those up to `sure` moves from a seed's cell are known to be wanted.
        """
        roll, found, count = _roll(), list[np.ndarray](), 0
        cells = _unseen(roll, self._cells(seeds))
        while cells.shape[1]:
            centres = self._centres(cells)
            if len(found) > sure:
                kept = np.flatnonzero(wanted(centres))
                cells, centres = cells.take(kept, 1), centres.take(kept, 0)
            found.append(cells if self._flat else centres.T)
            check_mesh_count(count := count + len(centres))
            parts = [_unseen(roll, self._moves(cells[:, some])) for some in chunks(len(centres), _CHUNK // 4)]
            cells = np.concatenate(parts, axis=1)
        if not found:
            return seeds[:0]
        axes = np.concatenate(found, axis=1)
        axes = axes.take(_in_order(axes), 1)
        return self._centres(axes) if self._flat else axes.T.copy()

    def adjacent(self, centres: np.ndarray, reach: float) -> Adjacency:
        """Among these cells, the neighbours of each within `reach`, which is under two spacings."""
        if (axes := self._flat) and all((axes.counts == 0) | (axes.counts > 4)):
            cells = axes.cells(centres)
            if math.prod(block_shape(cells, axes.counts).tolist()) <= _EMPTIEST_BLOCK * len(centres):
                return adjacent_in_block(cells, axes.counts, axes.steps, reach)
        counts, others = Buckets(centres, self.chart.periods, reach / 2).within(centres, reach)
        is_other = others != np.repeat(np.arange(len(centres)), counts)
        return Adjacency(np.append(0, np.cumsum(counts - 1)), others[is_other].astype(np.uint32))

    def _cells(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [own.cells(y[:, axes]) for own, (_, axes) in zip(self._factors, self.chart.space.parts, strict=True)]
        )

    def _centres(self, cells: np.ndarray) -> np.ndarray:
        return np.hstack(
            [own.centres(part) for own, part in zip(self._factors, np.split(cells, self._splits), strict=True)]
        )

    def _moves(self, cells: np.ndarray) -> np.ndarray:
        parts = np.split(cells, self._splits)
        moves = [
            np.concatenate([*parts[:number], moved, *parts[number + 1 :]])
            for number, own in enumerate(self._factors)
            for moved in own.moves(parts[number])
        ]
        return np.concatenate(moves, axis=1)


def _roll() -> Roll:
    """The one cell whose name is zero is always passed over. Results number their starts without it."""
    roll = Roll()
    roll.enter(np.zeros(1, dtype=np.uint64))
    return roll


def _unseen(roll: Roll, cells: np.ndarray) -> np.ndarray:
    return cells.take(roll.enter(names_of(cells))[1], 1)


def _in_order(axes: np.ndarray) -> np.ndarray:
    """By the last coordinate, then the one before. Their ranks sort fastest, as small whole numbers."""
    ranks = (axis - axis.min(initial=0) if axis.dtype.kind == "i" else distinct(axis)[1] for axis in axes)
    return np.lexsort([rank.astype(np.min_scalar_type(rank.max(initial=0))) for rank in ranks])


def check_mesh_count(count: float) -> None:
    if count > MOST_MESH_POINTS:
        raise InputError(
            f"the mesh would be over the limit of {MOST_MESH_POINTS:,} points; check the bandwidth's unit, "
            "raise --mesh-spacing, or give --start"
        )
