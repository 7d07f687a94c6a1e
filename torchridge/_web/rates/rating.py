"""From the evidence along a sample's skeleton, and along those of one null, to the rate of each path."""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._web.network.filaments import Skeleton
from torchridge._web.rates.evidence import Ranking
from torchridge._web.rates.false_rate import false_rates, rounded_up
from torchridge._web.rates.part import Part
from torchridge._web.rates.strokes import Strokes, carried_uphill, join_strokes

_PAR = 0.6  # The rank of evidence above which a place adds to its stroke's score.


class Weighed(NamedTuple):
    """A skeleton, with the evidence against one null at each vertex of its paths."""

    skeleton: Skeleton
    evidence: np.ndarray
    sampling: np.ndarray
    part: Part | None = None  # Of the volume, outside which no stroke is counted.


def rate_paths(chart: Chart, own: Weighed, by_chance: list[Weighed], share: float) -> np.ndarray:
    """Each scattering was traced in this share of the volume."""
    evidence = np.concatenate([each.evidence for each in by_chance])
    ranking = Ranking(evidence, np.concatenate([each.sampling for each in by_chance]))
    false_score, false_length = np.hstack([_false_strokes(chart, each, ranking) for each in by_chance])
    strokes = _strokes(chart, own, ranking)
    rates = false_rates(strokes.score, strokes.length, false_score, false_length, share * len(by_chance))
    rates = rounded_up(rates, len(false_score))[strokes.label]
    return carried_uphill(own.skeleton.paths, own.skeleton.points.log_value, rates)


def _strokes(chart: Chart, weighed: Weighed, ranking: Ranking) -> Strokes:
    y, paths = weighed.skeleton.points.y, weighed.skeleton.paths
    gain = np.zeros(len(y))
    gain[paths.vertex] = ranking(weighed.evidence, weighed.sampling) - _PAR
    return join_strokes(paths, paths.lengths(chart, y, gain), paths.lengths(chart, y))


def _false_strokes(chart: Chart, weighed: Weighed, ranking: Ranking) -> np.ndarray:
    """(2, k): the score and the length of each."""
    if not (paths := weighed.skeleton.paths):
        return np.zeros((2, 0))
    strokes = _strokes(chart, weighed, ranking)
    middles = weighed.skeleton.points.y[paths.vertex[(paths.start + paths.sizes // 2)[strokes.seed]]]
    counted = weighed.part.distance(middles) == 0 if weighed.part else slice(None)
    return np.stack([strokes.score, strokes.length])[:, counted]
