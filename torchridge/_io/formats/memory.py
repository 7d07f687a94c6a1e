"""Catalogues that are already in memory: tables, data frames, dictionaries, sky coordinates and arrays."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats.raw import RawTable, from_columns
from torchridge._limits import check_rows


def from_object(source: Any) -> RawTable:
    if _is_sky(source):
        return from_table({"position": source})
    if hasattr(source, "colnames") or hasattr(source, "iloc") or isinstance(source, Mapping):
        return from_table(source)
    if hasattr(source, "detach"):
        source = source.detach().cpu().double()
    try:
        array = source if isinstance(source, np.ndarray) else np.asarray(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"a {type(source).__name__} is no catalogue; give a path, a table, a SkyCoord or an array"
        ) from error
    return from_array(array)


def from_table(table: Any) -> RawTable:
    columns: dict[str, Any] = {}
    for name in table.keys():  # noqa: SIM118  (iterating over an astropy Table gives its rows)
        column = table[name]
        if _is_sky(column):
            icrs = column.icrs.spherical
            columns |= {"ra": np.atleast_1d(icrs.lon.to("deg")), "dec": np.atleast_1d(icrs.lat.to("deg"))}
        else:
            columns[str(name)] = column if hasattr(column, "shape") else np.asarray(column)
    check_rows(max((column.shape[0] for column in columns.values() if column.shape), default=0))
    units = {name: str(getattr(column, "unit", None) or "") for name, column in columns.items()}
    raw = from_columns(
        {name: (partial(columns.get, name), width_of(column), units[name]) for name, column in columns.items()}
    )
    metas = {name: getattr(column, "meta", None) for name, column in columns.items()}
    ucds = {name: meta.get("ucd", "") for name, meta in metas.items() if isinstance(meta, Mapping)}
    texts = {name: getattr(column, "description", None) for name, column in columns.items()}
    return raw.state({}, ucds, {name: text for name, text in texts.items() if isinstance(text, str)})


def from_array(array: np.ndarray) -> RawTable:
    if array.dtype.names:
        return from_table({name: array[name] for name in array.dtype.names})
    if array.ndim != 2 or not 2 <= array.shape[1] <= 1000:
        raise InputError(
            f"an array of the shape {array.shape} is no catalogue; give one galaxy a row, in two or more columns"
        )
    table = from_table({str(number): column for number, column in enumerate(array.T, 1)})
    table.named = False
    return table


def width_of(column: Any) -> int:
    """The length of a vector column's rows, or zero for scalars."""
    return column.shape[1] if len(column.shape) == 2 else 0


def _is_sky(value: Any) -> bool:
    return hasattr(type(value), "transform_to")
