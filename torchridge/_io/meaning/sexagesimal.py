"""Angles whose hours or degrees, minutes and seconds have a column each, and pairs of angles that share one."""

import re
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.celestial import stated_frame
from torchridge._io.formats import names
from torchridge._io.formats.cells import is_missing, parse_cells, tidy
from torchridge._io.formats.raw import Values, as_texts
from torchridge._io.meaning.table_columns import Columns

_EPOCH = r"(?:j?2000|b?1950|icrs)"
_PART = re.compile(rf"(ra|alpha|delta|decl|dec|de)({_EPOCH}?)([a-z]*)({_EPOCH}?)")
_HOURS, _DEGREES = ("h", "hh", "hr", "hrs", "hour", "hours"), ("d", "dd", "deg", "degree", "degrees")
_MINUTES = ("m", "mm", "min", "mins", "minutes", "am", "arcmin")
_SECONDS = ("s", "ss", "sec", "secs", "seconds", "as", "arcsec")
_SIGN = re.compile(r"(?i)(de|dec|decl|delta)[\w ]*?[-+._]\d*|[\w .-]*(sign|sgn)\d*")
_OWN_SIGN = re.compile(r"(?i)(de|dec|decl|delta)\w*[-+]\d*|((dec|decl|delta|de(?!sign))[\w .-]*)?(sign|sgn)\d*")
_PAIRS = frozenset(("coord", "coord1", "coords", "coordinates", "radec", "radecj2000", "hmsdms"))
_PAIR = re.compile(r"(.*?[\ds.])[\s,]*([-+].*)|(\S+)[\s,]+(\S+)")


class _SplitAngle(NamedTuple):
    key: str
    parts: list[int]  # Hours or degrees, minutes, and any seconds.
    sign: int | None
    notation: str


def _split_angles(labels: list[str]) -> list[_SplitAngle]:
    """One for each column of minutes that has its hours or degrees, wherever they stand."""
    parsed = {index: match for index, label in enumerate(labels) if (match := _PART.fullmatch(names.key(label)))}
    signs = [index for index, label in enumerate(labels) if _SIGN.fullmatch(label)]

    def epoch(index: int) -> str:
        return parsed[index][2] or parsed[index][4]

    def partner(minutes: int, suffixes: tuple[str, ...], beside: int) -> int | None:
        """The column at its usual place, or else the likeliest of the same equinox."""
        own = [
            index
            for index, match in parsed.items()
            if match[1] == parsed[minutes][1] and match[3] in suffixes and index not in signs
        ]
        alike = [index for index in own if epoch(index) == epoch(minutes)]
        if beside in own and (beside in alike or not alike):
            return beside
        return min(alike, key=lambda index: (suffixes.index(parsed[index][3]), abs(index - minutes)), default=None)

    found = []
    for minutes in (index for index, match in parsed.items() if match[3] in _MINUTES):
        head, seconds = partner(minutes, (*_HOURS, *_DEGREES, ""), minutes - 1), partner(minutes, _SECONDS, minutes + 1)
        if head is None or (head != minutes - 1 and seconds is None and parsed[head][3] not in (*_HOURS, "d", "dd")):
            continue  # Such as "ra" and, further on, a tile's "ra_min".
        parts, suffix = [index for index in (head, minutes, seconds) if index is not None], parsed[head][3]
        is_longitude = parsed[head][1] in ("ra", "alpha")
        notation = "hours" if suffix in _HOURS else "degrees" if suffix else "sexagesimal"
        sign = None if is_longitude else _sign_of(parts, signs, labels)
        found.append(_SplitAngle(("ra" if is_longitude else "dec") + epoch(head), parts, sign, notation))
    return found


def _sign_of(parts: list[int], signs: list[int], labels: list[str]) -> int | None:
    """The sign just before the degrees, or else the nearest that is plainly a declination's."""
    if parts[0] - 1 in signs:
        return parts[0] - 1
    own = [index for index in signs if _OWN_SIGN.fullmatch(labels[index])]
    return min(own, key=lambda index: min(abs(index - part) for part in parts), default=None)


class Angles:
    """Adds such angles to the columns, and finds those that options name."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._joined = columns, dict[int, int]()
        found = _split_angles([columns.table.bare_name(index) for index in range(len(columns.keys))])
        for _, parts, sign, _ in found:
            for index in (*parts, *([] if sign is None else [sign])):
                columns.keys[index] = ""
        has_whole = any(columns.among(first) and columns.among(second) for _, first, second in names.ANGLES[:2])
        for key, parts, sign, notation in found:
            self._joined[parts[0]] = self._join("" if has_whole else key, parts, sign, notation)
        if not (has_whole or found):
            for index in columns.among(_PAIRS)[:1]:
                self._split(index)

    def given(self, longitude: str | None, latitude: str | None) -> list[int | None]:
        """The columns that --ra and --dec name: each one column, or its parts with commas between."""
        columns = self._columns
        chosen = [
            None if name is None else self._given(name, option)
            for name, option in ((longitude, "--ra"), (latitude, "--dec"))
        ]
        first, second = chosen
        if first is None or first in self._joined.values() or not self._look_split(first):
            return chosen
        later = next((index for index in (first + 3, first + 4) if self._look_split(index)), None)
        if later is None:
            return chosen
        sign = first + 3 if later > first + 3 else None
        if second not in (later, sign or later):
            spans = (range(first, first + 3), range(first + 3, later + 3))
            ra, dec = (",".join(str(index + 1) for index in span) for span in spans)
            raise InputError(
                f"{columns.label(first)} and the columns after it are the parts of two sexagesimal angles; "
                f"give --ra {ra} --dec {dec}"
            )
        return [
            self._join("", list(range(head, head + 3)), own, "sexagesimal")
            for head, own in ((first, None), (later, sign))
        ]

    def _given(self, name: str, option: str) -> int:
        columns = self._columns
        if "," not in name or columns.named(name):
            index = columns.given(name, option)
            return self._joined.get(index, index)
        parts = [columns.given(part.strip(), option) for part in name.split(",")]
        if len(parts) > 4:
            raise InputError(
                f"{option} has {len(parts)} parts; give any sign, then hours or degrees, minutes and seconds"
            )
        has_sign = len(parts) == 4 or _SIGN.fullmatch(columns.table.bare_name(parts[0]))
        self._joined[-len(columns.keys)] = index = self._join(
            "", parts[bool(has_sign) :], parts[0] if has_sign else None, "sexagesimal"
        )
        return index

    def _look_split(self, index: int) -> bool:
        """Whether this column and the next two hold whole numbers, whole minutes and seconds."""
        columns = self._columns
        if index + 3 > len(columns.keys):
            return False
        try:
            if np.nanmax(np.abs(head := np.append(columns[index].numbers, 0)) % 1) or np.nanmax(np.abs(head)) > 360:
                return False
            minutes, seconds = (np.append(np.abs(columns[part].numbers), 0) for part in (index + 1, index + 2))
        except InputError:  # They are text.
            return False
        return bool(not np.nanmax(minutes % 1) and np.nanmax(minutes) <= 60 and np.nanmax(seconds) <= 60)

    def _join(self, key: str, parts: list[int], sign: int | None, notation: str) -> int:
        columns, table = self._columns, self._columns.table
        name = " ".join(table.names[index] for index in (sign, *parts) if index is not None)
        index = columns.derive(name, key, parts, partial(_joined, columns, parts, sign, notation))
        table.frames |= {index: table.frames[parts[0]]} if parts[0] in table.frames else {}
        table.descriptions[index] = "; ".join(
            table.descriptions.get(part, "") for part in (*parts, sign) if part is not None
        )
        return index

    def _split(self, index: int) -> None:
        """As SIMBAD writes them, under a heading such as "coord1 (FK4,B1950/1950)"."""
        columns, table = self._columns, self._columns.table

        @cache
        def halves() -> list[Values]:
            cells = [tidy(cell) for cell in as_texts(columns.stored(index))]
            matches = [
                None if is_missing(cell) or cell.lower().startswith("no coord") else _PAIR.fullmatch(cell) or cell
                for cell in cells
            ]
            pairs = [
                (each[1] or each[3], each[2] or each[4])
                if isinstance(each, re.Match)
                else (f"{each}?" if each else "", "")
                for each in matches
            ]
            return [
                Values(
                    *parse_cells(
                        [pair[side] for pair in pairs], ".", lambda row: f"row {row} of {columns.label(index)}"
                    )
                )
                for side in (0, 1)
            ]

        stated = re.fullmatch(r"(\w+)\s*,.*/\s*(\w+)", table.unit(index))
        system = stated and {"gal": "galactic", "sgal": "supergalactic", "ecl": "ecliptic"}.get(
            stated[1].lower(), stated[1]
        )
        frame, columns.keys[index] = stated_frame(system, stated and stated[2]) or table.frames.get(index), ""
        for side, key in enumerate(("ra", "dec")):
            added = columns.derive(
                f"{table.bare_name(index)}, {('first', 'second')[side]} angle",
                key,
                [],
                partial(lambda side: halves()[side], side),
            )
            table.frames |= {added: frame} if frame else {}


def _joined(columns: Columns, parts: list[int], sign: int | None, notation: str) -> Values:
    head, *rest = (columns[index].numbers for index in parts)
    if any((np.abs(part) > 60).any() for part in rest):
        raise InputError(
            f"{columns.listing(parts[1:])} hold over 60 minutes or seconds; mend them, or name other columns"
        )
    # Old catalogues leave the seconds blank where a position is rough.
    size = np.abs(head) + np.abs(rest[0]) / 60 + sum(np.nan_to_num(np.abs(part)) / 3600 for part in rest[1:])
    is_negative = np.signbit(head) | np.any([part < 0 for part in rest], axis=0)
    if sign is not None:
        is_negative |= np.array(
            [tidy(cell).startswith(("-", "S", "s")) for cell in as_texts(columns.stored(sign))], dtype=bool
        )
    elif (head < 0).any() and (is_zero := head == 0).any() and not is_negative[is_zero].any():
        columns.table.alerts.append(
            f"{columns.label(parts[0])} has no signs beside it and no -0, so its {is_zero.sum()} zeros count as north"
        )
    return Values(np.where(is_negative, -size, size), notation)
