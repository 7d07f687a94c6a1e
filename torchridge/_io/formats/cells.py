"""Numbers as people write them: blanks, decimal commas, Fortran exponents and sexagesimal angles."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from torchridge._errors import InputError

_MISSING = {
    "",
    "nan",
    "-nan",
    "null",
    "none",
    "na",
    "n/a",
    "<na>",
    "-",
    "--",
    "---",
    "...",
    "?",
    "~",
    "indef",
    "\\n",
    "masked",
}
SPREADSHEET_ERROR = r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|#{3,}(?=\"?[,;\t]\s*\"?[-+]?\d|$))"
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
_SEXAGESIMAL = re.compile(
    r"([-+]?)\s*(\d{1,3})\s*([:hd° ])\s*(\d{1,2}(?:\.\d*)?)"
    r"(?:\s*[:m'\u2032 ]\s*(\d{1,2}(?:\.\d*)?))?\s*(?:[ms'\"\u2032\u2033]|'')?"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?")  # Minutes never have three digits.
_TIDY = str.maketrans(
    {
        "\u2212": "-",
        "\u2013": "-",
        "\uff0e": ".",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\ufeff": None,
        "\u200b": None,
        "\u00ba": "°",
    }
)


def tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip()


def _bare_number(cell: str) -> str:
    """Without a sign of degrees, or spaces between thousands."""
    text = tidy(cell).removesuffix("°")
    return re.sub(r"[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def is_missing(cell: str) -> bool:
    text = tidy(cell)
    return text.lower() in _MISSING or (text[0] == "#" and bool(re.fullmatch(SPREADSHEET_ERROR, text)))


def is_number(cell: str) -> bool:
    text = _bare_number(cell)
    if "," in text:
        text = text.replace(",", "") if "." in text else text.replace(",", ".")
    return bool(_PLAIN.fullmatch(text) or _SEXAGESIMAL.fullmatch(text))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that these numbers use, or None where each could be a mark of thousands."""
    votes = {".": 0, ",": 0}
    for cell in map(tidy, cells):
        mark = cell[max(cell.rfind("."), cell.rfind(","))] if cell else ""
        if mark in votes and is_number(cell) and not _GROUPED[mark].fullmatch(cell):
            votes[mark] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def parse_cells(cells: Sequence[str], mark: str | None, place: Callable[[int], str]) -> tuple[np.ndarray, str]:
    """Numbers, with NaN for what is missing, and their sexagesimal notation if they have one."""
    if mark != "," and "_" not in "".join(cells):
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells)), ""
        except ValueError:
            pass
    numbers, notation, plain_row = np.empty(len(cells)), "", None
    for row, cell in enumerate(cells):
        try:
            numbers[row], own = _parse(cell, mark)
        except ValueError as error:
            raise InputError(f"{place(row)} holds {cell.strip()[:40]!r}, which {error}") from None
        notation = own or notation
        if not own and 0 < abs(numbers[row]) <= 360 and abs(numbers[row]) != 99:
            plain_row = row
    if notation and plain_row is not None:
        raise InputError(f"{place(plain_row)} is decimal, but other rows are sexagesimal; write them all one way")
    return numbers, notation


def _parse(cell: str, mark: str | None) -> tuple[float, str]:
    text = _bare_number(cell).removeprefix("'")
    if is_missing(text):
        return math.nan, ""
    other = "." if mark == "," else ","
    if other in text:
        head, own, tail = text.partition(mark or ".")
        if _GROUPED[other].fullmatch(head):
            if not own and mark != ".":
                raise ValueError("may have a decimal mark or a mark of thousands; give --decimal point or comma")
            text = head.replace(other, "") + own + tail
    text = text.replace(",", ".")
    if _PLAIN.fullmatch(text):
        return float(text.lower().replace("d", "e")), ""
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        raise ValueError("is not a number; mend it, leave it blank, or choose another column")
    minutes, seconds = float(match[4]), float(match[5] or 0)
    if minutes > 60 or seconds > 60:
        raise ValueError("has over 60 minutes or seconds; mend it")
    size = int(match[2]) + minutes / 60 + seconds / 3600
    return -size if match[1] == "-" else size, {"h": "hours", "d": "degrees", "°": "degrees"}.get(
        match[3], "sexagesimal"
    )
