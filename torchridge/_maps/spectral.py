"""The redshifts of a cube's planes, by the conventions of FITS (Greisen et al. 2006)."""

from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import LIGHT_SPEED

HYDROGEN_LINE = 1_420_405_751.768  # Hz
_HIGHEST_HYDROGEN = 1.02  # Times that. Bands reach a little to the blue of the line.
_UNITS = {"FREQ": "Hz", "WAVE": "m", "AWAV": "m", "ZOPT": "", "BETA": ""} | dict.fromkeys(
    ("VRAD", "VOPT", "FELO", "VELO"), "m/s"
)


def plane_redshifts(wcs: Any, axis: int, count: int) -> np.ndarray | None:
    """Along this axis of a WCS, counted from zero; or None if it is not that of a spectral line."""
    from astropy.units import UnitsError

    kind = str(wcs.wcs.ctype[axis])[:4].upper()
    if kind not in _UNITS:
        return None
    own = wcs.sub([axis + 1])
    values, unit = own.all_pix2world(np.arange(count)[:, None], 0)[:, 0], own.wcs.cunit[0]
    try:
        values = values * (unit.to(_UNITS[kind]) if str(unit) else 1)
    except (UnitsError, ValueError) as error:
        raise InputError(f"the unit {str(unit)!r} does not fit its axis {kind}; mend its CUNIT") from error
    with np.errstate(all="ignore"):
        redshifts = _redshifts(
            kind, values, wcs.wcs.restfrq or (wcs.wcs.restwav and 1e3 * LIGHT_SPEED / wcs.wcs.restwav)
        )
    if redshifts is not None and not (np.isfinite(redshifts).all() and np.diff(redshifts).all()):
        raise InputError(f"its axis {kind} gives no redshift for each plane; mend its header, or give --planes")
    return redshifts


def assumes_hydrogen(wcs: Any) -> bool:
    return any(str(kind).startswith("FREQ") for kind in wcs.wcs.ctype) and not (wcs.wcs.restfrq or wcs.wcs.restwav)


def _redshifts(kind: str, values: np.ndarray, rest_frequency: float) -> np.ndarray | None:
    if kind == "FREQ":
        if not rest_frequency and values.max() > _HIGHEST_HYDROGEN * HYDROGEN_LINE:
            return None
        return (rest_frequency or HYDROGEN_LINE) / values - 1
    if kind in ("WAVE", "AWAV"):
        return values * rest_frequency / (1e3 * LIGHT_SPEED) - 1 if rest_frequency else None
    speed = values if kind in ("ZOPT", "BETA") else values / (1e3 * LIGHT_SPEED)
    if kind == "VRAD":
        return speed / (1 - speed)
    return np.expm1(np.arctanh(speed)) if kind in ("VELO", "BETA") else speed
