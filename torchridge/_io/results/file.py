"""Result files: versioned FITS."""

import contextlib
import gzip
import io
import json
import os
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.atomic import atomic_file
from torchridge._io.coordinates import Coordinates
from torchridge._io.formats.binary import open_fits
from torchridge._io.formats.sources import reading
from torchridge._io.results.stored import LARGE, StoredTable, Tables, is_plain, write_table
from torchridge._io.results.tables import TABLES, WINDOW_TABLES

# Version 2 adds the tables GROUPS and MAP, and version 3 MASK and RANDOMS. A result has the earliest that holds it.
FORMAT_VERSION = 3


@dataclass
class Result:
    tables: Any  # Astropy tables, by the names in TABLES.
    meta: dict[str, Any]  # Plain JSON values, with "options" among them.
    window: dict[str, Any] = field(default_factory=dict)  # Any of WINDOW_TABLES.

    def __post_init__(self) -> None:
        self.tables = self.tables if isinstance(self.tables, Tables) else Tables(self.tables)

    def unread(self, name: str) -> Any:
        """A table or, if it is large and still in its file, something with its length and its columns."""
        return self.tables.data[name]

    def table(self, name: str) -> Any:
        present = [each for each in TABLES if self.unread(each).colnames]
        if name.upper() == "GALAXIES" and "map" in self.meta:
            raise InputError("the result is that of a map, so it has no galaxies; place a catalogue with 'nearest'")
        if name.upper() not in present:
            raise InputError(
                f"the result has no table {name.upper()}; "
                f"choose among {', '.join(present)}, or find it again with the graph"
            )
        return self.tables[name.upper()]

    @property
    def version(self) -> int:
        """The earliest format that holds it."""
        return 3 if self.window else 2 if len(self.unread("GROUPS")) or len(self.unread("MAP")) else 1


def write_result(result: Result, path: Path, overwrite: bool) -> None:
    tables = {name: result.unread(name) for name in TABLES}
    tables = {name: table for name, table in tables.items() if name not in ("SHELLS", "GROUPS", "MAP") or len(table)}
    with atomic_file(path, overwrite) as plain, contextlib.ExitStack() as stack:
        is_packed = path.suffix.lower() == ".gz"
        file = stack.enter_context(gzip.GzipFile("", "wb", fileobj=plain, mtime=0)) if is_packed else plain
        file.write(_header(result.meta, result.version).tostring().encode())
        for name, table in (tables | result.window).items():
            if isinstance(table, StoredTable) or (is_plain(table) and not table.meta):
                write_table(file, name, table)
            else:
                file.write(_by_astropy(name, table))


def _by_astropy(name: str, table: Any) -> memoryview:
    """The extension of a table with text, masks or no columns."""
    from astropy.io import fits

    hdu, buffer = fits.table_to_hdu(table) if table.colnames else fits.BinTableHDU(), io.BytesIO()
    hdu.name = name
    hdu.writeto(buffer, output_verify="ignore")  # The check is slow, and the tests make it.
    return buffer.getbuffer()[2880:]  # It comes after an empty primary header.


def read_result(path: Path) -> Result:
    with reading(path) as plain:
        with plain.open("rb") as file:
            if file.read(9) != b"SIMPLE  =":
                raise _foreign()
        with open_fits(plain) as hdus:
            header = hdus[0].header
            if "TRFORMAT" not in header:
                raise _foreign()
            check_version(header["TRFORMAT"], FORMAT_VERSION)
            meta = json.loads(header["RUNINFO"]) | {"options": json.loads(header["OPTIONS"])}
            is_due = dict.fromkeys(TABLES, True) | {
                "SHELLS": "shells" in meta,
                "MAP": "map" in meta,
                "GROUPS": meta["options"].get("groups", False),
            }
            is_due |= {name: name in meta.get("window", ()) for name in WINDOW_TABLES}
            if lacking := [name for name, is_so in is_due.items() if is_so and name not in hdus]:
                raise InputError(f"the file is truncated: it lacks the table {lacking[0]}; copy or write it again")
            tables = {name: (plain == path and _stored(path, hdus, name)) or _table(hdus, name) for name in TABLES}
            return Result(tables, meta, {name: _table(hdus, name) for name in WINDOW_TABLES if is_due[name]})


def _stored(path: Path, hdus: Any, name: str) -> StoredTable | None:
    """A large table of plain numbers is left in the file until it is wanted."""
    from astropy.io import fits
    from astropy.table import Table

    if name not in hdus or hdus[name].size <= LARGE:
        return None
    header = hdus[name].header.copy()
    count, header["NAXIS2"] = header["NAXIS2"], 1
    if any(card.startswith(("TNULL", "TZERO", "TSCAL")) for card in header):
        return None
    example = fits.BinTableHDU.fromstring(header.tostring().encode() + bytes(-(-header["NAXIS1"] // 2880) * 2880))
    template = _native(Table.read(example, mask_invalid=False, character_as_bytes=False))[:0]
    return (
        StoredTable(template, path.open("rb"), hdus.fileinfo(hdus.index_of(name))["datLoc"], count)
        if is_plain(template)
        else None
    )


def _table(hdus: Any, name: str) -> Any:
    from astropy.table import Table

    if name not in hdus or not hdus[name].header["TFIELDS"]:
        return Table()
    return _native(Table.read(hdus[name], mask_invalid=False, character_as_bytes=False))


def _native(table: Any) -> Any:
    for column in list(table.itercols()):  # Torch and pandas reject big-endian arrays.
        table[column.name] = column.astype(column.dtype.newbyteorder("="))
    table.meta.clear()
    return table


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether this is a result's file or a survey's folder, from its first cards alone."""
    if not Path(path).is_file():
        return (Path(path) / "survey.json").is_file()
    with contextlib.suppress(OSError, EOFError, zlib.error), Path(path).open("rb") as file:
        start = (gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file).read(2880)
        return start.startswith(b"SIMPLE  =") and b"TRFORMAT=" in start
    return False


def check_version(found: Any, known: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= known:
        raise InputError(
            f"its format version is {found!r}, but this torchridge reads up to {known}; upgrade torchridge"
        )


def _foreign() -> InputError:
    return InputError("it is no result of torchridge; give a file that 'find' or 'survey' wrote")


def _header(meta: dict[str, Any], version: int) -> Any:
    """Readable cards for the main facts. The two JSON cards hold everything, and are what is read back."""
    from astropy.io import fits

    header = fits.Header([("SIMPLE", True, "conforms to FITS standard"), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)])
    header["TRFORMAT"] = (version, "torchridge result format")
    header["TRVERS"] = (meta["version"], "torchridge version")
    header["GEOMETRY"] = meta["geometry"]
    if Coordinates.from_meta(meta).on_sky:
        header["RADESYS"] = "ICRS"
    for number, width in enumerate(meta.get("bandwidth", ()), 1):
        is_angle = meta["factors"][number - 1][0] == "sphere"
        header[f"BANDW{number}"] = (float(np.degrees(width)), "[deg] bandwidth") if is_angle else (width, "bandwidth")
    header["LONGSTRN"] = "OGIP 1.0"
    header["OPTIONS"] = _json(meta["options"])
    header["RUNINFO"] = _json({key: value for key, value in meta.items() if key != "options"})
    return header


def _json(value: Any) -> str:
    """Printable ASCII, without the characters that mean something where a long card is continued."""
    text = json.dumps(value, separators=(",", ":"), allow_nan=False)
    return "".join(f"\\u{ord(char):04x}" if char in "'&\x7f" else char for char in text)
