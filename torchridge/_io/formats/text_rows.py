"""The rows of a text table, once its layout is known."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TextIO

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats.cells import is_missing, is_number, parse_cells, tidy
from torchridge._io.formats.raw import Values
from torchridge._io.formats.text_layout import TextLayout, is_comment, is_rule, split
from torchridge._limits import check_rows

LONGEST_LINE = 2**20
_CELLS, _BLOCK = 200_000, 2**22  # Parsed at a time: cells one by one, and characters by numpy.
_STARTS_WITH_DIGIT = re.compile(r" *[-+]?\d")
_FILLER = ' \t\n",;|\x1a\ufeff\u00a0'
_COMMENT_MARKS = "#%/!\\"

Row = tuple[int, list[str]]  # With its line number.


def lines_of(file: TextIO) -> Iterator[str]:
    while line := file.readline(LONGEST_LINE):
        yield _checked(line)


def _checked(line: str) -> str:
    if len(line) == LONGEST_LINE:
        raise InputError(f"it has a line of over {LONGEST_LINE:,} characters; save it with one galaxy a line")
    return line


def read_cells(file: TextIO, layout: TextLayout, index: int) -> list[str]:
    """One column, as text."""
    lines = enumerate(itertools.islice(lines_of(file), layout.first_line, None), layout.first_line + 1)
    return [cells[index] for _, cells in _rows(lines, layout, [])]


def read_numbers(file: TextIO, layout: TextLayout, indices: Sequence[int], notes: list[str]) -> list[Values]:
    """Numpy reads for as long as the rows are plain. From the first block that is not, each cell is looked at."""
    parts: list[list[np.ndarray]] = [[np.zeros(0)] for _ in indices]
    number = sum(1 for _ in itertools.islice(lines_of(file), layout.first_line))
    total, pending = 0, list[str]()
    while layout.decimal != "," and (text := file.read(_BLOCK) + _checked(file.readline(LONGEST_LINE))):
        lines = text.removesuffix("\n").split("\n")
        if (block := _plain_block(text, lines, layout, indices)) is None:
            pending = [line + "\n" for line in lines]
            break
        number, total = number + len(lines), total + len(block)
        check_rows(total)
        for part, index in zip(parts, indices, strict=True):
            part.append(block[str(index)].copy())
    rows = _rows(enumerate(itertools.chain(pending, lines_of(file)), number + 1), layout, notes)
    notations = _parse_carefully(rows, layout, indices, parts, total)
    return [Values(np.concatenate(parts.pop(0)), notation) for notation in notations]


def _plain_block(text: str, lines: list[str], layout: TextLayout, indices: Sequence[int]) -> np.ndarray | None:
    """Its rows, if each has the right number of cells and plain numbers in these columns."""
    if '"' in text:
        return None
    if any(mark in text for mark in _COMMENT_MARKS):
        lines = [line for line in lines if not is_comment(line)]
    unread = "S1" if text.isascii() else "U1"  # The other cells are only counted, and bytes are the quicker.
    fields = np.dtype([(str(index), float if index in indices else unread) for index in range(len(layout.names))])
    if not any(map(str.strip, lines)):
        return np.zeros(0, fields)
    try:
        return np.loadtxt(lines, fields, comments=None, delimiter=layout.delimiter.strip(" ") or None, ndmin=1)
    except ValueError:
        return None


def _parse_carefully(
    rows: Iterator[Row], layout: TextLayout, indices: Sequence[int], parts: list[list[np.ndarray]], total: int
) -> list[str]:
    """Add to the parts of each column, which hold `total` rows so far, and return their notations."""
    notations = [""] * len(indices)
    while chunk := list(itertools.islice(rows, max(1000, _CELLS // len(layout.names)))):
        check_rows(total := total + len(chunk))
        for slot, index in enumerate(indices):
            place = _placer(chunk, layout.names[index])
            numbers, notation = parse_cells([cells[index] for _, cells in chunk], layout.decimal, place)
            if notation != notations[slot] and np.isfinite(numbers).any() and np.isfinite(parts[slot][-1]).any():
                raise InputError(f"{place(0)} changes between decimal and sexagesimal; write them all one way")
            notations[slot] = notation or notations[slot]
            parts[slot].append(numbers)
    return notations


def _placer(chunk: list[Row], name: str) -> Callable[[int], str]:
    return lambda row: f"line {chunk[row][0]}, column {name!r},"


def _rows(lines: Iterator[tuple[int, str]], layout: TextLayout, notes: list[str]) -> Iterator[Row]:
    """Each row of data. One of the wrong length is an error: its cells would shift."""
    width, separator, remark = len(layout.names), None if layout.delimiter == " " else layout.delimiter, None
    for number, line in lines:
        cells = line.split(separator)
        is_plain = len(cells) == width and '"' not in line and _STARTS_WITH_DIGIT.match(line)
        if not is_plain:
            if is_comment(line) or is_rule(line) or not line.strip(_FILLER):
                continue
            cells = _careful_cells(line, (text for _, text in lines), layout)
            if not any(map(is_number, cells)) and [tidy(cell) for cell in cells] == layout.names:
                continue  # Files that were joined repeat their header.
            if _is_remark(cells, width):
                remark = remark or (number, line.strip()[:40])
                continue
            if len(cells) != width:
                raise InputError(
                    f"line {number} has {len(cells)} values for {width} columns; mend that line, or give --delimiter"
                )
        if remark:
            raise InputError(f"line {remark[0]} holds {remark[1]!r} among the data; delete it, or begin it with #")
        yield number, cells
    if remark and (note := f"ignored the text after the table, from line {remark[0]}: {remark[1]!r}") not in notes:
        notes.append(note)


def _careful_cells(line: str, following: Iterator[str], layout: TextLayout) -> list[str]:
    try:
        cells, width = split(line, layout.delimiter), len(layout.names)
        while len(cells) < width and line.count('"') % 2 and (more := next(following, None)):
            line += more  # A quoted cell with a line break in it.
            cells = split(line, layout.delimiter)
    except csv.Error as error:
        raise InputError(f"it has a malformed row ({error}); check its quotation marks") from error
    if len(cells) > width and (cells[width].startswith("#") or not "".join(cells[width:]).strip()):
        return cells[:width]
    return cells


def _is_remark(cells: list[str], width: int) -> bool:
    """Words such as "(200 rows)", as opposed to a row of data whose values are missing."""
    if is_number(cells[0]) or is_missing(cells[0]):
        return False
    return len(cells) != width and sum(map(is_number, cells)) < 2
