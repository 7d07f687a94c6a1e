"""The edge of one field, as its points show it."""

import functools
from collections.abc import Callable

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.geometries import Geometry
from torchridge._geometry.lattice import Lattice
from torchridge._geometry.rows import norm
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_of
from torchridge._geometry.search.buckets import close_pairs
from torchridge._geometry.search.groups import components
from torchridge._geometry.search.names import share_cells
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.sampling.fields import crowded_radius

# Of the slack. The points that set an inferred edge are not inside it, or else the mean density would be too high.
ON_THE_EDGE = 1e-6
_MOST_POINTS = 150_000
_NEAREST_BALLS = 8
_MOST_PROPOSALS = 2**20
_BLUR = 0.6  # Spacings. A lattice then shows only as a ripple of 2 exp(-2 pi^2 0.6^2), or 0.2%.


class Outline:
    """All that a ball cannot reach as it rolls around the points. Holes count as voids unless they are wide."""

    def __init__(self, geometry: Geometry, points: np.ndarray, least_radius: float) -> None:
        if len(points) > _MOST_POINTS:
            points = points[np.random.default_rng(0).choice(len(points), _MOST_POINTS, replace=False)]
        self._ruler = Ruler(geometry)
        tree, flat = Neighbours(points), geometry.dim <= 2
        probes = sample_of(points, 4000)
        sparse = crowded_radius(tree, probes)
        extent = float(np.quantile(norm(probes - np.median(probes, axis=0)), 0.6))
        radius: float = max(1.5 * sparse, least_radius, extent / (30 if flat else 10))
        spacing, wide = (1 / 4 if flat else 1 / 2), max(2.5 * radius, extent / 4)
        if self._ruler.is_round:
            radius = min(radius, 0.5)
            wide = min(wide, 1.0)
        self.radius = radius

        chart = Chart(geometry, (radius,), points)
        cells = Lattice(chart, spacing).near(chart.scaled(points), wide / radius + 2 * spacing)
        clearance = self._ruler.arc(tree.nearest(chart.native(cells))[0][:, 0])
        empty = np.flatnonzero(clearance > radius)
        hole = components(len(empty), close_pairs(cells[empty], chart.periods, 1.5 * spacing))
        outside = empty[np.isin(hole, hole[clearance[empty] > wide])]
        self._balls, self._clearance = (Neighbours(chart.native(cells[outside])), np.append(clearance[outside], 0))
        self._tree, self._rim, self._wide = tree, radius * (1 + 2 * spacing), wide
        self.slack: float = 0.1 * radius
        inside = int(np.count_nonzero(self.contains(chart.native(cells))))
        self.volume = max(inside, 1) * (spacing * radius) ** geometry.dim
        self._chart, self._cells, self._spacing = chart, cells, spacing

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.edge_distance(points, self.slack, self.slack) > ON_THE_EDGE * self.slack

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The cells reach well past the edge, and blurred by their own spacing they are uniform."""

        def propose(tries: int) -> np.ndarray:
            centres = self._cells[rng.integers(len(self._cells), size=tries)]
            return self._chart.native(centres + _BLUR * self._spacing * rng.standard_normal(centres.shape))

        share = self.volume / (len(self._cells) * (self._spacing * self.radius) ** self._chart.dim)
        return drawn(count, share, propose, self.contains)

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        # One point of each cell shows most of the others to be well inside or well outside.
        first, cell = share_cells(points, self.radius / 2)
        leaders, most = points.take(first, 0), float(np.max(enough, initial=0))
        apart = norm(points - leaders.take(cell, 0)) + self.slack
        guess = self._distance_to_balls(leaders, most + self.radius, np.inf)[cell]
        distance = np.where(guess > 0, float(reach), guess)
        unsure = np.flatnonzero((guess - apart <= enough) & (guess + apart >= -2 * self.slack))
        distance[unsure] = self._distance_to_balls(points.take(unsure, 0), min(most, reach), reach)
        # Where no ball reaches, a point is either deep inside or beyond all of the balls.
        to_own = self._tree.nearest(leaders, reach=self._wide)[0][:, 0]
        unsure = np.flatnonzero((distance > 0) & (to_own[cell] + apart >= self._wide))
        distance[unsure[np.isinf(self._tree.nearest(points[unsure], reach=self._wide)[0][:, 0])]] = -np.inf
        return distance

    def _distance_to_balls(self, points: np.ndarray, enough: float, reach: float) -> np.ndarray:
        chord, ball = self._balls.nearest(points, _NEAREST_BALLS, enough + self._rim)
        distance = np.where(np.isfinite(chord), self._ruler.arc(chord) - self._clearance[ball], reach)
        return functools.reduce(np.minimum, distance.T, np.array(reach))

    def allows(self, least_radius: float) -> bool:
        """Whether it would be the same if its ball had to be so large."""
        return least_radius <= self.radius

    def is_near(self, points: np.ndarray) -> np.ndarray:
        """Whether a ball about each point would hold one of the footprint's own."""
        return np.isfinite(self._tree.nearest(points, reach=self.radius)[0][:, 0])


def drawn(
    count: int, share: float, propose: Callable[[int], np.ndarray], accepts: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Proposals that are accepted, as about this share of them are."""
    found = [propose(0)]
    while sum(map(len, found)) < count:
        points = propose(min(int(1.2 * count / share) + 100, _MOST_PROPOSALS))
        found.append(points[accepts(points)])
    return np.concatenate(found)[:count]
