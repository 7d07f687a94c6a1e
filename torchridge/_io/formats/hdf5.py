"""HDF5 files: plain tables, and the snapshots and halo catalogues of Gadget, Arepo, Subfind, SWIFT and SOAP."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats import names
from torchridge._io.formats.chunks import announced_chunks, naming
from torchridge._io.formats.frames import astropy_header
from torchridge._io.formats.hdf5_header import Header
from torchridge._io.formats.memory import from_array, width_of
from torchridge._io.formats.raw import RawTable, choose_table, from_columns, optional
from torchridge._limits import check_rows
from torchridge._options import ReadOptions

_SOAP_CENTRES = "InputHalos/HaloCentre"
_ASTROPY_META = "__table_column_meta__"


def hdf5(path: Path, options: ReadOptions) -> RawTable:
    """A compound dataset, a group of equally long datasets, or a plain array."""
    h5py, alerts, notes = optional("h5py", "hdf5"), list[str](), list[str]()
    with h5py.File(path) as file:
        header = Header(file)
    chunks = announced_chunks(path, header.file_count, options.chunks, alerts, notes)
    homes: dict[str, Path] = {}  # A chunk that has no rows of a table may lack it.
    readable: dict[str, bool] = {}
    empty: set[str] = set()
    for chunk in chunks:
        with naming(chunk, chunks), h5py.File(chunk) as file:
            own = _tables(h5py, file)
            if options.table and options.table in file:  # Any group or dataset may be named.
                own.setdefault(file[options.table].name, True)
            for name, is_readable in own.items():
                if name not in homes or (name in empty and _has_rows(h5py, file[name])):
                    homes[name], readable[name] = chunk, is_readable
                    empty = empty - {name} if _has_rows(h5py, file[name]) else empty | {name}
    listed = {str(number): name for number, name in enumerate(homes, 1)}
    default = next((number for number, name in listed.items() if readable[name]), None)
    number, others = choose_table(listed, options.table, default)
    with h5py.File(homes[listed[number]]) as file:
        table = _table(h5py, file, listed[number], chunks, header)
    table.box, table.length_unit, table.cosmology = header.box, header.length_unit, header.cosmology
    table.notes, table.alerts = others + notes, alerts
    return table


def is_hdf5(start: bytes) -> bool:
    """From a file's first bytes. A user's block may come before the signature."""
    return b"\x89HDF\r\n" in (start[:6], start[512:518], start[1024:1030])


def check_sources(h5py: Any, dataset: Any) -> None:
    """HDF5 gives zeros for the parts of a virtual dataset that it cannot find."""
    home = Path(dataset.file.filename)
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        named = home if source.file_name == "." else Path(source.file_name)
        places = (home.parent / named, home.parent / named.name if named.is_absolute() else named, named)
        try:
            with h5py.File(next((place for place in places if place.is_file()), places[0])) as file:
                file[source.dset_name]
        except (OSError, KeyError) as error:
            raise InputError(
                f"it only points to other files, and {named.name} is missing or damaged; put them all, unpacked, in "
                "one folder, or give one of those files to read what is there"
            ) from error


def _datasets(h5py: Any, group: Any) -> dict[str, Any]:
    return {
        name: item
        for name, item in group.items()
        if isinstance(item, h5py.Dataset)
        and item.ndim in (1, 2)
        and not item.dtype.names
        and item.dtype.kind in "fiubSO"
        and _ASTROPY_META not in name
    }


def _has_rows(h5py: Any, item: Any) -> bool:
    return any(one.size for one in (_datasets(h5py, item).values() if isinstance(item, h5py.Group) else [item]))


def _everything(file: Any) -> list[Any]:
    items = [file]
    file.visititems(lambda _, item: items.append(item))
    return items


def _tables(h5py: Any, file: Any) -> dict[str, bool]:
    """Their paths, and whether each has columns whose names are those of a position."""
    items = _everything(file)
    found = {item.name: list(item.dtype.names) for item in items if isinstance(item, h5py.Dataset) and item.dtype.names}
    found |= {"/": ["x", "y"]} if _SOAP_CENTRES in file else {}
    for group in (item for item in items if isinstance(item, h5py.Group) and item.name not in found):
        if sum(width_of(one) or 1 for one in _datasets(h5py, group).values()) > 1:
            found[group.name] = list(_datasets(h5py, group))
    keys = {
        path: {names.split_name(name + axis)[0] for name in own for axis in ("", ".1", ".2")}
        for path, own in found.items()
    }
    return {path: len(own & names.PLACES) > 1 for path, own in keys.items()}


def _table(h5py: Any, file: Any, path: str, chunks: list[Path], about: Header) -> RawTable:
    def read(name: str, field: str | None = None) -> np.ndarray:
        parts, total = [], 0
        for chunk in chunks:
            with naming(chunk, chunks), h5py.File(chunk) as own:
                if name in own:
                    check_sources(h5py, own[name])
                    check_rows(total := total + len(own[name]))
                    parts.append(own[name][field] if field else own[name][()])
        parts = [part for part in parts if len(part)] or parts[:1]  # An empty one may have lost its shape.
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    item = file[path]
    if isinstance(item, h5py.Group):
        datasets = _datasets(h5py, item)
        if path == "/" and _SOAP_CENTRES in file:  # SOAP spreads one table over many groups.
            groups = (each for each in _everything(file) if isinstance(each, h5py.Group))
            every = (one for group in groups for one in _datasets(h5py, group).values())
            datasets = {one.name[1:]: one for one in every if len(one) == len(file[_SOAP_CENTRES])}
        if not datasets:
            raise InputError(f"its group {path!r} holds no columns; give --table another")
        return from_columns(
            {name: (partial(read, one.name), width_of(one), about.unit_of(one.attrs)) for name, one in datasets.items()}
        )
    if not item.dtype.names:
        return from_array(read(item.name))
    meta = f"{item.name}.{_ASTROPY_META}"
    header = astropy_header([line.decode() for line in file[meta]] if meta in file else [])
    widths = {name: item.dtype[name].shape[0] if item.dtype[name].ndim == 1 else 0 for name in item.dtype.names}
    table = from_columns(
        {name: (partial(read, item.name, name), width, header.units.get(name, "")) for name, width in widths.items()}
    )
    return table.state(header.frames, header.ucds, header.descriptions)
