"""How any catalogue's rows lie to a finished web."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._errors import InputError
from torchridge._geometry.rows import norm
from torchridge._io.catalog import Catalog, select, warn_of_missing, with_redshifts
from torchridge._io.coordinates import Coordinates
from torchridge._io.formats.raw import as_values
from torchridge._io.lengths import Lengths, in_ruler_units
from torchridge._io.meaning.carried import add_carried
from torchridge._io.results.columns import Setting
from torchridge._io.results.file import Result
from torchridge._io.results.tables import make_table, with_every_row
from torchridge._options import ReadOptions
from torchridge._parsing import split_measure
from torchridge._pipeline.loading import is_plain, load_any, plain_rows
from torchridge._pipeline.shells import home_shell
from torchridge._web.properties.crossings import count_crossings
from torchridge._web.properties.proximity import Samples, counted, surroundings


class _Part(NamedTuple):
    """A whole web, or one shell of a survey, with the rows that belong to it."""

    catalog: Catalog
    curves: Any
    nodes: Any
    redshift: float | None


def nearest_table(result: Result, source: Any, options: ReadOptions) -> Any:
    coordinates, has_false_rates = (
        Coordinates.from_meta(result.meta),
        "FALSE_RATE" in result.table("FILAMENTS").colnames,
    )

    def answer(part: _Part) -> Any:
        samples = _samples(coordinates, part.curves, counted(np.asarray(part.curves["SIGNIFICANT"]), has_false_rates))
        nodes, points = coordinates.from_columns(part.nodes), coordinates.points(part.catalog)
        found = surroundings(coordinates.ruler, samples, nodes, points)
        found.row = part.catalog.row
        found.node = np.append(part.nodes["NODE"], -1).take(np.asarray(found.node)).astype(np.int32)
        return make_table("GALAXIES", found, Setting(coordinates, coordinates.mpc_per_length(part.redshift)))

    return _answered(result, _queries(coordinates, source, options), answer)


def connectivity_table(result: Result, source: Any, radius: Any, options: ReadOptions) -> Any:
    coordinates = Coordinates.from_meta(result.meta)
    catalog, radii = _with_radii(coordinates, source, radius, options)

    def answer(part: _Part) -> Any:
        own = in_ruler_units(radii._replace(values=radii.values[part.catalog.row]), coordinates, part.redshift)
        samples = _samples(coordinates, part.curves, np.asarray(part.curves["SIGNIFICANT"]))
        found = count_crossings(coordinates.ruler, samples, coordinates.points(part.catalog), own)
        found.row = part.catalog.row
        return make_table("CONNECTIVITY", found, Setting(coordinates, coordinates.mpc_per_length(part.redshift)))

    return _answered(result, catalog, answer)


def _samples(coordinates: Coordinates, curves: Any, chosen: np.ndarray) -> Samples:
    arc = np.asarray(curves["ARC"]) / coordinates.length_factor
    return Samples(coordinates.from_columns(curves), np.asarray(curves["FILAMENT"]), arc, chosen)


def _queries(coordinates: Coordinates, source: Any, options: ReadOptions, extra: tuple[str, ...] = ()) -> Catalog:
    """On the sky, plain rows that cannot be embedding coordinates are RA and Dec, and then perhaps a redshift."""
    if is_plain(source):
        source = np.atleast_2d(plain_rows(source))
        width, is_named = source.shape[1], bool(options.ra or options.positions)
        is_embedded = width == coordinates.geometry.ambient_dim and not (
            coordinates.ruler.is_round and np.nanmedian(np.abs(norm(source) - 1)) > 0.01
        )
        if coordinates.on_sky and width in (2, 3) and not (is_named or is_embedded):
            unit = options.angle_unit or "deg"
            options = replace(options, ra="1", dec="2", redshift="3" if width == 3 else None, angle_unit=unit)
    return coordinates.usable(load_any(source, options, not coordinates.on_sky, extra))


def _with_radii(coordinates: Coordinates, source: Any, radius: Any, options: ReadOptions) -> tuple[Catalog, Lengths]:
    """The rows that have a radius, and the radii of all of the source's rows."""
    try:
        size, unit = (
            split_measure(radius) if isinstance(radius, str) else (radius, str(getattr(radius, "unit", "") or ""))
        )
        catalog = None
    except ValueError:  # So it names a column.
        catalog = _queries(coordinates, source, options, (radius,))
        size, unit = catalog._extra[radius], catalog._provenance.extra_units[radius]
    catalog = catalog or _queries(coordinates, source, options)
    given, rows = as_values(size if np.ndim(size) else np.full(1, size), "radius").numbers, catalog._provenance.rows
    if len(given) not in (1, len(catalog), rows):
        raise InputError(f"there are {len(given)} radii for {rows} centres; give one radius, or one for each")
    values = np.full(rows, np.nan)
    values[catalog.row if len(given) == len(catalog) else slice(None)] = given
    if (bad := (values <= 0) | np.isinf(values)).any() or np.isnan(values[catalog.row]).all():
        raise InputError(
            f"a radius must be a positive length, not {values[bad.argmax()]:g}; mend it, or give --missing"
        )
    return select(catalog, np.isfinite(values[catalog.row]), "a missing radius"), Lengths(values, unit)


def _answered(result: Result, catalog: Catalog, answer: Callable[[_Part], Any]) -> Any:
    """One row for each of the source's. In a survey, each is answered in the shell of its redshift."""
    from astropy.table import vstack

    curves, nodes = result.table("CURVES"), result.table("NODES")
    with computing_on(HOST):
        if "shells" not in result.meta:
            table = answer(_Part(catalog, curves, nodes, result.meta["redshift"]))
        else:
            catalog, shells = with_redshifts(catalog, "a query of a survey"), result.tables["SHELLS"]
            place, parts = home_shell(catalog.redshift, shells["Z_MIN"], shells["Z_MAX"]), []
            for shell in shells[~shells["SKIPPED"]]:
                own_curves, own_nodes = (table[table["SHELL"] == shell["SHELL"]] for table in (curves, nodes))
                parts.append(
                    answer(
                        _Part(select(catalog, place == shell["SHELL"], None), own_curves, own_nodes, shell["REDSHIFT"])
                    )
                )
                parts[-1]["SHELL"] = np.full(len(parts[-1]), shell["SHELL"])
            is_placed = np.isin(place, shells["SHELL"][~shells["SKIPPED"]])
            catalog, table = select(catalog, is_placed, "a redshift in no shell"), vstack(parts)
    warn_of_missing(catalog.dropped, catalog._provenance.source, stacklevel=5)
    return add_carried(with_every_row(table, catalog._provenance.rows), catalog._provenance.carried)
