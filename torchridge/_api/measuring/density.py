"""The density of any catalogue against the distance to the web, and each filament's for a unit of length."""

import warnings
from typing import Any

import numpy as np

from torchridge._api.measuring.choices import Binned, Layer, Request, as_table, in_bins, layers_of, locate
from torchridge._api.measuring.rows import Rows, read_rows
from torchridge._api.queries import read_queries
from torchridge._errors import InputError, InputWarning
from torchridge._io.catalog import weights_of
from torchridge._io.coordinates import Columns
from torchridge._io.fits_units import fits_unit
from torchridge._measure.jackknife import Tally, jackknife
from torchridge._measure.volumes import Probes, probe_volume
from torchridge._options import ReadOptions
from torchridge._web.sampling.sampling import Sampling
from torchridge._web.sampling.window import Window

_PROBES, _LEAST_PROBES = 300_000, 50_000  # Throughout the footprint: in all, and for each of a survey's shells.
_SURELY_SOME = 50  # A patch in which so many rows are due is not empty by chance.


def density_profile(request: Request, catalog: Any, randoms: Any, weights: Any, per_filament: bool) -> Any:
    if (window := request.window) is None:
        raise InputError(
            f"the volume of a sample on {request.coordinates} is not known, so it has no contrast; use 'profile'"
        )
    wanted, layers = {"weights": weights, "by": request.options.by}, layers_of(request)
    rows = read_rows(request.result, window, catalog, request.reading, wanted)
    given = _given_randoms(request, randoms)
    # Rows and probes are cut by one rule, so that an edge which is only roughly known biases neither.
    rows = rows.take(np.isin(rows.shell, [layer.shell for layer in layers]) & window.sampling.contains(rows.placed))
    if len(rows) < 2:
        raise InputError("too few rows lie inside the web's survey; check their positions and their unit")
    sampling = _sampling(window, rows.placed, rows.weight)
    rows = rows.take(sampling.in_depth(rows.placed))
    binned = in_bins(request, rows, locate(request, layers, rows, request.bins.reach), may_be_empty=True)
    rng, cells = np.random.default_rng(request.options.seed), binned.cells
    kind = cells.class_of(rows.columns.get("by"), len(rows))

    parts = []
    for layer in layers:
        probes, is_exact = _probes(request, layer, len(layers), sampling, given, rows.is_own, cells.edges, rng)
        found = layer.locate(probes.placed, request, cells.edges[-1])
        guide = sampling if is_exact else _sampling(window, *probes)
        # (classes, probes): each class has a selection of its own, and in each shell a mean density of its own.
        shares = np.zeros((cells.classes, len(probes.weight)))
        for number in np.unique(kind[(kind >= 0) & (rows.shell == layer.shell)]):
            own = (kind == number) & (rows.shell == layer.shell)
            is_all = own.all() and is_exact
            ratio = (
                1
                if is_all
                else _sampling(window, rows.placed[own], rows.weight[own]).smooth_density(probes.placed)
                / guide.smooth_density(probes.placed)
            )
            shares[number] = probes.weight * ratio / np.sum(probes.weight * ratio) * rows.weight[own].sum()
        parts.append((probes.placed, cells.bin_of(found.distance), found.filament, shares.T))
    placed, near, filament, shares = map(np.concatenate, zip(*parts, strict=True))
    if per_filament:
        return _line_densities(request, layers, binned, filament[near >= 0], shares[near >= 0].sum(1))

    patches = request.patches(placed[near >= 0] if (near >= 0).any() else placed)
    width = cells.bins + 1  # One more bin holds all the rest.
    home, every = patches(placed), np.full(len(rows), cells.bins)
    every[np.searchsorted(rows.row, binned.rows.row)] = binned.cell % cells.bins
    tally = Tally(
        patches(rows.placed[kind >= 0]), (kind * width + every)[kind >= 0], (patches.count, cells.classes * width)
    )
    counted = tally.sums(rows.weight[kind >= 0]).reshape(patches.count, -1, width)
    due = np.stack([Tally(home, near % width, (patches.count, width)).sums(own) for own in shares.T], 1)
    _check_cover(counted, due / rows.weight.mean())
    contrast = jackknife(_contrast, counted, due)
    length = sum(layer.spines.lengths.sum() / layer.length(request) for layer in layers)
    columns: Columns = binned.columns() | {
        "CONTRAST": (contrast.value, None),
        "ERROR": (contrast.error, None),
        "EXPECTED_COUNT": (due.sum(0)[:, :-1].ravel(), None),
        "PER_LENGTH": (counted.sum(0)[:, :-1].ravel() / length, _per_length(request, rows)),
    }
    return as_table("density", request.unit, columns, {"CONTRAST": contrast}, patches.count)


def _sampling(window: Window, placed: np.ndarray, weight: np.ndarray) -> Sampling:
    own = window.sampling
    return Sampling.of(own.ruler, own.footprint, own.on_sky, placed, weight).without_strays()


def _given_randoms(request: Request, source: Any) -> tuple[Probes, np.ndarray | None] | None:
    """With their redshifts, if they have any."""
    if source is None:
        return None
    coordinates = request.coordinates
    randoms = read_queries(coordinates, source, ReadOptions())
    return Probes(coordinates.ruler.place(coordinates.points(randoms)), np.array(weights_of(randoms))), randoms.redshift


def _probes(
    request: Request,
    layer: Layer,
    layers: int,
    sampling: Sampling,
    given: tuple[Probes, np.ndarray | None] | None,
    is_own: bool,
    edges: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Probes, bool]:
    """And whether they follow the rows' own selection. The web's randoms do so only for its own galaxies."""
    assert request.window is not None
    stored, result = request.window.sampling.randoms, request.result
    if not (given or stored):
        nearest_edge = edges[edges > 0][0] * layer.length(request)
        return probe_volume(sampling, layer.spines, nearest_edge, max(_PROBES // layers, _LEAST_PROBES), rng), True
    if given:
        probes, redshift = given
    else:
        assert stored is not None
        table = result.window["RANDOMS"]
        probes, redshift = (
            Probes(stored.placed, stored.weight),
            np.asarray(table["REDSHIFT"]) if "REDSHIFT" in table.colnames else None,
        )
    is_kept = sampling.contains(probes.placed) & request.window.sampling.in_depth(probes.placed) & (probes.weight > 0)
    if "shells" in result.meta and redshift is not None:
        shell = result.tables["SHELLS"][layer.shell]
        is_kept &= (redshift >= shell["Z_MIN"]) & (redshift < shell["Z_MAX"])
    if is_kept.sum() < 2:
        raise InputError("the randoms do not cover the web's survey; check their positions and their unit")
    return Probes(*(part[is_kept] for part in probes)), is_own or given is not None


def _contrast(counted: np.ndarray, due: np.ndarray) -> np.ndarray:
    """From sums (classes, bins and the rest). Without a patch, the mean density is that of the others."""
    due = due * counted.sum(1, keepdims=True) / due.sum(1, keepdims=True)
    return (np.where(due > 0, counted / due, np.nan) - 1)[:, :-1].ravel()


def _check_cover(counted: np.ndarray, due: np.ndarray) -> None:
    if empty := np.count_nonzero((counted.sum((1, 2)) == 0) & (due.sum((1, 2)) > _SURELY_SOME)):
        warnings.warn(
            f"{empty} of the survey's {len(due)} patches hold no row; "
            "if the catalogue covers only a part of it, give its randoms",
            InputWarning,
            stacklevel=5,
        )


def _per_length(request: Request, rows: Rows) -> Any:
    unit, weights = fits_unit(request.unit, -1), rows.columns.get("weights")
    mass = weights and weights.unit and fits_unit(weights.unit)
    return unit * mass if unit and mass else None if weights and weights.unit else unit


def _line_densities(
    request: Request, layers: list[Layer], binned: Binned, filament: np.ndarray, due: np.ndarray
) -> Any:
    from astropy.table import Table

    if request.bins.edges is None or binned.cells.by_edges is not None:
        raise InputError("each filament's density is that within a radius; give bins such as [0, 2], and no --by")
    numbers = np.concatenate([layer.spines.numbers for layer in layers])
    length = np.concatenate([layer.spines.lengths / layer.length(request) for layer in layers])

    def sums(which: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(np.searchsorted(numbers, which), values, len(numbers))

    total, unit = sums(binned.offsets.filament, binned.rows.weight), _per_length(request, binned.rows)
    columns = {"FILAMENT": numbers, "LENGTH": length, "COUNT": sums(binned.offsets.filament, None)}
    columns |= {"PER_LENGTH": total / length, "EXCESS_PER_LENGTH": (total - sums(filament, due)) / length}
    return Table(columns, units={"LENGTH": fits_unit(request.unit), "PER_LENGTH": unit, "EXCESS_PER_LENGTH": unit})
