"""Where a map's pixels lie: on a plain grid, through a WCS, in a spectral cube, or on HEALPix.

Neighbouring pixels pool into blocks with `factor` of them to a side, or one factor for each axis. Blocks are numbered
as the pixels are stored, but on HEALPix in nested order.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.celestial import ICRS, Frame, wcs_frame
from torchridge._geometry.geometries import Euclidean, Geometry, LightCone, Sphere
from torchridge._geometry.rows import norm
from torchridge._geometry.sky import sky_angles, unit_vectors
from torchridge._maps.spectral import plane_redshifts

_ROUNDING = 1e-5  # Headers seldom hold more digits than float32 does.

Factor = int | tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """Along the axes of flat space. Each tuple is in the order of the array's axes."""

    shape: tuple[int, ...]
    step: tuple[float, ...] | None = None  # Negative where the coordinate falls. Without one, lengths are in pixels.
    first: tuple[float, ...] | None = None  # The centre of the first pixel.
    is_reversed: bool = False  # Whether x is the last axis, as in FITS.
    is_periodic: bool = False
    unit: str = ""

    @property
    def steps(self) -> np.ndarray:
        return np.array(self.step or [1.0] * len(self.shape))

    @property
    def firsts(self) -> np.ndarray:
        """By default a box begins at zero, and otherwise the first centre is there."""
        return np.array(self.first) if self.first else self.steps / 2 * self.is_periodic

    @property
    def axes(self) -> list[int]:
        """The array's axis for each coordinate, and so also the coordinate for each axis."""
        return list(range(len(self.shape)))[:: -1 if self.is_reversed else 1]

    @property
    def sides(self) -> np.ndarray:
        return (np.abs(self.steps) * self.shape)[self.axes]

    @property
    def geometry(self) -> Geometry:
        return Euclidean(len(self.shape), tuple(self.sides.tolist()) if self.is_periodic else None)

    @property
    def volume(self) -> float:
        return float(np.abs(self.steps).prod())

    @property
    def size(self) -> float:
        """A pixel's longest side."""
        return float(np.abs(self.steps).max())

    def in_box(self, box: Any) -> "Grid":
        sides = per_axis(box, len(self.shape), "box")
        if self.step is None:
            return replace(self, step=tuple((sides[self.axes] / self.shape).tolist()), is_periodic=True)
        if not np.allclose(sides, self.sides, rtol=100 * _ROUNDING, atol=0):
            own = " x ".join(f"{side:g}" for side in self.sides)
            raise InputError(f"a periodic box must be the whole map, whose sides are {own}; give those as the box")
        return replace(self, first=tuple(self.firsts.tolist()), is_periodic=True)

    def blocks(self, numbers: np.ndarray, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """Their native centres, and the volume of a pixel at each."""
        index = _block_indices(self.shape, numbers, factor) + (np.array(factor) - 1) / 2
        return (self.firsts + index * self.steps)[:, self.axes], np.full(len(numbers), self.volume)

    def indices(self, points: np.ndarray) -> np.ndarray:
        """Where native rows lie along the array's axes, in pixels from the first centre."""
        exact = (points[:, self.axes] - self.firsts) / self.steps
        return (exact + 0.5) % self.shape - 0.5 if self.is_periodic else exact

    def __str__(self) -> str:
        size = " x ".join(dict.fromkeys(f"{abs(step):.4g}" for step in self.steps[self.axes]))
        scale = f" of {size} {self.unit}".rstrip() if self.step else ", with no scale"
        return (
            f"{' x '.join(str(self.shape[axis]) for axis in self.axes)} pixels{scale}" + ", periodic" * self.is_periodic
        )


@dataclass(frozen=True, eq=False)
class Projected:
    """Through a WCS that is celestial, or linear but turned."""

    shape: tuple[int, ...]
    wcs: Any
    unit: str = ""

    @property
    def geometry(self) -> Geometry:
        return Sphere() if self.wcs.has_celestial else Euclidean(len(self.shape))

    @property
    def _matrix(self) -> np.ndarray:
        return self.wcs.pixel_scale_matrix * (math.pi / 180 if self.wcs.has_celestial else 1)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self._matrix)))

    @property
    def size(self) -> float:
        return float(norm(self._matrix.T).max())

    def blocks(self, numbers: np.ndarray, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """A block that a projection puts off the sky has NaN for both."""
        low = _block_indices(self.shape, numbers, factor)
        index = ((low + np.minimum(low + factor, self.shape) - 1) / 2)[:, ::-1]
        if not self.wcs.has_celestial:
            return self.wcs.all_pix2world(index, 0), np.full(len(numbers), self.volume)
        here, *beside = (self._directions(index + move) for move in ([0, 0], [0.01, 0], [0, 0.01]))
        return here, norm(np.cross(beside[0] - here, beside[1] - here)) / 0.01**2

    def indices(self, points: np.ndarray) -> np.ndarray:
        """NaN where the projection does not reach."""
        if self.wcs.has_celestial:
            angles = (
                sky_angles(points) if (frame := wcs_frame(self.wcs)) == ICRS else frame.from_icrs(*sky_angles(points))
            )
            points = np.column_stack(angles[:: 1 if self.wcs.wcs.lng == 0 else -1])
        return self.wcs.all_world2pix(points, 0, quiet=True)[:, ::-1]

    def _directions(self, index: np.ndarray) -> np.ndarray:
        angles = self.wcs.all_pix2world(index, 0)[:, [self.wcs.wcs.lng, self.wcs.wcs.lat]]
        return unit_vectors(*wcs_frame(self.wcs).to_icrs(*angles.T))

    def __str__(self) -> str:
        size = f"{np.degrees(self.size):.4g} deg" if self.wcs.has_celestial else f"{self.size:.4g} {self.unit}"
        kinds = " and ".join(self.wcs.wcs.ctype) if self.wcs.has_celestial else "a turned grid"
        return f"{' x '.join(map(str, self.shape[::-1]))} pixels of {size.rstrip()}, in {kinds}"


@dataclass(frozen=True)
class Healpix:
    nside: int
    is_nested: bool
    frame: str
    unit: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return (12 * self.nside**2,)

    @property
    def geometry(self) -> Geometry:
        return Sphere()

    @property
    def volume(self) -> float:
        return math.pi / (3 * self.nside**2)

    @property
    def size(self) -> float:
        return math.sqrt(self.volume)

    def stored(self, nested: slice) -> Any:
        """Where the map holds these pixels."""
        from astropy_healpix import HEALPix

        if self.is_nested:
            return nested
        return HEALPix(self.nside).nested_to_ring(np.arange(nested.start, nested.stop, dtype=np.int64))

    def blocks(self, numbers: np.ndarray, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        from astropy_healpix import healpix_to_lonlat

        angles = healpix_to_lonlat(numbers, self.nside // int(np.max(factor)), order="nested")
        directions = unit_vectors(*Frame(self.frame).to_icrs(*(angle.deg for angle in angles)))
        return directions, np.full(len(numbers), self.volume)

    def __str__(self) -> str:
        order = "nested" if self.is_nested else "ring"
        return f"HEALPix with NSIDE {self.nside}, in {order} order and the {self.frame} frame"


@dataclass(frozen=True, eq=False)
class Spectral:
    """Planes on the sky, each at a redshift."""

    shape: tuple[int, ...]
    sky: Projected
    axis: int  # The array's, along which the planes lie.
    redshifts: np.ndarray
    unit: str = ""

    @property
    def geometry(self) -> Geometry:
        return LightCone()

    @property
    def size(self) -> float:
        return self.sky.size

    @property
    def thickness(self) -> float:
        """That of a plane, in redshift."""
        return float(np.abs(np.diff(self.redshifts)).mean())

    @property
    def volume(self) -> float:
        return self.sky.volume * self.thickness

    def per_axis(self, across: Any, along: Any) -> tuple[Any, ...]:
        """One value for the axes on the sky, and another for that of the planes."""
        return tuple(along if axis == self.axis else across for axis in range(3))

    def blocks(self, numbers: np.ndarray, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        factors = np.broadcast_to(factor, 3)
        counts = -(-np.array(self.shape) // factors)
        index = list(np.unravel_index(numbers, counts))
        first, depth = index.pop(self.axis) * factors[self.axis], self.shape[self.axis]
        middle = (first + np.minimum(first + factors[self.axis], depth) - 1) / 2
        redshift, thickness = (
            np.interp(middle, np.arange(depth), values)
            for values in (self.redshifts, np.abs(np.gradient(self.redshifts)))
        )
        counts, across = np.delete(counts, self.axis), tuple(np.delete(factors, self.axis).tolist())
        directions, area = self.sky.blocks(np.arange(counts.prod()), across)
        on_sky = np.ravel_multi_index(index, counts)
        return np.column_stack([directions[on_sky], redshift]), area[on_sky] * thickness

    def indices(self, points: np.ndarray) -> np.ndarray:
        ends = 2 * self.redshifts[[0, -1]] - self.redshifts[[1, -2]]  # One more plane at each end is outside.
        redshifts = np.concatenate([ends[:1], self.redshifts, ends[1:]])
        order = np.argsort(redshifts)
        return np.insert(
            self.sky.indices(points[:, :3]), self.axis, np.interp(points[:, 3], redshifts[order], order - 1), axis=1
        )

    def __str__(self) -> str:
        span = f"from z = {self.redshifts.min():.5g} to {self.redshifts.max():.5g}"
        return f"{len(self.redshifts)} planes {span}, each of {self.sky}"


Pixels = Grid | Projected | Spectral | Healpix


def pixel_sizes(pixels: Pixels) -> tuple[float, ...]:
    """One for each factor of the geometry, as bandwidths are."""
    return (pixels.size, pixels.thickness) if isinstance(pixels, Spectral) else (pixels.size,)


def healpix_nside(count: int) -> int | None:
    """If a HEALPix map has so many pixels."""
    nside = math.isqrt(count // 12)
    return nside if nside and count == 12 * nside**2 and not nside & (nside - 1) else None


def per_axis(value: Any, dim: int, name: str, positive: bool = True) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), dim)
    except (TypeError, ValueError):
        values = np.full(dim, np.nan)
    if not np.isfinite(values).all() or (positive and values.min() <= 0):
        raise InputError(f"{name} must be one {'positive ' * positive}number, or one for each of the {dim} axes")
    return values


def from_wcs(wcs: Any, shape: tuple[int, ...]) -> Grid | Projected | Spectral:
    """`shape` is in numpy's order, which is the reverse of the WCS's."""
    if getattr(wcs, "naxis", None) != len(shape):
        raise InputError(f"wcs must be an astropy WCS with the map's {len(shape)} axes; see its method `sub`")
    if wcs.has_celestial:
        wcs_frame(wcs)
        if len(shape) == 2:
            return Projected(shape, wcs)
        third = 3 - wcs.wcs.lng - wcs.wcs.lat
        if (redshifts := plane_redshifts(wcs, third, shape[2 - third])) is None:
            raise InputError(
                "two of its axes are on the sky and the third is no velocity or frequency of a line; "
                "take one plane, or sum the planes"
            )
        on_sky = [axis for axis in range(3) if axis != third]
        sky = Projected(tuple(shape[2 - axis] for axis in on_sky[::-1]), wcs.sub([axis + 1 for axis in on_sky]))
        return Spectral(shape, sky, 2 - third, redshifts)
    units, matrix = {str(unit) for unit in wcs.wcs.cunit}, wcs.pixel_scale_matrix
    if len(units) > 1:
        raise InputError(f"its axes have different units, {sorted(units)}, so no kernel is round; convert them")
    first, last = wcs.all_pix2world([[0] * len(shape), shape[::-1]], 0)
    if not np.allclose(last - first, matrix @ shape[::-1], rtol=_ROUNDING, atol=_ROUNDING * np.abs(matrix).max()):
        raise InputError(f"its axes {', '.join(wcs.wcs.ctype)} are neither linear nor celestial; resample it")
    if np.abs(matrix - np.diag(step := matrix.diagonal())).max() > 1e-9 * np.abs(matrix).max():
        return Projected(shape, wcs, units.pop())
    return Grid(shape, tuple(step[::-1].tolist()), tuple(first[::-1].tolist()), True, unit=units.pop())


def _block_indices(shape: tuple[int, ...], numbers: np.ndarray, factor: Factor) -> np.ndarray:
    """Of each block's first pixel."""
    return np.array(factor) * np.column_stack(np.unravel_index(numbers, -(-np.array(shape) // factor)))
