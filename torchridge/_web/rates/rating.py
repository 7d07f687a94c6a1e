"""From the evidence along a sample's skeleton, and along those of one null, to the rate of each path."""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._web.network.filaments import Skeleton
from torchridge._web.network.paths import Paths
from torchridge._web.rates.evidence import Ranking
from torchridge._web.rates.false_rate import false_rates, rounded_up
from torchridge._web.rates.part import Part
from torchridge._web.rates.strokes import carried_uphill, join_strokes

PAR = 0.6  # The rank of evidence above which a place adds to its stroke's score.


class Weighed(NamedTuple):
    """A skeleton, with the evidence against one null at each vertex of its paths."""

    skeleton: Skeleton
    evidence: np.ndarray
    sampling: np.ndarray
    part: Part | None = None  # Of the volume, outside which no stroke is counted.


class Scored(NamedTuple):
    """Paths, with the integral along each of its evidence's rank less par."""

    paths: Paths
    y: np.ndarray  # Of their vertices,
    log_density: np.ndarray  # and at those.
    gain: np.ndarray
    length: np.ndarray
    part: Part | None


def rate_paths(chart: Chart, own: Weighed, by_chance: list[Weighed], share: float) -> np.ndarray:
    """Each scattering was traced in this share of the volume."""
    evidence = np.concatenate([each.evidence for each in by_chance])
    ranking = Ranking(evidence, np.concatenate([each.sampling for each in by_chance]))
    return rate_scored(_scored(chart, own, ranking), [_scored(chart, each, ranking) for each in by_chance], share)


def rate_scored(own: Scored, by_chance: list[Scored], share: float) -> np.ndarray:
    false_score, false_length = np.hstack([_false_strokes(each) for each in by_chance])
    strokes = join_strokes(own.paths, own.gain, own.length)
    rates = false_rates(strokes.score, strokes.length, false_score, false_length, share * len(by_chance))
    rates = rounded_up(rates, len(false_score))[strokes.label]
    return carried_uphill(own.paths, own.log_density, rates)


def _scored(chart: Chart, weighed: Weighed, ranking: Ranking) -> Scored:
    (points, paths), gain = weighed.skeleton, np.zeros(len(weighed.skeleton.points.y))
    gain[paths.vertex] = ranking(weighed.evidence, weighed.sampling) - PAR
    y = points.y
    return Scored(paths, y, points.log_value, paths.lengths(chart, y, gain), paths.lengths(chart, y), weighed.part)


def _false_strokes(scored: Scored) -> np.ndarray:
    """(2, k): the score and the length of each."""
    if not (paths := scored.paths):
        return np.zeros((2, 0))
    strokes = join_strokes(paths, scored.gain, scored.length)
    middles = scored.y[paths.vertex[(paths.start + paths.sizes // 2)[strokes.seed]]]
    counted = scored.part.distance(middles) == 0 if scored.part else slice(None)
    return np.stack([strokes.score, strokes.length])[:, counted]
