"""Footprints: where a survey looked, inferred from points or given as HEALPix pixels."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from torchridge._geometry.geometries import Geometry
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.sampling.fields import Fields
from torchridge._web.sampling.outline import Outline, drawn

_PIXEL_CHUNK = 2**20
_SHARE_PROBES = 50_000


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
    """The outline of each of a catalogue's fields."""

    def __init__(self, geometry: Geometry, points: np.ndarray, least_radius: float = 0.0) -> None:
        self.fields = Fields(points)
        self.outlines = [Outline(geometry, points[rows], least_radius) for rows in self.fields.split(points)]
        self.volume = sum(outline.volume for outline in self.outlines)
        self.slack = min(outline.slack for outline in self.outlines)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self._by_field(points, bool, lambda outline, rows: outline.contains(points[rows]))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, [outline.volume / self.volume for outline in self.outlines])
        parts = [outline.draw(own, rng) for outline, own in zip(self.outlines, counts, strict=True)]
        return rng.permutation(np.concatenate(parts))

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        each = np.broadcast_to(enough, len(points))
        return self._by_field(points, float, lambda own, rows: own.edge_distance(points[rows], reach, each[rows]))

    def allows(self, least_radius: float) -> bool:
        """Whether it would be the same if its balls had to be so large."""
        return all(outline.allows(least_radius) for outline in self.outlines)

    def is_near(self, points: np.ndarray) -> np.ndarray:
        """Whether a ball about each point would hold one of the footprint's own."""
        return self._by_field(points, bool, lambda outline, rows: outline.is_near(points[rows]))

    def _by_field(
        self, points: np.ndarray, dtype: type, ask: Callable[[Outline, np.ndarray | slice], np.ndarray]
    ) -> np.ndarray:
        answers: np.ndarray = np.empty(len(points), dtype)
        for outline, rows in zip(self.outlines, self.fields.split(points), strict=True):
            answers[rows] = ask(outline, rows)
        return answers


class PixelFootprint:
    def __init__(self, inside: np.ndarray, nested: bool, rotation: np.ndarray) -> None:
        """`inside` has one flag for each pixel. `rotation` takes ICRS vectors to the map's frame."""
        import astropy_healpix as healpix

        self.inside, self.is_nested, self.rotation = inside, bool(nested), rotation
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

        return self.inside[healpix.xyz_to_healpix(*(self.rotation @ points.T), **self._grid)]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        import astropy_healpix as healpix

        pixels, (dx, dy) = rng.choice(np.flatnonzero(self.inside), count), rng.random((2, count))
        return np.column_stack(healpix.healpix_to_xyz(pixels, dx=dx, dy=dy, **self._grid)) @ self.rotation

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        chord = self._border.nearest(points @ self.rotation.T, reach=reach + self._half_pixel)[0][:, 0]
        distance = np.clip(2 * np.arcsin(np.minimum(chord / 2, 1)) - self._half_pixel, 0, reach)
        return np.where(self.contains(points), np.where(np.isfinite(chord), distance, reach), -np.inf)


class SharedFootprint:
    """The part of a mask that another footprint covers."""

    def __init__(self, mask: PixelFootprint, other: Footprint) -> None:
        self.mask, self._other, self.slack = mask, other, other.slack
        self._share = max(
            float(other.contains(mask.draw(_SHARE_PROBES, np.random.default_rng(0))).mean()), 1 / _SHARE_PROBES
        )
        self.volume = mask.volume * self._share

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.mask.contains(points) & self._other.contains(points)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return drawn(count, self._share, lambda tries: self.mask.draw(tries, rng), self._other.contains)

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        return np.minimum(*(part.edge_distance(points, reach, enough) for part in (self.mask, self._other)))
