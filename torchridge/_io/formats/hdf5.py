"""HDF5 files: plain tables, and the snapshots and halo catalogues of Gadget, Arepo, Subfind, SWIFT and SOAP."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats import names
from torchridge._io.formats.chunks import announced_chunks, naming
from torchridge._io.formats.frames import astropy_header
from torchridge._io.formats.memory import from_array, width_of
from torchridge._io.formats.raw import RawTable, choose_table, from_columns, optional
from torchridge._limits import check_rows
from torchridge._options import ReadOptions

_HEADERS = ("Header", "SWIFT/Header", "Parameters", "Units", "SWIFT/Units")
_SOAP_CENTRES = "InputHalos/HaloCentre"
_ASTROPY_META = "__table_column_meta__"
_LENGTHS = {"pc": 3.0857e18, "kpc": 3.0857e21, "Mpc": 3.0857e24, "Gpc": 3.0857e27}  # In cm.
# A dataset's unit in cm and its power of h: as SWIFT, Arepo and EAGLE name them.
_SCALINGS = (
    ("Conversion factor to CGS (not including cosmological corrections)", "h-scale exponent"),
    ("to_cgs", "h_scaling"),
    ("CGSConversionFactor", "h-scale-exponent"),
)


def hdf5(path: Path, options: ReadOptions) -> RawTable:
    """A compound dataset, a group of equally long datasets, or a plain array."""
    h5py, alerts, notes = optional("h5py", "hdf5"), list[str](), list[str]()
    with h5py.File(path) as file:
        header = _header(file)
    chunks = announced_chunks(path, _count_files(header), options.chunks, alerts, notes)
    homes: dict[str, Path] = {}  # A chunk that has no rows of a table may lack it.
    readable: dict[str, bool] = {}
    for chunk in chunks:
        with naming(chunk, chunks), h5py.File(chunk) as file:
            own = _tables(h5py, file)
            if options.table and options.table in file:  # Any group or dataset may be named.
                own.setdefault(file[options.table].name, True)
        homes, readable = homes | {name: chunk for name in own if name not in homes}, own | readable
    listed = {str(number): name for number, name in enumerate(homes, 1)}
    default = next((number for number, name in listed.items() if readable[name]), None)
    number, others = choose_table(listed, options.table, default)
    with h5py.File(homes[listed[number]]) as file:
        table = _table(h5py, file, listed[number], chunks)
    table.box, table.length_unit = _box(header), _header_unit(header)
    table.notes, table.alerts = others + notes, alerts
    return table


def is_hdf5(start: bytes) -> bool:
    """From a file's first bytes. A user's block may come before the signature."""
    return b"\x89HDF\r\n" in (start[:6], start[512:518], start[1024:1030])


def stated_box(file: Any, dataset: str) -> tuple[tuple[float, ...] | None, str]:
    """The periodic sides, and their unit."""
    header = _header(file) | dict(file.attrs) | dict(file[dataset].attrs)
    return _box(header), _header_unit(header)


def _header(file: Any) -> dict[str, Any]:
    return {key: value for name in _HEADERS[::-1] if name in file for key, value in file[name].attrs.items()}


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


def _table(h5py: Any, file: Any, path: str, chunks: list[Path]) -> RawTable:
    def read(name: str, field: str | None = None) -> np.ndarray:
        parts, total = [], 0
        for chunk in chunks:
            with naming(chunk, chunks), h5py.File(chunk) as own:
                if name in own:
                    check_rows(total := total + len(own[name]))
                    parts.append(own[name][field] if field else own[name][()])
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
            {name: (partial(read, one.name), width_of(one), _unit(one.attrs)) for name, one in datasets.items()}
        )
    if not item.dtype.names:
        return from_array(read(item.name))
    meta = f"{item.name}.{_ASTROPY_META}"
    header = astropy_header([line.decode() for line in file[meta]] if meta in file else [])
    widths = {name: item.dtype[name].shape[0] if item.dtype[name].ndim == 1 else 0 for name in item.dtype.names}
    table = from_columns(
        {name: (partial(read, item.name, name), width, header.units.get(name, "")) for name, width in widths.items()}
    )
    return table.state(header.frames, header.ucds)


def _numbers(value: Any) -> np.ndarray:
    """An attribute's, which SWIFT keeps as arrays and sometimes as text."""
    try:
        return np.ravel(value).astype(float)
    except (TypeError, ValueError):
        return np.zeros(0)


def _count_files(header: dict[str, Any]) -> int:
    if _numbers(header.get("Virtual", 0)).any():  # SWIFT's one file that shows all the others.
        return 1
    for own, whole in (("NumPart_ThisFile", "NumPart_Total"), ("Nsubgroups_ThisFile", "Nsubgroups_Total")):
        if own in header and _numbers(header[own]).any() and np.array_equal(header[own], header.get(whole, ())):
            return 1  # They were joined, and the header kept.
    counts = [_numbers(header.get(key, ())) for key in ("NumFiles", "NumFilesPerSnapshot")]
    return next((int(count[0]) for count in counts if len(count) and math.isfinite(count[0])), 1)


def _box(header: dict[str, Any]) -> tuple[float, ...] | None:
    sides = _numbers(header.get("BoxSize", ()))
    is_periodic = _numbers(header.get("InitialConditions:periodic", 1)).all()
    return (
        tuple(sides.tolist())
        if len(sides) in (1, 2, 3) and is_periodic and np.all((sides > 0) & (sides < np.inf))
        else None
    )


def _header_unit(header: dict[str, Any]) -> str:
    """SWIFT's lengths are free of h. Those of a cosmological run of Gadget or Arepo are not."""
    if "Unit length in cgs (U_L)" in header:
        return _length_unit(header["Unit length in cgs (U_L)"], 0)
    return _length_unit(
        header.get("UnitLength_in_cm", ()), -1 if _numbers(header.get("ComovingIntegrationOn", 1)).all() else 0
    )


def _unit(attributes: Any) -> str:
    value = attributes.get("unit", attributes.get("units", ""))
    stated = value.decode() if isinstance(value, bytes) else str(value)
    scaled = (
        _length_unit(attributes[size], attributes.get(power, 0)) for size, power in _SCALINGS if size in attributes
    )
    return stated or next(scaled, "")


def _length_unit(centimetres: Any, power_of_h: Any) -> str:
    size, suffix = _numbers(centimetres), {0: "", -1: "/h"}.get(int(_numbers(power_of_h).sum()))
    matches = [name for name, length in _LENGTHS.items() if len(size) and abs(size[0] / length - 1) < 1e-3]
    return f"c{matches[0]}{suffix}" if matches and suffix is not None else ""
