"""FITS images and cubes: their values, their WCS, and which of their planes make the map."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.atomic import atomic_file
from torchridge._io.fits_units import fits_unit
from torchridge._maps.map import FEWEST_ACROSS, Map
from torchridge._maps.pixels import Grid
from torchridge._maps.spectral import assumes_hydrogen, plane_redshifts

_SCALE_CARDS = ("CTYPE1", "CDELT1", "CD1_1", "CD1_2", "PC1_1", "CRVAL1")


def read_image(
    hdu: Any, hdus: Any, field: Any, planes: tuple[int, ...] | None, settings: dict[str, Any], notes: list[str]
) -> Map:
    """`settings` are keywords of `Map`."""
    has_wcs = any(card in hdu.header for card in _SCALE_CARDS) and not settings.keys() & {"pixel", "origin", "wcs"}
    sides = {axis: side for axis, side in enumerate(hdu.shape[::-1], 1) if side > 1}  # By FITS's numbers of the axes.
    wcs = _wcs(hdu.header, hdus, list(sides)) if has_wcs else None
    depth, layers = _other_axes(sides, wcs, bool(settings.get("batch")))
    if not layers and depth and field is not None and not planes:
        layers = [depth]
        depth = None
    if planes and not depth and layers:
        depth = layers.pop(0)
    if len(layers) > 1 or (layers and not (wcs and wcs.has_celestial) and len(sides) > 3):
        raise InputError(f"it has {len(sides)} axes, where a map has two or three; take a part of it")
    if (field is not None and not layers) or (planes and not depth):
        raise InputError("the image has no such planes to choose among; leave out --field and --planes")

    values, axes = _native(hdu.data.squeeze()), list(sides)[::-1]
    if "BLANK" in hdu.header and values.dtype.kind in "iu":
        values = np.where(values == hdu.header["BLANK"] + hdu.header.get("BZERO", 0), np.nan, values)
    for layer in layers:
        values = values.take(_plane(field, sides[layer], notes), axes.index(layer))
        axes.remove(layer)
    if planes and depth:
        values = _summed(values, axes.index(depth), planes, notes)
        axes.remove(depth)
    if wcs and len(axes) < len(sides):
        wcs = _wcs(hdu.header, hdus, axes[::-1])
    if wcs and len(axes) == 3 and wcs.has_celestial and assumes_hydrogen(wcs):
        notes.append("the cube states no rest frequency, so it is taken to be of the 21 cm line; see RESTFRQ")

    later = {name: settings.pop(name, None) for name in ("box", "mask", "noise")}
    settings.setdefault("wcs", wcs)
    image = Map(values, **settings)
    if isinstance(grid := image._pixels, Grid) and not grid.is_reversed:
        step, first = (part and part[::-1] for part in (grid.step, grid.first))
        image._pixels = replace(grid, step=step, first=first, is_reversed=True)
    return image._with(**later)


def write_cube(image: Map, path: Path, overwrite: bool) -> None:
    """Of a plain grid that is indexed [x, y, z], with a linear WCS."""
    from astropy.io import fits

    grid, header = image._pixels, fits.Header()
    assert isinstance(grid, Grid)
    for axis, (name, first, step) in enumerate(zip("XYZ", grid.firsts, grid.steps, strict=True), 1):
        header.update({f"CTYPE{axis}": name, f"CRPIX{axis}": 1, f"CRVAL{axis}": first, f"CDELT{axis}": step})
        if unit := fits_unit(grid.unit):
            header[f"CUNIT{axis}"] = unit.to_string("fits")
    with atomic_file(path, overwrite) as file:
        fits.PrimaryHDU(image.values.T.astype(np.int16), header).writeto(file)


def _other_axes(sides: dict[int, int], wcs: Any, is_batch: bool) -> tuple[int | None, list[int]]:
    """Of the axes beyond an image's two: the one that is a depth, and those that only count layers."""
    axes = list(sides)
    if wcs and wcs.has_celestial:
        others = [axis for place, axis in enumerate(axes) if place not in (wcs.wcs.lng, wcs.wcs.lat)]
        deep = [
            axis
            for axis in others
            if sides[axis] >= FEWEST_ACROSS and plane_redshifts(wcs, axes.index(axis), sides[axis]) is not None
        ]
    else:
        others = axes[2:]
        deep = [axis for axis in others[:1] if sides[axis] >= FEWEST_ACROSS or is_batch]
    depth = next(iter(deep), None)
    return depth, [axis for axis in others if axis != depth]


def _plane(field: Any, count: int, notes: list[str]) -> int:
    """Its index."""
    if field is None:
        notes.append(f"the first of its {count} planes was read; --field chooses another")
        return 0
    if not (str(field).isdigit() and 1 <= int(field) <= count):
        raise InputError(f"it has no plane {field!r}; give --field a number from 1 to {count}")
    return int(field) - 1


def _summed(values: np.ndarray, axis: int, planes: tuple[int, ...], notes: list[str]) -> np.ndarray:
    """A pixel that lacks some of the planes is scaled up, so that it makes no dip."""
    first, last, count = planes[0], planes[-1], values.shape[axis]
    if len(planes) > 2 or not first <= last <= count:
        raise InputError(f"--planes must be one number, or two ascending ones, from 1 to {count}")
    total, known = np.zeros((2, *np.delete(values.shape, axis)))
    for plane in np.moveaxis(values, axis, 0)[first - 1 : last]:
        is_known = np.isfinite(plane)
        total += np.where(is_known, plane, 0)
        known += is_known
    notes.append(f"the map is the sum of the planes {first} to {last} of {count}")
    return total * (last - first + 1) / np.where(known > 0, known, np.nan)


def _wcs(header: Any, hdus: Any, axes: list[int]) -> Any:
    from astropy.wcs import WCS

    try:
        wcs = WCS(header, hdus)
        return wcs if len(axes) == wcs.naxis else wcs.sub(axes)
    except Exception as error:  # Wcslib's errors are of many kinds.
        reason = str(error).strip().splitlines()[-1][:100]
        raise InputError(f"its WCS is not valid ({reason}); mend it, or give read_map a pixel size") from error


def _native(values: np.ndarray) -> np.ndarray:
    """In place, since a cube may fill the memory."""
    if values.dtype.isnative:
        return values
    return values.byteswap(inplace=values.flags.writeable).view(values.dtype.newbyteorder("="))
