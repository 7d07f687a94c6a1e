"""Groups of galaxies, by linking with a length that grows with richness.

A group of N links to all poorer ones whose centres lie within a multiple of N^(1/dim) linking lengths of its own, and
at least within one. For lone galaxies that is friends of friends. For a cluster it is the ball of a fixed overdensity.
Since a group is round, it cannot percolate along a filament, however dense that is.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.threads import chunks
from torchridge._geometry.rows import distinct, norm, shortest, unit, wrap
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.findings import GroupPlaces

_GROWTH = 0.7  # That multiple. At the usual linking length a cluster is then 87 times as dense as the mean.
_FEWEST_CANDIDATES = 6  # Of the nearest groups, tried by each in one round. As fewer grow, each may try more.
_CHUNK = 2**16


class Groups(NamedTuple):
    """Richest first. A lone galaxy is a group of one."""

    label: np.ndarray  # Of each galaxy.
    richness: np.ndarray
    centres: np.ndarray  # In the ruler's coordinates.


def find_groups(ruler: Ruler, placed: np.ndarray, reach: np.ndarray) -> Groups:
    """Of rows in the ruler's coordinates, given the linking length at each."""
    return _linked(ruler, lone_galaxies(placed), reach, _GROWTH)


class Linker:
    """It links a whole sample at once."""

    def groups(self, ruler: Ruler, placed: np.ndarray, reach: np.ndarray) -> tuple[Groups, np.ndarray | None]:
        """With each galaxy's crowding, if that was found on the way."""
        return find_groups(ruler, placed, reach), None

    def clumps(
        self, purpose: str, ruler: Ruler, groups: Groups, reach: np.ndarray, weight: np.ndarray | None = None
    ) -> Groups:
        """A run asks only once for each purpose."""
        return find_clumps(ruler, groups, reach, weight=weight)


def lone_galaxies(placed: np.ndarray) -> Groups:
    """Only rows that coincide are joined, since they would all name the same few neighbours."""
    if np.diff(np.sort(placed[:, 0])).all():
        return Groups(np.arange(len(placed)), np.ones(len(placed), dtype=np.int64), placed)
    centres, label, richness = np.unique(placed, axis=0, return_inverse=True, return_counts=True)
    return Groups(label.ravel(), richness, centres)


def find_clumps(
    ruler: Ruler, groups: Groups, reach: np.ndarray, poorest: int = 1, weight: np.ndarray | None = None
) -> Groups:
    """Groups with their outskirts: one of N galaxies, unless too poor, takes in all within N^(1/dim) such lengths.

    Given a weight for each galaxy, N is the sum of those.
    """
    return _linked(ruler, groups, reach, 1.0, poorest, weight)


def _linked(
    ruler: Ruler, groups: Groups, reach: np.ndarray, growth: float, poorest: int = 1, weight: np.ndarray | None = None
) -> Groups:
    dim, growing = ruler.geometry.dim, np.flatnonzero(groups.richness >= poorest)
    while len(growing) and len(groups.richness) > 1:
        lengths = np.maximum(growth * np.bincount(groups.label, weight) ** (1 / dim), 1)
        radius = np.bincount(groups.label, reach) / groups.richness * lengths
        around = Neighbours(groups.centres, ruler.periods)
        growing = around.in_order(growing)
        host, has_links = _hosts(around, groups, growing, radius[growing])
        is_host = host == np.arange(len(host))
        place = (np.cumsum(is_host) - 1)[host]
        groups, growing = (
            _joined(ruler, groups, place, groups.centres.compress(is_host, 0)),
            np.unique(place[growing[has_links]]),
        )
    return _richest_first(groups)


def _richest_first(groups: Groups) -> Groups:
    """Of equals, that with the earliest galaxy is first."""
    count = len(groups.label)
    first = np.full(len(groups.richness), count)
    np.minimum.at(first, groups.label, np.arange(count))
    order = np.argsort(first - count * groups.richness)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return Groups(rank[groups.label], groups.richness[order], groups.centres.take(order, 0))


def merged(ruler: Ruler, groups: Groups, names: np.ndarray) -> Groups:
    """Those that share a name become one."""
    first, place = distinct(names)
    return _richest_first(_joined(ruler, groups, place, groups.centres[first]))


def groups_of(ruler: Ruler, placed: np.ndarray, names: np.ndarray) -> Groups:
    """Of rows that share a name."""
    first, label = distinct(names)
    richness, centres = np.bincount(label), placed.take(first, 0)
    for axis, period in enumerate(ruler.periods):
        offsets = shortest(placed[:, axis] - centres[label, axis], [period])
        centres[:, axis] += np.bincount(label, offsets) / richness
    centres = unit(centres) if ruler.is_round else wrap(centres, ruler.periods)
    return _richest_first(Groups(label, richness, centres))


def describe_groups(ruler: Ruler, groups: Groups, points: np.ndarray) -> GroupPlaces:
    """Of these native rows."""
    apart = np.empty(len(points))
    for some in chunks(len(points), _CHUNK):
        apart[some] = ruler.arc(norm(ruler.gap(groups.centres.take(groups.label[some], 0), ruler.place(points[some]))))
    radius = np.sqrt(np.bincount(groups.label, apart**2) / groups.richness) * (groups.richness > 1)
    return GroupPlaces(ruler.native(groups.centres), groups.richness, radius)


def _hosts(tree: Neighbours, groups: Groups, growing: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The group that each joins in this round, which may be itself, and which of the growing ones link to any."""
    count = len(groups.richness)
    candidates = min(max(_FEWEST_CANDIDATES, count // len(growing)), count)
    distance, other = tree.nearest(groups.centres.take(growing, 0), candidates, radius)
    is_linked = np.isfinite(distance) & (other != growing[:, None])
    row, column = np.nonzero(is_linked)
    links = np.stack([growing[row], other[row, column]])
    is_involved = np.zeros(count, dtype=bool)
    is_involved[links] = True
    # Among equals the more crowded has precedence, so that the order of rows does not matter.
    crowding, rivals = np.full(count, np.inf), growing[is_involved[growing]]
    crowding[rivals] = tree.nearest(groups.centres.take(rivals, 0), candidates)[0].sum(1)
    involved = np.flatnonzero(is_involved)
    by_rank = involved[np.lexsort([crowding[involved], -groups.richness[involved]])]
    rank = np.empty(count, dtype=np.int64)
    rank[by_rank] = np.arange(len(by_rank))
    first, second = np.minimum(*rank[links]), np.maximum(*rank[links])
    # A group that could join another takes none in itself. Otherwise links would chain, as in friends of friends.
    is_free = np.ones(len(by_rank), dtype=bool)
    is_free[second] = False
    best, host = np.arange(len(by_rank)), np.arange(count)
    np.minimum.at(best, second[is_free[first]], first[is_free[first]])
    host[by_rank] = by_rank[best]
    return host, np.bincount(row, minlength=len(growing)) > 0


def _joined(ruler: Ruler, parts: Groups, place: np.ndarray, anchors: np.ndarray) -> Groups:
    """The groups that the parts make, each of which lies about one anchor."""
    richness = np.bincount(place, parts.richness)
    offsets = ruler.gap(anchors.take(place, 0), parts.centres) * parts.richness[:, None]
    centres = anchors + np.column_stack([np.bincount(place, axis) for axis in offsets.T]) / richness[:, None]
    centres = unit(centres) if ruler.is_round else wrap(centres, ruler.periods)
    return Groups(place[parts.label], richness.astype(np.int64), centres)
