"""Judging filaments against those that the sample's own groups make when they are scattered at random."""

import math
from dataclasses import dataclass, replace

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
from torchridge._web.field.draws import Draw, density_of, scaled_sample
from torchridge._web.field.mesh import lay_mesh
from torchridge._web.field.places import Describer
from torchridge._web.network.filaments import Skeleton, Verdict, trace_skeleton
from torchridge._web.network.nodes import find_modes, to_modes
from torchridge._web.rates.evidence import Evidence, Usual, lone_paths, score, usual_evidence, weigh
from torchridge._web.rates.extent import closed_gaps, extended_scores
from torchridge._web.rates.false_rate import false_rates
from torchridge._web.rates.part import Part
from torchridge._web.rates.scattering import scatter
from torchridge._web.sample import Grouping, Sample

# A rate is as precise as the false filaments are many, so a small sample is scattered more often than a large one.
_SCATTERINGS = {2000: 1, 500: 2, 0: 4}  # For a skeleton of at least so many paths.
# Past so many paths a part of the volume is enough: the share sqrt(this / paths). So precision still grows with size.
_PART_PATHS = 4000
_ROUGH = Stopping(tol=2e-3, max_iter=30)  # A skeleton needs only some of the starts on each stretch of ridge.
_MESH_REACH = 2.0  # No start is further from its galaxy.
_CLUMP_LINKS = 2.0  # Linking lengths. A clump is then 4 times as dense as the mean, or on the sky twice.
_STREAM = 2**32  # Apart from those of the bootstrap's replicates.


@dataclass(frozen=True)
class Calibration:
    sample: Sample
    grouping: Grouping
    options: RecipeOptions
    density: Density  # The sample's own, whose precision and randoms all share.
    denoise: Denoising
    trim: Trim
    climb: Climb
    describe: Describer
    contrast: Contrast
    shows_progress: bool

    def judge(self, skeleton: Skeleton) -> Verdict:
        chart, cut = self.describe.chart, self.options.cut_on_false_rate or 0.0
        paths = len(skeleton.paths)
        count = self.options.scatterings or next(_SCATTERINGS[least] for least in _SCATTERINGS if paths >= least)
        if not paths:
            return Verdict(skeleton.paths, np.zeros(0, dtype=bool), np.zeros(0), count)
        # Randoms may describe fields of unlike depths, for which no one part can stand.
        is_partial = paths > _PART_PATHS and not self.options.scatterings and self.density.randoms is None
        share = math.sqrt(_PART_PATHS / paths) if is_partial else 1.0
        groups = self._weighted(self.grouping.groups.centres)
        by_chance, evidence, clump = together(
            chart.device,
            lambda: self._by_chance(count, share),
            lambda: self._weigh(skeleton, groups),
            lambda: self._clumps(skeleton.points.y),
        )
        usual = usual_evidence([each for each, _ in by_chance])
        own = score(chart, evidence, usual)
        false_score, false_length = np.concatenate(
            [_counted(chart, each, part, usual) for each, part in by_chance], axis=1
        )
        y, rates = skeleton.points.y, np.ones(len(own.paths))
        extended = extended_scores(chart, y, own.paths, own.score, clump)
        tried = np.isfinite(extended) & ~lone_paths(chart, evidence, groups, own.paths)
        rates[tried] = false_rates(extended[tried], own.length[tried], false_score, false_length, count * share)
        rates[closed_gaps(own.paths, own.excess, rates <= cut)] = rates[rates <= cut].max(initial=0)
        return Verdict(own.paths, rates <= cut, rates, count)

    def _clumps(self, y: np.ndarray) -> np.ndarray:
        """The one that holds the galaxy nearest to each row."""
        chart = self.describe.chart
        nearest = chart.neighbours(chart.scaled(self.sample.points)).nearest(y)[1][:, 0]
        return self.grouping.clumps(_CLUMP_LINKS).label[nearest]

    def _by_chance(self, count: int, share: float) -> list[tuple[Evidence, Part | None]]:
        done = []

        def scattered(number: int) -> tuple[Evidence, Part | None]:
            evidence = self._scattered(np.random.default_rng([self.options.seed, _STREAM, number]), share)
            done.append(number)
            if update:
                update(len(done), count)
            return evidence

        with progress_bar(self.shows_progress, "false rates", "scattering") as update:
            return each_on(self.describe.chart.device, scattered, range(count))

    def _weighted(self, centres: np.ndarray) -> Draw:
        # A group counts by its diameter: the length of filament that it takes up, and from which it leaves no other.
        weight = self.grouping.mean_weight(self.grouping.groups) * np.cbrt(self.grouping.groups.richness)
        return scaled_sample(self.describe.chart, self.sample.ruler.native(centres), weight, len(self.sample.points))

    def _weigh(self, skeleton: Skeleton, groups: Draw, rough: bool = False) -> Evidence:
        sampling = self._sampling(skeleton.points.y)
        return weigh(self.describe.chart, skeleton, groups, self.density, self.contrast, sampling, rough)

    def _sampling(self, y: np.ndarray) -> np.ndarray:
        """What the number of groups under the kernel changes with."""
        chart, window = self.describe.chart, self.grouping.window
        if window.on_sky and chart.dim == 3:
            return norm(self.sample.ruler.place(chart.native(y)))
        return np.zeros(len(y)) if self.density.randoms is None else np.log(self.contrast.mean_count(y) + 1e-300)

    def _scattered(self, rng: np.random.Generator, share: float) -> tuple[Evidence, Part | None]:
        sample, grouping, ruler = self.sample, self.grouping, self.sample.ruler
        moved = scatter(grouping.window, ruler.place(sample.points), grouping.groups, grouping.scattered, rng)
        points, weight = ruler.native(moved.placed), sample.weight[moved.rows]
        galaxies = scaled_sample(self.describe.chart, points, weight, len(sample.points))
        groups, part = self._weighted(moved.centres), None
        if share < 1:
            part = Part(self.describe.chart, self.describe.region, grouping.window.on_sky, groups.y, share)
        return self._weigh(self._skeleton(galaxies, part), groups, rough=True), part

    def _skeleton(self, galaxies: Draw, part: Part | None) -> Skeleton:
        """By the sample's own stages, less all that a skeleton does not need."""
        chart, region, options = self.describe.chart, part or self.describe.region, self.options
        whole = density_of(chart, [galaxies], self.density.dtype, rough=True).over(self.density.randoms)
        density = self.denoise(chart, [galaxies], whole, rough=True)[1]
        mesh = lay_mesh(
            chart,
            region,
            galaxies.y[part.is_near(galaxies.y, _MESH_REACH)] if part else galaxies.y,
            options.mesh_spacing,
        )
        (starts,) = trim_mesh(density, mesh, self.trim)
        climb = replace(self.climb.loosely(LOOSE), stopping=_ROUGH) if self.climb.rule.tuned else self.climb
        ends = climb(density, mesh[starts.rows])
        ridge = ends.take(ends.on_ridge & region.contains(chart.native(ends.y)))
        upward = to_modes(
            replace(self.climb, stopping=replace(self.climb.stopping, tol=climb.stopping.tol)), options.componentwise
        )
        seeds = ridge.y if options.nodes else ridge.y[:0]
        modes = find_modes(chart, region, density, upward, seeds)
        return trace_skeleton(chart, region, density, self.climb, ridge, modes.y, starts.floor)


def _counted(chart: Chart, evidence: Evidence, part: Part | None, usual: Usual) -> np.ndarray:
    """(2, k): the score and the length of each false filament whose middle is in the part."""
    scores = score(chart, evidence, usual)
    middles = evidence.skeleton.points.y[scores.paths.vertex[scores.paths.start + scores.paths.sizes // 2]]
    return np.stack([scores.score, scores.length])[:, part.distance(middles) == 0 if part else slice(None)]
