"""How strongly the groups, and not their galaxies, speak for a filament at each place. Lengths are in bandwidths.

Each galaxy weighs nearly as one over its crowding. So a compact group counts about once, and a cluster by the room that
it fills: however rich it grows, its place does not empty.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.device import each_on
from torchridge._compute.threads import chunks
from torchridge._estimation.density import Density
from torchridge._estimation.eigen import extreme_eigenvalue
from torchridge._geometry.arrays import matrix_product, to_rows
from torchridge._geometry.chart import Chart
from torchridge._web.field.climbing import Ends, points_at
from torchridge._web.field.contrast import Contrast
from torchridge._web.field.noise import across, curvature_at
from torchridge._web.sampling.weights import Weights

# A compact group of N weighs as N to this power. At zero it could add less than it takes from the galaxies around it.
POWER = 0.15
_FLAT_CREST = 0.05  # A curvature. It gives a dense place some evidence where the kernel sees no crest.
_LEVEL_VERTICES, _MOST_LEVELS = 600, 16  # So many vertices are some 30 filaments.
_CHUNK = 2**17  # Points whose Hessians are held at a time.


class Crest(NamedTuple):
    """The groups' density at some ridge points."""

    height: np.ndarray  # Over its mean.
    mean_bend: np.ndarray  # The downward curvature across the ridge, over the density: the mean of all directions,
    least_bend: np.ndarray  # and the weakest.

    def against(self, null: str) -> np.ndarray:
        if null == "local":  # The weakest curvature, which a wall lacks, over its shot noise.
            return np.sqrt(self.height) * self.least_bend
        # Density alone would pass the noise on a real filament's flank, and curvature alone is too noisy.
        return self.height * (self.mean_bend + _FLAT_CREST)


def evidence_weights(null: str, weights: Weights, richness: np.ndarray) -> np.ndarray:
    """`richness` is that of each galaxy's group."""
    if null == "local":  # Shot noise is that of whole groups, so neighbouring ones must not share their weight.
        weights = weights._replace(crowding=np.minimum(weights.crowding, richness))
    return weights._replace(power=POWER).total


def crest_at(chart: Chart, groups: Density, contrast: Contrast, points: Ends) -> Crest:
    crest = Crest(*np.empty((3, len(points.y))))

    def fill(some: slice) -> None:
        at = points_at(chart.space, points.y[some])
        log_value, curvature, frame = curvature_at(groups, at)
        normal = across(curvature, matrix_product(frame.transpose(0, 1), chart.tensor(points.tangents[some])))
        if groups.randoms is None:
            crest.height[some] = 1 + contrast(points.y[some], to_rows(log_value))
        else:
            crest.height[some] = to_rows(log_value.exp())
        crest.mean_bend[some] = -to_rows(normal.diagonal().mean(-1))
        crest.least_bend[some] = -to_rows(extreme_eigenvalue(normal, is_largest=True))

    each_on(chart.device, fill, chunks(len(points.y), _CHUNK) if len(points.y) else ())
    return crest


class Ranking:
    """The share of chance's ridge that has less evidence, among places that are sampled alike.

    Ranks are bounded, so a filament scores by its length and no cluster by its height.
    """

    def __init__(self, evidence: np.ndarray, sampling: np.ndarray) -> None:
        """At the vertices of ridges that have no cause. `sampling` is any quantity with which the noise changes."""
        levels = min(len(evidence) // _LEVEL_VERTICES, _MOST_LEVELS)
        self._bounds = np.unique(np.quantile(sampling, np.arange(1, levels) / levels)) if levels > 1 else np.zeros(0)
        self._bounds = self._bounds[self._bounds > sampling.min(initial=np.inf)]
        level = self._level(sampling)
        self._by_chance = [np.sort(evidence[level == number]) for number in range(len(self._bounds) + 1)]

    def __call__(self, evidence: np.ndarray, sampling: np.ndarray) -> np.ndarray:
        ranks, level = np.empty(len(evidence)), self._level(sampling)
        for number, by_chance in enumerate(self._by_chance):
            rows = np.flatnonzero(level == number)
            rows = rows[np.argsort(evidence[rows])]  # A search is far quicker for ascending values.
            ranks[rows] = (np.searchsorted(by_chance, evidence[rows]) + 0.5) / (len(by_chance) + 1)
        return ranks

    def _level(self, sampling: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._bounds, sampling, side="right")
