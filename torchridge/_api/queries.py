"""Questions put to a finished result."""

import numbers
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.catalog import Catalog, select, warn_of_missing, with_redshifts
from torchridge._io.coordinates import Coordinates
from torchridge._io.raw import as_values
from torchridge._io.result import Result
from torchridge._io.tables import make_table, with_every_row
from torchridge._options import ReadOptions
from torchridge._survey.inputs import load_any
from torchridge._web.proximity import neighbourhood, reference_segments


def nearest_table(result: Result, source: Any, options: ReadOptions) -> Any:
    from astropy.table import vstack

    coordinates, curves, nodes = (Coordinates.from_meta(result.meta), result.table("CURVES"), result.table("NODES"))
    catalog = coordinates.usable(load_any(source, options, flat=not coordinates.on_sky))
    if "shells" not in result.meta:
        table = _nearest(catalog, coordinates, curves, nodes, result.meta["redshift"])
    else:
        catalog, shells, parts = with_redshifts(catalog, "a query of a survey"), result.tables["SHELLS"], []
        place = np.searchsorted([*shells["Z_MIN"], shells["Z_MAX"][-1]], catalog.redshift, side="right") - 1
        for shell in shells[~shells["SKIPPED"]]:
            own_curves, own_nodes = (table[table["SHELL"] == shell["SHELL"]] for table in (curves, nodes))
            parts.append(
                _nearest(
                    select(catalog, place == shell["SHELL"], None),
                    coordinates,
                    own_curves,
                    own_nodes,
                    shell["REDSHIFT"],
                )
            )
            parts[-1]["SHELL"] = np.full(len(parts[-1]), shell["SHELL"])
        catalog, table = (
            select(catalog, np.isin(place, shells["SHELL"][~shells["SKIPPED"]]), "a redshift in no shell"),
            vstack(parts),
        )
    warn_of_missing(catalog.dropped, catalog._provenance.source)
    return with_every_row(table, catalog._provenance.rows)


def _nearest(catalog: Catalog, coordinates: Coordinates, curves: Any, nodes: Any, redshift: float | None) -> Any:
    samples = {name: np.asarray(curves[name.upper()]) for name in ("filament", "significant")}
    samples |= {
        "points": coordinates.from_columns(curves),
        "arc": np.asarray(curves["ARC"]) / coordinates.length_factor,
    }
    points, ruler = coordinates.points(catalog), coordinates.ruler
    arrays = neighbourhood(ruler, reference_segments(ruler, samples), coordinates.from_columns(nodes), points)
    arrays["node"] = np.append(nodes["NODE"], -1)[arrays["node"]].astype(np.int32)
    scale = coordinates.distances.transverse(redshift) if redshift and coordinates.kind == "sphere" else None
    return make_table("GALAXIES", arrays | {"row": catalog.row, "points": points}, coordinates, scale)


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
