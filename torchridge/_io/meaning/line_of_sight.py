"""Which column holds the redshifts or velocities. Many other things go by the same names."""

import re

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import HIGHEST_REDSHIFT
from torchridge._io.formats import names
from torchridge._io.meaning.table_columns import Columns
from torchridge._options import ReadOptions

_BANDS = {"u", "g", "r", "i"}
_FAINTEST_REDSHIFT = 7.0  # A column "z" beside other bands, with a median above this, holds magnitudes.
_FAINTEST = 40.0  # Magnitudes and colours are smaller, and the velocities of galaxies in km/s are not.
# Beside these, the same names mean a unit vector or a velocity's Cartesian part.
_COMPANIONS = {"cz": {"cx", "cy"}, "v": {"u", "w"}}
_LIKELY = re.compile(r".*(redshift|specz|photoz|zphot|zspec).*|phz(median|mode|mean).*|z(best|hel|cmb|obs).*")
_DERIVED = re.compile(
    r".*(err|sig|unc|flag|qual|warn|chi|low|upp|[lu]68|[lu]95|min|max|std|ref|src|source).*|e[a-z]*z.*"
)


def first_candidate(columns: Columns, options: ReadOptions) -> int | None:
    """The likeliest, which is worth reading along with the positions."""
    if options.velocity or options.redshift:
        return _given(columns, options)[0]
    return next(iter(columns.among(names.REDSHIFT)), None)


def find_redshift(columns: Columns, options: ReadOptions, weight: int | None) -> tuple[int | None, bool]:
    """The column, and whether it holds velocities. A note names any likely one that is not used."""
    if options.velocity or options.redshift:
        return _given(columns, options)
    index, is_velocity = _found(columns, weight)
    unused = [
        other
        for other, key in enumerate(columns.keys)
        if other != index
        and (key in names.SURVEY_REDSHIFTS or (_LIKELY.fullmatch(key) and not _DERIVED.fullmatch(key)))
    ]
    if unused:
        columns.table.notes.append(f"{columns.listing(unused)} may hold redshifts, but went unused; see --redshift")
    return index, is_velocity


def _given(columns: Columns, options: ReadOptions) -> tuple[int | None, bool]:
    if options.velocity:
        return columns.given(options.velocity, "--velocity"), True
    return None if str(options.redshift).lower() == "none" else columns.given(
        str(options.redshift), "--redshift"
    ), False


def _found(columns: Columns, weight: int | None) -> tuple[int | None, bool]:
    matches = [index for index in columns.among(names.REDSHIFT) if index != weight]
    matches = [
        index for index in matches if columns.keys[index] != "z" or _is_redshift(columns, index, len(matches) > 1)
    ]
    if matches:
        return columns.only(matches, "--redshift"), False
    if matches := [index for index in columns.among(names.VELOCITY) if _is_velocity(columns, index)]:
        return columns.only(_without_parts_of_v(columns, matches), "--velocity"), True
    for key in (*names.SURVEY_REDSHIFTS, *names.SURVEY_VELOCITIES):
        for index in columns.among({key}):
            is_velocity = key in names.SURVEY_VELOCITIES
            if _is_velocity(columns, index) if is_velocity else _typical(columns, index) < _FAINTEST_REDSHIFT:
                return index, is_velocity
    return None, False


def _without_parts_of_v(columns: Columns, matches: list[int]) -> list[int]:
    """HyperLEDA's `v` is the mean of its optical and radio velocities, from which its others are derived."""
    mean = [index for index in matches if columns.keys[index] == "v"]
    others = [index for index in matches if index not in mean]
    if not (mean and others and {columns.keys[index] for index in others} <= {"vrad", "vlg"}):
        return matches
    columns.table.notes.append(
        f"{columns.listing(mean)} is taken for the velocity, as in HyperLEDA, and not {columns.listing(others)}; "
        "see --velocity"
    )
    return mean


def is_relativistic(columns: Columns, index: int) -> bool:
    """Whether it is SIMBAD's radial velocity, which is that of the relativistic Doppler formula, and not cz."""
    name = names.key(columns.table.bare_name(index))
    return name in ("rvzradvel", "rvvalue") or (name == "radvel" and bool(columns.among({"identifier", "mainid"})))


def _typical(columns: Columns, index: int, share: float = 0.5) -> float:
    values = np.abs(columns[index].numbers)
    values = values[np.isfinite(values) & ~np.isin(values, (99, 99.9, 99.99, 999, 9999))]
    return float(np.quantile(values, share)) if len(values) else 0.0


def _is_velocity(columns: Columns, index: int) -> bool:
    unit, key = columns.unit(index), columns.keys[index]
    if names.speed_unit(unit):
        return True
    if key in _COMPANIONS and _COMPANIONS[key] <= set(columns.keys):
        return False
    if names.key(unit) != "mag" and (key.startswith("cz") or _typical(columns, index, 0.9) > _FAINTEST):
        return True
    columns.table.notes.append(f"the column {columns.label(index)} is taken to be a magnitude, not a velocity")
    return False


def _is_redshift(columns: Columns, index: int, has_rival: bool) -> bool:
    """Whether a column "z" is a redshift, and neither a magnitude nor a Cartesian coordinate."""
    typical, unit = _typical(columns, index), names.key(columns.unit(index))
    cartesian = {"x", "y"} <= set(columns.keys)
    if unit == "mag" or (typical > _FAINTEST_REDSHIFT and (has_rival or _BANDS & set(columns.keys))):
        reason = "a magnitude" if typical < HIGHEST_REDSHIFT and not cartesian else "no redshift"
    elif "pc" in unit or (cartesian and (has_rival or typical > _FAINTEST_REDSHIFT)):
        reason = "a Cartesian coordinate"
    elif cartesian:
        raise InputError(
            f"the column {columns.label(index)} beside x and y is ambiguous; give --redshift z, or --redshift none"
        )
    else:
        return True
    columns.table.notes.append(f"the column {columns.label(index)} is taken to be {reason}")
    return False
