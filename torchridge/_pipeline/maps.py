"""One map from its source to its result."""

import dataclasses
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchridge._compute.device import HOST, computing_on
from torchridge._errors import InputError
from torchridge._estimation.bandwidth import checked_bandwidth
from torchridge._geometry.arrays import to_numpy
from torchridge._geometry.cosmology import choose_cosmology
from torchridge._geometry.geometries import Sphere
from torchridge._io.coordinates import Cone, Coordinates, Flat, Sky
from torchridge._io.maps import open_map, read_map
from torchridge._io.results.columns import Setting
from torchridge._io.results.file import Result
from torchridge._io.results.tables import make_table, make_tables
from torchridge._maps.map import Map
from torchridge._maps.pixels import Factor, Grid, Healpix, Spectral, pixel_sizes
from torchridge._maps.slabs import pool, pooling_factor
from torchridge._options import MapOptions, ReadOptions, RecipeOptions, flag
from torchridge._parsing import split_measure
from torchridge._pipeline.bandwidths import bandwidth_from_text
from torchridge._pipeline.inputs import name_of, plain_options
from torchridge._version import __version__
from torchridge._web.findings import Thumbnail
from torchridge._web.map_recipe import run_map_recipe

_FOR_MAPS = {
    *("table", "frame", "missing", "geometry", "box", "cosmology", "bandwidth", "bandwidth_scale", "mesh_spacing"),
    *("mesh_trim", "dim", "metric", "log_density", "tol", "max_iter", "mask", "nodes", "graph", "min_significance"),
    *("seed", "device", "dtype", "backend"),
}
_RULE, _LEAST_RULE = 0.2, 1.5  # The bandwidth in pixels: times the root of the map's side, and at least.
_THUMBNAIL_BLOCKS = 2**19
_LEVEL_SHARE = 0.05  # Of a map, above which level parts get a note.


def run_maps(source: Any, reading: ReadOptions, options: RecipeOptions, own: MapOptions, progress: bool) -> Any:
    """A result or, for a batch, a list of them."""
    for group in (reading, options):
        for field in dataclasses.fields(group):
            value = getattr(group, field.name)
            if field.name not in _FOR_MAPS and (value is not None if field.default is None else value != field.default):
                raise InputError(f"{flag(field.name)} is for catalogues, and this is a map; leave it out")
    if options.bandwidth == "auto":
        raise InputError("--bandwidth auto holds out groups of galaxies, and this is a map; give one, such as 4pix")
    image = open_map(source, reading, own)
    image = image._with(options.box, alike(options.mask, image, "--mask"), alike(own.noise, image, "--noise"))
    image._notes = list(image._notes)  # The caller's map keeps its own.
    cosmology = choose_cosmology(options.cosmology, image._cosmology, image._notes)
    kind = Sky if image.geometry == Sphere() else Cone if isinstance(image._pixels, Spectral) else Flat
    coordinates = kind(image.geometry, cosmology, image._pixels.unit)
    if options.geometry not in (None, coordinates.option, image.geometry):
        raise InputError(f"the map is on {image.geometry}; leave out --geometry")
    options = replace(options, geometry=coordinates.option, cosmology=cosmology, mask=name_of(options.mask))
    own = replace(own, noise=own.noise if isinstance(own.noise, float) else name_of(own.noise))
    said = plain_options(reading, options, own)
    if not image._is_batch:
        return _run(image, coordinates, options, said, progress)
    members = (image._with(values=image.values[number]) for number in range(len(image.values)))
    return [_run(member, coordinates, options, said, progress) for member in members]


def alike(given: Any, image: Map, option: str) -> Any:
    """The values of a file or a `Map`, in the order of this map's. Anything else stays as it is."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given != "poisson"):
        given = read_map(given)
    if not isinstance(given, Map):
        return given
    own, other = image._pixels, given._pixels
    if isinstance(own, Healpix) and isinstance(other, Healpix) and own.nside == other.nside:
        from astropy_healpix import HEALPix

        if other.frame != own.frame and not given._notes:
            raise InputError(f"{option} is in the {other.frame} frame, but the map in the {own.frame}; rotate it")
        if own.is_nested != other.is_nested:
            grid = HEALPix(own.nside)
            return given.values[
                (grid.nested_to_ring if own.is_nested else grid.ring_to_nested)(np.arange(own.shape[0]))
            ]
    return given.values


def _run(image: Map, coordinates: Coordinates, options: RecipeOptions, said: dict[str, Any], progress: bool) -> Result:
    from astropy.table import Table

    notes, setting = list(image._notes), Setting(coordinates, None)
    pixels, noise = image._pixels, image.noise
    redshift = float(np.median(pixels.redshifts[pixels.redshifts > 0])) if isinstance(pixels, Spectral) else None
    bandwidth, mpc_per_unit = (
        _bandwidth(image, coordinates, options, redshift, notes),
        coordinates.mpc_per_unit(redshift),
    )
    found, floor, count, level_share = run_map_recipe(image, coordinates.ruler, bandwidth, options, progress)
    if level_share > _LEVEL_SHARE:
        notes.append(
            f"{level_share:.0%} of the map is level; if that part was not observed, make it NaN or give --mask, "
            "or else its edge can make ridges"
        )
    thumbnail, factor = _thumbnail(image, count)
    tables = make_tables(found, setting) | {"GALAXIES": Table(), "MAP": make_table("MAP", thumbnail, setting)}
    for table in tables.values():
        if "DENSITY" in table.colnames:  # It is in the map's own unit.
            table["DENSITY"].unit = None
    about = {
        "pixels": str(pixels),
        "count": math.prod(pixels.shape),
        "known": count,
        "pixel": pixels.size,
        "in_pixels": isinstance(pixels, Grid) and pixels.step is None,
        "floor": floor,
        "noise": "a noise map" if isinstance(noise, np.ndarray) else noise,
        "block": (np.abs(pixels.steps[pixels.axes]) * factor).tolist()
        if isinstance(pixels, Grid)
        else pixels.size * int(np.max(factor)),
    }
    if isinstance(pixels, Spectral):
        about["plane"] = pixels.thickness
    meta: dict[str, Any] = {
        "version": __version__,
        "source": image._source,
        "map": about,
        "dropped": {},
        "notes": notes,
    }
    meta |= {"options": said, "bandwidth": list(bandwidth), "redshift": redshift}
    meta["bandwidth_mpc"] = None if mpc_per_unit is None else (mpc_per_unit * bandwidth).tolist()
    return Result(tables, coordinates.to_meta() | meta | {"run": dict(vars(found.tally))})


def _bandwidth(
    image: Map, coordinates: Coordinates, options: RecipeOptions, redshift: float | None, notes: list[str]
) -> tuple[float, ...]:
    """One for each factor of the geometry."""
    pixels, sizes = image._pixels, pixel_sizes(image._pixels)
    if len(options.bandwidth or options.bandwidth_scale or ()) > len(sizes):
        if isinstance(pixels, Spectral):
            raise InputError("a cube takes two bandwidths, or two scales: one on the sky, and one along the planes")
        raise InputError("a map's kernel is round; give one bandwidth, or one scale")
    if options.bandwidth is None:
        if isinstance(pixels, Spectral):
            sides = np.array([math.sqrt(math.prod(pixels.sky.shape)), len(pixels.redshifts)])
        else:
            sides = np.array([_known_pixels(image) ** (1 / image.geometry.dim)])
        widths = tuple(np.maximum(_RULE * np.sqrt(sides), _LEAST_RULE) * sizes * (options.bandwidth_scale or 1.0))
    else:
        texts = list(options.bandwidth)
        texts *= len(sizes) if len(texts) == 1 and _counts_pixels(texts[0]) else 1
        for factor, text in enumerate(texts):
            if _counts_pixels(text):
                is_angle = coordinates.is_angular and factor == 0
                texts[factor] = f"{split_measure(text)[0] * sizes[factor]!r}" + "rad" * is_angle
        widths = bandwidth_from_text(tuple(texts), coordinates, redshift, notes)
    return tuple(checked_bandwidth(widths, image.geometry)[1])


def _counts_pixels(text: str) -> bool:
    return split_measure(text)[1].lower() in ("px", "pix", "pixel", "pixels", "chan", "channels", "planes")


def _known_pixels(image: Map) -> int:
    """Only a part of the sky is often a small part of its pixels."""
    if not isinstance(image._pixels, Healpix):
        return math.prod(image._pixels.shape)
    with torch.no_grad():
        return int(pool(image, pooling_factor(image, 64), HOST).totals.count[0])


def _thumbnail(image: Map, known: int) -> tuple[Thumbnail, Factor]:
    """The map in blocks, for the picture; and the pixels to a block's side."""
    wanted = (known / _THUMBNAIL_BLOCKS) ** (1 / image.geometry.dim)
    factor = pooling_factor(image, 2 * wanted if isinstance(image._pixels, Healpix) else math.ceil(wanted))
    with torch.no_grad(), computing_on(HOST):
        numbers, means = pool(image, factor, HOST)[:2]
    centres = image._pixels.blocks(numbers, factor)[0]
    is_placed = np.isfinite(centres).all(1)
    return Thumbnail(centres[is_placed], to_numpy(means[0])[is_placed]), factor
