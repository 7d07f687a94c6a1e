"""How any catalogue's rows lie to a finished web."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._errors import InputError
from torchridge._geometry.rows import norm
from torchridge._io.catalog import Catalog, select, warn_of_missing, with_redshifts
from torchridge._io.coordinates import Coordinates
from torchridge._io.formats.raw import as_values
from torchridge._io.lengths import Lengths, in_ruler_units, in_unit_of
from torchridge._io.meaning.carried import add_carried
from torchridge._io.meaning.understanding import RADIUS
from torchridge._io.results.columns import Setting
from torchridge._io.results.file import Result
from torchridge._io.results.tables import make_table, with_every_row
from torchridge._options import ReadOptions
from torchridge._parsing import split_measure
from torchridge._pipeline.loading import is_plain, load_any, plain_rows
from torchridge._pipeline.shells import home_shell
from torchridge._pipeline.windows import kernel_lengths, within_slice
from torchridge._web.properties.crossings import count_crossings
from torchridge._web.properties.proximity import Samples, counted, surroundings
from torchridge._web.sampling.region import DEPTH_SLACK, EDGE
from torchridge._web.sampling.window import Seen, Window

UNSEEN = "a place that the web's survey did not see"


class _Part(NamedTuple):
    """A whole web, or one shell of a survey, with the rows that belong to it."""

    catalog: Catalog
    curves: Any
    nodes: Any
    redshift: float | None
    bandwidth: float | None = None  # A shell's own, in radians.


class _Question(NamedTuple):
    answer: Callable[[_Part], Any]
    reach: Callable[[_Part], np.ndarray | float]  # How far about each row the answer looks, in the ruler's units.


def nearest_table(result: Result, window: Window | None, source: Any, options: ReadOptions, anywhere: bool) -> Any:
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

    return _answered(
        result, window, read_queries(coordinates, source, options), _Question(answer, lambda _: 0.0), anywhere
    )


def connectivity_table(
    result: Result, window: Window | None, source: Any, radius: Any, options: ReadOptions, anywhere: bool
) -> Any:
    coordinates = Coordinates.from_meta(result.meta)
    catalog, radii = _with_radii(coordinates, source, radius, options)

    def reach(part: _Part) -> np.ndarray:
        return in_ruler_units(radii._replace(values=radii.values[part.catalog.row]), coordinates, part.redshift)

    def answer(part: _Part) -> Any:
        samples = _samples(coordinates, part.curves, np.asarray(part.curves["SIGNIFICANT"]))
        found = count_crossings(coordinates.ruler, samples, coordinates.points(part.catalog), reach(part))
        found.row = part.catalog.row
        return make_table("CONNECTIVITY", found, Setting(coordinates, coordinates.mpc_per_length(part.redshift)))

    return _answered(result, window, catalog, _Question(answer, reach), anywhere)


def _samples(coordinates: Coordinates, curves: Any, chosen: np.ndarray) -> Samples:
    arc = np.asarray(curves["ARC"]) / coordinates.length_factor
    return Samples(coordinates.from_columns(curves), np.asarray(curves["FILAMENT"]), arc, chosen)


def read_queries(coordinates: Coordinates, source: Any, options: ReadOptions, extra: Mapping[str, str] = {}) -> Catalog:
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
    return coordinates.usable(in_unit_of(load_any(source, options, not coordinates.on_sky, extra), coordinates))


def _with_radii(coordinates: Coordinates, source: Any, radius: Any, options: ReadOptions) -> tuple[Catalog, Lengths]:
    """The rows that have a radius, and the radii of all of the source's rows."""
    try:
        size, unit = (
            split_measure(radius) if isinstance(radius, str) else (radius, str(getattr(radius, "unit", "") or ""))
        )
        catalog = None
    except ValueError:  # So it names a column.
        catalog = read_queries(coordinates, source, options, {radius: RADIUS})
        size, unit = catalog._extra[radius], catalog._provenance.extra_units[radius]
    catalog = catalog or read_queries(coordinates, source, options)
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


def _answered(result: Result, window: Window | None, catalog: Catalog, question: _Question, anywhere: bool) -> Any:
    """One row for each of the source's. In a survey, each is answered in the shell of its redshift."""
    from astropy.table import vstack

    curves, nodes = result.table("CURVES"), result.table("NODES")

    def answered(part: _Part) -> Any:
        is_inside, is_edge = seen_by(result, window, part.catalog, question.reach(part), part.bandwidth)
        is_used = is_inside | anywhere
        table = question.answer(part._replace(catalog=select(part.catalog, is_used, None)))
        table["EDGE"] = (is_edge | ~is_inside)[is_used]
        return table

    with computing_on(HOST):
        if "shells" not in result.meta:
            table = answered(_Part(catalog, curves, nodes, result.meta["redshift"]))
        else:
            catalog, shells = with_redshifts(catalog, "a query of a survey"), result.tables["SHELLS"]
            place, parts = home_shell(catalog.redshift, shells["Z_MIN"], shells["Z_MAX"]), []
            for shell in shells[~shells["SKIPPED"]]:
                own = (table[table["SHELL"] == shell["SHELL"]] for table in (curves, nodes))
                rows = select(catalog, place == shell["SHELL"], None)
                parts.append(
                    answered(_Part(rows, next(own), next(own), shell["REDSHIFT"], np.radians(shell["BANDWIDTH"])))
                )
                parts[-1].add_column(np.full(len(parts[-1]), shell["SHELL"]), -1, "SHELL")
            is_placed = np.isin(place, shells["SHELL"][~shells["SKIPPED"]])
            catalog, table = select(catalog, is_placed, "a redshift in no shell"), vstack(parts)
    catalog = select(catalog, np.isin(catalog.row, table["ROW"], kind="table"), UNSEEN)
    warn_of_missing(catalog.dropped, catalog._provenance.source, stacklevel=5)
    return add_carried(with_every_row(table, catalog._provenance.rows), catalog._provenance.carried)


def seen_by(
    result: Result,
    window: Window | None,
    catalog: Catalog,
    reach: np.ndarray | float = 0.0,
    bandwidth: float | None = None,
) -> Seen:
    """Whether the web's survey saw each row, and whether that is near an edge or within its reach of one."""
    coordinates, count = Coordinates.from_meta(result.meta), len(catalog)
    seen = Seen(np.ones(count, dtype=bool), np.zeros(count, dtype=bool))
    is_edgeless = result.meta["options"].get("footprint") == "none" and not result.window
    if window and not is_edgeless:
        placed = coordinates.ruler.place(coordinates.points(catalog))
        width = np.full((2, count), bandwidth) if bandwidth else kernel_lengths(result, placed)
        seen = window.sees(placed, np.maximum(EDGE * width, reach), DEPTH_SLACK * width[1])
    if "shells" in result.meta:
        return seen
    depth = within_slice(result, catalog.redshift, count)
    return Seen(seen.inside & depth.inside, seen.edge | depth.edge)
