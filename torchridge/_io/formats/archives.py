"""Zip files: NumPy's .npz, and Excel's workbooks."""

import csv
import io
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats.memory import from_array
from torchridge._io.formats.raw import RawTable, choose_table, from_columns, optional
from torchridge._io.formats.text import text_in_memory
from torchridge._limits import check_rows
from torchridge._options import ReadOptions

_BOX_NAMES = ("box", "boxsize", "box_size", "lbox")


def zipped(path: Path, options: ReadOptions) -> RawTable:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            return _workbook(path, options)
        if not members or not all(name.endswith(".npy") for name in members):
            raise InputError("it is an archive, or a workbook that is not .xlsx; unpack it, or save the sheet as CSV")
        layouts = {name.removesuffix(".npy"): _layout(archive, name) for name in members}
    return _arrays(path, layouts, options.table)


def _layout(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    with archive.open(name) as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(
            file
        )
    return shape, dtype


def _arrays(path: Path, layouts: dict[str, tuple[tuple[int, ...], np.dtype]], choice: str | None) -> RawTable:
    """Plain arrays are the columns of one table. One with fields, or one that stands alone, is a table itself."""

    def read(name: str) -> np.ndarray:
        shape, dtype = layouts[name]
        if dtype.hasobject:
            raise InputError(f"its array {name!r} is pickled, which is not safe to read; save it as numbers or text")
        check_rows(shape[0] if shape else 0)
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    box = next(
        (name for name, (shape, _) in layouts.items() if name.lower() in _BOX_NAMES and np.prod(shape) <= 3), None
    )
    plain = {
        name: shape
        for name, (shape, dtype) in layouts.items()
        if len(shape) in (1, 2) and not dtype.names and name != box
    }
    whole = [
        name
        for name, (shape, dtype) in layouts.items()
        if dtype.names or (len(shape) == 2 and (len(plain) == 1 or name == choice))
    ]
    tables = {str(number): name for number, name in enumerate([*whole, *["columns"] * (len(plain) > 1)], 1)}
    number, notes = choose_table(tables, choice)
    if int(number) <= len(whole):
        table = from_array(read(tables[number]))
    else:
        table = from_columns(
            {name: (partial(read, name), shape[1] if len(shape) == 2 else 0, "") for name, shape in plain.items()}
        )
    sides = np.ravel(read(box)).astype(float) if box else np.zeros(1)
    table.box, table.notes = tuple(sides.tolist()) if np.all((sides > 0) & (sides < np.inf)) else None, notes
    return table


def _workbook(path: Path, options: ReadOptions) -> RawTable:
    """A sheet is read as the text that it would be saved as, so that titles, units and blanks mean the same."""
    openpyxl, text = optional("openpyxl", "excel"), io.StringIO()
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and the like.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {str(number): sheet for number, sheet in enumerate(book.worksheets, 1)}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # Some programs state them wrongly.
        filled = (
            number
            for number, sheet in sheets.items()
            if any(
                sum(isinstance(cell, int | float) for cell in row) > 1
                for row in sheet.iter_rows(max_row=200, values_only=True)
            )
        )
        number, notes = choose_table(
            {number: sheet.title for number, sheet in sheets.items()}, options.table, next(filled, None)
        )
        rows = [
            ["" if cell is None else " ".join(str(cell).split()) for cell in row]
            for row in sheets[number].iter_rows(values_only=True)
        ]
    width = max(map(len, rows), default=0)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (width - len(row)) if sum(map(bool, row)) > 1 else [cell for cell in row if cell] for row in rows
    )
    table = text_in_memory(text.getvalue(), "\t", options)
    table.notes += notes
    return table
