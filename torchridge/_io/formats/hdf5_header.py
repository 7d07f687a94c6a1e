"""What a simulation's HDF5 file says of itself: its box, units, cosmology and number of files."""

import math
from typing import Any

import numpy as np

from torchridge._geometry.cosmology import stated_cosmology

_GROUPS = ("Header", "SWIFT/Header", "Parameters", "Units", "SWIFT/Units", "Cosmology", "SWIFT/Cosmology")
_LENGTHS = {"pc": 3.0857e18, "kpc": 3.0857e21, "Mpc": 3.0857e24, "Gpc": 3.0857e27}  # In cm.
# A dataset's unit in cm and its power of h: as SWIFT, Arepo and EAGLE name them.
_SCALINGS = (
    ("Conversion factor to CGS (not including cosmological corrections)", "h-scale exponent"),
    ("to_cgs", "h_scaling"),
    ("CGSConversionFactor", "h-scale-exponent"),
)


class Header:
    def __init__(self, file: Any, dataset: str | None = None) -> None:
        """With the attributes of a dataset, and of the file itself."""
        places = [*(name for name in _GROUPS[::-1] if name in file), *(["/", dataset] if dataset else [])]
        self._values = {key: value for name in places for key, value in file[name].attrs.items()}

    @property
    def file_count(self) -> int:
        if self._numbers("Virtual").any():  # SWIFT's one file that shows all the others.
            return 1
        for own, whole in (("NumPart_ThisFile", "NumPart_Total"), ("Nsubgroups_ThisFile", "Nsubgroups_Total")):
            if self._numbers(own).any() and np.array_equal(self._numbers(own), self._numbers(whole)):
                return 1  # They were joined, and the header kept.
        return int(self._first("NumFiles", "NumFilesPerSnapshot") or 1)

    @property
    def box(self) -> tuple[float, ...] | None:
        sides, is_periodic = self._numbers("BoxSize"), self._numbers("InitialConditions:periodic").all()
        is_box = len(sides) in (1, 2, 3) and is_periodic and np.all((sides > 0) & (sides < np.inf))
        return tuple(sides.tolist()) if is_box else None

    @property
    def cosmology(self) -> str | None:
        matter = self._first("Omega0", "Omega_m", "OmegaMatter")
        if matter is None and (dark := self._first("Omega_cdm")):
            matter = dark + (self._first("Omega_b") or 0)
        return stated_cosmology(self._little_h, matter, self._first("OmegaLambda", "Omega_lambda"))

    @property
    def length_unit(self) -> str:
        """SWIFT's lengths are free of h. Those of a cosmological run of Gadget or Arepo are not."""
        if "Unit length in cgs (U_L)" in self._values:
            return self._length_unit(self._values["Unit length in cgs (U_L)"], 0)
        power_of_h = -1 if self._numbers("ComovingIntegrationOn").all() else 0
        return self._length_unit(self._values.get("UnitLength_in_cm", ()), power_of_h)

    def unit_of(self, attributes: Any) -> str:
        """That of a dataset with these attributes."""
        value = attributes.get("unit", attributes.get("units", ""))
        stated = value.decode() if isinstance(value, bytes) else str(value)
        scalings = ((attributes[size], attributes.get(power, 0)) for size, power in _SCALINGS if size in attributes)
        return stated or next((self._length_unit(*scaling) for scaling in scalings), "")

    @property
    def _little_h(self) -> float | None:
        """Gadget-4 may put h into `Hubble`, which is in the file's own units, and set `HubbleParam` to one."""
        factor, hubble = self._first("HubbleParam", "h"), self._first("Hubble")
        if factor != 1 or not hubble or not (length := self._first("UnitLength_in_cm")):
            return factor
        speed = (self._first("UnitVelocity_in_cm_per_s") or 1e5) / 1e5
        return round(hubble * speed * _LENGTHS["Mpc"] / length / 100, 4)

    def _length_unit(self, centimetres: Any, power_of_h: Any) -> str:
        is_free_of_h = self._first("HubbleParam") == 1 and self._little_h != 1
        suffix = {0: "", -1: "" if is_free_of_h else "/h"}.get(int(_as_numbers(power_of_h).sum()))
        size = _as_numbers(centimetres)
        matches = [name for name, length in _LENGTHS.items() if len(size) and abs(size[0] / length - 1) < 1e-3]
        return f"c{matches[0]}{suffix}" if matches and suffix is not None else ""

    def _numbers(self, key: str) -> np.ndarray:
        return _as_numbers(self._values.get(key, ()))

    def _first(self, *keys: str) -> float | None:
        """The value of the first of these that it has."""
        return next((float(own[0]) for own in map(self._numbers, keys) if len(own) and math.isfinite(own[0])), None)


def _as_numbers(value: Any) -> np.ndarray:
    """An attribute's, which SWIFT keeps as arrays and sometimes as text."""
    try:
        return np.ravel(value).astype(float)
    except (TypeError, ValueError):
        return np.zeros(0)
