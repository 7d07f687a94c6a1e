"""Celestial frames, and the way between each and ICRS."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError

_ASTROPY_NAMES = {"ecliptic": "barycentricmeanecliptic"}
# The systems of VOTable's COOSYS and of FITS's RADESYS.
_SYSTEMS = {
    **dict.fromkeys(("icrs", "barycentric", "xy"), "icrs"),
    **dict.fromkeys(("fk5", "eq_fk5", "j2000"), "fk5"),
    **dict.fromkeys(("fk4", "eq_fk4"), "fk4"),
    **dict.fromkeys(("ecliptic", "ecl_fk5", "ecl_fk4"), "ecliptic"),
    **dict.fromkeys(("galactic", "galactic_ii"), "galactic"),
    **dict.fromkeys(("supergalactic", "super_galactic"), "supergalactic"),
    "fk4-no-e": "fk4noeterms",
}
_FIRST_FK5_YEAR = 1984  # FITS takes an earlier equinox, with no system, for FK4.


class Frame(NamedTuple):
    name: str
    attributes: Mapping[str, Any] = {}  # Those of astropy's frame that are not its defaults.

    def __str__(self) -> str:
        return self.name + (f" at the equinox {self.attributes['equinox']}" if "equinox" in self.attributes else "")

    @property
    def is_equatorial(self) -> bool:
        return self.name in ("icrs", "fk5", "fk4", "fk4noeterms")

    def to_icrs(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from astropy.coordinates import SkyCoord

        icrs = self._converted(
            lambda name: SkyCoord(longitude, latitude, unit="deg", frame=name, **self.attributes).icrs
        )
        return icrs.ra.deg, icrs.dec.deg

    def from_icrs(self, ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from astropy.coordinates import SkyCoord

        own = self._converted(
            lambda name: SkyCoord(ra, dec, unit="deg").transform_to(
                SkyCoord(0, 0, unit="deg", frame=name, **self.attributes)
            )
        ).spherical
        return own.lon.deg, own.lat.deg

    def rotation(self) -> np.ndarray:
        """From ICRS vectors to this frame's."""
        from astropy.coordinates import SkyCoord

        axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg")
        return np.eye(3) if self == ICRS else np.asarray(self._converted(axes.transform_to).cartesian.xyz)

    def _converted(self, convert: Any) -> Any:
        try:
            return convert(_ASTROPY_NAMES.get(self.name, self.name))
        except Exception as error:  # Astropy's frames raise errors of many kinds.
            raise InputError(f"its frame {self} cannot be converted to ICRS; convert it, or give --frame") from error


ICRS = Frame("icrs")


def stated_frame(system: Any, equinox: Any) -> Frame | None:
    """From a file's words for them, either of which may be absent. FK5 at J2000 is ICRS to 0.03 arcseconds."""
    number = re.fullmatch(r"[BJbj]?\s*(\d{4}(?:\.\d*)?)", str(equinox).strip())
    year, system = float(number[1]) if number else None, str(system or "").strip().lower()
    if not system and year is None:
        return None
    name = _SYSTEMS.get(system, system) or ("fk4" if year and year < _FIRST_FK5_YEAR else "fk5")
    is_besselian = "fk4" in name or "fk4" in system
    if name == "ecliptic" and is_besselian:
        year = year or 1950
    if name in ("icrs", "galactic", "supergalactic") or year in (None, 1950 if "fk4" in name else 2000):
        return ICRS if name == "fk5" else Frame(name)
    return Frame(name, {"equinox": f"{'B' if is_besselian else 'J'}{year:g}"})


def wcs_frame(wcs: Any) -> Frame:
    """That of a WCS's two celestial axes. Astropy would take ecliptic ones for RA and Dec."""
    about = wcs.wcs
    kind, system = about.lngtyp.strip(), about.radesys.strip().lower()
    equinox = None if np.isnan(about.equinox) else f"{about.equinox:.3f}"
    if kind in ("GLON", "SLON"):
        return Frame("galactic" if kind == "GLON" else "supergalactic")
    if kind in ("RA", "ELON") and system in ("", "icrs", "fk5", "fk4", "fk4-no-e"):
        ecliptic = "ecl_fk4" if system.startswith("fk4") else "ecl_fk5"
        return stated_frame(system if kind == "RA" else ecliptic, None if system == "icrs" else equinox) or ICRS
    named = f"{kind} and {about.lattyp.strip()}" + f" in {system.upper()}" * (kind in ("RA", "ELON"))
    raise InputError(f"its axes {named} have no fixed place in ICRS; reproject it to RA and Dec, or to galactic axes")
