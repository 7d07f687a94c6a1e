"""The stages that galaxies and maps share: from a density and its starts to the whole web.

What is started `Beside` the main line does not depend on the stages that follow it, so a free thread may do it while
those are held up by their slowest points.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchridge._compute.device import check_dtype, computing_on, resolve_device
from torchridge._compute.threads import Beside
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
from torchridge._web.properties.voids import find_voids, survey_terrain
from torchridge._web.properties.widths import widths
from torchridge._web.ridge import WholeRidge, find_ridge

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
        chart, is_native = Chart(geometry, bandwidth, points, device), options.metric == "native"
        rule = StepRule(chart.space, options.dim, dtype == torch.float32, options.log_density, is_native)
        yield chart, Climb(rule, checked_stopping(options.tol, options.max_iter, dtype))


def significance_cut(chart: Chart, options: RecipeOptions) -> float:
    return default_cut(chart.dim - options.dim) if options.min_significance is None else options.min_significance


def trace_web(ground: Ground, climb: Climb, options: RecipeOptions, progress: bool) -> Findings:
    describe, density, denoised, mesh, starts = ground[:5]
    chart, ruler, region, cut = describe.chart, describe.ruler, describe.region, describe.cut
    has_curves, rate = options.graph and options.dim == 1, options.cut_on_false_rate

    # 1. All that voids need to know before there are filaments.
    has_voids = has_curves and (len(chart.bandwidth) == 1 or ruler.has_angles) and chart.dim <= 3
    terrain = (
        Beside(lambda: survey_terrain(region, ground.cells(), describe.contrast, describe.noise)) if has_voids else None
    )

    # 2. The ridge.
    with progress_bar(progress, "ridges") as update:
        seeds, inside, tracing = find_ridge(denoised, mesh, starts.rows, climb, describe, ground.keeps_outside, update)

    # 3. Modes and their basins, the graph, and nodes.
    upward = to_modes(climb, options.componentwise)
    modes = find_modes(chart, region, denoised, upward, seeds if options.nodes else seeds[:0])
    basins = Beside(lambda: find_basins(chart, denoised, upward, modes, tracing.result().y) if options.nodes else None)
    network = None
    if has_curves:
        skeleton = trace_skeleton(chart, region, denoised, climb, inside, modes.y, starts.floor)
        verdict = ground.judge(skeleton) if ground.judge else judge_by_noise(chart, skeleton, describe.noise, cut)
        network = make_network(chart, denoised, climb, skeleton.points.y, verdict)
        del skeleton
    del inside
    sizing = network and Beside(lambda: widths(chart, ruler, density, network.curves, network.tangents))
    merging = Beside(lambda: find_nodes(chart, modes.y, seeds, network, options.nodes and options.dim == 1))
    samples = network and describe.ridge_places(network.curves.y, network.tangents[:, None])
    ridge = tracing.result()
    if ground.add_uncertainty:
        ground.add_uncertainty(ridge.points, samples)

    # 4. What is measured of filaments, and how all else lies to them.
    filaments, curves = measure(ruler, network, samples, rate or cut) if network and samples else (None, None)
    placing = Beside(lambda: _node_places(describe, merging.result()))
    relating = Beside(lambda: _surroundings(describe, ground.galaxies, options, ridge.points, curves, placing.result()))
    voids = (
        find_voids(terrain.result, ruler, network.curves.y[curves.significant])
        if network and curves and terrain
        else None
    )
    if network and filaments and sizing:
        connect(chart, network, merging.result(), filaments, placing.result())
        ridge.points.filament = np.append(network.curves.owner, -1)[
            node_at(chart, network.curves.y, ridge.y, _ON_FILAMENT)
        ]
        filaments.width = sizing.result()
        if rate:  # No point has a false-discovery rate of its own.
            ridge.points.significant = np.append(filaments.significant, False)[ridge.points.filament]
    ridge.points.basin, tally = basins.result(), _tally(ground.kept, len(mesh), len(starts.rows), ridge, cut, climb)
    found = Findings(tally, ridge.points, placing.result(), relating.result(), filaments, curves, voids)
    found.galaxies.kept = ground.kept
    return found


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
    ruler, device = describe.ruler, describe.chart.device
    if not (len(points) and (curves or (options.graph and len(ridge.points)))):
        return Surroundings(points)
    if curves:
        chosen = counted(curves.significant, bool(options.cut_on_false_rate))
        return surroundings(
            ruler, Samples(curves.points, curves.filament, curves.arc, chosen), nodes.points, points, device
        )
    # Walls have no curves, so their points stand in.
    node_distance, node = closest(ruler, nodes.points, points, device)
    return Surroundings(points, closest(ruler, ridge.points, points, device)[0], node.astype(np.int32), node_distance)


def _tally(kept: np.ndarray, mesh: int, starts: int, ridge: WholeRidge, cut: float, climb: Climb) -> Tally:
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
