"""Which column plays which part. Options override every guess, and a doubt is an error that names one."""

from dataclasses import dataclass, field

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import HIGHEST_REDSHIFT
from torchridge._io import names
from torchridge._io.raw import RawTable, Values
from torchridge._options import ReadOptions

_BANDS = {"u", "g", "r", "i"}
_FAINTEST_REDSHIFT = 7.0  # A column "z" beside other bands, with a median above this, holds magnitudes.


@dataclass
class Roles:
    """Column indices."""

    angles: tuple[int, int] | None = None
    frame: str = "icrs"
    positions: list[int] = field(default_factory=list)
    redshift: int | None = None
    is_velocity: bool = False
    weight: int | None = None


class Columns:
    """A raw table whose columns are read once, and together where possible."""

    def __init__(self, table: RawTable) -> None:
        self.table = table
        self.keys = [names.split_name(table.bare_name(index))[0] for index in range(len(table.names))]
        self._loaded: dict[int, Values] = {}

    def fetch(self, indices: list[int | None]) -> None:
        if wanted := sorted({index for index in indices if index is not None} - set(self._loaded)):
            self._loaded |= zip(wanted, self.table.load(wanted), strict=True)

    def __getitem__(self, index: int) -> Values:
        self.fetch([index])
        return self._loaded[index]

    def unit(self, index: int) -> str:
        return self.table.unit(index) or names.split_name(self.table.bare_name(index))[1]

    def label(self, index: int) -> str:
        return repr(self.table.names[index])

    def listing(self, indices: list[int] | None = None) -> str:
        shown = list(range(len(self.keys))) if indices is None else indices
        return ", ".join(map(self.label, shown[:12])) + (", ..." if len(shown) > 12 else "")

    def among(self, keys: frozenset[str] | set[str]) -> list[int]:
        return [index for index, key in enumerate(self.keys) if key in keys]

    def given(self, name: str, option: str) -> int:
        table, every = self.table, range(len(self.keys))
        for matches in (
            [index for index in every if name == table.names[index]],
            [index for index in every if name.lower() in (table.names[index].lower(), table.bare_name(index).lower())],
            [index for index in every if name == str(index + 1)],
        ):
            if matches:
                return self.only(matches, option)
        raise InputError(f"there is no column {name!r} for {option}; give one of {self.listing()}")

    def only(self, matches: list[int], option: str) -> int:
        # VizieR adds the same position in decimal degrees, under the name with a leading underscore.
        computed = [index for index in matches if self.table.names[index].startswith("_")]
        if len(matches) > 1 and len(computed) != 1:
            raise InputError(
                f"the columns {self.listing(matches)} are ambiguous; choose one with {option}, by name or number"
            )
        return (computed or matches)[0]


def find_roles(columns: Columns, options: ReadOptions, flat: bool) -> Roles:
    """`flat` prefers Cartesian columns where a table has angles too."""
    roles = Roles(weight=_weight(columns, options))
    wants_sky = any(
        (
            options.ra,
            options.dec,
            options.frame,
            options.angle_unit,
            options.redshift not in (None, "none"),
            options.velocity,
        )
    )
    if options.positions:
        roles.positions = [columns.given(name, "--positions") for name in options.positions]
    elif not columns.table.named and not wants_sky:
        roles.positions = _unnamed_positions(columns, flat, roles.weight)
    elif (cartesian := _cartesian(columns)) and not wants_sky and (flat or not _angle_tier(columns)):
        roles.positions = cartesian
    else:
        roles.angles, roles.frame = _angles(columns, options)
        columns.fetch([*roles.angles, roles.weight, *_redshift_candidates(columns, options, roles)[:1]])
        roles.redshift, roles.is_velocity = _redshift(columns, options, roles)
    used = [index for index in (*(roles.angles or roles.positions), roles.redshift, roles.weight) if index is not None]
    if len(set(used)) < len(used):
        raise InputError(
            f"one column is given two parts among {columns.listing(used)}; choose a different one for each"
        )
    columns.fetch([*used])
    return roles


def _weight(columns: Columns, options: ReadOptions) -> int | None:
    if options.weight is not None:
        return None if options.weight.lower() == "none" else columns.given(options.weight, "--weight")
    matches = columns.among(names.WEIGHT)
    return columns.only(matches, "--weight") if matches else None


def _cartesian(columns: Columns) -> list[int]:
    found = []
    for axes in names.POSITIONS:
        matches = [columns.among({axis}) for axis in axes]
        if matches[0] and matches[1]:
            found.append([columns.only(match, "--positions") for match in matches if match])
    if len(found) > 1:
        raise InputError(
            f"the columns {columns.listing([axes[0] for axes in found])} are ambiguous; choose with --positions"
        )
    return found[0] if found else []


def _unnamed_positions(columns: Columns, flat: bool, weight: int | None) -> list[int]:
    indices = [index for index in range(len(columns.keys)) if index != weight]
    if len(indices) in (2, 3):
        columns.fetch([*indices])
        spans = [np.nanquantile(np.append(np.abs(columns[index].numbers), 0), 0.9) for index in indices]
        third = columns[indices[-1]].numbers
        # Two angles in either order, and then a redshift or a velocity: could it be that?
        sky = max(spans[:2]) <= 360 and min(spans[:2]) <= 90 and (len(indices) == 2 or np.mean(third < -1) < 0.2)
        if flat or not sky:
            return indices
    raise InputError(
        "no header names the columns; give their numbers, as --ra 1 --dec 2 --redshift 3 or as --positions 1,2,3"
    )


def _angle_tier(columns: Columns, frame: str | None = None) -> list[tuple[str | None, list[int], list[int]]]:
    """The tiers of names that the table has both of, best first."""
    tiers = [(own, columns.among(first), columns.among(second)) for own, first, second in names.ANGLES]
    return sorted(
        (tier for tier in tiers if tier[1] and tier[2]), key=lambda tier: frame is not None and tier[0] != frame
    )


def _angles(columns: Columns, options: ReadOptions) -> tuple[tuple[int, int], str]:
    tiers, chosen = _angle_tier(columns, options.frame), []
    # Where no tier is whole, an option may supply one angle and its name the other.
    candidates = tiers[0][1:] if tiers else tuple(map(columns.among, names.ANGLES[0][1:]))
    parts = ((options.ra, "--ra", "right ascension"), (options.dec, "--dec", "declination"))
    for (name, option, what), matches in zip(parts, candidates, strict=True):
        if name is None and not matches:
            raise InputError(
                f"no column of {what} is among {columns.listing()}; name it with {option}, or give --positions"
            )
        chosen.append(columns.only(matches, option) if name is None else columns.given(name, option))
    frames = {
        frame
        for frame, *sides in names.ANGLES
        for index in chosen
        if any(columns.keys[index] in side for side in sides)
    }
    if options.frame is None and (None in frames or len(frames) > 1):
        raise InputError(
            f"the frame of {columns.listing(chosen)} is not stated; give --frame icrs, galactic or another"
        )
    frame = options.frame or next(iter(frames), None) or "icrs"
    if options.frame is None and frame == "icrs" and columns.keys[chosen[0]] in ("ra", "alpha", "rightascension"):
        frame = columns.table.frame or frame
    return (chosen[0], chosen[1]), frame


def _redshift_candidates(columns: Columns, options: ReadOptions, roles: Roles) -> list[int]:
    if options.velocity:
        return [columns.given(options.velocity, "--velocity")]
    if options.redshift:
        return [] if options.redshift.lower() == "none" else [columns.given(options.redshift, "--redshift")]
    return [index for index in columns.among(names.REDSHIFT) if index != roles.weight]


def _redshift(columns: Columns, options: ReadOptions, roles: Roles) -> tuple[int | None, bool]:
    matches = _redshift_candidates(columns, options, roles)
    if options.velocity or options.redshift:
        return (matches[0], bool(options.velocity)) if matches else (None, False)
    matches = [
        index for index in matches if columns.keys[index] != "z" or _is_redshift(columns, index, len(matches) > 1)
    ]
    if matches:
        return columns.only(matches, "--redshift"), False
    # Beside cx and cy, or u and b, these names mean a unit vector or a magnitude.
    others = {"cz": {"cx", "cy"}, "v": {"u", "b", "r", "w"}}
    matches = [
        index
        for index in columns.among(names.VELOCITY)
        if names.speed_unit(columns.unit(index)) or not others.get(columns.keys[index], set()) & set(columns.keys)
    ]
    return (columns.only(matches, "--velocity"), True) if matches else (None, False)


def _is_redshift(columns: Columns, index: int, has_rival: bool) -> bool:
    """Whether a column "z" is a redshift, and neither a magnitude nor a Cartesian coordinate."""
    values = columns[index].numbers
    values = values[np.isfinite(values) & (np.abs(values) != 9999)]
    typical, unit = float(np.median(np.abs(values))) if len(values) else 0.0, names.key(columns.unit(index))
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
