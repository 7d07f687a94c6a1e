"""Angles whose names hold more than the angle's own, such as `center RA [deg]`, `RAdeg_HI` and `UML_RA`."""

import re

from torchridge._errors import InputError
from torchridge._io.meaning.table_columns import Columns

_UNITS = "deg|degrees|rad|radians|hours|hms|dms"
_ANGLE = re.compile(rf"(ra|decl|dec|de|glon|glat)({_UNITS}|)")
_KEYS = {"decl": "dec", "de": "dec"}
_PAIRS = (("ra", "dec"), ("glon", "glat"))
_WORDS = re.compile(r"(?:RA|DECL|DEC|DE)(?:deg|rad)?(?![A-Z]{2})|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
# Such a column says something about an angle, and is none.
_DERIVED = re.compile(
    r"[deu]|pm|mu|(err|sig|unc|off|diff|corr|cov|ivar|var|std|rms|prec|flag|resid|shift|sep|bin|pix).*"
    r"|delta|min|max|low?|high|size|width|range|step|rate|cos|sin"
)


def name_loose_angles(columns: Columns, is_needed: bool) -> None:
    """Give their parts to the one pair of columns whose names differ only in the angle.

    Several such pairs are an error, if no option chooses among them.
    """
    table, found = columns.table, dict[tuple[str, tuple[str, ...]], tuple[int, str]]()
    for index in (index for index, key in enumerate(columns.keys) if key):
        words = [word.lower() for word in _WORDS.findall(table.bare_name(index))]
        angles = [match for word in words if (match := _ANGLE.fullmatch(word))]
        units = [word for word in words if re.fullmatch(_UNITS, word)]
        rest = tuple(word for word in words if not _ANGLE.fullmatch(word) and word not in units)
        if len(angles) == 1 and not any(map(_DERIVED.fullmatch, rest)):
            found[_KEYS.get(angles[0][1], angles[0][1]), rest] = index, angles[0][2] or "".join(units[:1])
    for keys in _PAIRS:
        tails = [rest for key, rest in found if key == keys[0] and (keys[1], rest) in found]
        if len(tails) > 1 and is_needed:
            listing = columns.listing([found[keys[0], rest][0] for rest in tails])
            raise InputError(f"the columns {listing} are ambiguous; choose a pair with --ra and --dec")
        for key, rest in ((key, rest) for rest in tails for key in keys):
            index, unit = found[key, rest]
            columns.keys[index] = key if len(tails) == 1 else columns.keys[index]
            table.units[index] = columns.unit(index) or unit
            # A name may state an equinox, as a description does.
            table.descriptions[index] = f"{table.descriptions.get(index, '')}; {' '.join(rest)}"
        if tails:
            return
