"""Masks: HEALPix maps, multi-order coverage maps and mangle's polygons."""

import json
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor, to_numpy
from torchridge._io.formats.binary import open_fits
from torchridge._io.formats.encodings import open_text
from torchridge._io.formats.healpix import healpix_frame, is_explicit, stored_pixels
from torchridge._io.formats.sources import reading
from torchridge._io.window.mangle import Polygons, polygons_from_table, polygons_from_text

_MOST_NSIDE = 8192
_DEEPEST = 29  # The order at which a MOC's ranges are given.
_ENOUGH_PIXELS, _FINEST_ORDER = 200_000, 11  # Of the map that stands for a finer mask when edges are measured.


class Mask(NamedTuple):
    inside: np.ndarray  # For each HEALPix pixel.
    nested: bool
    frame: str | None  # If it states one.
    exact: Callable[[np.ndarray], np.ndarray] | None = None  # For unit vectors in its frame, if finer than the pixels.

    def contains(self, directions: np.ndarray) -> np.ndarray:
        import astropy_healpix as healpix

        if self.exact:
            return self.exact(directions)
        nside, order = healpix.npix_to_nside(len(self.inside)), "nested" if self.nested else "ring"
        return self.inside[healpix.xyz_to_healpix(*directions.T, nside, order=order)]


def read_mask(source: Any) -> Mask:
    """An array is an ICRS map in ring order."""
    if not isinstance(source, str | os.PathLike):
        return Mask(_checked(to_numpy(as_float_tensor(source, "mask")) > 0), False, "icrs")
    with reading(Path(source)) as path:
        with path.open("rb") as file:
            is_fits = file.read(9) == b"SIMPLE  ="
        mask = _from_fits(path) if is_fits else _from_text(path)
        _checked(mask.inside)
        return mask


def _from_text(path: Path) -> Mask:
    with open_text(path) as file:
        text = file.read()
    if re.search(r"(?m)^\s*\d+\s+polygons|^\s*polygon\s+-?\d+\s*\(", text):
        return _from_polygons(polygons_from_text(text))
    text = re.sub(r"(?m)^\s*#.*", "", text).strip()
    if text.startswith("{"):
        cells = [(int(order), pixel, pixel) for order, pixels in json.loads(text).items() for pixel in pixels]
    elif re.fullmatch(r"s?\s*\d+/[\d\s,/-]*", text):
        parts = re.split(r"(\d+)/", text)[1:]
        spans = (
            (order, span)
            for order, own in zip(parts[::2], parts[1::2], strict=True)
            for span in re.findall(r"(\d+)(?:-(\d+))?", own)
        )
        cells = [(int(order), int(first), int(last or first)) for order, (first, last) in spans]
    else:
        raise InputError("it is no HEALPix map, MOC or file of mangle's polygons; give one of those")
    order, first, last = np.array(cells, dtype=np.int64).reshape(-1, 3).T
    return _from_ranges(*_ranges(order, first, last + 1), "icrs")


def _from_fits(path: Path) -> Mask:
    from astropy.io import fits

    with open_fits(path) as hdus:
        table = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)), None)
        if table is not None and "XCAPS" in [name.upper() for name in table.columns.names]:
            return _from_polygons(polygons_from_table(table.data))
        ordering = "" if table is None else str(table.header.get("ORDERING", "")).strip().upper()
        if table is None or ordering not in ("RING", "NESTED", "NEST", "NUNIQ", "RANGE"):
            raise InputError("it is no HEALPix map with ORDERING = RING or NESTED, and no MOC; write it as healpy does")
        header, first = table.header, np.asarray(table.data.field(0)).ravel()
        frame = healpix_frame(header)
        if str(header.get("MOCDIM", "SPACE")).strip().upper() != "SPACE":
            raise InputError("it is a MOC of time or frequency too; give one of space alone")
        if ordering == "RANGE":
            first, last = first.astype(np.int64).reshape(-1, 2).T << {2: 48, 4: 32}.get(first.dtype.itemsize, 0)
            return _from_ranges(first, last, frame or "icrs")
        if ordering == "NUNIQ":  # 4 x 4^order + pixel
            is_inside = np.asarray(table.data.field(1)).ravel() > 0 if len(table.columns) > 1 else slice(None)
            unique = first[is_inside].astype(np.int64)
            order = np.searchsorted(4 ** np.arange(1, _DEEPEST + 3), unique, side="right") - 1
            pixel = unique - 4 * 4 ** order.clip(0, _DEEPEST)
            return _from_ranges(*_ranges(order, pixel, pixel + 1), frame or "icrs")
        if header.get("NSIDE", 0) > _MOST_NSIDE:
            raise InputError(f"a mask's NSIDE may be up to {_MOST_NSIDE}, not {header['NSIDE']}; resample it")
        is_listed = is_explicit(table) and len(table.columns) == 1
        stored = stored_pixels(table, int(is_explicit(table) and not is_listed))
        inside = np.zeros(stored.total, dtype=bool)
        inside[stored.pixels] = is_listed or (stored.values > 0) & (
            True if stored.is_known is None else stored.is_known
        )
        return Mask(inside, ordering != "RING", frame)


def _ranges(order: np.ndarray, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.all((order >= 0) & (order <= _DEEPEST) & (first >= 0) & (stop <= 12 * 4 ** order.clip(0, _DEEPEST))):
        raise InputError("it is a MOC with cells that HEALPix does not have; write it again")
    return first << 2 * (_DEEPEST - order), stop << 2 * (_DEEPEST - order)


def _from_ranges(first: np.ndarray, stop: np.ndarray, frame: str) -> Mask:
    """Of nested pixels at the deepest order."""
    import astropy_healpix as healpix

    first, stop = np.sort(first), np.sort(stop)

    def holds(pixels: np.ndarray) -> np.ndarray:
        return np.searchsorted(first, pixels, side="right") > np.searchsorted(stop, pixels, side="right")

    share, order = float((stop - first).astype(float).sum()) / (12 * 4.0**_DEEPEST), 0
    while order < _FINEST_ORDER and share * 12 * 4**order < _ENOUGH_PIXELS:
        order += 1
    shift, change = 2 * (_DEEPEST - order), np.zeros(12 * 4**order + 1, dtype=np.int8)
    for ends, step in ((first, 1), (stop, -1)):  # A pixel is inside if the middle of its range is.
        np.add.at(change, np.clip((ends + (1 << shift - 1) - 1) >> shift, 0, len(change) - 1), step)
    inside = change.cumsum(dtype=np.int8)[:-1] != 0
    return Mask(inside, True, frame, lambda sky: holds(healpix.xyz_to_healpix(*sky.T, 2**_DEEPEST, order="nested")))


def _from_polygons(polygons: Polygons) -> Mask:
    index = polygons.indexed(_ENOUGH_PIXELS, _FINEST_ORDER)
    return Mask(index.pixels(), True, None, index.contains)


def _checked(inside: np.ndarray) -> np.ndarray:
    nside = math.isqrt(inside.size // 12)
    if inside.shape != (12 * nside**2,) or not 0 < nside <= _MOST_NSIDE or nside & (nside - 1):
        raise InputError(
            f"a mask needs 12 nside^2 pixels, nside being a power of two up to {_MOST_NSIDE}, not {inside.size}; "
            "resample it"
        )
    if not inside.any():
        raise InputError("the mask has no pixel above zero; mark the survey's area with positive values")
    return inside
