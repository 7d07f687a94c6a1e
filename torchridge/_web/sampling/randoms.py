"""A random catalogue, as the density that it samples."""

from dataclasses import dataclass

import numpy as np

from torchridge._geometry.rows import ball_volume, norm
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.search.neighbours import Neighbours

_NEIGHBOURS = 48  # They give a density to 15%, and so a separation to 5%.
_MOST_RANDOMS, _MOST_ANCHORS = 400_000, 20_000


@dataclass(frozen=True, eq=False)
class Randoms:
    ruler: Ruler
    placed: np.ndarray
    weight: np.ndarray

    def density(self, placed: np.ndarray) -> np.ndarray:
        """Their weights' probability density at these rows."""
        rows, dim, periods = sample_rows(len(self.placed), _MOST_RANDOMS), self.ruler.geometry.dim, self.ruler.periods
        share = self.weight[rows] / self.weight[rows].sum()
        anchors = placed[sample_rows(len(placed), _MOST_ANCHORS)]
        distance, near = Neighbours(self.placed[rows], periods).nearest(anchors, min(_NEIGHBOURS, len(rows)))
        radius = np.maximum(distance[:, -1], 1e-3 * np.median(distance[:, -1]))  # Randoms may be repeated.
        density = share[near[:, :-1]].sum(1) / (ball_volume(dim) * radius**dim)
        if len(anchors) == len(placed):
            return density
        return density[Neighbours(anchors, periods).nearest(placed)[1][:, 0]]

    def at_ranks(self, ranks: np.ndarray, by_distance: bool) -> np.ndarray:
        """For each rank from 0 to 1, the row of the random that has this share of the weight before it."""
        order = np.argsort(norm(self.placed)) if by_distance else np.arange(len(self.placed))
        reached = np.cumsum(self.weight[order])
        return order[np.minimum(np.searchsorted(reached, ranks * reached[-1]), len(order) - 1)]
