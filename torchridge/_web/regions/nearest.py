"""Each galaxy's nearest filament and node, whichever region those lie in."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._geometry.rows import norm, wrap
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_of
from torchridge._web.findings import Surroundings
from torchridge._web.properties.proximity import Samples, closest, surroundings
from torchridge._web.regions.tasks import Tasks
from torchridge._web.regions.tiling import Tiling

_FIRST_REACH = 0.1  # Of a region's half diagonal. Few galaxies have their nearest filament further outside than that.
_PROBES = 1000


class _Bounds(NamedTuple):
    """A box in the ruler's coordinates."""

    middle: np.ndarray
    half: np.ndarray

    @staticmethod
    def about(ruler: Ruler, placed: np.ndarray) -> "_Bounds":
        anchor = placed[0] + ruler.gap(placed[0], placed).mean(0)
        offsets = ruler.gap(anchor, placed)
        low, high = offsets.min(0), offsets.max(0)
        return _Bounds(anchor + (low + high) / 2, (high - low) / 2)

    def distance(self, ruler: Ruler, placed: np.ndarray) -> np.ndarray:
        """From its surface, and negative inside."""
        beyond = np.abs(ruler.gap(self.middle, placed)) - self.half
        return norm(np.maximum(beyond, 0)) + np.minimum(beyond.max(1), 0)


class _Job(NamedTuple):
    """Some galaxies, with all that lies within some reach of a box about them."""

    points: np.ndarray
    bounds: _Bounds
    reach: float
    samples: Samples
    nodes: np.ndarray
    node_numbers: np.ndarray


class _Shared(NamedTuple):
    ruler: Ruler
    are_walls: bool
    has_curves: bool
    has_nodes: bool


class _Curves:
    """One region's, each within a ball. Nodes and a wall's points are curves of one sample."""

    def __init__(self, ruler: Ruler, samples: Samples, are_points: bool) -> None:
        self._ruler, self._samples, count = ruler, samples, len(samples.points)
        first = np.arange(count) if are_points else np.flatnonzero(np.diff(samples.filament, prepend=-1))
        self._sizes = np.diff(first, append=count)
        middle, last = first + self._sizes // 2, first + self._sizes - 1
        self._centres = ruler.place(samples.points.take(middle, 0))
        self._radii = np.maximum(samples.arc[middle] - samples.arc[first], samples.arc[last] - samples.arc[middle])
        self._bounds = _Bounds.about(ruler, self._centres)

    def near(self, bounds: _Bounds, reach: float) -> Samples:
        """Those that may come so near the box."""
        widened = bounds._replace(half=bounds.half + self._bounds.half)
        if widened.distance(self._ruler, self._bounds.middle[None])[0] > reach + self._radii.max():
            return Samples(*(part[:0] for part in self._samples))
        is_near = bounds.distance(self._ruler, self._centres) <= reach + 1.001 * self._radii
        rows = np.flatnonzero(np.repeat(is_near, self._sizes))
        return Samples(*(part.take(rows, 0) for part in self._samples))


def bare_samples(points: np.ndarray) -> Samples:
    """Points that belong to no filament."""
    count = len(points)
    return Samples(points, np.zeros(count, np.int32), np.zeros(count, np.float32), np.ones(count, dtype=bool))


def find_surroundings(
    tasks: Tasks,
    ruler: Ruler,
    points: np.ndarray,
    homes: list[np.ndarray],
    samples: list[Samples],
    nodes: np.ndarray,
    are_walls: bool,
) -> Surroundings:
    """Of native points, given the rows of each region. Walls have only points, which stand in for the curves.

    Galaxies that could have something nearer than what their task was given are asked again, with a longer reach.
    """
    nothing, tiled_nodes = bare_samples(points[:0]), _in_tiles(ruler, nodes, len(homes))
    found = surroundings(ruler, nothing, nodes[:0], points)
    curves = [_Curves(ruler, own, are_walls) for own in samples if len(own.points)]
    shared = _Shared(ruler, are_walls, bool(curves), len(nodes) > 0)

    def near(regions: list[_Curves], bounds: _Bounds, reach: float) -> Samples:
        parts = [nothing, *(region.near(bounds, reach) for region in regions)]
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def job(rows: np.ndarray, reach: float | None) -> _Job:
        own = points.take(rows, 0)
        bounds = _Bounds.about(ruler, ruler.place(own if reach else sample_of(own, _PROBES)))
        reach = reach or _FIRST_REACH * float(norm(bounds.half)) or np.inf
        near_nodes = near(tiled_nodes, bounds, reach)
        return _Job(own, bounds, reach, near(curves, bounds, reach), near_nodes.points, near_nodes.filament)

    pending: list[tuple[np.ndarray, float | None]] = [(rows, None) for rows in homes if len(rows)]
    while pending:
        answers = tasks.each("nearest filaments", _answer, shared, [partial(job, *own) for own in pending])
        asked, pending = pending, []
        for (rows, _), (answer, unsure, reach) in zip(asked, answers, strict=True):
            for name, values in vars(answer).items():
                if values is not None and name != "points":
                    getattr(found, name)[rows] = values
            if len(unsure):
                pending.append((rows[unsure], reach))
    return Surroundings(points, found.distance, found.node, found.node_distance) if are_walls else found


def _in_tiles(ruler: Ruler, nodes: np.ndarray, count: int) -> list[_Curves]:
    """Each node as a curve with its number, so that a job need not look at all of them."""
    if not len(nodes):
        return []
    placed = wrap(ruler.place(nodes), ruler.periods)
    tiles = [rows for rows in Tiling(placed, ruler.periods, count).homes(placed) if len(rows)]
    return [_Curves(ruler, bare_samples(nodes[rows])._replace(filament=rows), are_points=True) for rows in tiles]


def _answer(shared: _Shared, job: _Job) -> tuple[Surroundings, np.ndarray, float]:
    """With the galaxies for which it is not sure, and a reach that is enough for those."""
    ruler, points, samples = shared.ruler, job.points, job.samples
    with computing_on(HOST):
        found = surroundings(ruler, bare_samples(points[:0]) if shared.are_walls else samples, job.nodes, points)
        if shared.are_walls:
            found.distance = closest(ruler, samples.points, points)[0]
    assert found.distance is not None and found.node_distance is not None and found.node is not None
    furthest = np.where(shared.has_curves, found.distance, 0)
    furthest = np.maximum(furthest, found.node_distance) if shared.has_nodes else furthest
    unsure = np.flatnonzero(furthest > job.reach - job.bounds.distance(ruler, ruler.place(points)))
    found.points, found.node = points[:0], np.append(job.node_numbers, -1).astype(np.int32)[found.node]
    return found, unsure, max(1.001 * float(furthest[unsure].max(initial=0)), 2 * job.reach)
