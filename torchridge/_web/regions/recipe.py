"""The recipe in regions, as the gatherer runs it. It holds the galaxies and the graph, and no ridge or curve."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import distinct, norm
from torchridge._options import RecipeOptions
from torchridge._web.bootstrap import unstable_from
from torchridge._web.field.denoising import Denoising
from torchridge._web.field.draws import scaled_sample
from torchridge._web.field.mesh import Cells, fill_region
from torchridge._web.field.noise import randoms_noise
from torchridge._web.findings import CurveSamples, Filaments, Findings, NodePlaces, RidgePoints, Surroundings, Tally
from torchridge._web.grouping.linking import Groups, describe_groups
from torchridge._web.network.nodes import SAME_PLACE, at_vertices, node_at
from torchridge._web.properties.proximity import Samples
from torchridge._web.properties.voids import basins_between, has_voids
from torchridge._web.rates.calibration import NULLS
from torchridge._web.rates.evidence import evidence_weights
from torchridge._web.recipe import choose_trim
from torchridge._web.regions.filaments import Fused, fuse_pieces, measure_filaments
from torchridge._web.regions.judging import Judge, judge_by_noise
from torchridge._web.regions.local import Setting
from torchridge._web.regions.nearest import bare_samples, find_surroundings
from torchridge._web.regions.pieces import Graph, joined, stitch
from torchridge._web.regions.population import Population
from torchridge._web.regions.tasks import Kept, Tasks, unpacked
from torchridge._web.regions.tiling import Tiling
from torchridge._web.regions.tracing import Resampling, trace_region
from torchridge._web.sample import Grouping, Sample
from torchridge._web.sampling.region import Region, SampledRegion

Write = Callable[[RidgePoints | CurveSamples], None]  # It takes the next rows of one of the large tables.
# A large sample's cells are far wider than a curve's steps, so some of those are enough.
_MOST_VOID_SAMPLES = 2 * 10**6


def run_in_regions(sample: Sample, options: RecipeOptions, count: int, tasks: Tasks, write: Write) -> Findings:
    """The findings lack the rows of the ridge and of the curves, which are written as they come."""
    with computing_on(HOST):
        return _stages(
            Chart(sample.ruler.geometry, sample.bandwidth, sample.points, HOST, "auto"),
            sample,
            options,
            count,
            tasks,
            write,
        )


def _stages(chart: Chart, sample: Sample, options: RecipeOptions, count: int, tasks: Tasks, write: Write) -> Findings:
    # 1. The regions, and the cuts of the whole sample.
    has_graph = options.graph and options.dim == 1
    wants_cells = (has_graph and has_voids(chart, sample.ruler)) or options.denoise.startswith("std")
    population, cells = _population(chart, sample, options, count, wants_cells)
    setting = _setting(chart, sample, options, population)
    distance = (lambda y: norm(sample.ruler.place(chart.native(y)))) if sample.is_levelled else None
    denoise = Denoising(options.denoise, options.denoise_fraction, None, distance)
    trim = choose_trim(chart, sample, options)
    population.settle(tasks, setting, denoise, trim)

    # 2. Each region's ridge and skeleton.
    jobs = [partial(_job, sample, options, population, number) for number in population.regions]
    kept = tasks.kept("ridges", trace_region, setting, jobs)
    tally, nodes = _tally(population, kept), _nodes(kept)
    homes, starts = [population.own(number) for number in population.regions], _starts(population, kept)
    galaxies_kept = np.ones(len(sample.points), dtype=bool) if population.kept is None else population.kept
    found = Findings(tally, RidgePoints(**_first_rows(kept[0])), nodes, Surroundings(sample.points))
    found.is_grouped = bool(np.mean([own["is_grouped"] for own in kept]) >= 0.5)

    # 3. One graph, the verdict on its paths, and its filaments.
    counted, filament_of_piece = list[Samples](), None
    if has_graph:
        graph = stitch(chart, kept)
        if population.evidence:
            verdict = Judge(tasks, setting, chart, sample, population, denoise, trim).by_rates(graph, kept)
        else:
            verdict = judge_by_noise(graph, kept)
        fused, found.scatterings = fuse_pieces(graph, verdict), verdict.scatterings
        cell_rows = population.cell_rows and np.concatenate(
            [population.cell_rows[number] for number in population.regions]
        )
        del population, jobs, verdict
        measured = partial(measure_filaments, tasks, setting, graph, fused, kept, tally.min_significance)
        found.filaments, counted = _filaments(measured, write, bool(options.cut_on_false_rate))
        significant = [own.points for own in counted] if found.filaments.significant.any() else []
        _connect(chart, graph, fused, found.filaments, nodes, significant)
        piece, owner, _ = graph.pieces_of(fused.paths)
        owners = np.full(len(graph.length), -1)
        owners[piece] = owner
        filament_of_piece = np.split(owners, graph.firsts[1:-1])
        del graph, fused, measured, piece, owner
        if cells and has_voids(chart, sample.ruler):
            found.voids = _voids(chart, sample, cells, cell_rows, kept, significant)

    # 4. The ridge's points, and how the galaxies lie to it all.
    for points in _ridges(
        chart, kept, nodes, starts, filament_of_piece, found.filaments if options.cut_on_false_rate else None
    ):
        if options.graph and not has_graph:
            counted.append(bare_samples(points.points.copy()))
        write(points)
    if has_graph or any(len(own.points) for own in counted):
        found.galaxies = find_surroundings(
            tasks, sample.ruler, sample.points, homes, counted, nodes.points, not has_graph
        )
    del counted, homes
    found.galaxies.kept = galaxies_kept
    if options.groups and sample.grouping:
        found.groups = describe_groups(sample.ruler, sample.grouping.groups, sample.points)
        found.galaxies.group = sample.grouping.groups.label
    return found


def _population(
    chart: Chart, sample: Sample, options: RecipeOptions, count: int, wants_cells: bool
) -> tuple[Population, Cells | None]:
    total = len(sample.points)
    galaxies = scaled_sample(chart, sample.points, sample.weights.total, total)
    randoms = sample.randoms and scaled_sample(chart, *sample.randoms, total)
    evidence = {}
    if options.cut_on_false_rate and sample.grouping:
        richness = sample.grouping.groups.richness[sample.grouping.groups.label]
        for null in NULLS:
            weight = evidence_weights(null, sample.weights, richness)
            evidence[null] = weight * (total / weight.sum())
    cells = fill_region(chart, sample.region, galaxies.y) if wants_cells else None
    start = None if sample.start is None else chart.scaled(sample.start)
    tiling = Tiling(galaxies.y, chart.periods, count)
    return Population("", tiling, galaxies, randoms or None, evidence, start, cells.centres if cells else None), cells


def _setting(chart: Chart, sample: Sample, options: RecipeOptions, population: Population) -> Setting:
    region = sample.region.without_randoms() if isinstance(sample.region, SampledRegion) else sample.region
    noise = randoms_noise(population.galaxies, population.randoms)
    return Setting(sample.ruler, sample.bandwidth, chart.origin, options, region, len(sample.points), noise)


def _job(sample: Sample, options: RecipeOptions, population: Population, number: int) -> tuple[Any, Resampling | None]:
    if not options.bootstrap:
        return population.job(number), None
    rows, grouping = population.rows[number], None
    if sample.grouping:
        label = distinct(sample.grouping.groups.label[rows])[1]
        grouping = Grouping(Groups(label, np.bincount(label), sample.points[:0]), sample.grouping.reach[rows])
    own = Sample(
        sample.ruler,
        sample.points[rows],
        sample.weights._replace(given=np.zeros(0), crowding=1.0, level=1.0),
        sample.bandwidth,
        Region(None),
        grouping=grouping,
        redraw=sample.redraw and sample.redraw.take(rows),
    )
    return population.job(number), Resampling(
        own, int(np.random.SeedSequence([options.seed, number]).generate_state(1)[0])
    )


def _tally(population: Population, kept: list[Kept]) -> Tally:
    galaxies, (cut, tol) = len(population.galaxies.y), kept[0]["settings"].tolist()
    mesh, starts, unconverged, off_ridge, outside = np.sum([own["tally"] for own in kept], axis=0).tolist()
    denoised = galaxies if population.kept is None else int(population.kept.sum())
    return Tally(galaxies, denoised, mesh, starts, unconverged, off_ridge, outside, cut, tol, str(kept[0]["device"]))


def _first_rows(kept: Kept) -> dict[str, Any]:
    return {name: kept.rows(f"ridge.{name}", np.zeros(0, dtype=np.int64)) for name in kept.names("ridge.")}


def _nodes(kept: list[Kept]) -> NodePlaces:
    """The modes first, and the densest of those first."""
    columns = {name: joined(kept, f"node.{name}") for name in kept[0].names("node.")}
    order = np.lexsort([-columns["density"] * columns["is_mode"], ~columns["is_mode"]])
    return NodePlaces(**{name: values[order] for name, values in columns.items()})


def _starts(population: Population, kept: list[Kept]) -> list[np.ndarray | int]:
    """For each region, the rows of its given starts, or else the number of its mesh's first."""
    if population.start is None or population.starts is None:
        return np.cumsum([0, *(own["tally"][0] for own in kept[:-1])]).tolist()
    near = [population.starts[number] for number in population.regions]
    return [
        rows[population.tiling.boxes[number].holds(population.start[rows])]
        for number, rows in zip(population.regions, near, strict=True)
    ]


def _filaments(
    measured: Callable[[], Iterator[tuple[Filaments, CurveSamples]]], write: Write, has_rates: bool
) -> tuple[Filaments, list[Samples]]:
    """And the samples to which distances are measured, as `counted` chooses them."""

    def held(curves: CurveSamples, chosen: np.ndarray) -> Samples:
        parts = curves.points[chosen], curves.filament[chosen].astype(np.int32), curves.arc[chosen].astype(np.float32)
        return Samples(*parts, np.ones(len(parts[0]), dtype=bool))

    parts, counted = [], []
    for filaments, curves in measured():
        parts.append(vars(filaments))
        counted.append(held(curves, curves.significant))
        write(curves)
    columns: dict[str, Any] = {
        name: own if own is None else np.concatenate([part[name] for part in parts]) for name, own in parts[0].items()
    }
    if not (has_rates or columns["significant"].any()):
        counted = [held(curves, ~curves.significant) for _, curves in measured()]
    return Filaments(**columns), counted


def _connect(
    chart: Chart, graph: Graph, fused: Fused, filaments: Filaments, nodes: NodePlaces, significant: list[np.ndarray]
) -> None:
    y, paths = chart.scaled(nodes.points), fused.paths
    filaments.first_node, filaments.last_node = node_at(chart, y, graph.y[paths.ends.T.ravel()]).reshape(2, -1)
    tree, passed = chart.neighbours(y), np.zeros(len(y) + 1, dtype=np.int64)
    for points in significant:
        passed[tree.nearest(chart.scaled(points), 2, 2 * SAME_PLACE)[1]] = 2
    nodes.significant_branches = at_vertices(
        chart, y, graph.y, paths.take(filaments.significant).degrees(len(graph.y)), passed[:-1]
    )


def _voids(
    chart: Chart, sample: Sample, cells: Cells, rows: Any, kept: list[Kept], significant: list[np.ndarray]
) -> Any:
    contrast, is_dense = np.full(len(cells.centres), -1.0), np.zeros(len(cells.centres), dtype=bool)
    contrast[rows], is_dense[rows] = joined(kept, "cell.contrast"), joined(kept, "cell.is_dense")
    stride = 1 + sum(map(len, significant)) // _MOST_VOID_SAMPLES
    curves = np.concatenate([cells.centres[:0], *(chart.scaled(points[::stride]) for points in significant)])
    return basins_between(chart, sample.ruler, sample.region, cells, contrast, is_dense, curves)


def _ridges(
    chart: Chart,
    kept: list[Kept],
    nodes: NodePlaces,
    starts: list[Any],
    filament_of_piece: Any,
    rated: Filaments | None,
) -> Iterator[RidgePoints]:
    """Each region's, with the whole web's numbers."""
    modes, limit = chart.neighbours(chart.scaled(nodes.points[nodes.is_mode])), np.inf
    if "uncertainty" in kept[0].names("ridge."):
        limit = unstable_from(joined(kept, "ridge.uncertainty"))
    for number, own in enumerate(kept):
        points, start = RidgePoints(**unpacked(own, "ridge.")), starts[number]
        points.start = points.start + start if isinstance(start, int) else start[points.start].astype(np.int64)
        if points.basin is not None:
            distance, mode = modes.nearest(own["modes"], reach=SAME_PLACE)
            points.basin = np.append(np.where(np.isfinite(distance), mode, -1), -1)[points.basin]
        if points.filament is not None:
            points.filament = np.append(filament_of_piece[number], -1)[points.filament]
            if rated:  # No point has a false-discovery rate of its own.
                points.significant = np.append(rated.significant, False)[points.filament]
        if points.uncertainty is not None:
            points.unstable = points.uncertainty >= limit
        yield points
