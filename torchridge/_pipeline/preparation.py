"""From a run's inputs to the sample that the recipe takes: its places, weights, bandwidth and region."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchridge._compute.threads import task_threads
from torchridge._geometry.geometries import Euclidean
from torchridge._geometry.growth import GrowingRuler, fit_growth
from torchridge._geometry.rows import norm
from torchridge._geometry.ruler import Ruler
from torchridge._io.catalog import weights_of
from torchridge._options import RecipeOptions
from torchridge._pipeline.bandwidths import choose_bandwidth, native_bandwidth
from torchridge._pipeline.depth import check_errors
from torchridge._pipeline.grouping import bandwidth_from, cross_validated, link_galaxies, make_window, separations
from torchridge._pipeline.inputs import Inputs, infer_footprint
from torchridge._pipeline.photometric import Redrawing, chance_within
from torchridge._web.grouping.fingers import compress_fingers
from torchridge._web.sample import Grouping, Sample
from torchridge._web.sampling.footprint import Footprint, InferredFootprint
from torchridge._web.sampling.region import GrowingRegion, LevelledRegion, Region
from torchridge._web.sampling.selection import Selection, estimate_selection
from torchridge._web.sampling.window import EvenWindow, Window

_LEAST_BALL = 3.0  # Bandwidths. Narrower bays in the data are not taken for the survey's edge.


@dataclass
class Remarks:
    """What a result's header says of the preparation."""

    notes: list[str]
    facts: dict[str, Any] = field(default_factory=dict)


class Prepared(NamedTuple):
    sample: Sample
    bandwidth: tuple[float, ...]  # In the result's coordinates; if it grows, at the median distance.
    window: Window | None
    local_bandwidth: Callable[[np.ndarray], np.ndarray] | None  # In Mpc, at distances.


def prepare(inputs: Inputs, points: np.ndarray, redshift: float | None, remarks: Remarks) -> Prepared:
    """`points` are the catalogue's native rows, and `redshift` is where Mpc are turned into angles."""
    catalog, coordinates, options = inputs.catalog, inputs.coordinates, inputs.options
    bandwidth = (
        () if options.bandwidth == "auto" else choose_bandwidth(points, coordinates, options, redshift, remarks.notes)
    )
    if coordinates.has_depth:
        check_errors(catalog, coordinates.distances, _along_sight(inputs, bandwidth, redshift))
    weight, ruler, grouping, window = weights_of(catalog), coordinates.ruler, None, None
    if inputs.shell and catalog.redshift_error is not None:
        weight = weight * chance_within(catalog.redshift, catalog.redshift_error, inputs.shell)

    if options.needs_groups or options.compress_fingers or options.adaptive_bandwidth or options.has_selection:
        with task_threads():
            window = make_window(inputs, points, remarks.notes)
            points = _without_fingers(window, points, remarks) if options.compress_fingers else points
            if options.needs_groups:
                grouping = link_galaxies(window, points, weight, options.linking_length)
                weight = weight * grouping.groups.richness[grouping.groups.label] ** (options.richness_power - 1)
    median = float(np.median(norm(ruler.place(points)))) if coordinates.has_depth else 0.0
    if window and options.adaptive_bandwidth:
        placed = ruler.place(points)
        ruler = fit_growth(norm(placed), separations(window, placed), ruler.has_angles)
    if grouping and (not bandwidth or options.cut_on_false_rate):
        grouping, length = _by_cross_validation(grouping, ruler, median, options, None if bandwidth else remarks)
        bandwidth = bandwidth or native_bandwidth(length, coordinates, redshift)

    sample = _sample(inputs, points, weight, bandwidth, grouping)
    local = None
    if window and isinstance(ruler, GrowingRuler):
        sample, local = _growing(
            inputs, sample, window, ruler, _across_sight(inputs, bandwidth, redshift) / float(ruler.growth(median))
        )
        remarks.facts["bandwidth_range"] = local(np.quantile(norm(ruler.place(sample.points)), [0.01, 0.99])).tolist()
    if window and options.has_selection:
        sample = _levelled(inputs, sample, window)
    if catalog.redshift_error is not None and (inputs.shell or coordinates.has_depth):
        redshifts = (
            catalog.redshift if inputs.shell else coordinates.distances.redshift(norm(ruler.place(sample.points)))
        )
        redraw = Redrawing(redshifts, catalog.redshift_error, inputs.shell, coordinates.distances, ruler)
        sample = replace(sample, redraw=redraw)
    return Prepared(sample, bandwidth, window, local)


def _across_sight(inputs: Inputs, bandwidth: tuple[float, ...], redshift: float | None) -> float:
    """A bandwidth in Mpc."""
    scales = inputs.coordinates.mpc_per_unit(redshift)
    return bandwidth[0] * (1.0 if scales is None else float(scales[0]))


def _along_sight(inputs: Inputs, bandwidth: tuple[float, ...], redshift: float | None) -> float:
    """Likewise, or zero unless it was given."""
    scales = inputs.coordinates.mpc_per_unit(redshift)
    return (
        bandwidth[-1] * (1.0 if scales is None else float(scales[-1]))
        if bandwidth and inputs.options.bandwidth
        else 0.0
    )


def _without_fingers(window: Window, points: np.ndarray, remarks: Remarks) -> np.ndarray:
    placed = window.ruler.place(points)
    compressed = compress_fingers(placed, separations(window, placed))
    remarks.facts["fingers"] = {"groups": compressed.fingers, "elongation": compressed.elongation}
    return np.where((compressed.placed != placed).any(1, keepdims=True), window.ruler.native(compressed.placed), points)


def _by_cross_validation(
    grouping: Grouping, ruler: Ruler, median: float, options: RecipeOptions, remarks: Remarks | None
) -> tuple[Grouping, float]:
    """With the bandwidth in the ruler's units, which `remarks` are told of if it is wanted."""
    if ruler.distances:  # On the cone it is one length.
        ruler = GrowingRuler(Euclidean(3))
    per_length = ruler.native_bandwidth(1 / float(ruler.growth(median))) if isinstance(ruler, GrowingRuler) else 1.0
    grouping, curve = cross_validated(grouping, ruler, per_length, options)
    length = bandwidth_from(curve, grouping, remarks.notes if remarks else [])
    if remarks:
        remarks.facts["bandwidth_curve"] = {name: part.tolist() for name, part in curve._asdict().items()}
        remarks.facts["bandwidth_curve"]["chosen"] = length
    return grouping, length


def _sample(
    inputs: Inputs, points: np.ndarray, weight: np.ndarray, bandwidth: tuple[float, ...], grouping: Grouping | None
) -> Sample:
    coordinates = inputs.coordinates
    start = None if inputs.start is None else coordinates.points(inputs.start)
    start = points if inputs.options.start == "galaxies" else start
    randoms = None if inputs.randoms is None else (coordinates.points(inputs.randoms), weights_of(inputs.randoms))

    def region() -> Region:
        return coordinates.region(
            _footprint(inputs, points, bandwidth, grouping and grouping.window), points, bandwidth
        )

    return Sample(coordinates.geometry, points, weight, bandwidth, coordinates.ruler, region, start, randoms, grouping)


def _footprint(
    inputs: Inputs, points: np.ndarray, bandwidth: tuple[float, ...], window: Window | None
) -> Footprint | None:
    if inputs.footprint is not None or inputs.options.footprint == "none":
        return inputs.footprint
    least_radius = _LEAST_BALL * inputs.coordinates.outline_bandwidth(points, bandwidth)
    if window and isinstance(window.footprint, InferredFootprint) and window.footprint.allows(least_radius):
        return window.footprint
    return infer_footprint(inputs.catalog, inputs.coordinates, least_radius)


def _growing(
    inputs: Inputs, sample: Sample, window: Window, ruler: GrowingRuler, at_observer: float
) -> tuple[Sample, Callable[[np.ndarray], np.ndarray]]:
    """The sample in the coordinates of that ruler, and its bandwidth at any distances."""

    def moved(points: np.ndarray) -> np.ndarray:
        return ruler.native(sample.ruler.place(points))

    def local(radii: np.ndarray) -> np.ndarray:
        return at_observer * ruler.growth(radii)

    def region() -> Region:
        footprint = _footprint(inputs, sample.points, sample.bandwidth, window) or window.footprint
        assert footprint is not None
        return GrowingRegion(footprint, ruler, window.within_reach(norm(sample.ruler.place(sample.points))), local)

    return replace(
        sample,
        geometry=ruler.geometry,
        points=moved(sample.points),
        bandwidth=(ruler.native_bandwidth(at_observer),),
        ruler=ruler,
        region=region,
        start=None if sample.start is None else moved(sample.start),
        randoms=sample.randoms and (moved(sample.randoms[0]), sample.randoms[1]),
    ), local


def _levelled(inputs: Inputs, sample: Sample, window: Window) -> Sample:
    """With weights that leave the mean density the same at all distances, unless randoms do that."""
    if not isinstance(window, EvenWindow) or window.selection is None:
        return replace(sample, is_levelled=True)
    ruler, selection = sample.ruler, window.selection
    radii = norm(ruler.place(sample.points))
    if inputs.distribution is None:  # Far groups are poorer, so their galaxies keep more of their weight.
        selection = estimate_selection(radii, sample.weight)
    volume = 1 / (selection(radii) * ruler.volume(sample.points))
    steradians = float(np.average(volume, weights=sample.weight))
    region = partial(_levelled_region, inputs, sample, window, selection, steradians)
    return replace(sample, weight=sample.weight * volume, region=region, is_levelled=True)


def _levelled_region(inputs: Inputs, sample: Sample, window: Window, selection: Selection, volume: float) -> Region:
    """`volume` is the sample's native one, for each steradian."""
    assert window.footprint is not None
    if isinstance(sample.ruler, GrowingRuler):
        region = sample.region()
    else:
        points = sample.points[norm(sample.ruler.place(sample.points)) <= selection.radii[-1]]
        footprint = _footprint(inputs, sample.points, sample.bandwidth, window) or window.footprint
        region = inputs.coordinates.region(footprint, points, sample.bandwidth)
    return LevelledRegion(region, volume * window.footprint.volume)
