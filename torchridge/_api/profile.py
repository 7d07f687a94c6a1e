"""A quantity stacked against the distance to the web."""

import numbers
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats.raw import as_values


def stacked_profile(table: Any, against: str, values: Any, bins: Any) -> Any:
    from astropy.table import Table

    known = [name for name in table.colnames if "DISTANCE" in name]
    if against.upper() not in known:
        raise InputError(
            f"there is no column {against!r} of distances; "
            f"choose among {', '.join(known) or 'none: find the graph first'}"
        )
    column, numbers_given = table[against.upper()], as_values(values, "values").numbers
    if len(numbers_given) != len(table):
        raise InputError(
            f"there are {len(numbers_given)} values for {len(table)} rows; give one for each row of the input"
        )
    usable = np.isfinite(column) & np.isfinite(numbers_given)
    if not usable.any():
        raise InputError("no row has both a value and a distance; check the values")
    distance, numbers_given = np.asarray(column)[usable], numbers_given[usable]
    if isinstance(bins, numbers.Integral):
        edges = np.unique(np.quantile(distance, np.linspace(0, 1, max(int(bins), 0) + 1)))
    else:
        edges = np.atleast_1d(bins.to_value(column.unit) if hasattr(bins, "to_value") else bins).astype(float)
    if len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise InputError("bins must be a positive count, or two or more ascending edges")
    order = np.argsort(distance)
    bounds = np.append(
        np.searchsorted(distance[order], edges[:-1]), np.searchsorted(distance[order], edges[-1], side="right")
    )
    rows = [_statistics(distance[some], numbers_given[some]) for some in np.split(order, bounds)[1:-1]]
    profile = Table(rows=rows, names=("DISTANCE", "COUNT", "MEAN", "ERROR", "MEDIAN"))
    profile.add_columns([edges[:-1], edges[1:]], [0, 0], names=("LOW", "HIGH"))
    for name in profile.colnames:
        profile[name].unit = (
            column.unit
            if name in ("LOW", "HIGH", "DISTANCE")
            else None
            if name == "COUNT"
            else getattr(values, "unit", None)
        )
    return profile


def _statistics(distance: np.ndarray, values: np.ndarray) -> tuple[float, int, float, float, float]:
    if len(values) == 0:
        return np.nan, 0, np.nan, np.nan, np.nan
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return distance.mean(), len(values), values.mean(), error, float(np.median(values))
