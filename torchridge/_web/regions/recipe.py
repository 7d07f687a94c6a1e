"""The recipe in regions, as the gatherer runs it. It holds the galaxies and the graph, and no ridge or curve."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import distinct, norm
from torchridge._options import RecipeOptions
from torchridge._web.field.denoising import Denoising
from torchridge._web.field.draws import scaled_sample
from torchridge._web.field.mesh import Cells, fill_region
from torchridge._web.field.noise import randoms_noise
from torchridge._web.findings import CurveSamples, Filaments, Findings, RidgePoints, Surroundings
from torchridge._web.grouping.linking import Groups, describe_groups
from torchridge._web.network.filaments import Verdict
from torchridge._web.properties.proximity import Samples
from torchridge._web.properties.voids import has_voids
from torchridge._web.rates.calibration import NULLS
from torchridge._web.rates.evidence import evidence_weights
from torchridge._web.recipe import choose_trim
from torchridge._web.regions.filaments import fuse_pieces, measure_filaments
from torchridge._web.regions.gathering import (
    connect_nodes,
    empty_ridge,
    ridge_points,
    start_numbers,
    whole_nodes,
    whole_tally,
    whole_voids,
)
from torchridge._web.regions.judging import Judge, judge_by_noise
from torchridge._web.regions.local import Setting
from torchridge._web.regions.nearest import bare_samples, find_surroundings
from torchridge._web.regions.pieces import Graph, stitch
from torchridge._web.regions.population import Population
from torchridge._web.regions.tasks import Kept, Tasks
from torchridge._web.regions.tiling import Tiling
from torchridge._web.regions.tracing import Resampling, trace_region
from torchridge._web.sample import Grouping, Sample
from torchridge._web.sampling.region import Region, SampledRegion
from torchridge._web.sampling.weights import Weights

Write = Callable[[RidgePoints | CurveSamples], None]  # It takes the next rows of one of the large tables.


class _Network(NamedTuple):
    """What later stages need of the filaments."""

    counted: list[Samples]  # For each region, the samples to which distances are measured.
    filament_of_piece: list[np.ndarray]


def run_in_regions(sample: Sample, options: RecipeOptions, count: int, tasks: Tasks, write: Write) -> Findings:
    """The findings lack the rows of the ridge and of the curves, which are written as they come."""
    with computing_on(HOST):
        return _stages(sample, options, count, tasks, write)


def _stages(sample: Sample, options: RecipeOptions, count: int, tasks: Tasks, write: Write) -> Findings:
    # 1. The regions, and the cuts of the whole sample.
    chart = Chart(sample.ruler.geometry, sample.bandwidth, sample.points, HOST, "auto")
    has_graph = options.graph and options.dim == 1
    wants_voids = has_graph and has_voids(chart, sample.ruler)
    population, cells = _population(chart, sample, options, count, wants_voids or options.denoise.startswith("std"))
    setting = _setting(chart, sample, options, population)
    distance = (lambda y: norm(sample.ruler.place(chart.native(y)))) if sample.is_levelled else None
    denoise = Denoising(options.denoise, options.denoise_fraction, None, distance)
    trim = choose_trim(chart, sample, options)
    population.settle(tasks, setting, denoise, trim)

    # 2. Each region's ridge and skeleton.
    regions = population.regions
    kept = tasks.kept("ridges", trace_region, setting, [partial(_job, sample, options, population, n) for n in regions])
    tally, nodes = whole_tally(population, kept), whole_nodes(kept)
    found = Findings(tally, empty_ridge(kept[0]), nodes, Surroundings(sample.points))
    found.is_grouped = bool(np.mean([own["is_grouped"] for own in kept]) >= 0.5)
    homes, starts = [population.own(number) for number in regions], start_numbers(population, kept)
    is_kept = np.ones(len(sample.points), dtype=bool) if population.kept is None else population.kept
    cell_rows = population.cell_rows

    # 3. One graph, the verdict on its paths, its filaments and the voids between them.
    network = _Network([], [])
    if has_graph:
        graph = stitch(chart, kept)
        if population.evidence:
            verdict = Judge(tasks, setting, chart, sample, population, denoise, trim).by_rates(graph, kept)
        else:
            verdict = judge_by_noise(graph, kept)
        del population
        network = _add_filaments(found, chart, tasks, setting, graph, verdict, kept, write)
        del graph, verdict
    if wants_voids and cells and cell_rows and found.filaments:
        rows = np.concatenate([cell_rows[number] for number in regions])
        found.voids = whole_voids(chart, sample, cells, rows, kept, _significant(found.filaments, network.counted))

    # 4. The ridge's points, and how the galaxies lie to it all.
    rated, counted = found.filaments if options.cut_on_false_rate else None, network.counted
    for points in ridge_points(chart, kept, nodes, starts, network.filament_of_piece, rated):
        if options.graph and not has_graph:
            counted.append(bare_samples(points.points.copy()))
        write(points)
    if has_graph or any(len(own.points) for own in counted):
        are_walls = not has_graph
        found.galaxies = find_surroundings(tasks, sample.ruler, sample.points, homes, counted, nodes.points, are_walls)
    del network, counted, homes
    found.galaxies.kept = is_kept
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
    weights, redraw = Weights(np.zeros(0), power=sample.weights.power), sample.redraw and sample.redraw.take(rows)
    own = Sample(
        sample.ruler, sample.points[rows], weights, sample.bandwidth, Region(None), grouping=grouping, redraw=redraw
    )
    seed = int(np.random.SeedSequence([options.seed, number]).generate_state(1)[0])
    return population.job(number), Resampling(own, seed)


def _add_filaments(
    found: Findings,
    chart: Chart,
    tasks: Tasks,
    setting: Setting,
    graph: Graph,
    verdict: Verdict,
    kept: list[Kept],
    write: Write,
) -> _Network:
    fused = fuse_pieces(graph, verdict)
    measured = partial(measure_filaments, tasks, setting, graph, fused, kept, found.tally.min_significance)
    filaments, counted = _filaments(measured, write, bool(setting.options.cut_on_false_rate))
    connect_nodes(chart, graph, fused.paths, filaments, found.nodes, _significant(filaments, counted))
    found.filaments, found.scatterings = filaments, verdict.scatterings
    piece, owner, _ = graph.pieces_of(fused.paths)
    owners = np.full(len(graph.length), -1)
    owners[piece] = owner
    return _Network(counted, np.split(owners, graph.firsts[1:-1]))


def _significant(filaments: Filaments, counted: list[Samples]) -> list[np.ndarray]:
    return [own.points for own in counted] if filaments.significant.any() else []


def _filaments(
    measured: Callable[[], Iterator[tuple[Filaments, CurveSamples]]], write: Write, has_rates: bool
) -> tuple[Filaments, list[Samples]]:
    """And the samples to which distances are measured, as `counted` chooses them."""

    def held(curves: CurveSamples, chosen: np.ndarray) -> Samples:
        filament, arc = curves.filament[chosen].astype(np.int32), curves.arc[chosen].astype(np.float32)
        return Samples(curves.points.compress(chosen, 0), filament, arc, np.ones(len(arc), dtype=bool))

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
