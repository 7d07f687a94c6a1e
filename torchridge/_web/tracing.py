"""The stages that galaxies and maps share: from a density and its starts to the whole web."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchridge._compute.device import check_dtype, computing_on, resolve_device
from torchridge._display import progress_bar
from torchridge._estimation.finding import checked_stopping
from torchridge._estimation.ridges import check_ridge_dim
from torchridge._estimation.smooth_field import SmoothField
from torchridge._estimation.steps import StepRule
from torchridge._geometry.chart import Chart
from torchridge._geometry.geometries import Geometry
from torchridge._options import RecipeOptions
from torchridge._web.field.climbing import Climb
from torchridge._web.field.denoising import Starts
from torchridge._web.field.mesh import Cells
from torchridge._web.field.noise import default_cut
from torchridge._web.field.places import Describer
from torchridge._web.findings import CurveSamples, Findings, NodePlaces, RidgePlaces, RidgePoints, Surroundings, Tally
from torchridge._web.network.filaments import Skeleton, Verdict, judge_by_noise, make_network, measure, trace_skeleton
from torchridge._web.network.nodes import Nodes, connect, find_basins, find_modes, find_nodes, node_at, to_modes
from torchridge._web.properties.proximity import Samples, closest, counted, surroundings
from torchridge._web.properties.voids import find_voids
from torchridge._web.properties.widths import widths
from torchridge._web.ridge import Ridge, find_ridge

MESH_TRIM = 0.15  # As in the papers.
_ON_FILAMENT = 0.3  # Bandwidths from a curve's sample within which a ridge point belongs to it: over a step.


class Ground(NamedTuple):
    """All that is known before the ridge."""

    describe: Describer
    density: SmoothField
    denoised: SmoothField
    mesh: np.ndarray
    starts: Starts
    cells: Callable[[], Cells]
    galaxies: np.ndarray  # Native rows, whose distances to the web are wanted.
    kept: np.ndarray  # Whether denoising kept each.
    keeps_outside: bool = False  # Whether ridge points outside the region are only flagged.
    judge: Callable[[Skeleton], Verdict] | None = None  # In place of the cut on significance.
    add_uncertainty: Callable[[RidgePoints, RidgePlaces | None], None] | None = None


@contextlib.contextmanager
def charted(
    geometry: Geometry, bandwidth: tuple[float, ...], points: np.ndarray, options: RecipeOptions
) -> Iterator[tuple[Chart, Climb]]:
    """A run's settings, with the chart about these native points and the way up to ridges."""
    check_ridge_dim(options.dim, geometry)
    device, dtype = resolve_device(options.device), getattr(torch, options.dtype)
    check_dtype(device, dtype)
    # Inference mode trims the cost of each call, but not every device has it.
    with torch.inference_mode() if device.type in ("cpu", "cuda") else torch.no_grad(), computing_on(device):
        chart = Chart(geometry, bandwidth, points, device, options.backend or "auto")
        rule = StepRule(
            chart.space, options.dim, dtype == torch.float32, options.log_density, options.metric == "native"
        )
        yield chart, Climb(rule, checked_stopping(options.tol, options.max_iter, dtype))


def significance_cut(chart: Chart, options: RecipeOptions) -> float:
    return default_cut(chart.dim - options.dim) if options.min_significance is None else options.min_significance


def trace_web(ground: Ground, climb: Climb, options: RecipeOptions, progress: bool) -> Findings:
    describe, density, denoised, mesh, starts = ground[:5]
    chart, ruler, region, cut = describe.chart, describe.ruler, describe.region, describe.cut
    rate = options.cut_on_false_rate

    # 1. The ridge.
    with progress_bar(progress, "ridges") as update:
        ridge = find_ridge(denoised, mesh, starts.rows, climb, describe, ground.keeps_outside, update)

    # 2. Modes and their basins.
    upward = to_modes(climb, options.componentwise)
    modes = find_modes(chart, region, denoised, upward, ridge.y if options.nodes else ridge.y[:0])
    if options.nodes:
        ridge.points.basin = find_basins(chart, denoised, upward, modes, ridge.y)

    # 3. The graph, and the verdict on each of its paths.
    network = samples = verdict = None
    if options.graph and options.dim == 1:
        skeleton = trace_skeleton(chart, region, denoised, climb, ridge.inside, modes.y, starts.floor)
        verdict = ground.judge(skeleton) if ground.judge else judge_by_noise(chart, skeleton, describe.noise, cut)
        network = make_network(chart, denoised, climb, skeleton.points.y, verdict)
        samples = describe.ridge_places(network.curves.y, network.tangents[:, None])

    # 4. Nodes, and uncertainties.
    nodes = find_nodes(chart, modes.y, ridge.y, network, options.nodes and options.dim == 1)
    node_places = _node_places(describe, nodes)
    if ground.add_uncertainty:
        ground.add_uncertainty(ridge.points, samples)

    # 5. What is measured of filaments, and how all else lies to them.
    filaments = curves = voids = None
    if network and samples:
        filaments, curves = measure(ruler, network, samples, rate or cut)
        filaments.width = widths(chart, ruler, density, network.curves, network.tangents)
        connect(chart, network, nodes, filaments, node_places)
        nearest_sample = node_at(chart, network.curves.y, ridge.y, _ON_FILAMENT)
        ridge.points.filament = np.append(network.curves.owner, -1)[nearest_sample]
        if rate:  # No point has a false-discovery rate of its own.
            ridge.points.significant = np.append(filaments.significant, False)[ridge.points.filament]
        if chart.dim <= 3 and (len(chart.bandwidth) == 1 or ruler.has_angles):
            voids = find_voids(describe, ground.cells, network.curves.y[curves.significant])
    galaxies = _surroundings(describe, ground.galaxies, options, ridge.points, curves, node_places)
    galaxies.kept = ground.kept
    tally = _tally(ground.kept, len(mesh), len(starts.rows), ridge, cut, climb)
    return Findings(
        tally,
        ridge.points,
        node_places,
        galaxies,
        filaments,
        curves,
        voids,
        scatterings=verdict.scatterings if verdict else 0,
    )


def _node_places(describe: Describer, nodes: Nodes) -> NodePlaces:
    return NodePlaces(**vars(describe.places(nodes.y)), is_mode=nodes.is_mode, is_knot=nodes.is_knot)


def _surroundings(
    describe: Describer,
    points: np.ndarray,
    options: RecipeOptions,
    ridge: RidgePoints,
    curves: CurveSamples | None,
    nodes: NodePlaces,
) -> Surroundings:
    ruler = describe.ruler
    if not (len(points) and (curves or (options.graph and len(ridge.points)))):
        return Surroundings(points)
    if curves:
        chosen = counted(curves.significant, bool(options.cut_on_false_rate))
        return surroundings(ruler, Samples(curves.points, curves.filament, curves.arc, chosen), nodes.points, points)
    # Walls have no curves, so their points stand in.
    node_distance, node = closest(ruler, nodes.points, points)
    return Surroundings(points, closest(ruler, ridge.points, points)[0], node.astype(np.int32), node_distance)


def _tally(kept: np.ndarray, mesh: int, starts: int, ridge: Ridge, cut: float, climb: Climb) -> Tally:
    return Tally(
        galaxies=len(kept),
        kept=int(kept.sum()),
        mesh=mesh,
        starts=starts,
        unconverged=starts - ridge.converged,
        off_ridge=ridge.converged - ridge.on_ridge,
        outside=ridge.on_ridge - len(ridge.y),
        min_significance=cut,
        tol=climb.stopping.tol,
        device=climb.rule.space.device.type,
    )
