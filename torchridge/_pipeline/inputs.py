"""Everything that a run reads: the catalogue, and any starts, randoms and mask."""

import dataclasses
import hashlib
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchridge._compute.device import check_dtype, resolve_device
from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor, to_numpy
from torchridge._geometry.cosmology import Distances, choose_cosmology
from torchridge._geometry.rows import norm
from torchridge._io.catalog import Catalog, digest, select, with_errors
from torchridge._io.coordinates import Coordinates, choose_coordinates, directions
from torchridge._io.lengths import in_radians, in_unit_of
from torchridge._io.window.redshift_distribution import read_distribution
from torchridge._limits import FEWEST_GALAXIES
from torchridge._options import AUTO_IN_DEPTH, LATER_DEFAULTS, PATH_OPTIONS, ReadOptions, RecipeOptions, flag, is_word
from torchridge._parsing import split_measure
from torchridge._pipeline.boxes import check_box, choose_box
from torchridge._pipeline.depth import doubts_of_depth, judge_depth
from torchridge._pipeline.loading import load_any, load_companion, load_randoms
from torchridge._pipeline.masking import lay_mask
from torchridge._pipeline.randoms import covered, keeping
from torchridge._web.sampling.footprint import Footprint, InferredFootprint, PixelFootprint, SharedFootprint


@dataclass(frozen=True)
class Inputs:
    catalog: Catalog
    coordinates: Coordinates
    options: RecipeOptions  # With text in place of files and objects.
    start: Catalog | None
    randoms: Catalog | None
    footprint: Footprint | None  # From a mask or randoms. Otherwise it is inferred later.
    digests: dict[str, str]
    notes: tuple[str, ...]
    alerts: tuple[str, ...]  # Notes that are also warnings.
    distribution: np.ndarray | None = None  # Rows of a redshift and n(z).
    shell: tuple[float, float] | None = None  # Its redshifts, if it is one of a survey.


def gather_inputs(
    source: Any,
    weights: Any,
    reading: ReadOptions,
    options: RecipeOptions,
    remote: bool = False,
    in_shells: bool = False,
) -> Inputs:
    """`remote` leaves the device to be checked where it will be used."""
    if not remote:
        check_dtype(resolve_device(options.device), getattr(torch, options.dtype))
    flat = isinstance(options.box, tuple) or options.geometry not in (None, "sphere", "cone")
    catalog = _weighted(load_any(source, reading, flat), weights)
    geometry, notes, alerts = options.geometry, catalog._provenance.remarks, list(catalog._provenance.alerts)
    cosmology = choose_cosmology(options.cosmology, catalog._provenance.cosmology, notes)
    if options.recipe == "auto" and not (in_shells or _is_an_angle(options.bandwidth)):
        depth = judge_depth(catalog, Distances(cosmology))
        geometry = "flat" if geometry is None and depth.suits else geometry
        if depth.note and (options.geometry is None or (depth.suits and geometry != "sphere")):
            notes.append(depth.note)
    coordinates = choose_coordinates(catalog, geometry, choose_box(catalog, options, notes), cosmology)
    catalog, options = _positive(coordinates.usable(catalog)), _along_the_line_of_sight(options, coordinates)
    if coordinates.has_depth:
        catalog = with_errors(catalog)
        alerts += doubts_of_depth(catalog, coordinates.distances) if options.geometry is not None else []
    if catalog.redshift_error is not None and not (coordinates.has_depth or in_shells):
        notes.append("redshift errors change nothing on the sphere; 'survey' weighs galaxies in shells by them")
    if catalog.positions is not None:
        check_box(catalog.positions, coordinates.geometry, alerts)
    digests = {"catalog": digest(catalog)}

    others: dict[str, Catalog] = {}
    if options.start is not None and not is_word("start", options.start):
        others["start"] = load_companion(options.start, catalog._provenance.options, not coordinates.on_sky)
    if options.randoms is not None:
        others["randoms"] = load_randoms(
            options.randoms, catalog, options.randoms_weight, not coordinates.on_sky, notes
        )
    elif options.randoms_weight:
        raise InputError("--randoms-weight needs randoms; give --randoms, or leave it out")
    others = {name: coordinates.usable(in_unit_of(other, coordinates)) for name, other in others.items()}
    for name, other in others.items():
        digests[name] = digest(other)
        notes += [f"{name}: dropped {count:,} rows: {reason}" for reason, count in other.dropped.items()]
        alerts += [f"{name}: {text}" for text in other._provenance.alerts]
    randoms = _positive(others["randoms"]) if "randoms" in others else None

    footprint: Footprint | None = None
    if options.mask is not None:
        if not coordinates.on_sky:
            raise InputError("--mask needs a catalogue on the sky; for a box give --randoms")
        mask = lay_mask(options, catalog, notes, alerts)
        footprint, digests["mask"] = mask.footprint(), mask.digest()
        catalog, randoms = mask.within(catalog, "outside the mask"), randoms and mask.within(randoms, None)
        if len(catalog) < FEWEST_GALAXIES:
            raise InputError(
                f"only {len(catalog)} galaxies lie inside the mask; {alerts[-1] if alerts else 'check --mask-frame'}"
            )
    elif options.mask_frame:
        raise InputError("--mask-frame needs a mask; give --mask, or leave it out")
    if randoms is not None:
        if len(randoms) < len(catalog) / 2:
            raise InputError(
                f"{len(randoms):,} randoms are too few for {len(catalog):,} galaxies; give several times as many"
            )
        catalog, footprint = _among_randoms(catalog, randoms, coordinates, footprint)
    distribution = None
    if options.has_selection and not is_word("selection", options.selection):
        if randoms is not None:
            raise InputError("--randoms hold a selection function of their own; leave out them or --selection")
        distribution = read_distribution(options.selection)
        digests["selection"] = hashlib.sha256(distribution.astype("<f8").tobytes()).hexdigest()[:32]
        catalog = _where_selected(catalog, coordinates, distribution)
    texts: dict[str, Any] = {name: name_of(getattr(options, name)) for name in PATH_OPTIONS}
    options = replace(options, **texts, cosmology=cosmology, geometry=coordinates.option)
    return Inputs(
        catalog,
        coordinates,
        options,
        others.get("start"),
        randoms,
        footprint,
        digests,
        tuple(notes),
        tuple(alerts),
        distribution,
    )


def infer_footprint(catalog: Catalog, coordinates: Coordinates, least_radius: float) -> Footprint | None:
    outline = coordinates.outline(catalog)
    return outline and InferredFootprint(*outline, least_radius)


def plain_options(*groups: Any) -> dict[str, Any]:
    """The options that are set, as JSON values."""
    values = {field.name: getattr(group, field.name) for group in groups for field in dataclasses.fields(group)}
    unsaid = {} if values.get("recipe") == "auto" else LATER_DEFAULTS
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in values.items()
        if value is not None and value != unsaid.get(name)
    }


def _is_an_angle(bandwidth: tuple[str, ...] | str | None) -> bool:
    """A bare number is in radians, as it is without the auto recipe."""
    return (
        isinstance(bandwidth, tuple)
        and len(bandwidth) == 1
        and bool(in_radians(split_measure(bandwidth[0])[1] or "rad"))
    )


def _along_the_line_of_sight(options: RecipeOptions, coordinates: Coordinates) -> RecipeOptions:
    """With the options that need distances checked or, under the auto recipe, turned on."""
    if not coordinates.has_depth:
        for name, is_on in (
            ("compress_fingers", options.compress_fingers),
            ("adaptive_bandwidth", options.adaptive_bandwidth),
            ("selection", options.has_selection),
        ):
            if is_on:
                raise InputError(
                    f"{flag(name)} needs RA, Dec and redshift with --geometry cone or flat; give those, or leave it out"
                )
        return options
    if options.adaptive_bandwidth and isinstance(options.bandwidth, tuple) and len(options.bandwidth) > 1:
        raise InputError(
            "--adaptive-bandwidth keeps the kernel round; give one length, such as 3Mpc, for the median distance"
        )
    wanted = AUTO_IN_DEPTH | {"adaptive_bandwidth": options.bandwidth == "auto"}
    unset: dict[str, Any] = {name: value for name, value in wanted.items() if getattr(options, name) is None}
    return replace(options, **unset) if options.recipe == "auto" else options


def _among_randoms(
    catalog: Catalog, randoms: Catalog, coordinates: Coordinates, mask: Footprint | None
) -> tuple[Catalog, Footprint | None]:
    """The galaxies that the randoms cover, and the footprint of both."""
    outline, ruler, count = infer_footprint(randoms, coordinates, 0.0), coordinates.ruler, len(catalog)
    if isinstance(outline, InferredFootprint):
        catalog = keeping(catalog, outline.is_near(directions(catalog) if coordinates.on_sky else catalog.positions))
    is_short = len(catalog) < count
    placed, others = (ruler.place(coordinates.points(each)) for each in (catalog, randoms))
    catalog = covered(catalog, placed, others, ruler.periods, coordinates.has_depth)
    if isinstance(mask, PixelFootprint) and outline and is_short:
        return catalog, SharedFootprint(mask, outline)
    return catalog, mask or outline


def _where_selected(catalog: Catalog, coordinates: Coordinates, distribution: np.ndarray) -> Catalog:
    """Where n(z) is zero, a galaxy's weight would have no bound. The table holds for half a step past its ends."""
    (redshift, value), own = (
        distribution.T,
        coordinates.distances.redshift(norm(coordinates.ruler.place(coordinates.points(catalog)))),
    )
    low, high = 1.5 * redshift[[0, -1]] - redshift[[1, -2]] / 2
    is_selected = (own >= low - 1e-9) & (own <= high + 1e-9) & (np.interp(own, redshift, value) > 0)
    if is_selected.mean() < 0.5:
        raise InputError("the n(z) of --selection is zero or not given for most of the galaxies; check its columns")
    return select(catalog, is_selected, "a redshift at which n(z) is zero or not given")


def _weighted(catalog: Catalog, weights: Any) -> Catalog:
    if weights is None:
        return catalog
    values = to_numpy(as_float_tensor(weights, "weights")).astype(float)
    if values.shape not in ((catalog._provenance.rows,), (len(catalog),)):
        raise InputError(f"weights has the shape {values.shape} for {len(catalog)} rows; give one weight a row")
    values = values if len(values) == len(catalog) else values[catalog.row]
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"{bad.sum()} weights are negative or not finite, as {values[bad][0]:g}; mend or drop those rows"
        )
    about = catalog._provenance
    columns = {part: text for part, text in about.columns.items() if part != "weight"}
    options = replace(
        about.options, weight=about.options.weight and "none"
    )  # So that they go with these weights again.
    return replace(
        catalog, weight=values, _provenance=replace(about, columns=columns, options=options, weight_formula=None)
    )


def _positive(catalog: Catalog) -> Catalog:
    return catalog if catalog.weight is None else select(catalog, catalog.weight > 0, "a weight of zero")


def name_of(source: Any) -> str | None:
    if isinstance(source, Catalog):
        return source._provenance.source
    return (
        os.fspath(source)
        if isinstance(source, str | os.PathLike)
        else source
        if source is None
        else f"<{type(source).__name__}>"
    )
