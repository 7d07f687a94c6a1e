"""The rows that are measured, which are the web's own galaxies or another catalogue's, and their columns."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchridge._api.queries import UNSEEN, read_queries, seen_by
from torchridge._errors import InputError
from torchridge._io.catalog import Catalog, alert, select, warn_of_missing, weights_of, with_redshifts
from torchridge._io.coordinates import Coordinates
from torchridge._io.formats.raw import as_values
from torchridge._io.results.file import Result
from torchridge._options import ReadOptions
from torchridge._pipeline.shells import home_shell
from torchridge._pipeline.windows import own_places
from torchridge._web.sampling.window import Window

_CALLER = 7  # The frames up to the user's call.


class Column(NamedTuple):
    values: np.ndarray  # (n,) or (n, k), with NaN for what is missing.
    unit: str = ""

    def take(self, rows: np.ndarray) -> "Column":
        return Column(self.values[rows], self.unit)


@dataclass(frozen=True)
class Rows:
    placed: np.ndarray
    row: np.ndarray  # In the source.
    weight: np.ndarray
    shell: np.ndarray  # Of a survey of shells, and otherwise zero.
    columns: dict[str, Column]  # By the names of the arguments that gave them.
    is_own: bool  # Whether they made the web.
    frame: str = "icrs"  # In which their angles were given.

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: np.ndarray) -> "Rows":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(
            self,
            placed=self.placed[rows],
            row=self.row[rows],
            weight=self.weight[rows],
            shell=self.shell[rows],
            columns=columns,
        )


def read_rows(result: Result, window: Window | None, source: Any, reading: ReadOptions, wanted: dict[str, Any]) -> Rows:
    """With the wanted columns, each given by its name or as values. Rows that lack any are left out."""
    wanted = {argument: given for argument, given in wanted.items() if given is not None}
    if source is None:
        rows = _own_rows(result, reading, wanted)
    else:
        rows = _other_rows(result, window, source, reading, wanted)
    if "weights" in rows.columns:
        if (weights := rows.columns["weights"].values).ndim > 1 or (weights < 0).any():
            raise InputError("weights must be one number for each row, and none negative; mend them")
        rows = replace(rows, weight=weights)
    if "by" in rows.columns and rows.columns["by"].values.ndim > 1:
        raise InputError("--by must be one number for each row; choose one column")
    is_whole = rows.weight > 0
    for values, _ in rows.columns.values():
        is_whole &= np.isfinite(values).reshape(len(values), -1).all(1)
    if not is_whole.any():
        raise InputError("no row has both a value and a place in the web's survey; check the values and the positions")
    return rows if is_whole.all() else rows.take(is_whole)


def _own_rows(result: Result, reading: ReadOptions, wanted: dict[str, Any]) -> Rows:
    if replace(reading, weight=None) != ReadOptions():
        raise InputError("the options that read a catalogue need one; give the catalogue, or leave them out")
    table, (row, _, placed) = result.table("GALAXIES"), own_places(result)
    if (reading.weight or "none").lower() != "none":
        wanted = {"weights": reading.weight} | wanted
    columns = {argument: table_column(table, given, argument).take(row) for argument, given in wanted.items()}
    shell = np.asarray(table["SHELL"])[row] if "shells" in result.meta else np.zeros(len(row), dtype=np.int64)
    frame = result.meta.get("frame") or result.meta["options"].get("frame", "icrs")
    return Rows(placed, row, np.ones(len(row)), shell, columns, True, frame)


def table_column(table: Any, given: Any, argument: str) -> Column:
    """Of the table's own columns, such as those that were carried; or else as given."""
    if not (names := _names(given)):
        return _as_column(given, argument, len(table))
    known, found = {name.upper(): name for name in table.colnames}, []
    for name in map(str.upper, names):
        parts = [own for own in known if own.rpartition(".")[0] == name]
        if not (parts := [own for own in (f"INPUT_{name}", name) if own in known][:1] or parts):
            raise InputError(
                f"the web's galaxies have no column {name!r} for {argument}; give their catalogue too, "
                "or find the web with --carry"
            )
        found += [_as_column(table[known[own]], argument, len(table)) for own in parts]
    return _joined(found, argument)


def _other_rows(
    result: Result, window: Window | None, source: Any, reading: ReadOptions, wanted: dict[str, Any]
) -> Rows:
    coordinates = Coordinates.from_meta(result.meta)
    extra = {name: argument for argument, given in wanted.items() for name in _names(given)}
    catalog = read_queries(coordinates, source, reading, extra)
    about, points, columns = catalog._provenance, coordinates.points(catalog), {}
    for argument, given in wanted.items():
        if names := _names(given):
            columns[argument] = _joined(
                [Column(catalog._extra[name], about.extra_units[name]) for name in names], argument
            )
        elif isinstance(source, Catalog) and np.shape(given)[:1] == (len(source),) != (about.rows,):
            columns[argument] = _as_column(given, argument, len(source)).take(np.searchsorted(source.row, catalog.row))
        else:
            columns[argument] = _as_column(given, argument, about.rows).take(catalog.row)
    rows = Rows(
        coordinates.ruler.place(points),
        catalog.row,
        np.array(weights_of(catalog)),
        np.zeros(len(catalog), dtype=np.int64),
        columns,
        False,
        about.frame or "icrs",
    )
    is_seen = seen_by(result, window, catalog).inside
    if "shells" in result.meta:
        with_redshifts(catalog, "a measurement in a survey of shells")
        shells = result.tables["SHELLS"]
        rows = replace(rows, shell=home_shell(catalog.redshift, shells["Z_MIN"], shells["Z_MAX"]))
        is_seen &= np.isin(rows.shell, shells["SHELL"][~shells["SKIPPED"]])
    if "map" not in result.meta and about.rows == result.meta["rows"]:
        rows = _with_own_places(result, rows, points, is_seen)
    catalog, rows = select(catalog, is_seen, UNSEEN), rows.take(is_seen)
    if not isinstance(source, Catalog):
        alert(about.alerts, about.source, _CALLER)
    warn_of_missing(catalog.dropped, about.source, _CALLER)
    return rows


def _with_own_places(result: Result, rows: Rows, points: np.ndarray, is_seen: np.ndarray) -> Rows:
    """Rows of the web's own catalogue stand where the web took them to be, without their fingers of God."""
    row, observed, corrected = own_places(result)
    _, here, there = np.intersect1d(rows.row, row, assume_unique=True, return_indices=True)
    if not len(here) or not np.allclose(points[here], observed[there], rtol=1e-9, atol=1e-9):
        return rows
    placed = rows.placed.copy()
    placed[here] = corrected[there]
    return replace(rows, placed=placed, is_own=len(here) == len(row) >= is_seen.sum())


def _names(given: Any) -> list[str]:
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    is_named = isinstance(given, list | tuple) and len(given) > 0 and all(isinstance(name, str) for name in given)
    return list(given) if is_named else []


def _as_column(given: Any, argument: str, count: int) -> Column:
    if hasattr(type(given), "transform_to") or hasattr(given, "represent_as"):
        raise InputError(
            f"{argument} must be plain components, not coordinates; give them as an array, with their frame"
        )
    if hasattr(given, "colnames") or hasattr(given, "columns"):
        return _joined([_as_column(given[name], argument, count) for name in given.keys()], argument)  # noqa: SIM118
    try:
        given = given if hasattr(given, "shape") else np.asarray(given)
    except ValueError as error:
        raise InputError(f"{argument} must be a rectangular array of numbers; convert it first") from error
    if len(given.shape) not in (1, 2) or len(given) != count:
        raise InputError(
            f"there are {len(given) if given.shape else 1} {argument} for {count} rows; "
            "give one for each row of the input"
        )
    parts = [given] if len(given.shape) == 1 else [given[:, axis] for axis in range(given.shape[1])]
    unit = str(getattr(given, "unit", None) or "")
    return _joined([Column(as_values(part, argument).numbers, unit) for part in parts], argument)


def _joined(parts: list[Column], argument: str) -> Column:
    if len(units := {part.unit for part in parts} - {""}) > 1:
        raise InputError(f"the {argument} have unlike units, {' and '.join(sorted(units))}; convert them to one")
    return Column(
        parts[0].values if len(parts) == 1 else np.column_stack([part.values for part in parts]), "".join(units)
    )
