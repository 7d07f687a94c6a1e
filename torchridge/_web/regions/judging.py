"""The verdict on each path of the joined graph. Scatterings are those of the whole sample, traced in its regions."""

from dataclasses import dataclass

import numpy as np

from torchridge._compute.threads import each
from torchridge._geometry.chart import Chart
from torchridge._web.field.denoising import Denoising, Trim
from torchridge._web.field.draws import Draw, scaled_sample
from torchridge._web.grouping.crowding import crowding
from torchridge._web.network.filaments import Verdict, is_spur
from torchridge._web.rates.calibration import NULLS, noise_level, plan_scatterings, stream_of, verdict_by_rates
from torchridge._web.rates.evidence import Ranking, evidence_weights
from torchridge._web.rates.part import Part
from torchridge._web.rates.rating import PAR, Scored, rate_scored
from torchridge._web.rates.scattering import SURROUNDINGS, LocalShuffle, RandomPlaces, moved
from torchridge._web.regions.local import MARGIN, Setting
from torchridge._web.regions.pieces import Graph, joined, stitch
from torchridge._web.regions.population import Population
from torchridge._web.regions.tasks import Kept, Tasks
from torchridge._web.regions.tracing import trace_scattering
from torchridge._web.sample import Sample
from torchridge._web.sampling.sampling import Targets
from torchridge._web.sampling.weights import Weights

# Of more galaxies than this, only those that land near the part that is traced are moved and weighed.
_MANY_GALAXIES = 10**6
_LONGEST_SHUFFLE = 4 * SURROUNDINGS  # Bandwidths.


def judge_by_noise(graph: Graph, kept: list[Kept]) -> Verdict:
    link, spur = (graph.total(joined(kept, f"piece.{name}")) for name in ("link", "spur"))
    return Verdict(graph.paths, np.where(is_spur(len(graph.y), graph.paths), spur, link) >= 0)


@dataclass(frozen=True)
class Judge:
    tasks: Tasks
    setting: Setting
    chart: Chart
    sample: Sample
    population: Population
    denoise: Denoising
    trim: Trim

    def by_rates(self, graph: Graph, kept: list[Kept]) -> Verdict:
        counts, share = plan_scatterings(self.sample, len(graph.paths), self.setting.options)
        rates = []
        for null in NULLS if graph.paths else ():
            mover = self._mover(null, share)
            by_chance = [
                self._scattered(null, number, mover.targets(stream_of(self.setting.options, null, number)), share)
                for number in range(counts[null])
            ]
            del mover
            every = [own for _, found, _ in by_chance for own in found]
            ranking = Ranking(
                joined(every, f"vertex.{null}"), np.concatenate([self._noise_level(own) for own in every])
            )
            false = [self._scored(null, ranking, *own) for own in by_chance]
            rates.append(rate_scored(self._scored(null, ranking, graph, kept, None), false, share))
        return verdict_by_rates(graph.paths, rates, counts, self.setting.options)

    @property
    def _is_large(self) -> bool:
        return len(self.sample.points) > _MANY_GALAXIES and self.denoise.rule == "none"

    def _part(self, centres: np.ndarray, share: float) -> tuple[Part, np.ndarray]:
        assert self.sample.weighing
        y = self.chart.scaled(self.sample.ruler.native(centres))
        return Part(self.chart, self.setting.region, self.sample.weighing.sampling.on_sky, y, share), y

    def _mover(self, null: str, share: float) -> RandomPlaces | LocalShuffle:
        sample = self.sample
        assert sample.weighing and sample.grouping
        if null == "random":
            return RandomPlaces(sample.weighing.sampling, sample.grouping, sample.weights)
        centres, wanted = sample.grouping.groups.centres, None
        if self._is_large and share < 1:
            part, y = self._part(centres, share)
            wanted = np.flatnonzero(part.is_near(y, MARGIN + 2 * _LONGEST_SHUFFLE))
        return LocalShuffle(sample.weighing.sampling, sample.ruler, self.chart, centres, wanted)

    def _scattered(
        self, null: str, number: int, targets: Targets, share: float
    ) -> tuple[Graph, list[Kept], Part | None]:
        population = self._population(f"{null}{number}-", null, targets, share)
        population.settle(self.tasks, self.setting, self.denoise, self.trim)
        kept = self.tasks.kept(f"{population.name}ridges", trace_scattering, self.setting, population.jobs())
        return stitch(self.chart, kept), kept, population.part

    def _population(self, name: str, null: str, targets: Targets, share: float) -> Population:
        sample, chart, count = self.sample, self.chart, len(self.sample.points)
        assert sample.weighing and sample.grouping
        groups, chosen, part = sample.grouping.groups, np.arange(count), None
        if share < 1:
            part, y = self._part(targets.placed, share)
            chosen = np.flatnonzero(part.is_near(y, 2 * MARGIN)[groups.label]) if self._is_large else chosen
        before, labelled = sample.ruler.place(sample.points[chosen]), groups._replace(label=groups.label[chosen])
        placed, rows = moved(sample.weighing.sampling, before, labelled, targets.placed)
        rows = chosen[rows]
        crowded = crowding(placed, sample.grouping.reach[rows], sample.ruler.periods)
        weights = Weights(sample.weights.given[rows], crowded, sample.weights.power, sample.weighing.level(placed))

        def scaled(own: np.ndarray, whole: np.ndarray) -> np.ndarray:
            """To add up to the count, with those that were left out in proportion to what they weighed before."""
            return own * (count / own.sum()) * (whole[chosen].sum() / whole.sum())

        y = chart.scaled(sample.ruler.native(placed))
        galaxies = Draw(y, scaled(weights.total, sample.weights.total), np.ones(len(rows), dtype=np.int8))
        richness = groups.richness[groups.label[rows]]
        evidence = scaled(evidence_weights(null, weights, richness), self.population.evidence[null])
        cells = self.population.cells if self.denoise.rule.startswith("std") else None
        tiling, randoms = self.population.tiling, self._randoms_without(targets.taken)
        return Population(name, tiling, galaxies, randoms, {null: evidence}, cells=cells, part=part, is_rough=True)

    def _randoms_without(self, taken: np.ndarray) -> Draw | None:
        """As in a whole run, no group is divided by the random on which it lies."""
        if self.sample.randoms is None or not 0 < len(np.unique(taken)) < len(self.sample.randoms[1]):
            return self.population.randoms
        points, weight = (np.delete(part, taken, axis=0) for part in self.sample.randoms)
        return scaled_sample(self.chart, points, weight, len(self.sample.points))

    def _noise_level(self, kept: Kept) -> np.ndarray:
        return noise_level(self.sample, self.chart, kept["vertex.y"].astype(float))

    def _scored(self, null: str, ranking: Ranking, graph: Graph, kept: list[Kept], part: Part | None) -> Scored:
        def gains(own: Kept) -> np.ndarray:
            sizes, gain = own["piece.vertices"], ranking(own[f"vertex.{null}"], self._noise_level(own)) - PAR
            return np.bincount(np.repeat(np.arange(len(sizes)), sizes), gain * own["vertex.share"], len(sizes))

        gain = graph.total(np.concatenate(each(gains, kept)))
        return Scored(graph.paths, graph.y, graph.level, gain, graph.total(graph.length), part)
