"""From ridge points to separate filaments, and what is measured of each."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchridge._estimation.acceleration import LOOSE
from torchridge._estimation.iterate import Stopping
from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import dot, norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._web.field.climbing import Climb, Ends
from torchridge._web.field.noise import Noise
from torchridge._web.findings import CurveSamples, Filaments, RidgePlaces
from torchridge._web.network.curves import Curves, headings, resample
from torchridge._web.network.graph import first_parts, fuse, make_graph, split_faint_tails
from torchridge._web.network.paths import Paths
from torchridge._web.network.strands import SPACING, make_strands
from torchridge._web.sampling.region import Region

_BELOW_THE_MESH = 0.75  # A filament's end has half its density, and must not be lost with the trimmed starts.
_PROJECTION = Stopping(tol=1e-3, max_iter=16)  # Guesses start close to the ridge, or else are not on it.

# Each place has a say in its filament's significance by this power of its density. Faint stretches have more, or a
# noise ridge would borrow the significance of the nodes that it joins.
_LINK_POWER, _SPUR_POWER = -0.5, -1.0


class Skeleton(NamedTuple):
    """The graph of a ridge, before it is judged."""

    points: Ends
    paths: Paths


class Rates(NamedTuple):
    """False-discovery rates, against groups at random places and against groups shuffled within their surroundings."""

    random: np.ndarray
    local: np.ndarray


class Verdict(NamedTuple):
    paths: Paths  # The skeleton's, perhaps with faint tails apart.
    is_strong: np.ndarray
    rates: Rates | None = None
    scatterings: int = 0  # On which the rates rest.


class Network(NamedTuple):
    vertices: np.ndarray
    paths: Paths  # One for each filament, longest first.
    curves: Curves
    tangents: np.ndarray  # Along the curves' samples, in bandwidths.
    is_strong: np.ndarray = np.zeros(0, dtype=bool)
    rates: Rates | None = None


def trace_skeleton(
    chart: Chart, region: Region, density: SmoothField, climb: Climb, ridge: Ends, modes: np.ndarray, floor: float
) -> Skeleton:
    """`ridge` lies in the region, and `floor` is the log density below which the mesh was trimmed."""
    land, floor = _landing(climb), floor - _BELOW_THE_MESH

    def project(y: np.ndarray) -> Ends:
        ends = land(density, y)
        return ends.take(ends.on_ridge & (ends.log_value >= floor) & region.contains(chart.native(ends.y)))

    peaks = project(modes)
    rows = np.flatnonzero(ridge.log_value >= floor)
    chosen = chart.thin(np.concatenate([peaks.y, ridge.y[rows]]), SPACING, favoured=len(peaks.y)) - len(peaks.y)
    peaks = peaks.take(chosen[chosen < 0])
    strands = make_strands(chart, peaks.joined(ridge.take(rows[chosen[chosen >= 0]])), project)
    return Skeleton(strands.points, make_graph(chart, strands, len(peaks.y)))


def judge_by_noise(chart: Chart, skeleton: Skeleton, noise: Noise, cut: float) -> Verdict:
    paths, *excess = excesses(chart, skeleton, noise, cut)
    link, spur = (paths.lengths(chart, skeleton.points.y, own) for own in excess)
    return Verdict(paths, np.where(is_spur(len(skeleton.points.y), paths), spur, link) >= 0)


def excesses(chart: Chart, skeleton: Skeleton, noise: Noise, cut: float) -> tuple[Paths, np.ndarray, np.ndarray]:
    """The paths with their faint tails apart; and each vertex's say for its path, as a link and as a spur."""
    y, paths = skeleton.points.y, skeleton.paths
    used, log_count, sigmas = np.flatnonzero(paths.degrees(len(y))), np.zeros(len(y)), np.zeros(len(y))
    log_count[used], sigmas[used] = noise.strength(y[used], skeleton.points.tangents[used])
    paths = split_faint_tails(chart, y, paths, sigmas / cut if cut > 0 else np.ones_like(sigmas))
    link, spur = ((sigmas - cut) * np.exp(power * log_count) for power in (_LINK_POWER, _SPUR_POWER))
    return paths, link, spur


def make_network(chart: Chart, density: SmoothField, climb: Climb, y: np.ndarray, verdict: Verdict) -> Network:
    """From the skeleton's vertices and the verdict on its paths."""
    paths = fuse(len(y), verdict.paths, verdict.is_strong, verdict.rates or ())
    paths = paths.take(np.argsort(-paths.lengths(chart, y), kind="stable"))
    part = first_parts(len(y), paths, verdict.paths)
    rates = verdict.rates and Rates(verdict.rates.random[part], verdict.rates.local[part])
    return network_of(chart, density, climb, y, paths)._replace(is_strong=verdict.is_strong[part], rates=rates)


def network_of(chart: Chart, density: SmoothField, climb: Climb, y: np.ndarray, paths: Paths) -> Network:
    """These paths as curves, not yet judged."""
    curves = resample(chart, y, paths, partial(_landing(climb), density))
    return Network(y, paths, curves, headings(chart, curves))


def _landing(climb: Climb) -> Climb:
    return replace(climb.loosely(LOOSE), stopping=_PROJECTION)


def is_spur(count: int, paths: Paths) -> np.ndarray:
    """Paths from a junction to a loose end. Any cluster's flank has some, so they are judged more strictly."""
    return (paths.degrees(count)[paths.ends] == 1).sum(1) == 1


def measure(
    ruler: Ruler,
    curves: Curves,
    samples: RidgePlaces,
    spurs: np.ndarray,
    is_strong: np.ndarray,
    rates: Rates | None,
    cut: float,
) -> tuple[Filaments, CurveSamples]:
    """Each filament's figures from those of its samples, and the samples with their places along it.

    The cut is on the significance, unless false-discovery rates have already judged them.
    """
    placed, direction = ruler.place(samples.points), samples.direction
    assert direction is not None
    before, after = curves.steps(ruler.gap, placed)
    step = ruler.arc(norm(after))
    length, share = curves.total(step), (step + np.roll(step, 1)) / 2

    def mean(values: np.ndarray) -> np.ndarray:
        return curves.total(share * values) / length

    first = np.searchsorted(curves.owner, np.arange(curves.count))
    arc = np.cumsum(step) - step
    arc -= arc[first][curves.owner]
    middle = first + curves.total(arc < length[curves.owner] / 2).astype(np.int64) - 1

    bend = unit(after) - unit(before)
    if ruler.is_round:  # A great circle is straight.
        bend -= dot(bend, placed)[:, None] * placed
    inner = curves.continues & np.roll(curves.continues, 1)
    turning = curves.total(inner * 2 * np.arcsin(np.minimum(norm(bend) / 2, 1)))

    scatter = np.array([[curves.total(share * one * other) for one in direction.T] for other in direction.T]).T
    if ruler.is_round:
        flatten = np.eye(placed.shape[1]) - placed[middle, :, None] * placed[middle, None]
        scatter = flatten @ scatter @ flatten
    axis = np.linalg.eigh(scatter)[1][:, :, -1]
    say = samples.density ** np.where(spurs, _SPUR_POWER, _LINK_POWER)[curves.owner]
    significance, angular_length = mean(samples.significance * say) / mean(say), None
    if ruler.has_angles:
        angular_length = curves.total(2 * np.arcsin(norm(curves.steps(ruler.gap, unit(placed))[1]) / 2))
    filaments = Filaments(
        points=samples.points[middle],
        direction=axis * np.where(dot(axis, direction[middle]) < 0, -1, 1)[:, None],
        length=length,
        angular_length=angular_length,
        curvature=turning / curves.total(inner * share),
        significance=significance,
        significant=is_strong if rates else significance >= cut,
        false_rate=rates.random if rates else None,
        local_false_rate=rates.local if rates else None,
        closed=curves.ends[:, 0] == curves.ends[:, 1],
        edge=mean(samples.edge) > 0.5,
        density=mean(samples.density),
        contrast=mean(samples.contrast),
        uncertainty=None if samples.uncertainty is None else mean(samples.uncertainty),
    )
    samples = replace(samples, significant=filaments.significant[curves.owner])
    return filaments, CurveSamples(**vars(samples), filament=curves.owner, arc=arc, bridge=curves.is_bridge)
