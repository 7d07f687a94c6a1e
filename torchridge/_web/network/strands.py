"""Strands: ridge points thinned to an even spacing, linked in order, with the mesh's holes filled.

Lengths are in bandwidths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._geometry.chart import Chart
from torchridge._geometry.search.buckets import Buckets
from torchridge._geometry.search.tree import sides_of
from torchridge._web.field.climbing import Ends

SPACING = 0.2  # Of points along a strand: far finer than a ridge can bend.
_LINK = 0.65  # The longest link. Thinning leaves gaps of up to twice the spacing, and this spans one lost point more.
_LEAST_ALIGNMENT = 0.5  # The ridge's course strays from its eigenvector where the ridge is about to end.
_PROBES = np.array([0.3, 0.6, 0.9, 1.3])  # Ahead of a loose end, out to the mesh's spacing.
_ROUNDS = 5  # Each finds a fraction of what the last did, and after these next to nothing is left.

Projector = Callable[[np.ndarray], Ends]  # Takes guesses, and returns the valid ridge points that they reach.


class Strands(NamedTuple):
    points: Ends
    links: np.ndarray  # (k, 2): each point has at most one link on either side.


class _Choices(NamedTuple):
    """(n, 2): the best neighbour ahead of each point and the best behind it, or -1; and their costs."""

    other: np.ndarray
    cost: np.ndarray


def make_strands(chart: Chart, points: Ends, project: Projector) -> Strands:
    """`points` are already thinned. Each loose end is followed along its tangent, for as long as the ridge goes."""
    held = Buckets(points.y, chart.periods, _LINK)
    parts = [points]
    y, tangent = points.y, points.tangents[:, 0]
    choices = _chosen(chart, held, y, tangent, _Choices(np.zeros((0, 2), dtype=np.int64), np.zeros((0, 2))))
    for _ in range(_ROUNDS):
        fresh = np.arange(len(y) - len(parts[-1].y), len(y))
        loose, side = np.nonzero(_partners(choices, fresh) < 0)
        heading = tangent[fresh[loose]] * (1 - 2 * side)[:, None]
        guesses = y[fresh[loose]] + _PROBES[:, None, None] * heading
        found = project(chart.settle(guesses.reshape(-1, y.shape[1])))
        new = np.flatnonzero(held.within(found.y, SPACING)[0] == 0)
        if len(new) == 0:
            break
        parts.append(found.take(new[chart.thin(found.y.take(new, 0), SPACING)]))
        held.add(parts[-1].y)
        y, tangent = np.concatenate([y, parts[-1].y]), np.concatenate([tangent, parts[-1].tangents[:, 0]])
        choices = _chosen(chart, held, y, tangent, choices)
    partner = _partners(choices, np.arange(len(y)))
    first, side = np.nonzero(partner > np.arange(len(y))[:, None])
    return Strands(points.joined(*parts[1:]), np.column_stack([first, partner[first, side]]))


def _chosen(chart: Chart, held: Buckets, y: np.ndarray, tangent: np.ndarray, earlier: _Choices) -> _Choices:
    """The earlier points' choices brought up to date, with those of the points that have come since."""
    known = len(earlier.other)
    choices = _Choices(
        np.concatenate([earlier.other, np.full((len(y) - known, 2), -1)]),
        np.concatenate([earlier.cost, np.full((len(y) - known, 2), np.inf)]),
    )
    counts, others = held.within(y[known:], _LINK)
    y, tangent = np.ascontiguousarray(y), np.ascontiguousarray(tangent)
    _offer_links(y, tangent, sides_of(chart.periods, y.shape[1]), counts, others, choices)
    return choices


@kernel
def _offer_links(
    y: np.ndarray, tangent: np.ndarray, periods: np.ndarray, counts: np.ndarray, others: np.ndarray, choices: _Choices
) -> None:
    """The last points have `counts` of the `others` near them. Each pair is offered to both of its points."""
    end = 0
    for number, count in enumerate(counts):
        own, end = len(y) - len(counts) + number, end + count
        for other in others[end - count : end]:
            if other >= own:
                continue
            distance, here, there = chord_between(y, tangent, periods, own, other)
            alignment = (abs(here) + abs(there)) / 2
            cost = distance * (3 - 2 * alignment)  # The least aligned link that is allowed counts as twice its length.
            for point, along, partner in ((own, here, other), (other, there, own)):
                side = int(along < 0)
                if alignment > _LEAST_ALIGNMENT and along != 0 and cost < choices.cost[point, side]:
                    choices.cost[point, side], choices.other[point, side] = cost, partner


@inner
def chord_between(
    y: np.ndarray, heading: np.ndarray, periods: np.ndarray, first: int, second: int
) -> tuple[float, float, float]:
    """The distance between two points, and the cosine at each between its heading and the way to the other."""
    square = here = there = 0.0
    for axis in range(y.shape[1]):
        gap = y[second, axis] - y[first, axis]
        if abs(gap) > periods[axis] / 2:
            gap -= np.copysign(periods[axis], gap)
        square += gap**2
        here += gap * heading[first, axis]
        there -= gap * heading[second, axis]
    distance = np.sqrt(square)
    return distance, here / distance, there / distance


def _partners(choices: _Choices, rows: np.ndarray) -> np.ndarray:
    """(rows, 2): the choices that are returned, and otherwise -1."""
    chosen = choices.other.take(rows, 0)
    back = choices.other.take(chosen, 0)
    return np.where((chosen >= 0) & ((back[:, :, 0] == rows[:, None]) | (back[:, :, 1] == rows[:, None])), chosen, -1)
