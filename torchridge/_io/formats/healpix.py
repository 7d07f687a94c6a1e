"""HEALPix's FITS tables, whole or partial, which maps and masks share."""

from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError


class StoredPixels(NamedTuple):
    values: np.ndarray
    is_known: np.ndarray | None  # If any are marked as having no data.
    pixels: np.ndarray | slice  # Their numbers,
    total: int  # of so many on the whole sky.


def is_explicit(hdu: Any) -> bool:
    """Whether its first column numbers the pixels."""
    return str(hdu.header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT" or hdu.columns[0].name.upper() == "PIXEL"


def stored_pixels(hdu: Any, number: int) -> StoredPixels:
    """Those of the column of this number, from zero."""
    header, values = hdu.header, np.asarray(hdu.data.field(number)).ravel()
    count = 12 * int(header.get("NSIDE", 0)) ** 2
    index: np.ndarray | slice
    if is_explicit(hdu):
        index = np.asarray(hdu.data.field(0)).ravel()
        is_within = bool(np.all((index >= 0) & (index < count)))
    elif len(values) == count or not _is_cut(header, len(values), count):
        index, count, is_within = slice(None), len(values), True
    else:
        first = int(header.get("FIRSTPIX", 0))
        stop = int(header.get("LASTPIX", first + len(values) - 1)) + 1
        if len(values) < stop - first:
            raise InputError(
                f"it holds {len(values):,} pixels, but FIRSTPIX and LASTPIX span {stop - first:,}; mend its header"
            )
        values, index, is_within = values[: stop - first], slice(first, stop), 0 <= first < stop <= count
    if not is_within:
        raise InputError("a partial map needs an NSIDE that holds its pixels; mend its header")
    return StoredPixels(values, _known(values, hdu.columns[number], header), index, count)


def _is_cut(header: Any, length: int, count: int) -> bool:
    """Whether the header says that these are a part of the sky. Some writers count a whole one from 1."""
    if "FIRSTPIX" not in header and "LASTPIX" not in header:
        if length < count:
            raise InputError(
                f"it holds {length:,} pixels, but its NSIDE has {count:,}; mend NSIDE, or for a part add FIRSTPIX"
            )
        return False
    return count > 0 or int(header.get("FIRSTPIX", 0)) > 1


def _known(values: np.ndarray, column: Any, header: Any) -> np.ndarray | None:
    marks = [header["BAD_DATA"]] if isinstance(header.get("BAD_DATA"), int | float) else []
    if isinstance(column.null, int):
        marks.append(column.null * (column.bscale or 1) + (column.bzero or 0))
    if not marks:
        return None
    is_known = np.ones(len(values), dtype=bool)
    for mark in map(np.float64, marks):
        slack = 1e-6 * abs(mark) * (values.dtype.kind == "f")  # A header has other digits than a float32 has.
        is_known &= ~((values >= mark - slack) & (values <= mark + slack))
    return None if is_known.all() else is_known


def healpix_frame(header: Any) -> str | None:
    system = str(header.get("COORDSYS", "")).strip().upper()
    if not system or system.startswith("UNKNOWN"):
        return None
    if system.startswith(("C", "Q", "EQ", "ICRS", "FK5")):
        return "icrs"
    if system[0] not in "GE":
        raise InputError(f"its COORDSYS {system!r} is unknown; use C, G or E")
    return "galactic" if system[0] == "G" else "ecliptic"
