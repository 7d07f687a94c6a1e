"""The survey's window: where galaxies would lie if nothing clustered them."""

from abc import ABC, abstractmethod

import numpy as np

from torchridge._geometry.rows import ball_volume, norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.sampling.footprint import Footprint
from torchridge._web.sampling.selection import Selection

_RANDOM_NEIGHBOURS = 48  # They give a density to 15%, and so a separation to 5%.
_MOST_RANDOMS, _MOST_ANCHORS = 400_000, 20_000
_LIKE_DISTANCE = 0.01  # Randoms within this share of a group's rank in distance are at its redshift.


class Window(ABC):
    """Rows are in the ruler's coordinates. On the sky, the footprint is one of directions."""

    def __init__(self, ruler: Ruler, footprint: Footprint | None, on_sky: bool) -> None:
        """Only a periodic box may have no footprint."""
        self.ruler, self.footprint, self.on_sky = ruler, footprint, on_sky

    @abstractmethod
    def density(self, placed: np.ndarray) -> np.ndarray:
        """The probability density of unclustered galaxies, for each steradian or unit of the ruler's volume."""

    @abstractmethod
    def targets(self, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random place for each, or on the sky a random direction."""

    def within_reach(self, radii: np.ndarray) -> np.ndarray:
        """These distances, with any strays beyond the survey's end brought back to it."""
        return radii


class EvenWindow(Window):
    """Uniform within its footprint or box, and along the line of sight as a selection function says."""

    def __init__(self, ruler: Ruler, footprint: Footprint | None, on_sky: bool, selection: Selection | None) -> None:
        super().__init__(ruler, footprint, on_sky)
        self.selection = selection

    def density(self, placed: np.ndarray) -> np.ndarray:
        volume = np.prod(self.ruler.periods) if self.footprint is None else self.footprint.volume
        return (np.ones(len(placed)) if self.selection is None else self.selection(norm(placed))) / volume

    def within_reach(self, radii: np.ndarray) -> np.ndarray:
        return radii if self.selection is None else np.minimum(radii, self.selection.radii[-1])

    def targets(self, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.footprint is None:
            return rng.random(centres.shape) * self.ruler.periods
        return self.footprint.draw(len(centres), rng)


class RandomsWindow(Window):
    def __init__(
        self, ruler: Ruler, footprint: Footprint | None, on_sky: bool, randoms: np.ndarray, weight: np.ndarray
    ) -> None:
        """`randoms` are native rows."""
        super().__init__(ruler, footprint, on_sky)
        self._randoms, self._share = ruler.place(randoms), weight / weight.sum()

    def density(self, placed: np.ndarray) -> np.ndarray:
        rows, dim = sample_rows(len(self._randoms), _MOST_RANDOMS), self.ruler.geometry.dim
        randoms, share = self._randoms[rows], self._share[rows] / self._share[rows].sum()
        anchors, count = placed[sample_rows(len(placed), _MOST_ANCHORS)], min(_RANDOM_NEIGHBOURS, len(rows))
        distance, near = Neighbours(randoms, self.ruler.periods).nearest(anchors, count)
        radius = np.maximum(distance[:, -1], 1e-3 * np.median(distance[:, -1]))  # Randoms may be repeated.
        density = share[near[:, :-1]].sum(1) / (ball_volume(dim) * radius**dim)
        if len(anchors) == len(placed):
            return density
        return density[Neighbours(anchors, self.ruler.periods).nearest(placed)[1][:, 0]]

    def targets(self, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # Drawn from a resample, they differ from the randoms by as much shot noise as real galaxies do.
        pool = self._randoms[rng.choice(len(self._share), len(self._share), p=self._share)]
        if not self.on_sky or self.ruler.is_round:
            return pool[rng.integers(len(pool), size=len(centres))]
        pool, span = pool[np.argsort(norm(pool))], int(_LIKE_DISTANCE * len(pool)) + 1
        first = np.clip(np.searchsorted(norm(pool), norm(centres)) - span, 0, len(pool) - 2 * span)
        return unit(pool[first + rng.integers(2 * span, size=len(centres))])
