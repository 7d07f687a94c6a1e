"""Strands: ridge points thinned to an even spacing, linked in order, with the mesh's holes filled.

Lengths are in bandwidths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import dot
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.field.climbing import Ends

SPACING = 0.2  # Of points along a strand: far finer than a ridge can bend.
_LINK = 0.65  # The longest link. Thinning leaves gaps of up to twice the spacing, and this spans one lost point more.
_RIVALS = 6  # All that can lie within a link's reach on one strand.
_LEAST_ALIGNMENT = 0.5  # The ridge's course strays from its eigenvector where the ridge is about to end.
_PROBES = np.array([0.3, 0.6, 0.9, 1.3])  # Ahead of a loose end, out to the mesh's spacing.
_ROUNDS = 5  # Each finds a fraction of what the last did, and after these next to nothing is left.

Projector = Callable[[np.ndarray], Ends]  # Takes guesses, and returns the valid ridge points that they reach.


class Strands(NamedTuple):
    points: Ends
    links: np.ndarray  # (k, 2): each point has at most one link on either side.


def make_strands(chart: Chart, points: Ends, project: Projector) -> Strands:
    """`points` are already thinned. Each loose end is followed along its tangent, for as long as the ridge goes."""
    fresh, around = 0, chart.neighbours(points.y)
    choice = _choices(chart, points, around, np.arange(len(points.y)))
    partner = _mutual(choice)
    for _ in range(_ROUNDS):
        loose, side = np.nonzero(partner[fresh:] < 0)
        heading = points.tangents[fresh + loose, 0] * (1 - 2 * side)[:, None]
        guesses = points.y[fresh + loose] + _PROBES[:, None, None] * heading
        found = project(chart.settle(guesses.reshape(-1, points.y.shape[1])))
        distance = around.nearest(found.y, reach=_LINK)[0][:, 0]
        found = found.take(distance > SPACING)
        if len(found.y) == 0:
            break
        fresh, points = len(points.y), points.joined(found.take(chart.thin(found.y, SPACING)))
        around = chart.neighbours(points.y)
        # Only the new points and those within a link of them can choose differently now.
        near = around.nearest(points.y[fresh:], 4 * _RIVALS, _LINK)[1]
        changed = np.unique(near[near < len(points.y)])
        choice = np.concatenate([choice, np.empty((len(points.y) - fresh, 2), dtype=np.int64)])
        choice[changed] = _choices(chart, points, around, changed)
        partner = _mutual(choice)
    first, side = np.nonzero(partner > np.arange(len(partner))[:, None])
    return Strands(points, np.column_stack([first, partner[first, side]]))


def _choices(chart: Chart, points: Ends, around: Neighbours, rows: np.ndarray) -> np.ndarray:
    """(rows, 2): the best neighbour ahead of each and the best behind it, or -1."""
    y, tangent = points.y, points.tangents[:, 0]
    distances, indices = (part[:, 1:] for part in around.nearest(y[rows], _RIVALS + 1, _LINK))
    row, rank = np.nonzero(np.isfinite(distances))
    own, other, distance = rows[row], indices[row, rank], distances[row, rank]
    chord = chart.gap(y.take(own, 0), y.take(other, 0))
    here, there = (dot(chord, tangent.take(each, 0)) / distance for each in (own, other))
    alignment, costs = (np.abs(here) + np.abs(there)) / 2, np.full((len(rows), 2, _RIVALS), np.inf)
    # The least aligned link that is allowed counts as twice its length.
    costs[row, (here < 0).astype(np.int64), rank] = np.where(
        (alignment > _LEAST_ALIGNMENT) & (here != 0), distance * (3 - 2 * alignment), np.inf
    )
    best = costs.argmin(2)
    return np.where(
        np.isfinite(np.take_along_axis(costs, best[:, :, None], 2)[:, :, 0]), np.take_along_axis(indices, best, 1), -1
    )


def _mutual(choice: np.ndarray) -> np.ndarray:
    own = np.arange(len(choice))[:, None]
    return np.where((choice >= 0) & ((choice[:, 0][choice] == own) | (choice[:, 1][choice] == own)), choice, -1)
