"""Result files: versioned FITS."""

import contextlib
import gzip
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
from torchridge._io.results.tables import TABLES, WINDOW_TABLES

# Version 2 adds the tables GROUPS and MAP, and version 3 MASK and RANDOMS. A result has the earliest that holds it.
FORMAT_VERSION = 3


@dataclass
class Result:
    tables: dict[str, Any]  # Astropy tables, by the names in TABLES.
    meta: dict[str, Any]  # Plain JSON values, with "options" among them.
    window: dict[str, Any] = field(default_factory=dict)  # Any of WINDOW_TABLES.

    def table(self, name: str) -> Any:
        present = [each for each in TABLES if self.tables[each].colnames]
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
        return 3 if self.window else 2 if len(self.tables["GROUPS"]) or len(self.tables["MAP"]) else 1


def write_result(result: Result, path: Path, overwrite: bool) -> None:
    from astropy.io import fits

    hdus = fits.HDUList([fits.PrimaryHDU(header=_header(result.meta, result.version))])
    for name in TABLES:
        table = result.tables[name]
        if name not in ("SHELLS", "GROUPS", "MAP") or len(table):
            hdus.append(fits.table_to_hdu(table) if table.colnames else fits.BinTableHDU())
            hdus[-1].name = name
    for name, table in result.window.items():
        hdus.append(fits.table_to_hdu(table))
        hdus[-1].name = name
    with atomic_file(path, overwrite) as file:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
                hdus.writeto(packed, output_verify="ignore")
        else:
            hdus.writeto(file, output_verify="ignore")  # The check is slow, and the tests make it.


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
            tables = {name: _table(hdus, name) for name in TABLES}
            return Result(tables, meta, {name: _table(hdus, name) for name in WINDOW_TABLES if is_due[name]})


def _table(hdus: Any, name: str) -> Any:
    from astropy.table import Table

    if name not in hdus or not hdus[name].header["TFIELDS"]:
        return Table()
    table = Table.read(hdus[name], mask_invalid=False, character_as_bytes=False)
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

    header = fits.Header()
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
