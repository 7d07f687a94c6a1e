"""A quantity against the distance to the web."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchridge._api.measuring.choices import Request, as_table, in_bins, layers_of, locate
from torchridge._api.measuring.rows import Rows, read_rows, table_column
from torchridge._api.tables import Measurement
from torchridge._errors import InputError
from torchridge._io.fits_units import fits_unit
from torchridge._io.lengths import Lengths, in_mpc, in_ruler_units
from torchridge._measure.jackknife import Tally, mean_of
from torchridge._measure.spines import Offsets


def value_profile(request: Request, values: Any, against: str, table: Any, catalog: Any) -> Measurement:
    options, against = request.options, against.upper()
    if (
        request.coordinates.picture == "sky"
        and against == "DISTANCE"
        and in_mpc(request.bins.unit, request.coordinates)
    ):
        against = "DISTANCE_MPC"
    if catalog is None and options.filaments is None and options.avoid_nodes is None and request.reading.weight is None:
        request, rows, offsets = _as_stored(request, values, against, table)
    elif table is not None or against not in ("DISTANCE", "DISTANCE_MPC"):
        raise InputError(
            "a table's distances, and those to nodes, are taken as they stand; "
            "leave out the catalogue and the choice of filaments or nodes"
        )
    else:
        if against == "DISTANCE_MPC" and not request.bins.unit:
            request = request._replace(bins=replace(request.bins, unit="Mpc"))
        rows = read_rows(request.result, request.window, catalog, request.reading, {"values": values, "by": options.by})
        offsets = locate(request, layers_of(request), rows, request.bins.reach)
    if rows.columns["values"].values.ndim > 1:
        raise InputError("a profile takes one value for each row; choose one column")
    binned = in_bins(request, rows, offsets, may_be_empty=True)
    numbers, count = binned.rows.columns["values"].values, binned.cells.count
    is_placed = len(numbers) and np.isfinite(binned.rows.placed).all()
    tally = binned.tally(request) if is_placed else Tally(0 * binned.cell, binned.cell, (1, count))
    mean, weight = mean_of(tally, numbers, binned.rows.weight), binned.rows.weight
    order = np.argsort(binned.cell, kind="stable")
    parts = np.split(order, np.searchsorted(binned.cell[order], np.arange(1, count)))
    error, median = np.transpose([_spread(numbers[some], weight[some]) for some in parts])
    unit = getattr(values, "unit", None) or fits_unit(rows.columns["values"].unit)
    own = {"MEAN": mean.value, "ERROR": error, "MEDIAN": median, "JACKKNIFE_ERROR": mean.error}
    columns = binned.columns() | {name: (column, unit) for name, column in own.items()}
    return as_table("profile", request.unit, columns, {"MEAN": mean}, tally.shape[0])


def _as_stored(request: Request, values: Any, against: str, table: Any) -> tuple[Request, Rows, Offsets]:
    """From a column of distances of `galaxies`, or of a result of `nearest`."""
    table, coordinates = request.result.table("GALAXIES") if table is None else table, request.coordinates
    if against not in (known := [name for name in table.colnames if "DISTANCE" in name]):
        raise InputError(
            f"there is no column {against!r} of distances; "
            f"choose among {', '.join(known) or 'none: find the graph first'}"
        )
    given = {"values": values} | ({} if request.options.by is None else {"by": request.options.by})
    columns, distance = (
        {name: table_column(table, own, name) for name, own in given.items()},
        np.asarray(table[against]),
    )
    unit = str(table[against].unit or coordinates.length_unit)
    if request.bins.edges is not None and request.bins.unit not in ("", unit):
        given_unit, own_unit = (
            in_ruler_units(Lengths(np.array(1.0), each), coordinates, request.result.meta.get("redshift") or 1.0)
            for each in (request.bins.unit, unit)
        )
        request = request._replace(bins=replace(request.bins, edges=request.bins.edges * given_unit / own_unit))
    is_usable = np.isfinite(distance)
    for column in columns.values():
        is_usable &= np.isfinite(column.values).reshape(len(table), -1).all(1)
    if not is_usable.any():
        raise InputError("no row has both a value and a distance; check the values")
    try:
        placed = coordinates.ruler.place(coordinates.from_columns(table))
    except KeyError:  # A table of distances alone has no patches.
        placed = np.full((len(table), 1), np.nan)
    rows = Rows(placed, np.arange(len(table)), np.ones(len(table)), np.zeros(len(table)), columns, True).take(is_usable)
    offsets = Offsets.blank(len(rows), 0)._replace(distance=distance[is_usable])
    return request._replace(bins=replace(request.bins, unit=unit)), rows, offsets


def _spread(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """The standard error of the mean of independent values, and their median."""
    if len(values) < 2:
        return np.nan, values[0] if len(values) else np.nan
    share = weight / weight.sum()
    error = np.sqrt(np.sum((share * (values - share @ values)) ** 2) * len(values) / (len(values) - 1))
    if not np.ptp(weight):
        return error, float(np.median(values))
    order = np.argsort(values)
    return error, float(values[order[np.searchsorted(np.cumsum(share[order]), 0.5)]])
