"""Which column plays which part. Options override every guess, and a doubt is an error that names one."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.celestial import ICRS, Frame
from torchridge._io.formats import names
from torchridge._io.formats.frames import described_frame
from torchridge._io.formats.raw import Values
from torchridge._io.meaning.expressions import Expression
from torchridge._io.meaning.line_of_sight import find_redshift, first_candidate
from torchridge._io.meaning.loose_names import name_loose_angles
from torchridge._io.meaning.sexagesimal import Angles
from torchridge._io.meaning.table_columns import Columns
from torchridge._options import ReadOptions

_LIKELY_WEIGHT = re.compile(r".*weight.*|(w|wt|wgt)(fkp|sys|systot|comp|cp|noz|zfail|tot)")


@dataclass
class Roles:
    """Column indices."""

    angles: tuple[int, int] | None = None
    frame: Frame = ICRS
    positions: list[int] = field(default_factory=list)
    redshift: int | None = None
    is_velocity: bool = False
    weight: int | None = None


def find_roles(columns: Columns, options: ReadOptions, flat: bool) -> Roles:
    """`flat` prefers Cartesian columns where a table has angles too."""
    roles, angles = Roles(weight=_weight(columns, options)), Angles(columns)
    _apply_ucds(columns)
    named = (options.ra, options.dec, options.frame, options.angle_unit, options.velocity)
    wants_sky = any(named) or options.redshift not in (None, "none")
    if options.positions:
        roles.positions = [index for name in options.positions for index in columns.vector(name, "--positions")]
    elif not columns.table.named and not wants_sky:
        roles.positions = _unnamed_positions(columns, flat, roles.weight)
    elif (
        not wants_sky
        and (flat or columns.table.box or not _angle_tiers(columns))
        and (cartesian := _cartesian(columns))
    ):
        roles.positions = cartesian
        _note_pixels(columns, cartesian)
    else:
        columns.expected |= {index for index in (roles.weight, first_candidate(columns, options)) if index is not None}
        roles.angles, roles.frame = _angles(columns, angles, options)
        columns.fetch([*roles.angles, roles.weight])
        roles.redshift, roles.is_velocity = find_redshift(columns, options, roles.weight)
    used = [index for index in (*(roles.angles or roles.positions), roles.redshift, roles.weight) if index is not None]
    if len(set(used)) < len(used):
        raise InputError(
            f"one column is given two parts among {columns.listing(used)}; choose a different one for each"
        )
    columns.fetch(used)
    return roles


def _apply_ucds(columns: Columns) -> None:
    """A UCD gives a column its part if no name has that part, and takes a line of sight from a magnitude."""
    for index, ucd in columns.table.ucds.items():
        if ucd.lower().startswith("phot") and columns.keys[index] in names.REDSHIFT | names.VELOCITY:
            columns.keys[index] = ""
    for family, by_ucd in names.UCDS:
        if not columns.among(family):
            for index, ucd in columns.table.ucds.items():
                words = [word.strip() for word in ucd.lower().split(";")]
                if words[0] in by_ucd and not any(word.startswith("stat.") for word in words) and columns.keys[index]:
                    columns.keys[index] = by_ucd[words[0]]


def _weight(columns: Columns, options: ReadOptions) -> int | None:
    if options.weight is None:
        if matches := columns.among(names.WEIGHT):
            return columns.only(matches, "--weight")
        if likely := [index for index, key in enumerate(columns.keys) if _LIKELY_WEIGHT.fullmatch(key)]:
            columns.table.notes.append(f"{columns.listing(likely)} may hold weights, but went unused; see --weight")
        return None
    if options.weight.lower() == "none":
        return None
    if columns.named(options.weight) or not re.search(r"[-+*/^(`]", options.weight):
        return columns.given(options.weight, "--weight")
    formula = Expression(options.weight, columns, "--weight")
    return columns.derive(options.weight, "", [], lambda: Values(formula(options.missing or (), is_weight=True)))


def _cartesian(columns: Columns) -> list[int]:
    found: list[list[int]] = []
    for axes in (*names.POSITIONS, *names.FINDER_POSITIONS):
        matches = [columns.among({axis}) for axis in axes]
        if matches[0] and matches[1] and not (found and axes in names.FINDER_POSITIONS):
            found.append([columns.only(match, "--positions") for match in matches if match])
    if len(found) > 1:
        raise InputError(
            f"the columns {columns.listing([axes[0] for axes in found])} are ambiguous; choose with --positions"
        )
    return found[0] if found else []


def _note_pixels(columns: Columns, indices: list[int]) -> None:
    if "pix" in columns.unit(indices[0]).lower() or (len(indices) == 2 and _angle_tiers(columns)):
        remedy = "for the sky, name the angles with --ra and --dec" if _angle_tiers(columns) else "lengths are then too"
        columns.table.alerts.append(f"the positions are {columns.listing(indices)}, which look like pixels; {remedy}")


def _unnamed_positions(columns: Columns, flat: bool, weight: int | None) -> list[int]:
    indices = [index for index in range(len(columns.keys)) if index != weight]
    if len(indices) in (2, 3):
        columns.fetch(indices)
        spans = [np.nanquantile(np.append(np.abs(columns[index].numbers), 0), 0.9) for index in indices]
        third = columns[indices[-1]].numbers
        # Two angles in either order, and then a redshift or a velocity: could it be that?
        sky = max(spans[:2]) <= 360 and min(spans[:2]) <= 90 and (len(indices) == 2 or np.mean(third < -1) < 0.2)
        if flat or columns.table.box or not sky:
            if len(indices) == 3 and weight is None and not columns.table.box:
                columns.table.notes.append(
                    "no header names the three columns, so they are taken as x, y and z; "
                    "if the third is a weight, give --positions 1,2 --weight 3"
                )
            return indices
    split = ", or for sexagesimal parts as --ra 1,2,3 --dec 4,5,6" * (len(indices) >= 6)
    raise InputError(
        "no header names the columns; give their numbers, as --ra 1 --dec 2 --redshift 3 or as --positions 1,2,3"
        + split
    )


def _angle_tiers(columns: Columns, frame: str | None = None) -> list[tuple[str | None, list[int], list[int]]]:
    """The tiers of names that the table has both of, best first."""
    tiers = [(own, columns.among(first), columns.among(second)) for own, first, second in names.ANGLES]
    return sorted(
        (tier for tier in tiers if tier[1] and tier[2]), key=lambda tier: frame is not None and tier[0] != frame
    )


def _angles(columns: Columns, angles: Angles, options: ReadOptions) -> tuple[tuple[int, int], Frame]:
    if not _angle_tiers(columns):
        name_loose_angles(columns, is_needed=not (options.ra or options.dec))
    tiers, chosen = _angle_tiers(columns, options.frame), []
    # Where no tier is whole, an option may supply one angle and its name the other.
    candidates = tiers[0][1:] if tiers else tuple(map(columns.among, names.ANGLES[0][1:]))
    parts = zip(
        angles.given(options.ra, options.dec), ("--ra", "--dec"), ("right ascension", "declination"), strict=True
    )
    for (given, option, what), matches in zip(parts, candidates, strict=True):
        if given is None and not matches:
            others = " or --table" * any(note.startswith("read the table") for note in columns.table.notes)
            raise InputError(
                f"no column of {what} is among {columns.listing()}; name it with {option}, or give --positions{others}"
            )
        chosen.append(columns.only(matches, option) if given is None else given)
    return (chosen[0], chosen[1]), Frame(options.frame) if options.frame else _frame(columns, chosen)


def _frames_of(keys: list[str]) -> set[str | None]:
    return {frame for frame, *sides in names.ANGLES for key in keys if any(key in side for side in sides)}


def _frame(columns: Columns, chosen: list[int]) -> Frame:
    """What the file says of these columns, or else what their names or descriptions do, or else what it says of all."""
    table, keys = columns.table, [columns.keys[index] for index in chosen]
    words = [table.ucds.get(index, "").lower().split(";")[0] for index in chosen]
    named, described = _frames_of(keys), _frames_of([names.UCDS[0][1].get(word, "") for word in words])
    if described - {"icrs"} or (described and named != {"fk4"}):  # A UCD tells no equinox, as a name may.
        named = described
    # A VOTable may refer all of its angles to one equatorial system.
    if (stated := table.frames.get(chosen[0])) and (not stated.is_equatorial or named <= {"icrs", "fk4", None}):
        return stated
    if None in named or len(named) > 1:
        raise InputError(
            f"the frame of {columns.listing(chosen)} is not stated; give --frame icrs, galactic or another"
        )
    frame = Frame(str(next(iter(named), "icrs")))
    if frame != ICRS or re.search(r"2000|icrs", keys[0] + table.names[chosen[0]].lower()):
        return frame
    described_as, doubt = described_frame("; ".join(table.descriptions.get(index, "") for index in chosen))
    if doubt and not table.frame:
        table.notes.append(
            f"{doubt.strip()!r} in the description of {columns.label(chosen[0])} is not taken for an equinox, so the "
            "angles are read as ICRS; if they are not, give --frame or convert them"
        )
    return described_as or table.frame or frame
