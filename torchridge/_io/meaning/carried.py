"""Columns that are carried unchanged from a catalogue into a result."""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np

from torchridge._io.fits_units import fits_unit
from torchridge._io.formats.cells import is_missing, tidy
from torchridge._io.formats.raw import as_texts
from torchridge._io.meaning.table_columns import Columns

_WHOLE = re.compile(r"[-+]?(?:0|[1-9]\d*)")  # With leading zeros it is a name.
_DECIMAL = re.compile(r"(?![-+]?0\d)[-+\d.eE]+")
_LONGEST_NAME = 60
_WIDER = {"int8": np.int16, "float16": np.float32}  # FITS has no such types.


class Carried(NamedTuple):
    values: np.ndarray  # For all of the source's rows.
    unit: str


def carry(columns: Columns, wanted: tuple[str, ...], notes: list[str]) -> dict[str, Carried]:
    found = {}
    for index in (index for name in wanted for index in columns.vector(name, "--carry")):
        values = typed(columns.stored(index))
        if values.dtype.kind == "U" and (escaped := _printable(values)) is not None:
            notes.append(f"FITS holds only ASCII, so other characters of {columns.label(index)} are carried as escapes")
            values = escaped
        found[columns.table.bare_name(index) if columns.table.unit(index) else columns.table.names[index]] = Carried(
            values, columns.unit(index)
        )
    return found


def typed(column: np.ndarray) -> np.ndarray:
    """Numbers keep their type. Text becomes whole numbers, or else floats, if every cell is one or is missing."""
    if column.dtype.kind in "fiub":
        return column.astype(_WIDER.get(column.dtype.name, column.dtype.newbyteorder("=")))
    texts = [tidy(cell) for cell in as_texts(column)]
    is_blank = np.array(list(map(is_missing, texts)), dtype=bool)
    filled = ["0" if blank else cell for cell, blank in zip(texts, is_blank, strict=True)]
    is_whole = all(map(_WHOLE.fullmatch, filled))
    for kind in (np.int64, np.uint64) if is_whole else ():
        with contextlib.suppress(OverflowError):
            values = np.array(list(map(int, filled)), dtype=kind)
            return np.ma.array(values, mask=is_blank) if is_blank.any() else values
    with contextlib.suppress(ValueError):
        if not is_whole and all(map(_DECIMAL.fullmatch, filled)):
            return np.where(is_blank, np.nan, np.array(list(map(float, filled))))
    return np.array(texts, dtype=str)


def add_carried(table: Any, carried: dict[str, Carried]) -> Any:
    """To a table of all the source's rows. A name that the table has already, in any case, gets a prefix."""
    from astropy.table import Column, MaskedColumn

    for name, (values, unit) in carried.items():
        name = re.sub(r"[^\w.+-]", "_", name, flags=re.ASCII)[:_LONGEST_NAME]
        while name.upper() in {each.upper() for each in table.colnames}:
            name = f"INPUT_{name}"
        if np.ma.is_masked(values) and values.dtype.kind in "iu":
            signed = values.astype(np.int64) if values.dtype.kind == "i" or values.max() < 2**63 else values.astype(str)
            table[name] = MaskedColumn(
                signed, unit=fits_unit(unit), fill_value=np.iinfo(np.int64).min if signed.dtype.kind == "i" else ""
            )
        else:
            table[name] = Column(
                np.ma.filled(values, np.nan if values.dtype.kind == "f" else False), unit=fits_unit(unit)
            )
    return table


def _printable(texts: np.ndarray) -> np.ndarray | None:
    """The texts with escapes, or None if they need none."""
    if all(text.isascii() and text.isprintable() for text in texts.tolist()):
        return None
    return np.array([text.encode("unicode_escape").decode() for text in texts.tolist()])
