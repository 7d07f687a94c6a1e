"""Text tables: CSV, TSV, whitespace, ECSV, halo lists, machine-readable tables and DisPerSE's formats."""

import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO, TypeVar

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import stated_cosmology
from torchridge._io.formats.cells import parse_cells
from torchridge._io.formats.chunks import halo_chunks, naming
from torchridge._io.formats.encodings import open_text
from torchridge._io.formats.frames import astropy_header
from torchridge._io.formats.machine_readable import description, is_described, machine_readable
from torchridge._io.formats.raw import RawTable, Values
from torchridge._io.formats.text_layout import TextLayout, find_layout, is_comment
from torchridge._io.formats.text_rows import lines_of, read_cells, read_numbers
from torchridge._limits import check_rows
from torchridge._options import ReadOptions

_SAMPLE_ROWS, _SAMPLE_LINES = 200, 20_000
_CHUNK = 50_000
# As Rockstar and consistent-trees state them.
_LENGTH = r"(c?[kM]pc)\s*(/\s*h)?"
_BOX = re.compile(rf"(?i)\s*#\s*(?:full\s+)?box\s*size\s*[:=]\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*(?:{_LENGTH})?\s*")
_POSITION_UNIT = re.compile(rf"(?i)\s*#\s*units:\s*positions in\s+{_LENGTH}")
_PARAMETER = re.compile(r"(?i)(?:#|;)\s*(h0?|om|ol|omega_[ml])\s*=\s*(\d*\.?\d+)\s*(?=;|$)")
_VIZIER_COLUMN = re.compile(r"#Column\t(\S+)\t\S*\t([^\t]*)")
_T = TypeVar("_T")

Opener = Callable[[], TextIO]


def text_file(path: Path, original: Path, options: ReadOptions) -> RawTable:
    """`path` is the `original`, or its unpacked copy."""
    opener = partial(open_text, path, options.encoding)
    head = _head(opener)
    described = None if is_described(head) else _from_readme(original, options)
    if described or is_described(head):
        with opener() as file:
            return machine_readable(list(lines_of(file)), described)
    if head and head[0].startswith("ANDFIELD"):
        return _disperse_field(opener, head)
    alerts, notes = list[str](), list[str]()
    chunks = halo_chunks(path, options.chunks, alerts, notes)
    openers = {chunk: partial(open_text, chunk, options.encoding) for chunk in chunks}
    table = _delimited(dict(openers), _joint_head(list(openers.values())) if len(chunks) > 1 else head, options)
    table.notes += notes
    table.alerts += alerts
    return table


def text_in_memory(text: str, delimiter: str, options: ReadOptions) -> RawTable:
    opener = partial(io.StringIO, text)
    return _delimited({Path(): opener}, _head(opener), replace(options, delimiter=delimiter))


def _head(opener: Opener) -> list[str]:
    head, rows = [], 0
    with opener() as file:
        for line in itertools.islice(lines_of(file), _SAMPLE_LINES):
            head.append(line)
            if (rows := rows + _is_row(line)) == _SAMPLE_ROWS:
                break
    return head


def _joint_head(chunks: list[Opener]) -> list[str]:
    """That of the first chunk and, if it has no rows, those of the first that has."""
    heads = filter(None, map(_head, chunks))
    head = next(heads, [])
    if any(map(_is_row, head)):
        return head
    rows = ([line for line in later if _is_row(line)] for later in heads)
    return head + next(filter(None, rows), [])


def _is_row(line: str) -> bool:
    return bool(line.strip()) and not is_comment(line)


def _from_readme(path: Path, options: ReadOptions) -> list[str] | None:
    """The description of a CDS data file. Columns that are given by number count the cells between its spaces."""
    readme, given = path.parent / "ReadMe", (options.ra, options.dec, *(options.positions or ()))
    if not readme.is_file() or any(name and name.replace(",", "").isdigit() for name in given):
        return None
    with open_text(readme) as file:
        return description([line.rstrip("\n") for line in lines_of(file)], re.sub(r"\.(gz|bz2|xz)$", "", path.name))


def _delimited(chunks: dict[Path, Opener], head: list[str], options: ReadOptions) -> RawTable:
    layout, notes = find_layout(head, options.delimiter), list[str]()
    is_ecsv = head[0].startswith("# %ECSV")
    if options.decimal or is_ecsv:
        layout.decimal = "," if options.decimal == "comma" else "."
    elif (
        layout.decimal is None
        and layout.delimiter == ";"
        and not any("." in line for line in head[layout.first_line :])
    ):
        layout.decimal = ","

    def from_each(read: Callable[[TextIO, TextLayout], _T]) -> Iterator[_T]:
        for number, (chunk, opener) in enumerate(chunks.items()):
            with naming(chunk, list(chunks)), opener() as file:  # Later chunks have only comments above their rows.
                yield read(file, replace(layout, first_line=0) if number else layout)

    def load(indices: Sequence[int]) -> list[Values]:
        first, *others = from_each(lambda file, own: read_numbers(file, own, indices, notes))
        joined = (np.concatenate([part.numbers for part in parts]) for parts in zip(first, *others, strict=True))
        return list(map(Values, joined)) if others else first

    def stored(index: int) -> np.ndarray:
        cells = itertools.chain.from_iterable(from_each(lambda file, own: read_cells(file, own, index)))
        is_comma = layout.decimal == ","
        return np.array(
            [re.sub(r"^(\s*[-+]?\d*),(\d+\s*)$", r"\1.\2", cell) if is_comma else cell for cell in cells], dtype=object
        )

    table = RawTable(list(layout.names), load, stored, layout.units, layout.named, notes=notes)
    if is_ecsv:
        header = astropy_header([line[2:].rstrip("\n") for line in itertools.takewhile(is_comment, head)][1:])
        table.units = {index: header.units.get(name, "") for index, name in enumerate(layout.names)}
        table.state(header.frames, header.ucds, header.descriptions)
    described = filter(None, map(_VIZIER_COLUMN.match, head))
    table.state({}, {}, {match[1]: match[2] for match in described})
    _apply_halo_header(table, head)
    return table


def _apply_halo_header(table: RawTable, head: list[str]) -> None:
    box, unit = (next(filter(None, map(read, head)), None) for read in (_BOX.fullmatch, _POSITION_UNIT.match))
    table.box = (float(box[1]),) if box and float(box[1]) > 0 else None
    if stated := (unit and unit.groups()) or (box and box[2] and box.groups()[1:]):
        table.length_unit = stated[0] + "/h" * bool(stated[1])
    given = {key.lower(): float(value) for line in head if is_comment(line) for key, value in _PARAMETER.findall(line)}
    table.cosmology = stated_cosmology(
        *(given.get(short, given.get(long)) for short, long in (("h", "h0"), ("om", "omega_m"), ("ol", "omega_l")))
    )
    if any(re.match(r"#tree \d", line) for line in head):
        table.alerts.append(
            "merger trees hold every epoch of each halo; keep one with a cut such as --where 'scale == 1'"
        )


def _disperse_field(opener: Opener, head: list[str]) -> RawTable:
    """ANDFIELD COORDS, then [dimensions count], an optional BBOX, and the coordinates."""
    shape = re.fullmatch(r"\s*\[\s*([23])[\s,]+(\d+)\s*\]\s*", "".join(head[1:2]))
    if "COORDS" not in head[0] or not shape:
        raise InputError("it is a DisPerSE field without 'COORDS' and '[dimensions count]'; give particles, not a grid")
    dim, count = int(shape[1]), int(shape[2])
    check_rows(count)

    def load(indices: Sequence[int]) -> list[Values]:
        with opener() as file:
            lines = (line for line in itertools.islice(file, 2, None) if not line.lstrip().startswith(("BBOX", "#")))
            words, parts = itertools.chain.from_iterable(map(str.split, lines)), [np.zeros(0)]
            while chunk := list(itertools.islice(words, _CHUNK)):
                parts.append(parse_cells(chunk, ".", lambda _: "a coordinate")[0])
        numbers = np.concatenate(parts)
        if len(numbers) != dim * count:
            raise InputError(
                f"it announces {dim * count} coordinates but holds {len(numbers)}; fetch or write it again"
            )
        return [Values(numbers[index::dim].copy()) for index in indices]

    return RawTable(["px", "py", "pz"][:dim], load, lambda index: load([index])[0].numbers)
