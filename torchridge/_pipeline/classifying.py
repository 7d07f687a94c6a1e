"""Tidal classes, from a catalogue, a stored web or a cube to the rows of a table."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import check_dtype, moved, resolve_device
from torchridge._compute.threads import task_threads
from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor, to_numpy, upload
from torchridge._geometry.cosmology import choose_cosmology
from torchridge._geometry.rows import norm
from torchridge._io.catalog import Catalog, weights_of
from torchridge._io.coordinates import Coordinates, Flat
from torchridge._io.lengths import Lengths, in_ruler_units
from torchridge._io.results.file import Result
from torchridge._limits import FEWEST_GALAXIES
from torchridge._maps.map import Map
from torchridge._maps.pixels import Grid
from torchridge._measure.tidal.field import TidalField
from torchridge._measure.tidal.sources import Galaxies, field_of_cube, field_of_galaxies, lay_mesh
from torchridge._options import ClassifyOptions, ReadOptions, RecipeOptions, flag, is_word
from torchridge._parsing import split_measure
from torchridge._pipeline.inputs import gather_inputs, infer_footprint
from torchridge._pipeline.sampling import selection_of
from torchridge._pipeline.windows import own_places, restore_window
from torchridge._web.grouping.fingers import compress_fingers
from torchridge._web.sampling.footprint import Footprint
from torchridge._web.sampling.hull import hull_if_filled
from torchridge._web.sampling.randoms import Randoms
from torchridge._web.sampling.region import DEPTH_SLACK, EDGE
from torchridge._web.sampling.sampling import Sampling
from torchridge._web.sampling.selection import Selection, normalised
from torchridge._web.sampling.window import Seen, Window

_OF_THE_RECIPE = ("box", "cosmology", "selection", "mask", "mask_frame", "randoms", "randoms_weight", "device", "dtype")
_OF_GALAXIES = ("selection", "compress_fingers", "mask_frame", "randoms", "randoms_weight")
_NOISY = 0.5  # A contrast's shot noise at which classes are mostly those of the noise.


class Tracers(NamedTuple):
    """The galaxies that make the field."""

    points: np.ndarray  # Native, as they were observed.
    placed: np.ndarray  # In the ruler's coordinates, with any fingers of God compressed.
    row: np.ndarray  # In the source,
    total: int  # which has so many.
    weight: np.ndarray


class Solved(NamedTuple):
    field: TidalField
    coordinates: Coordinates
    scale: float
    tracers: Tracers | None
    sees: Callable[[np.ndarray], Seen]
    noise: Callable[[np.ndarray], np.ndarray] | None = None  # That of the smoothed contrast, from the galaxies' number.


class _Survey(NamedTuple):
    coordinates: Coordinates
    footprint: Footprint | None
    randoms: Randoms | None
    selection: Selection | None


def solve_catalogue(
    catalog: Catalog, weights: Any, scale: str, options: ClassifyOptions, notes: list[str], alerts: list[str]
) -> tuple[Solved, Catalog]:
    """And the rows that were used."""
    if catalog.positions is None and catalog.redshift is None:
        raise InputError(
            "tidal classes need three dimensions, but no column of redshifts was found; name it with --redshift"
        )
    if catalog.positions is not None and catalog.positions.shape[1] != 3:
        raise InputError(f"tidal classes need three dimensions, not {catalog.positions.shape[1]}; see --positions")
    _refuse(options, ("contrast",), "cubes, and this is a catalogue")
    given: dict[str, Any] = {name: getattr(options, name) for name in _OF_THE_RECIPE}
    recipe = RecipeOptions(geometry="flat", compress_fingers=options.compress_fingers, **given)
    inputs = gather_inputs(catalog, weights.detach() if isinstance(weights, Tensor) else weights, ReadOptions(), recipe)
    catalog, coordinates = inputs.catalog, inputs.coordinates
    notes += inputs.notes
    alerts += inputs.alerts
    points, ruler = coordinates.points(catalog), coordinates.ruler
    tracers = Tracers(points, points, catalog.row, catalog._provenance.rows, weights_of(catalog))
    randoms = inputs.randoms and Randoms(ruler, coordinates.points(inputs.randoms), weights_of(inputs.randoms))
    with task_threads():
        footprint = inputs.footprint or infer_footprint(catalog, coordinates, 0.0)
        if not coordinates.on_sky:
            footprint = hull_if_filled(footprint, randoms.placed if randoms else points)
        survey = _Survey(coordinates, footprint, randoms or None, selection_of(inputs, norm(points), notes))
        if coordinates.has_depth and options.compress_fingers is not False:
            tracers = _compressed(tracers, survey, notes)
    return _solve(tracers, weights, survey, scale, options, notes), catalog


def solve_web(result: Result, weights: Any, scale: str, options: ClassifyOptions, notes: list[str]) -> Solved:
    coordinates = Coordinates.from_meta(result.meta)
    if "map" in result.meta or coordinates.geometry.dim != 3 or not (window := restore_window(result)):
        raise InputError("the result holds no galaxies in three dimensions; give their catalogue, or the cube itself")
    _refuse(options, ("contrast", "box", "cosmology", "mask", *_OF_GALAXIES[1:]), "catalogues, and this is a result")
    if options.selection is not None and not is_word("selection", options.selection):
        raise InputError("a result takes --selection estimate or none; for a table of n(z), give the catalogue")
    row, points, placed = own_places(result)
    total = len(result.tables["GALAXIES"])
    given = np.ones(total) if weights is None else to_numpy(as_float_tensor(weights, "weights")).astype(float)
    if given.shape != (total,) or not np.all((given[row] > 0) & np.isfinite(given[row])):
        raise InputError(f"weights must be {total} positive numbers, one for each row of the result's GALAXIES")
    if result.meta.get("weighted") and weights is None:
        notes.append("the web's weights are not stored, so its galaxies count alike; for weights, give the catalogue")
    survey = _Survey(coordinates, window.sampling.footprint, window.sampling.randoms, None)
    return _solve(Tracers(points, placed, row, total, given[row]), weights, survey, scale, options, notes)


def solve_cube(image: Map, scale: str, options: ClassifyOptions, notes: list[str]) -> Solved:
    _refuse(options, ("cells", *_OF_GALAXIES), "catalogues, and this is a cube")
    grid = image._pixels
    if not isinstance(grid, Grid) or len(grid.shape) != 3 or image._is_batch:
        raise InputError(f"tidal classes need one cube along the axes of flat space, not {image!r}; resample it")
    notes += image._notes
    coordinates = Flat(image.geometry, choose_cosmology(options.cosmology, image._cosmology, notes), grid.unit)
    size, unit = split_measure(scale)
    length = size * grid.size if unit.lower() in ("px", "pix", "pixel", "pixels") else _length(scale, coordinates)
    if length > grid.sides.max():
        raise InputError(
            f"the scale {length:g} is wider than the cube, which spans {grid.sides.max():.4g}; check its unit"
        )
    field, is_contrast = field_of_cube(image, length, options.contrast, *_precision(options, image.values))
    if is_contrast and options.contrast is None:
        notes.append("the cube has negative pixels, so it is taken as a contrast; for a density give --no-contrast")
    return Solved(field, coordinates, length, None, _cube_edges(field, length))


def _cube_edges(field: TidalField, scale: float) -> Callable[[np.ndarray], Seen]:
    from scipy.ndimage import minimum_filter

    mesh = field.mesh
    if field.is_inside is None:
        return lambda placed: Seen(np.ones(len(placed), dtype=bool), np.zeros(len(placed), dtype=bool))
    is_inside, mode = to_numpy(field.is_inside), "wrap" if mesh.is_periodic else "constant"
    is_clear = minimum_filter(is_inside, 2 * np.round(EDGE * scale / mesh.spacing).astype(int) + 1, mode=mode)

    def sees(placed: np.ndarray) -> Seen:
        index = np.floor((placed - mesh.first) / mesh.spacing + 0.5).astype(np.int64)
        is_within = np.all((index >= 0) & (index < mesh.inner), axis=1) | mesh.is_periodic
        cells = tuple((index % mesh.inner).T)
        return Seen(is_within & is_inside[cells], ~is_clear[cells])

    return sees


def _compressed(tracers: Tracers, survey: _Survey, notes: list[str]) -> Tracers:
    count = len(tracers.placed)
    sampling = Sampling.of(survey.coordinates.ruler, survey.footprint, True, tracers.placed, np.ones(count))
    found = compress_fingers(
        tracers.placed, (count * sampling.number_density(tracers.placed)) ** (-1 / 3), sampling.is_clear
    )
    if found.fingers:
        notes.append(f"{found.fingers:,} fingers of God were compressed; see --no-compress-fingers")
    return tracers._replace(placed=found.placed)


def _solve(
    tracers: Tracers, weights: Any, survey: _Survey, scale: str, options: ClassifyOptions, notes: list[str]
) -> Solved:
    coordinates, footprint, randoms, selection = survey
    ruler, length, (device, dtype) = coordinates.ruler, _length(scale, coordinates), _precision(options, weights)
    guide, guide_weight = (randoms.placed, randoms.weight) if randoms else (tracers.placed, tracers.weight)
    if coordinates.has_depth and is_word("selection", options.selection) and options.selection == "none":
        selection = normalised(np.quantile(norm(guide), [0, 1]), np.zeros(2))
    sampling = Sampling.of(ruler, footprint, coordinates.on_sky, guide, guide_weight, None, selection).without_strays()
    mesh = lay_mesh(guide[sampling.in_depth(guide)], ruler.periods, length, options.cells)

    def is_held(placed: np.ndarray, slack: float = 0.0) -> np.ndarray:
        index = (placed - mesh.first) / mesh.spacing + 0.5
        return (np.all((index >= 0) & (index <= mesh.inner), axis=1) | mesh.is_periodic) & sampling.in_depth(
            placed, slack
        )

    with task_threads():  # The galaxies and the mean density must fill the same volume.
        held = np.flatnonzero(is_held(tracers.placed) & (randoms is not None or sampling.contains(tracers.placed)))
    if len(held) < FEWEST_GALAXIES:
        raise InputError(f"only {len(held)} galaxies lie inside the footprint, too few for a tidal field; give more")
    if isinstance(weights, Tensor):
        own = tracers.row[held] if len(weights) == tracers.total else held
        weight = moved(as_float_tensor(weights, "weights"), device, dtype).index_select(
            0, upload(own, device, torch.int64)
        )
    else:
        weight = upload(tracers.weight[held] / tracers.weight.mean(), device, dtype)
    if randoms:
        is_kept = is_held(randoms.placed)
        randoms = replace(
            randoms, placed=randoms.placed[is_kept], weight=randoms.weight[is_kept] / randoms.weight.mean()
        )
    field = field_of_galaxies(Galaxies(tracers.placed[held], weight, sampling, randoms), mesh, length)
    effective = tracers.weight.sum() ** 2 / (tracers.weight**2).sum()

    def noise(placed: np.ndarray) -> np.ndarray:
        return (effective * sampling.smooth_density(placed) * (4 * math.pi) ** 1.5 * length**3) ** -0.5

    def sees(placed: np.ndarray) -> Seen:
        with task_threads():
            seen = Window(sampling).sees(placed, np.full(len(placed), EDGE * length), DEPTH_SLACK * length)
        return Seen(seen.inside & is_held(placed, DEPTH_SLACK * length), seen.edge)

    if (typical := float(np.median(noise(tracers.placed)))) > _NOISY:
        notes.append(
            f"shot noise makes the smoothed contrast uncertain by {typical:.2g}; a wider scale gives surer classes"
        )
    return Solved(field, coordinates, length, tracers, sees, noise)


def _length(scale: str, coordinates: Coordinates) -> float:
    size, unit = split_measure(scale)
    return float(in_ruler_units(Lengths(np.array(size), unit), coordinates, None))


def _precision(options: ClassifyOptions, values: Any) -> tuple[torch.device, torch.dtype]:
    """Unless a device is named, a tensor that is on one stays there."""
    is_placed = options.device == "auto" and isinstance(values, Tensor) and values.device.type != "cpu"
    device, dtype = values.device if is_placed else resolve_device(options.device), getattr(torch, options.dtype)
    check_dtype(device, dtype)
    return device, dtype


def _refuse(options: ClassifyOptions, names: tuple[str, ...], kind: str) -> None:
    if given := [name for name in names if getattr(options, name) is not None]:
        raise InputError(f"{flag(given[0])} is for {kind}; leave it out")
