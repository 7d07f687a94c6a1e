"""From the numbers in a column to ICRS degrees and redshifts."""

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.celestial import ICRS, Frame
from torchridge._geometry.cosmology import HIGHEST_REDSHIFT, LIGHT_SPEED
from torchridge._io.formats import names
from torchridge._io.meaning.line_of_sight import is_relativistic
from torchridge._io.meaning.table_columns import Columns
from torchridge._options import ReadOptions

_DEGREES = {"deg": 1.0, "rad": 180 / np.pi, "hour": 15.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_SENTINELS = np.sort(
    [99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 32768]
)


def cleaned(values: np.ndarray, role: str, options: ReadOptions) -> np.ndarray:
    """The column with NaN for infinities and sentinels. A sentinel among like values is a real value."""
    missing = ~(np.abs(values) < 1e29)
    for marker in options.missing or ():
        missing |= np.isclose(values, marker, rtol=1e-7, atol=0)
    suspect = np.zeros_like(missing)
    large = np.flatnonzero((np.abs(values) > 98) & ~missing)
    size = np.abs(values[large])
    sentinel = _SENTINELS[np.searchsorted((_SENTINELS[1:] + _SENTINELS[:-1]) / 2, size)]
    suspect[large] = np.abs(size - sentinel) < 1e-7 * sentinel
    if role == "redshift":
        suspect |= (values == -1) | (values == -9) | (np.abs(np.abs(values) - 9.995) < 0.0051)
    if role in ("longitude", "weight"):
        suspect &= (values < 0) | ((values > 360) & (role == "longitude"))
    if suspect.any():
        others = values[~missing & ~suspect]
        if len(others) and role not in ("latitude", "weight"):
            slack = 0.1 * np.ptp(others)
            suspect &= (values < others.min() - slack) | (values > others.max() + slack)
        missing |= suspect
    return np.where(missing, np.nan, values) if missing.any() else values


def sky_position(
    columns: Columns, indices: tuple[int, int], frame: Frame, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, list[str], Frame]:
    """ICRS RA and Dec in degrees, NaN where missing; the units that were read; and the frame that was."""
    raw = [
        cleaned(columns[index].numbers, role, options)
        for index, role in zip(indices, ("longitude", "latitude"), strict=True)
    ]
    known = np.isfinite(raw[0]) & np.isfinite(raw[1])
    if options.angle_unit:
        units = [options.angle_unit, options.angle_unit.replace("hour", "deg")]
    else:
        stated = [names.angle_unit(columns.unit(index), columns.table.names[index]) for index in indices]
        frame = Frame(stated[0][1]) if frame == ICRS and options.frame is None and stated[0][1] else frame
        units = _angle_units(columns, indices, [unit for unit, _ in stated], [part[known] for part in raw], frame)
    longitude, latitude = (part * _DEGREES[unit] for part, unit in zip(raw, units, strict=True))
    if (beyond := np.abs(latitude) > 90 + 1e-5).any():
        raise InputError(
            f"{beyond.sum()} declinations in {columns.label(indices[1])} are beyond 90 deg, as "
            f"{latitude[beyond][0]:g}; "
            "the columns are probably swapped: name them with --ra and --dec, or give --angle-unit or --missing"
        )
    if (beyond := np.abs(longitude) > 360 + 1e-4).any():
        raise InputError(
            f"{beyond.sum()} values in {columns.label(indices[0])} are beyond 360 deg, as {longitude[beyond][0]:g}; "
            "check --ra and --angle-unit, or give --missing"
        )
    longitude, latitude = (np.where(known, longitude % 360, np.nan), np.where(known, latitude.clip(-90, 90), np.nan))
    if frame != ICRS:
        longitude[known], latitude[known] = frame.to_icrs(longitude[known], latitude[known])
    return longitude, latitude, units, frame


def _angle_units(
    columns: Columns, indices: tuple[int, int], stated: list[str | None], raw: list[np.ndarray], frame: Frame
) -> list[str]:
    (first, second), notation = stated, columns[indices[0]].notation
    widest = [float(np.abs(part).max(initial=0)) for part in raw]
    may_be_hours = frame.is_equatorial and widest[0] <= 24 and bool((raw[0] >= 0).all())
    first, doubt = first or ("hour" if columns.keys[indices[0]] in names.HOURS else None), None
    if notation in ("hours", "degrees"):
        first = "hour" if notation == "hours" else "deg"
    elif notation:
        if may_be_hours and first == "deg" and "m" not in columns.unit(indices[0]).replace("decimal", ""):
            doubt = "hours, though labelled degrees"
        first = first or ("hour" if may_be_hours else "deg")
    elif first is None and second == "rad":
        first = "rad" if widest[0] <= 2 * np.pi + 1e-6 else None
        doubt = None if first else "degrees, though the latitudes are radians"
    elif first is None and len(raw[0]):
        may_be_radians = (
            second is None
            and not columns[indices[1]].notation
            and widest[0] <= 2 * np.pi + 1e-6
            and widest[1] <= np.pi / 2 + 1e-6
        )
        doubt = (
            " or ".join(["degrees"] + ["radians"] * may_be_radians + ["hours"] * may_be_hours)
            if may_be_radians or may_be_hours
            else None
        )
    if doubt:
        raise InputError(
            f"the angles in {columns.label(indices[0])} are ambiguous: they may be {doubt}; "
            "give --angle-unit deg, rad or hour"
        )
    if columns[indices[1]].notation:
        second = "deg"
    return [first or "deg", second or ("rad" if first == "rad" else "deg")]


def redshifts(columns: Columns, index: int, is_velocity: bool, options: ReadOptions) -> tuple[np.ndarray, str]:
    """Redshifts, NaN where missing, and the unit that was read."""
    unit = columns.unit(index)
    speed = names.speed_unit(unit)
    if is_velocity and speed is None and names.key(unit):
        raise InputError(
            f"the unit {unit!r} of {columns.label(index)} is not km/s or m/s; convert it, or give --redshift none"
        )
    is_velocity = is_velocity or speed is not None
    values = cleaned(columns[index].numbers, "velocity" if is_velocity else "redshift", options)
    if is_velocity:
        values = values * (speed or 1.0) / LIGHT_SPEED
    if is_velocity and is_relativistic(columns, index):
        # A speed of light's or more is no redshift, and is refused below.
        values = np.expm1(np.arctanh(values.clip(-1 + 1e-9, 1 - 1e-9)))
        columns.table.notes.append(f"{columns.label(index)} is read as SIMBAD's relativistic velocity, and not as cz")
    if (beyond := (values > HIGHEST_REDSHIFT) | (values <= -0.9999)).any():
        raise InputError(
            f"{beyond.sum()} values in {columns.label(index)} are no redshifts, as {values[beyond][0]:g}; "
            "give --velocity for km/s, --missing for a marker, or --redshift with another column or 'none'"
        )
    return values, ("m/s" if speed == 1e-3 else "km/s") if is_velocity else ""


def redshift_errors(columns: Columns, index: int, like: str, options: ReadOptions) -> tuple[np.ndarray, str]:
    """Likewise. Unless they state a unit, they have that in which the redshifts were read."""
    speed = names.speed_unit(columns.unit(index)) or names.speed_unit(like)
    values = cleaned(columns[index].numbers, "velocity" if speed else "redshift", options)
    values = values * speed / LIGHT_SPEED if speed else values
    if (beyond := (values < 0) | (values > HIGHEST_REDSHIFT)).any():
        raise InputError(
            f"{beyond.sum()} values in {columns.label(index)} are no redshift errors, as "
            f"{columns[index].numbers[beyond][0]:g}; give --missing for a marker, or name another column"
        )
    return values, ("m/s" if speed == 1e-3 else "km/s") if speed else ""
