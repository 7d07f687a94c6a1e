"""Footprints: where a survey looked, inferred from points or given as HEALPix pixels."""

import functools
from collections.abc import Callable
from typing import Protocol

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

_MOST_POINTS = 150_000
_CROWD = 16  # A ball that would hold this many points in the sparsest places is not empty by chance.
_NEAREST_BALLS = 8
_PIXEL_CHUNK = 2**20
_SHARE_PROBES = 50_000
_BLUR = 0.6  # Spacings. A lattice then shows only as a ripple of 2 exp(-2 pi^2 0.6^2), or 0.2%.


class Footprint(Protocol):
    volume: float  # Steradians on the sky.
    slack: float  # How far outside the stated edge the true one may lie.

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        """The distance to the edge, negative outside, and `reach` wherever it is more than that.

        It may be `reach` too wherever it is more than `enough`.
        """

    def contains(self, points: np.ndarray) -> np.ndarray: ...

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Uniform points inside it."""


class InferredFootprint:
    """All that a ball cannot reach as it rolls around the points. Holes count as voids unless they are wide."""

    def __init__(self, geometry: Geometry, points: np.ndarray, least_radius: float = 0.0) -> None:
        if len(points) > _MOST_POINTS:
            points = points[np.random.default_rng(0).choice(len(points), _MOST_POINTS, replace=False)]
        self._ruler = Ruler(geometry)
        tree, flat = Neighbours(points), geometry.dim <= 2
        probes = sample_of(points, 4000)
        sparse = np.quantile(tree.nearest(probes, min(_CROWD + 1, len(points)))[0][:, -1], 0.95)
        extent = float(np.quantile(norm(probes - np.median(probes, axis=0)), 0.6))
        self._radius = radius = max(1.5 * sparse, least_radius, extent / (30 if flat else 10))
        spacing, wide = (1 / 4 if flat else 1 / 2), max(2.5 * radius, extent / 4)
        if self._ruler.is_round:
            self._radius = radius = min(radius, 0.5)
            wide = min(wide, 1.0)

        chart = Chart(geometry, (radius,), points)
        cells = Lattice(chart, spacing).near(chart.scaled(points), wide / radius + 2 * spacing)
        clearance = self._ruler.arc(tree.nearest(chart.native(cells))[0][:, 0])
        empty = np.flatnonzero(clearance > radius)
        hole = components(len(empty), close_pairs(cells[empty], chart.periods, 1.5 * spacing))
        outside = empty[np.isin(hole, hole[clearance[empty] > wide])]
        self._balls, self._clearance = (Neighbours(chart.native(cells[outside])), np.append(clearance[outside], 0))
        self._tree, self._rim, self._wide = tree, radius * (1 + 2 * spacing), wide
        self.slack = 0.1 * radius
        self.volume = max(np.count_nonzero(self.contains(chart.native(cells))), 1) * (spacing * radius) ** geometry.dim
        self._chart, self._cells, self._spacing = chart, cells, spacing

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.edge_distance(points, self.slack, self.slack) > 0

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The cells reach well past the edge, and blurred by their own spacing they are uniform."""

        def propose(tries: int) -> np.ndarray:
            centres = self._cells[rng.integers(len(self._cells), size=tries)]
            return self._chart.native(centres + _BLUR * self._spacing * rng.standard_normal(centres.shape))

        share = self.volume / (len(self._cells) * (self._spacing * self._radius) ** self._chart.dim)
        return _drawn(count, share, propose, self)

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        # One point of each cell shows most of the others to be well inside or well outside.
        first, cell = share_cells(points, self._radius / 2)
        leaders, most = points.take(first, 0), float(np.max(enough, initial=0))
        apart = norm(points - leaders.take(cell, 0)) + self.slack
        guess = self._distance_to_balls(leaders, most + self._radius, np.inf)[cell]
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
        return least_radius <= self._radius

    def is_near(self, points: np.ndarray) -> np.ndarray:
        """Whether a ball about each point would hold one of the footprint's own."""
        return np.isfinite(self._tree.nearest(points, reach=self._radius)[0][:, 0])


class PixelFootprint:
    def __init__(self, inside: np.ndarray, nested: bool, rotation: np.ndarray) -> None:
        """`inside` has one flag for each pixel. `rotation` takes ICRS vectors to the map's frame."""
        import astropy_healpix as healpix

        self._inside, self._rotation = inside, rotation
        self._grid = {"nside": healpix.npix_to_nside(len(inside)), "order": "nested" if nested else "ring"}
        self._half_pixel = np.sqrt(np.pi / len(inside))
        self.volume, self.slack = 4 * np.pi * float(inside.mean()), 0.0
        border = []
        for start in range(0, len(inside), _PIXEL_CHUNK):
            with np.errstate(invalid="ignore"):  # A few pixels have seven neighbours, and -1 for the eighth.
                around = healpix.neighbours(start + np.flatnonzero(inside[start : start + _PIXEL_CHUNK]), **self._grid)
            border.append(np.unique(around[(around >= 0) & ~inside[around]]))
        self._border = Neighbours(np.column_stack(healpix.healpix_to_xyz(np.concatenate(border), **self._grid)))

    def contains(self, points: np.ndarray) -> np.ndarray:
        import astropy_healpix as healpix

        return self._inside[healpix.xyz_to_healpix(*(self._rotation @ points.T), **self._grid)]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        import astropy_healpix as healpix

        pixels, (dx, dy) = rng.choice(np.flatnonzero(self._inside), count), rng.random((2, count))
        return np.column_stack(healpix.healpix_to_xyz(pixels, dx=dx, dy=dy, **self._grid)) @ self._rotation

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        chord = self._border.nearest(points @ self._rotation.T, reach=reach + self._half_pixel)[0][:, 0]
        distance = np.clip(2 * np.arcsin(np.minimum(chord / 2, 1)) - self._half_pixel, 0, reach)
        return np.where(self.contains(points), np.where(np.isfinite(chord), distance, reach), -np.inf)


class SharedFootprint:
    """The part of a mask that another footprint covers."""

    def __init__(self, mask: PixelFootprint, other: Footprint) -> None:
        self._mask, self._other, self.slack = mask, other, other.slack
        self._share = max(
            float(other.contains(mask.draw(_SHARE_PROBES, np.random.default_rng(0))).mean()), 1 / _SHARE_PROBES
        )
        self.volume = mask.volume * self._share

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self._mask.contains(points) & self._other.contains(points)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return _drawn(count, self._share, lambda tries: self._mask.draw(tries, rng), self._other)

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        return np.minimum(*(part.edge_distance(points, reach, enough) for part in (self._mask, self._other)))


def _drawn(count: int, share: float, propose: Callable[[int], np.ndarray], footprint: Footprint) -> np.ndarray:
    """Proposals that the footprint contains, as about this share of them are."""
    found: list[np.ndarray] = []
    while sum(map(len, found)) < count:
        points = propose(min(int(1.2 * count / share) + 100, _PIXEL_CHUNK))
        found.append(points[footprint.contains(points)])
    return np.concatenate(found)[:count]
