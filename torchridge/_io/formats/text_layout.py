"""Finding the table in a text file's first lines: its separator, header, units and decimal mark."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field

from torchridge._errors import InputError
from torchridge._io.formats import names
from torchridge._io.formats.cells import SPREADSHEET_ERROR, decimal_mark, is_missing, is_number, tidy

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*\"?(?:#+|%+|//|!|\\(?!N\b))")
_FAILED_CELL = re.compile(rf"\s*\"?{SPREADSHEET_ERROR}\"?[,;\t]")
_RULE = re.compile(r"[-=+_|,;:\s]*[-=_]{2}[-=+_|,;:\s]*")
_WORD = re.compile(r"\"[^\"]*\"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?\S*|\S+")
_NUMBERED = re.compile(r"\s*(?:col(?:umn)?\s*)?(\d+)[:.]?\s+([A-Za-z_]\S*)(?:.*?(\[[^\]]*\]))?.*", re.IGNORECASE)


@dataclass
class TextLayout:
    delimiter: str
    names: list[str]
    first_line: int  # Counted from zero: where the data may begin.
    named: bool = True
    units: dict[int, str] = field(default_factory=dict)
    decimal: str | None = None


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not _FAILED_CELL.match(line)


def is_rule(line: str) -> bool:
    return bool(_RULE.fullmatch(line)) and ("---" in line or "==" in line or "__" in line)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)] if '"' in line else line.split()


def find_layout(lines: list[str], delimiter: str | None) -> TextLayout:
    if delimiter is None and lines and re.fullmatch(r'"?sep=."?', lines[0].strip("\r\n ")):
        delimiter = lines[0].replace('"', "")[4]
    attempts = [attempt for each in (delimiter or _DELIMITERS) if (attempt := _attempt(lines, each))]
    if not attempts:
        if not any(char.isdigit() for line in lines if not is_comment(line) for char in line):
            raise InputError("it is empty: there are no rows of numbers; check that it is the catalogue, and complete")
        raise InputError("it has no table with two or more columns of numbers; check the file, or give --delimiter")
    return max(attempts, key=lambda attempt: attempt[0])[1]


def _attempt(lines: list[str], delimiter: str) -> tuple[tuple[float, ...], TextLayout] | None:
    """The layout under one separator, with a score by which to choose among separators."""
    rows = {
        number: split(line, delimiter) for number, line in enumerate(lines) if line.strip() and not is_comment(line)
    }
    numeric = {number: cells for number, cells in rows.items() if sum(map(is_number, cells)) >= 2}
    if not numeric:
        return None
    width = Counter(map(len, numeric.values())).most_common(1)[0][0]
    data = {number: cells for number, cells in numeric.items() if len(cells) == width and _known(cells) < 2}
    if not data:
        return None
    first = min(data)
    headers = (_header(lines, first, width, delimiter), _numbered_header(lines[:first], width, delimiter))
    layout = max(filter(None, headers), key=lambda header: _known(header.names), default=None)
    if layout is None:
        # Names that fit no separator are kept for the message, and win over other separators' guesses.
        start = min(
            number
            for number in rows
            if number == first
            or (len(rows[number]) == width and all(is_missing(cell) or is_number(cell) for cell in rows[number]))
        )
        layout = TextLayout(delimiter, [str(number + 1) for number in range(width)], start, named=False)
    above = [line.strip() for line in lines[layout.first_line : first] if line.strip() and not is_comment(line)]
    if len(above) == 1 and above[0].isdigit() and any(line.startswith("#tree ") for line in lines[:first]):
        layout.first_line = first  # Consistent-trees counts its trees there.
    cells = [cell for row in data.values() for cell in row if not is_missing(cell)]
    layout.decimal = decimal_mark(cells)
    known = _known(layout.names)
    share = 1.0 if layout.named else sum(map(is_number, cells)) / len(cells)
    return (min(known, 2), len(data) > len(rows) / 2, layout.named, share), layout


def _known(cells: list[str]) -> int:
    return sum(names.split_name(re.sub(r"[(\[].*", "", cell))[0] in names.KNOWN for cell in cells)


def _header(lines: list[str], first: int, width: int, delimiter: str) -> TextLayout | None:
    candidates = []
    for number, line in enumerate(lines[:first]):
        cells = _header_cells(line, width, delimiter)
        words = [cell for cell in cells if not is_missing(cell) and not is_number(cell)]
        if len(cells) == width and len(words) >= 2 and not is_rule(line.replace('"', "")) and not _is_units(cells):
            known = _known(cells)
            # Prose in a comment may happen to have as many words as the table has columns.
            if known or not is_comment(line) or not any(map(str.strip, lines[number + 1 : first])):
                candidates.append(((min(known, 2), not is_comment(line), len(words), number), cells))
    if not candidates:
        return None
    (*_, number), cells = max(candidates)
    layout = TextLayout(delimiter, cells, number + 1)
    for later in range(number + 1, first):
        cells = _header_cells(lines[later], width, delimiter)
        is_barred = delimiter == " " and lines[later].lstrip().startswith("|")  # IPAC's rows of types and nulls.
        if is_barred or sum(len(cell) > 3 and not cell.strip("-=") for cell in cells) > 1:
            layout.first_line = later + 1
        if _is_units(cells):
            layout.units, layout.first_line = (_place_units(lines[number], lines[later], cells, width), later + 1)
    return layout


def _header_cells(line: str, width: int, delimiter: str) -> list[str]:
    text = line.strip("\r\n")
    if is_comment(text):
        text = re.sub(
            r"(?i)^\s*(columns?|fields?)\s*:",
            "",
            text.replace(text.strip(' \t"')[0], " ", 2 if text.lstrip()[:2] in ("##", "//") else 1),
        )
    if delimiter != " ":
        cells = split(text, delimiter)
        if len(cells) == 1 and is_comment(line):
            cells = _WORD.findall(text)
    elif len(barred := text.strip().strip("|").split("|")) == width or text.lstrip().startswith("|"):
        cells = barred
    else:
        cells = _WORD.findall(text)
        if len(cells) != width:
            is_plain = _is_units(text.split()) or len(text.split()) == width
            cells = text.split() if is_plain else _with_parts([cell.rstrip(",") for cell in cells], width)
    cells = [tidy(cell).strip("\"'") for cell in cells]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return _unnumbered(cells)


def _unnumbered(cells: list[str]) -> list[str]:
    """AHF and consistent-trees put each column's number after its name, where it would pass for a unit."""
    matches = [re.fullmatch(r"(.+)\((\d+)\)", cell) for cell in cells]
    numbers = {int(match[2]) - place for place, match in enumerate(matches) if match}
    is_numbered = numbers in ({0}, {1}) and sum(map(bool, matches)) > 2
    return [match[1] if match and is_numbered else cell for match, cell in zip(matches, cells, strict=True)]


def _with_parts(cells: list[str], width: int) -> list[str]:
    """Where spaces part the hours, minutes and seconds, RA and Dec each name two or three columns."""
    keys = [names.split_name(re.sub(r"[(\[].*", "", cell))[0] for cell in cells]
    for _, first, second in names.ANGLES[:3]:
        places = [[place for place, key in enumerate(keys) if key in side] for side in (first, second)]
        if width - len(cells) in (2, 3, 4) and len(places[0]) == len(places[1]) == 1:
            epoch, extra = "1950" * ("1950" in cells[places[0][0]]), width - len(cells)
            parts = {
                places[0][0]: [f"RA{epoch}{part}" for part in ("", "m", "s")[: 2 + (extra > 2)]],
                places[1][0]: [f"DE{epoch}{part}" for part in ("d", "m", "s")[: 2 + (extra > 3)]],
            }
            return [name for place, cell in enumerate(cells) for name in parts.get(place, [cell])]
    return cells


def _is_units(cells: list[str]) -> bool:
    is_prose = "in" in cells  # As Rockstar's "Units: Positions in Mpc / h".
    return (
        not is_prose and not any(map(is_number, cells)) and _known(cells) < 2 and any(map(names.looks_like_unit, cells))
    )


def _place_units(header: str, line: str, cells: list[str], width: int) -> dict[int, str]:
    if len(cells) == width:
        return {index: cell.strip("()[]") for index, cell in enumerate(cells) if not is_missing(cell.strip("()[]"))}
    # A row of units with gaps: each belongs to the name above it, or else they are in order.
    heads, words = (list(re.finditer(r"[^\s#|]+", text)) for text in (header, line))
    above = [
        [index for index, head in enumerate(heads) if head.start() < word.end() and word.start() < head.end()]
        for word in words
    ]
    if len(heads) == width and all(len(hits) == 1 for hits in above) and "  " in line.strip():
        return {hits[0]: word[0].strip("()[]") for hits, word in zip(above, words, strict=True)}
    return {}


def _numbered_header(lines: list[str], width: int, delimiter: str) -> TextLayout | None:
    """SExtractor's style: one comment for each column, as in "# 1 ALPHA_J2000 Right ascension [deg]"."""
    matches = [_NUMBERED.fullmatch(line.strip().lstrip("#")) for line in lines if is_comment(line)]
    found = {int(match[1]) - 1: match for match in matches if match and 0 < int(match[1]) <= width}
    if len(found) < 2:
        return None
    labels = [found[index][2] if index in found else str(index + 1) for index in range(width)]
    return TextLayout(
        delimiter, labels, len(lines), units={index: (match[3] or "").strip("[]") for index, match in found.items()}
    )
