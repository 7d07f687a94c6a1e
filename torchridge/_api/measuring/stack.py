"""A map against the distance from the spines, and against the same filaments at random places."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchridge._api.measuring.bins import Cells
from torchridge._api.measuring.choices import Layer, Request, as_table, layers_of
from torchridge._api.measuring.rows import Column, table_column
from torchridge._api.tables import Measurement
from torchridge._errors import InputError
from torchridge._geometry.geometries import Sphere
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._io.coordinates import Columns
from torchridge._io.lengths import in_mpc, in_radians
from torchridge._io.maps import read_map
from torchridge._maps.map import Map
from torchridge._maps.pixels import Grid, Spectral
from torchridge._measure.borders import TiledPatches
from torchridge._measure.jackknife import Tally, jackknife, mean_of
from torchridge._measure.map_values import Values, in_blocks
from torchridge._measure.projection import carried, surround
from torchridge._pipeline.windows import typical_bandwidth

_USUAL_REACH = 5.0  # Bandwidths.
_BLOCKS_TO_A_BIN = 3  # Such blocks widen a bin by 5%.
_PLACINGS, _PROBES_TO_A_PLACING = 20, 30  # Each random placing takes one in so many of the probes,
_LEAST_PLACED = 20_000  # but at least so many.


class _Probes(NamedTuple):
    """Places about the filaments, on the sky or in the web's own coordinates."""

    placed: np.ndarray
    owner: np.ndarray  # Among the chosen filaments.
    distance: np.ndarray
    values: Values
    middles: np.ndarray  # Of those filaments.
    ruler: Ruler
    grain: float
    look_up: Callable[[np.ndarray], Values]


def stack(request: Request, source: Any, count: int) -> Measurement:
    if not isinstance(count, int | np.integer) or not 1000 <= count <= 10**8:
        raise InputError(f"--probes must be a whole number from 1,000 to 100,000,000, not {count!r}")
    image, layers, rng = _fitting(request, source), layers_of(request), np.random.default_rng(request.options.seed)
    is_projected = image.geometry == Sphere() and (request.coordinates.has_depth or "shells" in request.result.meta)
    probes = (
        _projected(request, layers, image, count, rng) if is_projected else _nearest(request, layers[0], image, count)
    )
    by = _by(request, layers)
    known = np.flatnonzero((probes.values.weight > 0) & np.isfinite(probes.distance))
    if len(known):
        cells = Cells.of(request.bins, request.unit, probes.distance[known], by, request.options.by_bins)
        cell = cells.cell_of(probes.distance, by and by.take(probes.owner))
        known = known[cell[known] >= 0]
    if not len(known):
        raise InputError(
            "the map misses the web: no pixel with data lies in the bins; "
            f"check the map's frame, unit and mask ({image._pixels})"
        )
    patches = TiledPatches(
        probes.placed[known], probes.ruler.periods, request.options.patches, probes.grain, image.geometry.dim
    )
    tally = Tally(patches(probes.placed[known]), cell[known], (patches.count, cells.count))
    values, weight = (part[known] for part in probes.values)
    mean = mean_of(tally, values, weight)
    chance = _at_random_places(request, probes, np.flatnonzero(cell >= 0), cell, patches, cells.count, rng)
    excess = jackknife(lambda a, b, c, d: a / b - c / d, tally.sums(values * weight), tally.sums(weight), *chance)
    widening = patches.widening(probes.placed[known], tally.cell, weight * (values - mean.value[tally.cell]))
    mean, excess = mean.widened(widening), excess.widened(widening)
    own = {"MEAN": mean.value, "ERROR": mean.error, "EXPECTED": mean.value - excess.value}
    own |= {"EXCESS": excess.value, "EXCESS_ERROR": excess.error}
    columns: Columns = cells.columns(cell[known], probes.distance[known])
    columns |= {name: (column, getattr(source, "unit", None)) for name, column in own.items()}
    return as_table("stack", request.unit, columns, {"MEAN": mean, "EXCESS": excess}, patches.count)


def _fitting(request: Request, source: Any) -> Map:
    """The map, if it lies in the web's space. One with no scale of its own fills the web's periodic box."""
    coordinates, periods = request.coordinates, request.coordinates.ruler.periods
    image = (
        source
        if isinstance(source, Map)
        else read_map(source)
        if isinstance(source, str | os.PathLike)
        else Map(source)
    )
    pixels, dim = image._pixels, coordinates.geometry.dim
    is_celestial = image.geometry == Sphere() or isinstance(pixels, Spectral)
    if image._is_batch:
        raise InputError("a stack takes one map, not a batch; give them one by one")
    if image.geometry == Sphere() and coordinates.on_sky:
        return image
    if (
        image.geometry.dim != dim
        or (is_celestial and not coordinates.on_sky)
        or coordinates.name in ("sphere", "other")
    ):
        raise InputError(f"the map, of {pixels}, is not in the web's space, which is {coordinates}; give one that is")
    if isinstance(pixels, Grid) and pixels.step is None and not request.result.meta.get("map", {}).get("in_pixels"):
        if not all(periods):
            raise InputError(
                "the map states no pixel size or origin, so it has no place in the web; give those to Map or read_map"
            )
        return image._with(box=periods)
    if (
        all(periods)
        and isinstance(pixels, Grid)
        and pixels.is_periodic
        and not np.allclose(pixels.sides * _unit_ratio(request, image), periods, rtol=1e-3)
    ):
        raise InputError(f"the map's box, of {pixels}, is not the web's, of side {periods[0]:g}; check its unit")
    return image


def _unit_ratio(request: Request, image: Map) -> float:
    """The map's unit of length in the web's."""
    given, wanted = (in_mpc(own, request.coordinates) for own in (image._pixels.unit, request.coordinates.length_unit))
    return given / wanted if given and wanted else 1.0


def _reach_and_block(request: Request, bandwidth: float) -> tuple[float, float]:
    """The furthest distance and the side of a block, in the unit of the bins, as this bandwidth is."""
    if request.bins.edges is None:
        return _USUAL_REACH * bandwidth, _USUAL_REACH * bandwidth / request.bins.count / 2 / _BLOCKS_TO_A_BIN
    if not 0 < request.bins.reach < np.inf:
        raise InputError("a stack needs a last edge that is positive and finite; give one")
    return request.bins.reach, float(np.diff(request.bins.edges).min()) / _BLOCKS_TO_A_BIN


def _nearest(request: Request, layer: Layer, image: Map, count: int) -> _Probes:
    """Each block of pixels inside the web's footprint counts once, for its nearest filament."""
    coordinates, pixels, spines = request.coordinates, image._pixels, layer.spines
    length, bandwidth, ratio = layer.length(request), typical_bandwidth(request.result), _unit_ratio(request, image)
    reach, side = _reach_and_block(request, bandwidth / length)
    own = Ruler(image.geometry, coordinates.distances if isinstance(pixels, Spectral) else None)
    size = pixels.size * ratio * (float(np.median(norm(spines.placed))) if own.has_angles else 1)
    blocks = in_blocks(image, side * length / size)
    centres, values = blocks.near(
        lambda points, room: spines.is_within(own.place(points) * ratio, reach * length + room), count
    )
    placed = own.place(centres) * ratio
    if request.window and request.window.sampling.footprint:
        is_seen = request.window.sampling.contains(placed)
        placed, values = placed[is_seen], Values(*(part[is_seen] for part in values))
    found = layer.locate(placed, request)
    corner = (
        pixels.blocks(np.array([0, np.prod(pixels.shape) - 1]), 1)[0].mean(0) * ratio if isinstance(pixels, Grid) else 0
    )

    def look_up(moved: np.ndarray) -> Values:
        if any(spines.ruler.periods):  # To the copy of the box in which the map lies.
            moved = corner + spines.ruler.gap(np.asarray(corner), moved)
        mean, weight = blocks.at(own.native(moved / ratio))
        return Values(mean, weight * request.window.sampling.contains(moved) if request.window else weight)

    owner, distance = (
        np.searchsorted(spines.numbers, found.filament),
        np.where(found.distance <= reach, found.distance, np.inf),
    )
    return _Probes(placed, owner, distance, values, spines.middles, spines.ruler, bandwidth, look_up)


def _projected(request: Request, layers: list[Layer], image: Map, count: int, rng: np.random.Generator) -> _Probes:
    """Filaments at other distances overlap on the sky, so each has all of the pixels about it."""
    coordinates, angle = request.coordinates, in_radians(request.unit)
    middles = np.concatenate([layer.spines.middles for layer in layers])
    if coordinates.has_depth:
        radii = np.maximum(norm(middles), 1e-9)
        scale = np.full(len(radii), 1 / angle) if angle else radii / layers[0].length(request)
        bandwidth = typical_bandwidth(request.result) / float(np.median(radii))
    else:
        scale = np.concatenate([np.full(len(layer.spines.numbers), 1 / layer.length(request)) for layer in layers])
        radii, bandwidth = np.ones(len(scale)), typical_bandwidth(request.result)
    reach, side = _reach_and_block(request, bandwidth * float(np.median(scale)))
    starts = np.cumsum([0, *(len(layer.spines.numbers) for layer in layers)])
    owner = np.concatenate([layer.spines.owner + start for layer, start in zip(layers, starts, strict=False)])
    samples = unit(np.concatenate([layer.spines.placed for layer in layers]))
    around = surround(samples, owner, unit(middles), scale, reach, count, rng)
    distance = around.distance
    for layer, first, stop in zip(layers, starts, starts[1:], strict=False):
        if layer.room:
            own = np.flatnonzero((around.owner >= first) & (around.owner < stop))
            home = around.owner[own]
            distance[own[~_clear_on_the_sky(layer, around.directions[own], home - first, radii[home])]] = np.inf
    blocks = in_blocks(image, side / float(np.quantile(scale, 0.9)) / image._pixels.size)
    return _Probes(
        around.directions,
        around.owner,
        distance,
        blocks.at(around.directions),
        unit(middles),
        Ruler(Sphere()),
        bandwidth,
        blocks.at,
    )


def _clear_on_the_sky(layer: Layer, directions: np.ndarray, owner: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Of the nodes at a filament's ends as they are seen, and of any other at its own distance."""
    spines, is_clear = layer.spines, layer.is_clear(directions * radii[:, None])
    for ends in (spines.placed[spines.firsts], spines.placed[spines.lasts]):
        is_node = ~layer._replace(room=float(norm(spines.steps).max())).is_clear(ends)
        is_clear &= ~(is_node[owner] & (norm(directions - unit(ends)[owner]) * norm(ends)[owner] < layer.room))
    return is_clear


def _by(request: Request, layers: list[Layer]) -> Column | None:
    """A stack's second column is one of the filaments'."""
    if request.options.by is None:
        return None
    filaments = request.result.table("FILAMENTS")
    if isinstance(request.options.by, str) and request.options.by.upper() not in filaments.colnames:
        raise InputError(f"a stack's --by is a column of the filaments; choose among {', '.join(filaments.colnames)}")
    numbers = np.concatenate([layer.spines.numbers for layer in layers])
    column = table_column(filaments, request.options.by, "values of --by").take(
        np.searchsorted(filaments["FILAMENT"], numbers)
    )
    if column.values.ndim > 1 or not np.isfinite(column.values).all():
        raise InputError(
            "a stack's --by must be one number for each filament; leave those that lack one out of --filaments"
        )
    return column


def _at_random_places(
    request: Request,
    probes: _Probes,
    binned: np.ndarray,
    cell: np.ndarray,
    patches: TiledPatches,
    cells: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(2, patches, cells): the sums of values and of weights, with each filament moved within the web's footprint."""
    sums, filaments = np.zeros((2, patches.count, cells)), len(probes.middles)
    if request.window is None:
        return sums
    targets = rng.permutation(request.window.sampling.draw(_PLACINGS * filaments + 100, rng))
    count = min(len(binned), max(len(binned) // _PROBES_TO_A_PLACING, _LEAST_PLACED))
    for placing in range(_PLACINGS):
        some = binned[np.sort(rng.integers(len(binned), size=count))]
        goal, owner = targets[placing * filaments :][:filaments], probes.owner[some]
        if probes.ruler.is_round:
            moved = carried(probes.placed[some], owner, probes.middles, unit(goal), rng)
        else:
            moved = goal[owner] + probes.ruler.gap(probes.middles[owner], probes.placed[some])
        (values, weight), tally = probes.look_up(moved), Tally(patches(moved), cell[some], (patches.count, cells))
        sums += tally.sums(values * weight), tally.sums(weight)
    return sums
