"""A field on pixels."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchridge._display import Lines, as_html, as_text
from torchridge._errors import InputError
from torchridge._geometry.geometries import Geometry
from torchridge._limits import check_pixels
from torchridge._maps.pixels import Grid, Healpix, Pixels, Spectral, from_wcs, healpix_nside, per_axis

UNSEEN = -1.6375e30  # HEALPix's mark of a pixel without data.
_FRAMES = ("icrs", "fk5", "fk4", "galactic", "supergalactic", "ecliptic")
FEWEST_ACROSS = 4


class Map:
    """An image, a cube or a HEALPix map, which `find_filaments`, `KDE` and `nn.WebStatistics` take for a catalogue.

    Args:
        values: An array or tensor, which is not copied. It is indexed [x, y] or [x, y, z], as `numpy.histogramdd`
            makes it; but with `wcs`, as astropy reads it. One axis is a HEALPix map. NaN marks a pixel without data.
        pixel: A pixel's side, or one for each axis. By default lengths are in pixels.
        origin: The centre of the first pixel. By default it is zero, or in a box half a pixel.
        box: The side or sides of the periodic box that the map fills. It sets `pixel`.
        unit: That of those lengths, such as "Mpc/h".
        wcs: An astropy WCS, linear or celestial, in place of `pixel`, `origin` and `unit`. With two axes on the sky
            and one of velocity or frequency, the map lies on the light cone.
        healpix: The order of a HEALPix map: "ring", the default, or "nested".
        frame: That of a HEALPix map: "icrs", the default, "galactic", "ecliptic", ... Results are in ICRS.
        mask: For each pixel, above zero where there are data.
        noise: The standard deviation of independent noise in a pixel: one number, one for each pixel, or "poisson"
            for counts. Without it, significance is against random phases.
        batch: Whether the first axis counts maps, which share their pixels, mask and noise. Four axes imply it.

    Attributes:
        values, mask, noise: As given.

    Example:
        >>> image = tr.Map(np.ones((64, 64, 64)), box=100, unit="Mpc/h")
        >>> image.geometry
        Euclidean(3, box=(100.0, 100.0, 100.0))
    """

    def __init__(
        self,
        values: Any,
        *,
        pixel: Any = None,
        origin: Any = None,
        box: Any = None,
        unit: str = "",
        wcs: Any = None,
        healpix: str | None = None,
        frame: str | None = None,
        mask: Any = None,
        noise: Any = None,
        batch: bool = False,
    ) -> None:
        self.values, self._source, self._notes = _real(values, "a map"), f"<{type(values).__name__}>", list[str]()
        self._cosmology: str | None = None  # That which its file states.
        self._is_batch = bool(batch) or self.values.ndim == (2 if healpix else 4)
        shape = tuple(self.values.shape[self._is_batch :])
        if not 1 <= len(shape) <= 3 or 0 in self.values.shape or min(shape) < FEWEST_ACROSS:
            raise InputError(
                f"a map has two or three axes of {FEWEST_ACROSS} or more pixels, or one of HEALPix, and perhaps a "
                f"batch before them; not the shape {tuple(self.values.shape)}"
            )
        check_pixels(math.prod(self.values.shape))
        if len(shape) == 1 or healpix:
            _refuse("a HEALPix map", pixel=pixel, origin=origin, wcs=wcs)
            self._pixels: Pixels = _healpix(shape, healpix or "ring", frame or "icrs")
        elif wcs is not None:
            _refuse("a map with a WCS", pixel=pixel, origin=origin, frame=frame)
            self._pixels = from_wcs(wcs, shape)
        else:
            _refuse("a map in flat space", frame=frame)
            step = None if pixel is None else tuple(per_axis(pixel, len(shape), "pixel").tolist())
            first = None if origin is None else tuple(per_axis(origin, len(shape), "origin", False).tolist())
            self._pixels = Grid(shape, step, first, unit=str(unit))
        self.mask: np.ndarray | None = None
        self.noise: Any = None
        if isinstance(self._pixels, Spectral):
            self._hide_approaching_planes(self._pixels)
        self._apply(box, mask, noise)

    def _hide_approaching_planes(self, pixels: Spectral) -> None:
        """They have no distance, as a galaxy of such a redshift has none."""
        if (count := int((pixels.redshifts <= 0).sum())) > len(pixels.redshifts) - FEWEST_ACROSS:
            raise InputError("too few of the cube's planes have a positive redshift; sum some with --planes")
        if count:
            self._keep(np.broadcast_to((pixels.redshifts > 0).reshape(pixels.per_axis(1, -1)), pixels.shape).copy())
            self._notes.append(f"{count} planes at a redshift of 0 or less are left out; --planes can sum them")

    @property
    def geometry(self) -> Geometry:
        """The space in which its ridges lie: flat, a periodic box, the sphere or the light cone."""
        return self._pixels.geometry

    def summary(self) -> str:
        """Say how the map is understood.

        Returns:
            A few lines of text on its pixels, those without data, and the range of its values.
        """
        return as_text(self._lines())

    def _repr_html_(self) -> str:
        return as_html("Map", self._lines())

    def _lines(self) -> Lines:
        values: Any = as_numpy(self.values)
        is_known = np.isfinite(values) & ((values > UNSEEN * 0.999) | (values < UNSEEN * 1.001))
        is_known &= True if self.mask is None else self.mask
        lines = [("source", self._source), ("map", str(self._pixels))]
        if known := np.count_nonzero(is_known):
            one = values[np.unravel_index(is_known.argmax(), values.shape)]
            low, high = (float(extreme(where=is_known, initial=one)) for extreme in (values.min, values.max))
            lines.append(("values", f"from {low:.4g} to {high:.4g}"))
        lines.append(("masked", f"{values.size - known:,} of {values.size:,} pixels"))
        return lines + [("note", note) for note in self._notes]

    def _with(self, box: Any = None, mask: Any = None, noise: Any = None, values: Any = None) -> "Map":
        """A copy. A mask adds to the one that it has, and values are on the same pixels."""
        other = copy.copy(self)
        if values is not None:
            other.values, other._is_batch = values, values.ndim > len(self._pixels.shape)
        other._apply(box, mask, noise)
        return other

    def _apply(self, box: Any, mask: Any, noise: Any) -> None:
        if isinstance(box, str) and box == "none":
            if isinstance(self._pixels, Grid):
                self._pixels = replace(self._pixels, first=tuple(self._pixels.firsts.tolist()), is_periodic=False)
        elif box is not None:
            if not isinstance(self._pixels, Grid):
                raise InputError("only a map along the axes of flat space can be periodic; leave out the box")
            self._pixels = self._pixels.in_box(box)
        if mask is not None:
            self._keep(self._per_pixel(mask, "mask") > 0)
        if noise is not None:
            self.noise = self._checked_noise(noise)

    def _keep(self, is_kept: np.ndarray) -> None:
        self.mask = is_kept if self.mask is None else is_kept & self.mask

    def _per_pixel(self, values: Any, name: str) -> np.ndarray:
        array = as_numpy(_real(values, name))
        if array.shape != self._pixels.shape:
            raise InputError(f"{name} has the shape {array.shape}, but the map {self._pixels.shape}; resample it")
        return array

    def _checked_noise(self, noise: Any) -> Any:
        if isinstance(noise, str):
            if noise != "poisson":
                raise InputError(f"noise must be a number, one for each pixel, or 'poisson', not {noise!r}")
            return noise
        if np.ndim(noise) == 0:
            return float(per_axis(float(noise), 1, "noise")[0])
        levels = self._per_pixel(noise, "noise")
        if ((levels < 0) & (levels > UNSEEN * 0.999)).any():
            raise InputError("noise is negative in some pixels; give standard deviations, with NaN where there is none")
        if not (is_known := (levels > 0) & np.isfinite(levels)).all():
            self._keep(is_known)
        return levels

    def __repr__(self) -> str:
        return f"Map({f'{len(self.values)} of ' * self._is_batch}{self._pixels})"


def as_numpy(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    is_narrow = values.is_floating_point() and values.element_size() < 4  # Numpy has no bfloat16.
    return (values.float() if is_narrow else values).detach().cpu().numpy()


def _real(values: Any, name: str) -> Any:
    """An array, or a tensor as it is."""
    if hasattr(values, "is_complex") and not values.is_complex():
        return values
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise TypeError(array.dtype)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers; convert it first") from error
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.is_masked(values) else array


def _refuse(kind: str, **arguments: Any) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise InputError(f"{kind} takes no {given[0]}; leave it out")


def _healpix(shape: tuple[int, ...], order: str, frame: str) -> Healpix:
    if len(shape) > 1 or not (nside := healpix_nside(shape[0])):
        raise InputError(f"a HEALPix map has 12 nside^2 pixels, nside being a power of two, not {shape}; resample it")
    if str(order).lower() not in ("ring", "nested", "nest"):
        raise InputError(f"healpix must be 'ring' or 'nested', not {order!r}")
    if frame not in _FRAMES:
        raise InputError(f"frame must be one of {', '.join(_FRAMES)}, not {frame!r}")
    return Healpix(nside, order.lower() != "ring", frame)
