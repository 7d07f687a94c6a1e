"""The celestial frames that files state."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchridge._errors import InputError
from torchridge._geometry.celestial import ICRS, Frame, stated_frame

_WORD = r"(?:equinox|equin|eq|epoch|ep)\.?"
_YEAR = re.compile(
    rf"(?i)(?:\b(?P<word>{_WORD}(?:\s*(?:and|&|=|/|,)\s*{_WORD})?)\s*(?:of|is|[=:(])?\s*|(?<![a-z\d.]))"
    r"(?P<letter>[BJ]?) ?(?P<year>(?:18|19|20)\d\d(?:\.\d+)?)(?![a-z\d])"
)
_CUSTOMARY_EQUINOXES = (1855, 1875, 1900, 1925, 1950, 1975, 2000)  # Any other bare year may be an epoch, or a paper's.


class AstropyHeader(NamedTuple):
    """What astropy writes of a table's columns, by their names."""

    units: dict[str, str]
    frames: dict[str, Frame]
    ucds: dict[str, str]
    descriptions: dict[str, str]


def astropy_header(lines: Sequence[str]) -> AstropyHeader:
    """From its YAML, which ECSV, FITS, HDF5 and Parquet files all hold."""
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    found = AstropyHeader({}, {}, {}, {})
    try:
        header = get_header_from_yaml(lines) if lines else {"datatype": []}
        for column in header["datatype"]:
            found.units[column["name"]] = str(column.get("unit", ""))
            found.descriptions[column["name"]] = str(column.get("description", ""))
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


def described_frame(text: str) -> tuple[Frame | None, str | None]:
    """The equatorial frame that a column's description gives, if any; and a year in it that was not understood.

    An epoch says when the galaxies were seen, not where the axes point, unless it is called an equinox too.
    """
    if "ICRS" in text.upper():
        return ICRS, None
    system = re.search(r"FK[45]", text.upper())
    called, customary, doubts = [], [], []
    for match in _YEAR.finditer(text):
        word, letter, year = (match["word"] or "").lower(), (match["letter"] or "").upper(), float(match["year"])
        frame = stated_frame(system[0] if system else {"B": "fk4", "J": "fk5"}.get(letter), match["year"])
        if "eq" in word:
            called.append(frame)
        elif word:  # Old catalogues do say "epoch" for their equinox.
            doubts += [match[0]] * (year in _CUSTOMARY_EQUINOXES and year != 2000)
        elif year in _CUSTOMARY_EQUINOXES or letter == "B":
            customary.append(frame)
        else:
            doubts.append(match[0])
    if frames := called or customary:
        return frames[0], None
    return (stated_frame(system[0], None), None) if system else (None, next(iter(doubts), None))
