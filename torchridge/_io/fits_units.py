"""Units as FITS can write them."""

import warnings
from functools import cache
from typing import Any


@cache
def fits_unit(unit: str, exponent: int = 1) -> Any:
    """The astropy unit, or None if FITS has no way to write it. Mpc/h is such a one."""
    from astropy import units

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            parsed = units.Unit(unit, format="fits") if unit and "h" not in unit.lower() else None
            return None if parsed is None else parsed**exponent
        except ValueError:
            return None
