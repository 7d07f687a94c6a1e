"""The stages that galaxies and maps share: from a density and its starts to the whole web."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchridge._compute.device import check_dtype, computing_on, resolve_device, together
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
from torchridge._web.network.filaments import (
    Network,
    Skeleton,
    Verdict,
    is_spur,
    judge_by_noise,
    make_network,
    measure,
    trace_skeleton,
)
from torchridge._web.network.nodes import Nodes, connect, find_basins, find_modes, find_nodes, node_at, to_modes
from torchridge._web.properties.proximity import Samples, closest, counted, surroundings
from torchridge._web.properties.voids import find_voids, has_voids
from torchridge._web.properties.widths import widths
from torchridge._web.ridge import Ridge, find_ridge

MESH_TRIM = 0.15  # As in the papers.
ON_FILAMENT = 0.3  # Bandwidths from a curve's sample within which a ridge point belongs to it: over a step.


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
    geometry: Geometry,
    bandwidth: tuple[float, ...],
    points: np.ndarray,
    options: RecipeOptions,
    origin: np.ndarray | None = None,
) -> Iterator[tuple[Chart, Climb]]:
    """A run's settings, with the chart about these native points and the way up to ridges."""
    check_ridge_dim(options.dim, geometry)
    device, dtype = resolve_device(options.device), getattr(torch, options.dtype)
    check_dtype(device, dtype)
    # Inference mode trims the cost of each call, but not every device has it.
    with torch.inference_mode() if device.type in ("cpu", "cuda") else torch.no_grad(), computing_on(device):
        chart = Chart(geometry, bandwidth, points, device, options.backend or "auto", origin)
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

    # 1. The ridge, and the modes on it.
    with progress_bar(progress, "ridges") as update:
        ridge = find_ridge(denoised, mesh, starts.rows, climb, region, chart, ground.keeps_outside, update)
    upward = to_modes(climb, options.componentwise)
    modes = find_modes(chart, region, denoised, upward, ridge.ends.y[: None if options.nodes else 0])

    # 2. The graph, and the verdict on each of its paths.
    network = verdict = None
    if options.graph and options.dim == 1:
        skeleton = trace_skeleton(chart, region, denoised, climb, ridge.inside, modes.y, starts.floor)
        verdict = ground.judge(skeleton) if ground.judge else judge_by_noise(chart, skeleton, describe.noise, cut)
        network = make_network(chart, denoised, climb, skeleton.points.y, verdict)

    # 3. What holds at the ridge's points, at the curves' samples and at the nodes.
    (points, samples), basins, nodes = together(
        chart.device,
        lambda: ridge_places(describe, ridge, network),
        lambda: find_basins(chart, denoised, upward, modes, ridge.ends.y) if options.nodes else None,
        lambda: find_nodes(
            chart,
            modes.y,
            ridge.ends.y,
            network and (network.vertices, network.paths),
            options.nodes and options.dim == 1,
        ),
    )
    points.basin = basins
    places = node_places(describe, nodes)
    if ground.add_uncertainty:
        ground.add_uncertainty(points, samples)

    # 4. What is measured of filaments.
    filaments = curves = None
    if network:
        filaments, curves = measure(
            ruler,
            network.curves,
            samples,
            is_spur(len(network.vertices), network.paths),
            network.is_strong,
            network.rates,
            cut,
        )
        connect(chart, network, nodes, filaments, places)
        nearest_sample = node_at(chart, network.curves.y, ridge.ends.y, ON_FILAMENT)
        points.filament = np.append(network.curves.owner, -1)[nearest_sample]
        if rate:  # No point has a false-discovery rate of its own.
            points.significant = np.append(filaments.significant, False)[points.filament]

    # 5. The voids between them, their widths, and how the galaxies lie to them.
    voids, width, galaxies = together(
        chart.device,
        lambda: (
            find_voids(describe, ground.cells, network.curves.y[curves.significant])
            if network and curves and has_voids(chart, ruler)
            else None
        ),
        lambda: widths(chart, ruler, density, network.curves, network.tangents) if network else None,
        lambda: _surroundings(describe, ground.galaxies, options, points, curves, places),
    )
    if filaments:
        filaments.width, filaments.is_resolved = width
    galaxies.kept = ground.kept
    tally = _tally(ground.kept, len(mesh), len(starts.rows), ridge, cut, climb)
    scatterings = verdict.scatterings if verdict else 0
    return Findings(tally, points, places, galaxies, filaments, curves, voids, scatterings=scatterings)


def ridge_places(describe: Describer, ridge: Ridge, network: Network | None) -> tuple[RidgePoints, RidgePlaces | None]:
    """Of the ridge's points and of the curves' samples. They lie together, so one pass serves both."""
    ends, count = ridge.ends, len(ridge.ends.y)
    y = np.concatenate([ends.y, network.curves.y]) if network else ends.y
    tangents = np.concatenate([ends.tangents, network.tangents[:, None]]) if network else ends.tangents
    columns = {name: values for name, values in vars(describe.ridge_places(y, tangents)).items() if values is not None}
    own = {name: values[:count] for name, values in columns.items()}
    points = RidgePoints(**own, start=ridge.start, iterations=ends.iterations, eigenvalues=ends.eigenvalues)
    return points, RidgePlaces(**{name: values[count:] for name, values in columns.items()}) if network else None


def node_places(describe: Describer, nodes: Nodes) -> NodePlaces:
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
        outside=ridge.on_ridge - len(ridge.start),
        min_significance=cut,
        tol=climb.stopping.tol,
        device=climb.rule.space.device.type,
    )
