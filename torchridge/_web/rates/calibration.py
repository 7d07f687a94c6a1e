"""Judging filaments against those that the sample's own groups make once they are moved."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchridge._compute.device import each_on, together
from torchridge._display import progress_bar
from torchridge._estimation.acceleration import LOOSE
from torchridge._estimation.density import Density
from torchridge._estimation.iterate import Stopping
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import norm
from torchridge._options import RecipeOptions
from torchridge._web.field.climbing import Climb
from torchridge._web.field.contrast import Contrast
from torchridge._web.field.denoising import Denoising, Trim, trim_mesh
from torchridge._web.field.draws import Draw, density_of
from torchridge._web.field.mesh import MESH_REACH, lay_mesh
from torchridge._web.field.places import Describer
from torchridge._web.grouping.crowding import crowding
from torchridge._web.network.filaments import Rates, Skeleton, Verdict, trace_skeleton
from torchridge._web.network.nodes import find_modes, to_modes
from torchridge._web.network.paths import Paths
from torchridge._web.rates.evidence import crest_at, evidence_weights
from torchridge._web.rates.part import Part
from torchridge._web.rates.rating import Weighed, rate_paths
from torchridge._web.rates.scattering import LocalShuffle, RandomPlaces, moved
from torchridge._web.sample import Grouping, Sample
from torchridge._web.sampling.region import Region
from torchridge._web.sampling.sampling import Targets
from torchridge._web.sampling.weights import Weighing, Weights

# A rate is as precise as the false filaments are many, so a small sample is scattered more often than a large one.
_SCATTERINGS = {2000: 1, 500: 2, 200: 4, 0: 8}  # From so many paths on. The local null has half as many.
# Past so many paths a part of the volume is enough: the share sqrt(this / paths). So precision still grows with size.
_PART_PATHS = 4000
_ROUGH = Stopping(tol=2e-3, max_iter=30)  # A skeleton needs only some of the starts on each stretch of ridge.
_STREAM = 2**32  # Apart from those of the bootstrap's replicates.
NULLS = ("random", "local")


class _Galaxies(NamedTuple):
    """The sample, or a scattering of it."""

    y: np.ndarray
    weights: Weights
    richness: np.ndarray  # That of each one's group.
    randoms: Density | None


@dataclass(frozen=True)
class Calibration:
    sample: Sample
    grouping: Grouping
    weighing: Weighing
    options: RecipeOptions
    density: Density  # The sample's own, whose precision all share.
    denoise: Denoising
    trim: Trim
    climb: Climb
    describe: Describer
    contrast: Contrast
    shows_progress: bool

    def judge(self, skeleton: Skeleton) -> Verdict:
        chart, options, paths = self.describe.chart, self.options, skeleton.paths
        counts, share = plan_scatterings(self.sample, len(paths), options)
        if not paths:
            return verdict_by_rates(paths, [], counts, options)
        groups = self.grouping.groups
        y, richness = chart.scaled(self.sample.points), groups.richness[groups.label]
        galaxies = _Galaxies(y, self.sample.weights, richness, self.density.randoms)
        by_chance, own = together(
            chart.device,
            lambda: self._by_chance(counts, share),
            lambda: [self._weigh(null, skeleton, galaxies) for null in NULLS],
        )
        rates = [rate_paths(chart, *pair, share) for pair in zip(own, by_chance, strict=True)]
        return verdict_by_rates(paths, rates, counts, options)

    def _by_chance(self, counts: dict[str, int], share: float) -> list[list[Weighed]]:
        """So many scatterings for each null."""
        sample, sampling, chart = self.sample, self.weighing.sampling, self.describe.chart
        random, local = together(
            chart.device,
            lambda: RandomPlaces(sampling, self.grouping, sample.weights),
            lambda: LocalShuffle(sampling, sample.ruler, chart, self.grouping.groups.centres),
        )
        tasks, done = [(null, number) for null in NULLS for number in range(counts[null])], []

        def scattered(task: tuple[str, int]) -> Weighed:
            null, number = task
            rng = stream_of(self.options, null, number)
            weighed = self._scattered(null, (local if null == "local" else random).targets(rng), share)
            done.append(task)
            if update:
                update(len(done), len(tasks))
            return weighed

        with progress_bar(self.shows_progress, "false rates", "scattering") as update:
            found = each_on(chart.device, scattered, tasks)
        return [found[: counts["random"]], found[counts["random"] :]]

    def _scattered(self, null: str, targets: Targets, share: float) -> Weighed:
        """With the groups at these targets, and weighed anew as the sample was."""
        chart, ruler, sampling = self.describe.chart, self.sample.ruler, self.weighing.sampling
        groups, own = self.grouping.groups, self.sample.weights
        placed, rows = moved(sampling, ruler.place(self.sample.points), groups, targets.placed)
        crowded = crowding(placed, self.grouping.reach[rows], ruler.periods)
        weights = Weights(own.given[rows], crowded, own.power, self.weighing.level(placed))
        y, richness = chart.scaled(ruler.native(placed)), groups.richness[groups.label[rows]]
        galaxies, part = _Galaxies(y, weights, richness, self._randoms_without(targets.taken)), None
        if share < 1:
            part = Part(chart, self.describe.region, sampling.on_sky, chart.scaled(ruler.native(targets.placed)), share)
        skeleton = self._skeleton(self._draw(y, weights.total), galaxies.randoms, part)
        return self._weigh(null, skeleton, galaxies)._replace(part=part)

    def _randoms_without(self, taken: np.ndarray) -> Density | None:
        """A group that lay on a random would be divided by itself, and chance would seem weaker than it is."""
        if self.sample.randoms is None or not 0 < len(np.unique(taken)) < len(self.sample.randoms[1]):
            return self.density.randoms
        points, weight = (np.delete(part, taken, axis=0) for part in self.sample.randoms)
        chart = self.describe.chart
        return density_of(chart, [self._draw(chart.scaled(points), weight)], self.density.dtype, rough=True)

    def _draw(self, y: np.ndarray, weight: np.ndarray) -> Draw:
        return Draw(y, weight * (len(self.sample.points) / weight.sum()), np.ones(len(y), dtype=np.int8))

    def _weigh(self, null: str, skeleton: Skeleton, galaxies: _Galaxies) -> Weighed:
        chart, weight = self.describe.chart, evidence_weights(null, galaxies.weights, galaxies.richness)
        groups = density_of(chart, [self._draw(galaxies.y, weight)], self.density.dtype, rough=True)
        points = skeleton.points.take(skeleton.paths.vertex)
        crest = crest_at(chart, groups.over(galaxies.randoms), self.contrast, points)
        return Weighed(skeleton, crest.against(null), noise_level(self.sample, chart, points.y))

    def _skeleton(self, galaxies: Draw, randoms: Density | None, part: Part | None) -> Skeleton:
        """By the sample's own stages, less all that a skeleton does not need."""
        chart, region, options = self.describe.chart, part or self.describe.region, self.options
        whole = density_of(chart, [galaxies], self.density.dtype, rough=True).over(randoms)
        density = self.denoise(chart, [galaxies], whole, rough=True)[1]
        anchors = galaxies.y[part.is_near(galaxies.y, MESH_REACH)] if part else galaxies.y
        mesh = lay_mesh(chart, region, anchors, options.mesh_spacing)
        (starts,) = trim_mesh(density, mesh, self.trim)
        return rough_skeleton(chart, region, density, self.climb, mesh[starts.rows], starts.floor, options)


def plan_scatterings(sample: Sample, paths: int, options: RecipeOptions) -> tuple[dict[str, int], float]:
    """For a skeleton of so many paths: the scatterings of each null, and the share of the volume that they trace."""
    assert sample.weighing
    count = options.scatterings or next(_SCATTERINGS[least] for least in _SCATTERINGS if paths >= least)
    # Randoms may describe fields of unlike depths, for which no one part can stand.
    is_even = sample.randoms is None and sample.weighing.sampling.field_count == 1
    share = min(math.sqrt(_PART_PATHS / max(paths, 1)), 1.0) if is_even and not options.scatterings else 1.0
    return {"random": count, "local": options.scatterings or max(count // 2, 1)}, share


def stream_of(options: RecipeOptions, null: str, number: int) -> np.random.Generator:
    return np.random.default_rng([options.seed, _STREAM, NULLS.index(null), number])


def verdict_by_rates(
    paths: Paths, by_null: list[np.ndarray], counts: dict[str, int], options: RecipeOptions
) -> Verdict:
    random, local = by_null or np.zeros((2, 0))
    rates = Rates(random, np.maximum(random, local))
    followed = rates.local if options.null == "local" else rates.random
    return Verdict(paths, followed <= (options.cut_on_false_rate or 0.0), rates, counts["random"])


def noise_level(sample: Sample, chart: Chart, y: np.ndarray) -> np.ndarray:
    """What the number of groups under the kernel changes with."""
    assert sample.weighing
    sampling, placed = sample.weighing.sampling, sample.ruler.place(chart.native(y))
    return norm(placed) if sampling.has_depth or len(y) == 0 else sampling.number_density(placed)


def rough_skeleton(
    chart: Chart,
    region: Region,
    density: Density,
    exact: Climb,
    starts: np.ndarray,
    floor: float,
    options: RecipeOptions,
) -> Skeleton:
    climb = replace(exact.loosely(LOOSE), stopping=_ROUGH) if exact.rule.tuned else exact
    ends = climb(density, starts)
    ridge = ends.take(ends.on_ridge & region.contains(chart.native(ends.y)))
    upward = to_modes(replace(exact, stopping=replace(exact.stopping, tol=climb.stopping.tol)), options.componentwise)
    modes = find_modes(chart, region, density, upward, ridge.y if options.nodes else ridge.y[:0])
    return trace_skeleton(chart, region, density, exact, ridge, modes.y, floor)
