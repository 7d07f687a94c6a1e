"""FITS, VOTable, HDF5, Parquet and NumPy files. Only the columns asked for are kept in memory."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.memory import from_array, from_table, width_of
from torchridge._io.raw import RawTable, from_columns
from torchridge._limits import check_rows

_BLOCK_BYTES = 2**25


@contextlib.contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """The file's HDUs, once it is known to be whole."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Astropy only warns of a short file. It is an error below.
        with path.open("rb") as file, fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
            info, size = hdus.fileinfo(len(hdus) - 1), path.stat().st_size
            file.seek(info["datLoc"] + info["datSpan"])
            if info["datLoc"] + hdus[-1].size > size or file.read(8).startswith(b"XTENSION"):
                raise InputError("the file is truncated: it ends early; download or copy it again")
            yield hdus


def fits_table(path: Path, choice: str | None) -> RawTable:
    from astropy.io import fits

    with open_fits(path) as hdus:
        tables = {str(number): hdu for number, hdu in enumerate(hdus) if type(hdu) in (fits.BinTableHDU, fits.TableHDU)}
        number = _choose({number: hdu.name for number, hdu in tables.items()}, choice)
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
        header = {**hdus[0].header, **hdu.header}
    if str(header.get("RADESYS", header.get("RADECSYS", ""))).startswith("FK4") or header.get("EQUINOX") == 1950:
        table.frame = "fk4"
    return table


def _fits_width(field: np.dtype) -> int:
    return field.shape[0] if len(field.shape) == 1 else 0


def _fits_column(path: Path, offset: int, count: int, layout: np.dtype, column: Any) -> np.ndarray:
    """Block by block: a memory map would draw a whole wide file into memory."""
    if str(column.format).lstrip("0123456789")[0] in "PQLXCM":
        raise InputError(
            f"column {column.name!r} has the FITS type {column.format}, not that of a number; choose another"
        )
    rows = max(1, _BLOCK_BYTES // layout.itemsize)
    parts = [np.zeros(0, layout)[column.name]]
    for first in range(0, count, rows):
        block = np.fromfile(path, layout, min(rows, count - first), offset=offset + first * layout.itemsize)
        parts.append(block[column.name].copy())
    values = np.concatenate(parts)
    if values.dtype.kind not in "fiu":
        return values
    scaled = values.astype(np.float64) * (column.bscale or 1) + (column.bzero or 0)
    return np.where(values == column.null, np.nan, scaled) if values.dtype.kind != "f" else scaled


def votable(path: Path, choice: str | None) -> RawTable:
    from astropy.io.votable import parse

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        document = parse(str(path), verify="ignore")
        tables = {str(number): table for number, table in enumerate(document.iter_tables(), 1)}
        chosen = tables[_choose({number: table.name or table.ID or "" for number, table in tables.items()}, choice)]
        return from_table(chosen.to_table(use_names_over_ids=True))


def hdf5(path: Path, choice: str | None) -> RawTable:
    """A compound dataset, a group of equally long datasets, or a plain array."""
    h5py = _optional("h5py", "hdf5")

    def read(name: str, field: str | None = None) -> np.ndarray:
        with h5py.File(path) as file:
            check_rows(len(file[name]))
            return file[name][field] if field else file[name][()]

    def unit(item: Any) -> str:
        value = item.attrs.get("unit", item.attrs.get("units", ""))
        return value.decode() if isinstance(value, bytes) else str(value)

    def datasets(group: Any) -> dict[str, Any]:
        return {
            name: item
            for name, item in group.items()
            if isinstance(item, h5py.Dataset)
            and item.ndim in (1, 2)
            and not item.dtype.names
            and item.dtype.kind in "fiuSO"
            and "__table_column_meta__" not in name
        }

    with h5py.File(path) as file:
        items = [file]
        file.visititems(lambda _, item: items.append(item))
        tables = [item for item in items if isinstance(item, h5py.Dataset) and item.dtype.names]
        tables += [
            item
            for item in items
            if isinstance(item, h5py.Group) and sum(width_of(one) or 1 for one in datasets(item).values()) > 1
        ]
        if choice is not None and choice in file:
            item = file[choice]
        else:
            item = tables[int(_choose({str(number): table.name for number, table in enumerate(tables, 1)}, choice)) - 1]
        if isinstance(item, h5py.Group):
            return from_columns(
                {name: (partial(read, one.name), width_of(one), unit(one)) for name, one in datasets(item).items()}
            )
        if not item.dtype.names:
            return from_array(read(item.name))
        meta = f"{item.name}.__table_column_meta__"
        units = _astropy_units([line.decode() for line in file[meta]] if meta in file else [])
        return from_columns(
            {
                name: (partial(read, item.name, name), _fits_width(item.dtype[name]), units.get(name, ""))
                for name in item.dtype.names
            }
        )


def parquet(path: Path) -> RawTable:
    arrow = _optional("pyarrow.parquet", "parquet")

    def read(name: str) -> np.ndarray:
        column = arrow.read_table(path, columns=[name])[name]
        if hasattr(column.type, "list_size"):
            return column.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1)
        return column.to_numpy()

    with arrow.ParquetFile(path) as file:
        check_rows(file.metadata.num_rows)
        schema = file.schema_arrow
    units = _astropy_units((schema.metadata or {}).get(b"table_meta_yaml", b"").decode().splitlines())
    return from_columns(
        {
            field.name: (
                partial(read, field.name),
                getattr(field.type, "list_size", 0),
                units.get(field.name, (field.metadata or {}).get(b"unit", b"").decode()),
            )
            for field in schema
        }
    )


def numpy_file(path: Path) -> RawTable:
    return from_array(np.load(path, mmap_mode="r", allow_pickle=False))


def _astropy_units(lines: Sequence[str]) -> dict[str, str]:
    if not lines:
        return {}
    from astropy.table.meta import get_header_from_yaml

    return {column["name"]: str(column.get("unit", "")) for column in get_header_from_yaml(lines)["datatype"]}


def _choose(tables: dict[str, str], choice: str | None) -> str:
    """The number of the chosen table, or of the first."""
    if not tables:
        raise InputError("it holds no table; give a catalogue with one row for each galaxy")
    for number, name in tables.items():
        if choice is None or choice.lower() in (number, name.lower()):
            return number
    listing = ", ".join(f"{number} {name!r}" for number, name in list(tables.items())[:12])
    raise InputError(f"it has no table {choice!r}; give --table one of {listing}")


def _optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(f"reading it needs {package}; install that, or torchridge's extra '{extra}'") from error
