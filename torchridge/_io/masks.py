"""HEALPix masks."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor, to_numpy
from torchridge._io.binary import open_fits
from torchridge._io.sources import reading

_MOST_NSIDE = 8192


def read_mask(source: Any) -> tuple[np.ndarray, bool, np.ndarray]:
    """Which pixels are inside, whether they are nested, and the rotation from ICRS to the map's frame.

    An array is an ICRS map in ring order.
    """
    if not isinstance(source, str | os.PathLike):
        return _checked(to_numpy(as_float_tensor(source, "mask")) > 0), False, np.eye(3)
    from astropy.io import fits

    with reading(Path(source)) as path, open_fits(path) as hdus:
        table = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)), None)
        ordering = "" if table is None else str(table.header.get("ORDERING", "")).strip().upper()
        if table is None or ordering not in ("RING", "NESTED", "NEST"):
            raise InputError("it is no HEALPix map with ORDERING = RING or NESTED; write it as healpy does")
        header, first = table.header, np.asarray(table.data.field(0)).ravel()
        if str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT" or table.columns[0].name.upper() == "PIXEL":
            if not 0 < header.get("NSIDE", 0) <= _MOST_NSIDE or not np.all(
                (first >= 0) & (first < 12 * header["NSIDE"] ** 2)
            ):
                raise InputError(
                    f"a partial map needs an NSIDE, up to {_MOST_NSIDE}, that holds its pixels; mend its header"
                )
            inside = np.zeros(12 * header["NSIDE"] ** 2, dtype=bool)
            inside[first] = np.asarray(table.data.field(1)).ravel() > 0 if len(table.columns) > 1 else True
        else:
            inside = first > 0
        return (_checked(inside), ordering != "RING", _rotation(str(header.get("COORDSYS", "C")).strip().upper()))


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


def _rotation(system: str) -> np.ndarray:
    if system.startswith(("C", "Q", "EQ", "ICRS", "FK5")) or not system:
        return np.eye(3)
    if system[0] not in "GE":
        raise InputError(f"its COORDSYS {system!r} is unknown; use C, G or E")
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg")
    return np.asarray(axes.transform_to("galactic" if system[0] == "G" else "barycentricmeanecliptic").cartesian.xyz)
