"""The celestial frames that files state."""

import re
from collections.abc import Mapping, Sequence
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


class AstropyHeader(NamedTuple):
    """What astropy writes of a table's columns, by their names."""

    units: dict[str, str]
    frames: dict[str, Frame]
    ucds: dict[str, str]


def astropy_header(lines: Sequence[str]) -> AstropyHeader:
    """From its YAML, which ECSV, FITS, HDF5 and Parquet files all hold."""
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    found = AstropyHeader({}, {}, {})
    try:
        header = get_header_from_yaml(lines) if lines else {"datatype": []}
        for column in header["datatype"]:
            found.units[column["name"]] = str(column.get("unit", ""))
            found.ucds[column["name"]] = dict(column.get("meta") or {}).get("ucd", "")
        for saved in dict(header.get("meta") or {}).get("__serialized_columns__", {}).values():
            if str(saved.get("__class__")).endswith("SkyCoord"):
                frame = Frame(saved["frame"], {key: saved[key] for key in ("equinox", "obstime") if key in saved})
                found.frames.update(dict.fromkeys(_saved_names(saved), frame))
    except (YamlParseError, KeyError, TypeError, ValueError) as error:
        raise InputError("its header of astropy's columns is malformed; write the file again") from error
    return found


def _saved_names(saved: Any) -> list[str]:
    """The plain columns among the parts of a saved object."""
    if not isinstance(saved, Mapping):
        return []
    return (
        [saved["name"]] if set(saved) == {"name"} else [name for part in saved.values() for name in _saved_names(part)]
    )


def healpix_frame(header: Any) -> str | None:
    system = str(header.get("COORDSYS", "")).strip().upper()
    if not system or system.startswith("UNKNOWN"):
        return None
    if system.startswith(("C", "Q", "EQ", "ICRS", "FK5")):
        return "icrs"
    if system[0] not in "GE":
        raise InputError(f"its COORDSYS {system!r} is unknown; use C, G or E")
    return "galactic" if system[0] == "G" else "ecliptic"
