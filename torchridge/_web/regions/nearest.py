"""Each galaxy's nearest filament and node, whichever region those lie in."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._geometry.rows import norm
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_of
from torchridge._web.findings import Surroundings
from torchridge._web.properties.proximity import Samples, closest, surroundings
from torchridge._web.regions.tasks import Tasks

_FIRST_REACH = 0.25  # Of a region's own half width. Few galaxies are further than that from a filament.


class _Bounds(NamedTuple):
    """A box about some rows of the ruler's."""

    middle: np.ndarray
    half: np.ndarray

    @staticmethod
    def of(ruler: Ruler, placed: np.ndarray) -> "_Bounds":
        probes = sample_of(placed, 1000)
        anchor = probes[0] + ruler.gap(probes[0], probes).mean(0)
        offsets = ruler.gap(anchor, placed)
        low, high = offsets.min(0), offsets.max(0)
        return _Bounds(anchor + (low + high) / 2, (high - low) / 2)

    def distance(self, ruler: Ruler, placed: np.ndarray, room: np.ndarray | float = 0.0) -> np.ndarray:
        return norm(np.maximum(np.abs(ruler.gap(self.middle, placed)) - self.half - room, 0))


def bare_samples(points: np.ndarray) -> Samples:
    """Points that belong to no filament."""
    count = len(points)
    return Samples(points, np.zeros(count, dtype=np.int64), np.zeros(count), np.ones(count, dtype=bool))


def find_surroundings(
    tasks: Tasks,
    ruler: Ruler,
    points: np.ndarray,
    homes: list[np.ndarray],
    curves: list[Samples],
    nodes: np.ndarray,
    are_walls: bool,
) -> Surroundings:
    """Of native points, given the rows of each region. Walls have only points, which stand in for the curves.

    A task gets all that lies within some reach of its galaxies. Those whose nearest is further are asked again.
    """
    found = surroundings(ruler, bare_samples(points[:0]), nodes[:0], points)
    curves = [own for own in curves if len(own.points)]
    bounds, node_places = [_Bounds.of(ruler, ruler.place(own.points)) for own in curves], ruler.place(nodes)
    assert found.distance is not None and found.node_distance is not None and found.node is not None

    def job(rows: np.ndarray, reach: float) -> tuple[np.ndarray, Samples, np.ndarray, np.ndarray, bool]:
        own, parts = _Bounds.of(ruler, ruler.place(points[rows])), [bare_samples(points[:0])]
        for samples, about in zip(curves, bounds, strict=True):
            if own.distance(ruler, about.middle[None], about.half)[0] <= 2 * reach:
                is_near = own.distance(ruler, ruler.place(samples.points)) <= 2 * reach
                is_near = is_near if are_walls else np.isin(samples.filament, samples.filament[is_near])
                parts.append(Samples(*(part[is_near] for part in samples)))
        near = np.flatnonzero(own.distance(ruler, node_places) <= reach)
        return points[rows], Samples(*map(np.concatenate, zip(*parts, strict=True))), nodes[near], near, are_walls

    pending = [
        (rows, _FIRST_REACH * float(norm(_Bounds.of(ruler, ruler.place(points[rows])).half)) or np.inf)
        for rows in homes
        if len(rows)
    ]
    while pending:
        answers, again = tasks.each("nearest filaments", _answer, ruler, [partial(job, *own) for own in pending]), []
        for (rows, reach), answer in zip(pending, answers, strict=True):
            for name, values in vars(answer).items():
                if values is not None and name != "points":
                    getattr(found, name)[rows] = values
            furthest = np.maximum(
                found.distance[rows] if curves else 0, found.node_distance[rows] if len(nodes) else 0
            ) + np.zeros(len(rows))
            if np.isfinite(reach) and (furthest > reach).any():
                again.append((rows[furthest > reach], 1.001 * float(furthest.max())))
        pending = again
    return Surroundings(points, found.distance, found.node, found.node_distance) if are_walls else found


def _answer(ruler: Ruler, job: tuple[np.ndarray, Samples, np.ndarray, np.ndarray, bool]) -> Surroundings:
    points, samples, nodes, numbers, are_walls = job
    with computing_on(HOST):
        found = surroundings(ruler, samples._replace(counted=samples.counted & (not are_walls)), nodes, points)
        if are_walls:
            found.distance = closest(ruler, samples.points, points)[0]
    found.points, found.node = points[:0], np.append(numbers, -1)[found.node]
    return found
