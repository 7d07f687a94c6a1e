"""FITS, VOTable, Parquet and NumPy files. Only the columns asked for are kept in memory."""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.celestial import Frame, stated_frame
from torchridge._io.formats.frames import astropy_header
from torchridge._io.formats.memory import from_array, from_table
from torchridge._io.formats.raw import RawTable, choose_table, from_columns, optional
from torchridge._limits import check_rows

_FITS_BLOCK = 2880
_BLOCK_BYTES = 2**25
_YAML_WIDTH = 70


@contextlib.contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """The file's HDUs, once it is known to be whole."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Astropy only warns of a short file. It is an error below.
        with path.open("rb") as file, fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
            info, size = hdus.fileinfo(len(hdus) - 1), path.stat().st_size
            file.seek(info["datLoc"] + info["datSpan"])
            # A compressed image knows only its full size, and the last block of what is stored may lack its padding.
            stored = info["datSpan"] - _FITS_BLOCK + 1 if isinstance(hdus[-1], fits.CompImageHDU) else hdus[-1].size
            if info["datLoc"] + stored > size or file.read(8).startswith(b"XTENSION"):
                raise InputError("the file is truncated: it ends early; download or copy it again")
            yield hdus


def fits_table(path: Path, choice: str | None) -> RawTable:
    from astropy.io import fits

    with open_fits(path) as hdus:
        tables = {str(number): hdu for number, hdu in enumerate(hdus) if type(hdu) in (fits.BinTableHDU, fits.TableHDU)}
        number, notes = choose_table({number: hdu.name for number, hdu in tables.items()}, choice)
        hdu, offset = tables[number], hdus.fileinfo(int(number))["datLoc"]
        check_rows(count := hdu.header["NAXIS2"])
        if isinstance(hdu, fits.TableHDU):
            from astropy.table import Table

            table = from_table(Table.read(hdu, unit_parse_strict="silent"))
        else:
            layout = hdu.columns.dtype.newbyteorder(">")
            readers = {
                column.name: (
                    partial(_fits_column, path, offset, count, layout, column),
                    _fits_width(layout[column.name]),
                    column.unit or "",
                )
                for column in hdu.columns
            }
            table = from_columns(readers)
        header, remarks = {**hdus[0].header, **hdu.header}, hdu.header.comments
        saved, labels = astropy_header(_saved_yaml(hdu.header)), dict(enumerate(hdu.columns.names, 1))
    table.frame, table.notes = stated_frame(header.get("RADESYS", header.get("RADECSYS")), header.get("EQUINOX")), notes
    own = {name: stated_frame(header.get(f"RADE{place}"), header.get(f"EQUI{place}")) for place, name in labels.items()}
    ucds = {name: header.get(f"TUCD{place}") or saved.ucds.get(name, "") for place, name in labels.items()}
    described = {
        name: header.get(f"TCOMM{place}") or saved.descriptions.get(name) or remarks[f"TTYPE{place}"]
        for place, name in labels.items()
    }
    return table.state({name: frame for name, frame in own.items() if frame} | saved.frames, ucds, described)


def _saved_yaml(header: Any) -> list[str]:
    """Astropy keeps it between two comments, and ends the comments that go on in the next with a backslash."""
    comments, marks = (
        list(header.get("COMMENT", ())),
        [f"--{end}-ASTROPY-SERIALIZED-COLUMNS--" for end in ("BEGIN", "END")],
    )
    if not all(mark in comments for mark in marks):
        return []
    text = "".join(
        line[:_YAML_WIDTH] + "\n" * (len(line) <= _YAML_WIDTH)
        for line in comments[comments.index(marks[0]) + 1 : comments.index(marks[1])]
    )
    return text.splitlines()


def _fits_width(field: np.dtype) -> int:
    return field.shape[0] if len(field.shape) == 1 else 0


def _fits_column(path: Path, offset: int, count: int, layout: np.dtype, column: Any) -> np.ndarray:
    """Block by block: a memory map would draw a whole wide file into memory."""
    if (kind := str(column.format).lstrip("0123456789")[0]) in "PQXCM":
        raise InputError(
            f"column {column.name!r} has the FITS type {column.format}, not that of a number; choose another"
        )
    rows = max(1, _BLOCK_BYTES // layout.itemsize)
    parts = [np.zeros(0, layout)[column.name]]
    for first in range(0, count, rows):
        block = np.fromfile(path, layout, min(rows, count - first), offset=offset + first * layout.itemsize)
        parts.append(block[column.name].copy())
    values = np.concatenate(parts)
    if kind == "L":
        return values == ord("T")
    if values.dtype.kind not in "fiu":
        return values
    is_null, scale, zero = values.dtype.kind != "f" and values == column.null, column.bscale or 1, column.bzero or 0
    if (
        values.dtype.kind == "i" and scale == 1 and zero == 2 ** (8 * values.itemsize - 1)
    ):  # So FITS holds unsigned ones.
        values = values.astype(f"u{values.itemsize}") + np.dtype(f"u{values.itemsize}").type(zero)
    elif (scale, zero) != (1, 0):
        values = values.astype(np.float64) * scale + zero
    return np.ma.array(values, mask=is_null) if np.any(is_null) else values


def votable(path: Path, choice: str | None) -> RawTable:
    from astropy.io.votable import parse

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        document = parse(str(path), verify="ignore")
        tables = {str(number): table for number, table in enumerate(document.iter_tables(), 1)}
        number, notes = choose_table({number: table.name or table.ID or "" for number, table in tables.items()}, choice)
        chosen = tables[number]
        table = from_table(chosen.to_table(use_names_over_ids=True))
    systems = {each.ID: stated_frame(each.system or "icrs", each.equinox) for each in document.iter_coosys()}
    # A field names its system itself, or through a group that holds it.
    grouped = {
        entry.ref: systems.get(group.ref)
        for group in document.iter_groups()
        for entry in group.entries
        if hasattr(entry, "ref")
    }
    frames: dict[str, Frame | None] = {
        field.name: systems.get(field.ref) or grouped.get(field.ID) for field in chosen.fields
    }
    equatorial = [frame for frame in systems.values() if frame and frame.is_equatorial]
    table.frame, table.notes = equatorial[0] if len(equatorial) == 1 else None, notes
    return table.state({name: frame for name, frame in frames.items() if frame}, {}, {})


def parquet(path: Path) -> RawTable:
    arrow = optional("pyarrow.parquet", "parquet")

    def read(name: str) -> np.ndarray:
        column = arrow.read_table(path, columns=[name])[name]
        if hasattr(column.type, "list_size"):
            return column.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1)
        if column.null_count and str(column.type).startswith(("int", "uint")):  # As floats, IDs would lose digits.
            return np.ma.array(column.fill_null(0).to_numpy(), mask=column.is_null().to_numpy())
        return column.to_numpy()

    with arrow.ParquetFile(path) as file:
        check_rows(file.metadata.num_rows)
        schema = file.schema_arrow
    header = astropy_header((schema.metadata or {}).get(b"table_meta_yaml", b"").decode().splitlines())
    table = from_columns(
        {
            field.name: (
                partial(read, field.name),
                getattr(field.type, "list_size", 0),
                header.units.get(field.name, (field.metadata or {}).get(b"unit", b"").decode()),
            )
            for field in schema
        }
    )
    return table.state(header.frames, header.ucds, header.descriptions)


def numpy_file(path: Path) -> RawTable:
    return from_array(np.load(path, mmap_mode="r", allow_pickle=False))
