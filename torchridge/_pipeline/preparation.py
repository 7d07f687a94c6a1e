"""From a run's inputs to the sample that the recipe takes: its places, weights, bandwidth and region."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchridge._compute.threads import task_threads
from torchridge._geometry.growth import GrowingRuler, fit_growth
from torchridge._geometry.rows import norm
from torchridge._geometry.ruler import Ruler
from torchridge._io.catalog import weights_of
from torchridge._pipeline.bandwidths import choose_bandwidth, native_bandwidth
from torchridge._pipeline.depth import check_errors
from torchridge._pipeline.inputs import Inputs
from torchridge._pipeline.photometric import Redrawing, chance_within
from torchridge._pipeline.sampling import at_bandwidth, find_sampling
from torchridge._pipeline.validating import bandwidth_curve, bandwidth_from
from torchridge._web.grouping.crowding import crowding
from torchridge._web.grouping.fingers import compress_fingers
from torchridge._web.grouping.linking import Linker
from torchridge._web.sample import Grouping, Sample
from torchridge._web.sampling.region import Region, SampledRegion, unbounded
from torchridge._web.sampling.sampling import Sampling
from torchridge._web.sampling.weights import Weighing, Weights


@dataclass
class Remarks:
    """What a result's header says of the preparation."""

    notes: list[str]
    facts: dict[str, Any] = field(default_factory=dict)


class Prepared(NamedTuple):
    sample: Sample
    bandwidth: tuple[float, ...]  # In the result's coordinates; if it grows, at the median distance.


class _Draft(NamedTuple):
    """A sample in the result's coordinates."""

    points: np.ndarray
    weights: Weights
    bandwidth: tuple[float, ...]
    sampling: Sampling | None
    ruler: Ruler  # That of the coordinates in which the recipe will work.
    grouping: Grouping | None = None


def prepare(inputs: Inputs, points: np.ndarray, redshift: float | None, remarks: Remarks, linker: Linker) -> Prepared:
    """`points` are the catalogue's native rows, and `redshift` is where Mpc are turned into angles."""
    catalog, coordinates, options = inputs.catalog, inputs.coordinates, inputs.options
    bandwidth: tuple[float, ...] = ()
    if options.bandwidth != "auto":
        bandwidth = choose_bandwidth(catalog, points, coordinates, options, redshift, remarks.notes)
    if coordinates.has_depth:
        given_length = _in_mpc(inputs, bandwidth, redshift)[-1] if bandwidth and options.bandwidth else 0.0
        check_errors(catalog, coordinates.distances, given_length)
    given = weights_of(catalog)
    if inputs.shell and catalog.redshift_error is not None:
        given = given * chance_within(catalog.redshift, catalog.redshift_error, inputs.shell)

    with task_threads():
        sampling = find_sampling(inputs, points, given, bandwidth, remarks.notes)
        draft = _Draft(points, Weights(given), bandwidth, sampling, coordinates.ruler)
        if sampling and options.needs_mean_density:
            draft = _by_mean_density(inputs, draft, sampling, redshift, remarks, linker)
        return Prepared(_sample(inputs, draft, redshift, remarks), draft.bandwidth)


def _by_mean_density(
    inputs: Inputs, draft: _Draft, sampling: Sampling, redshift: float | None, remarks: Remarks, linker: Linker
) -> _Draft:
    """The steps that measure lengths in mean separations: fingers, groups, growth and cross-validation."""
    options, own = inputs.options, sampling.ruler
    points, weights, bandwidth, _, ruler, grouping = draft
    placed = own.place(points)
    separation = (len(placed) * sampling.number_density(placed)) ** (-1 / own.geometry.dim)
    if options.compress_fingers:
        compressed = compress_fingers(placed, separation, sampling.is_clear)
        remarks.facts["fingers"] = {"groups": compressed.fingers, "elongation": compressed.elongation}
        is_moved = (compressed.placed != placed).any(1, keepdims=True)
        points, placed = np.where(is_moved, own.native(compressed.placed), points), compressed.placed
    if options.adaptive_bandwidth:
        ruler = fit_growth(norm(placed), separation, own.has_angles)
    crowded = None
    if options.needs_groups:
        reach = options.linking_length * separation
        groups, crowded = linker.groups(own, placed, reach)
        grouping = Grouping(groups, reach, linker)
    if grouping and not bandwidth:
        typical, distance = float(np.median(separation)), float(np.median(norm(placed)))
        curve = bandwidth_curve(sampling, grouping, weights.given, ruler, typical, distance, options)
        length = bandwidth_from(curve, typical, remarks.notes)
        trials = {name: part.tolist() for name, part in curve._asdict().items()}
        remarks.facts["bandwidth_curve"] = trials | {"chosen": length}
        bandwidth = native_bandwidth(length, inputs.coordinates, redshift)
    if grouping and (options.richness_power != 1 or options.cut_on_false_rate):
        crowded = crowding(placed, grouping.reach, own.periods) if crowded is None else crowded
        weights = Weights(weights.given, crowded, options.richness_power)
        sampling = sampling.reweighted(placed, weights.given, weights.unlevelled)
    if options.has_selection or options.adaptive_bandwidth:
        sampling = sampling.without_strays()
    return _Draft(points, weights, bandwidth, at_bandwidth(sampling, inputs, points, bandwidth), ruler, grouping)


def _sample(inputs: Inputs, draft: _Draft, redshift: float | None, remarks: Remarks) -> Sample:
    """In the coordinates in which the recipe works."""
    coordinates, options = inputs.coordinates, inputs.options
    points, weights, bandwidth, sampling, ruler, grouping = draft
    placed = coordinates.ruler.place(points)

    def moved(rows: np.ndarray) -> np.ndarray:
        return ruler.native(coordinates.ruler.place(rows)) if isinstance(ruler, GrowingRuler) else rows

    if isinstance(ruler, GrowingRuler):
        radii = norm(placed)
        at_observer = _in_mpc(inputs, bandwidth, redshift)[0] / float(ruler.growth(float(np.median(radii))))
        bandwidth = (ruler.native_bandwidth(at_observer),)
        remarks.facts["bandwidth_range"] = (at_observer * ruler.growth(np.quantile(radii, [0.01, 0.99]))).tolist()

    weighing = randoms = None
    region = Region(None) if coordinates.on_sky else unbounded(coordinates.geometry)
    if sampling:
        weighing = Weighing(sampling, ruler, options.has_selection or bool(grouping and sampling.field_count > 1))
        weights = weights._replace(level=weighing.level(placed))
        volume = float(weights.total.sum() / weights.unlevelled.sum()) if weighing.has_level else None
        is_edgeless = inputs.footprint is None and options.footprint == "none"
        if sampling.footprint and (volume or options.adaptive_bandwidth or not is_edgeless):
            region = SampledRegion(sampling, ruler, bandwidth, volume)
    if inputs.randoms is not None:
        own = sampling.randoms.weight if sampling and sampling.randoms else weights_of(inputs.randoms)
        randoms = moved(coordinates.points(inputs.randoms)), own

    start = None if inputs.start is None else moved(coordinates.points(inputs.start))
    start = moved(points) if options.start == "galaxies" else start
    redraw = _redrawing(inputs, ruler, placed)
    return Sample(ruler, moved(points), weights, bandwidth, region, weighing, start, randoms, grouping, redraw)


def _redrawing(inputs: Inputs, ruler: Ruler, placed: np.ndarray) -> Redrawing | None:
    catalog, distances = inputs.catalog, inputs.coordinates.distances
    if catalog.redshift_error is None or not (inputs.shell or inputs.coordinates.has_depth):
        return None
    redshifts = catalog.redshift if inputs.shell else distances.redshift(norm(placed))
    return Redrawing(redshifts, catalog.redshift_error, inputs.shell, distances, ruler)


def _in_mpc(inputs: Inputs, bandwidth: tuple[float, ...], redshift: float | None) -> list[float]:
    scales = inputs.coordinates.mpc_per_unit(redshift)
    return list(bandwidth) if scales is None else (scales * bandwidth).tolist()
