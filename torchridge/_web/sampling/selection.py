"""The selection function: how a survey's mean density changes with distance."""

from dataclasses import dataclass

import numpy as np

_NODES, _BINS = 96, 512
_LEAST_SMOOTHING = 30.0  # Mpc. Walls and voids are smaller, and must not count as the mean.
_SPANS = 12  # The sample's depth over the smoothing, where that is wider.
_FEWEST_GALAXIES = 30  # Under the smoothing kernel, which widens in the sparse tail to hold so many.
_STRAYS = 5e-3  # The share of galaxies that may be so far beyond the others that the survey ends before them.
_NEWTON_STEPS, _SETTLED = 30, 1e-6


@dataclass(frozen=True, eq=False)
class Selection:
    """The probability density of galaxies for each Mpc^3 of a cone of one steradian."""

    radii: np.ndarray  # Comoving Mpc, ascending.
    log_density: np.ndarray

    def __call__(self, radii: np.ndarray) -> np.ndarray:
        """Beyond the ends it keeps its last value."""
        return np.exp(np.interp(radii, self.radii, self.log_density))

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """The distances within which these shares of the galaxies lie."""
        edges, counts = self._shells()
        return np.interp(shares, np.append(0, np.cumsum(counts)), edges)

    def times(self, above: "Selection", below: "Selection") -> "Selection":
        """This one, changed with distance as the ratio of two others is."""
        return normalised(self.radii, self.log_density + np.log(above(self.radii) / below(self.radii)))

    def _shells(self) -> tuple[np.ndarray, np.ndarray]:
        edges = np.linspace(self.radii[0], self.radii[-1], _BINS + 1)
        return edges, self((edges[1:] + edges[:-1]) / 2) * np.diff(edges**3) / 3


def estimate_selection(radii: np.ndarray, weight: np.ndarray | None = None) -> Selection:
    """By local likelihood: about each distance, the log density is a line fitted to Poisson counts.

    A plain kernel would be biased at both ends of the sample, and wherever the density falls steeply.
    """
    low, bulk = float(radii.min()), float(np.quantile(radii, 1 - _STRAYS))
    high = max(float(radii[radii <= bulk + (bulk - low) / 4].max()), low * (1 + 1e-6))
    numbers, edges = np.histogram(radii, _BINS, (low, high))
    counts = numbers if weight is None else np.histogram(radii, _BINS, (low, high), weights=weight)[0]
    nodes, volumes = np.linspace(low, high, _NODES), np.diff(edges**3) / 3
    offset = (edges[1:] + edges[:-1]) / 2 - nodes[:, None]
    apart = np.abs(offset)
    order = np.argsort(apart, axis=1)
    enough = (np.cumsum(numbers[order], axis=1) >= min(_FEWEST_GALAXIES, 0.99 * numbers.sum())).argmax(1)
    reach = np.take_along_axis(apart, order, 1)[np.arange(_NODES), enough]
    offset /= np.maximum(reach, max(_LEAST_SMOOTHING, (high - low) / _SPANS))[:, None]
    kernel = np.exp(-(offset**2) / 2)
    total, slope = kernel @ counts, np.zeros(_NODES)
    number, centre = kernel @ numbers, (kernel * offset) @ counts / total
    # The fit's mean offset must be the galaxies' own. A unit prior on the slope holds it where the sample is thin.
    for _ in range(_NEWTON_STEPS):
        fitted = kernel * volumes * np.exp(slope[:, None] * offset)
        mean, square = ((fitted * offset**power).sum(1) / fitted.sum(1) for power in (1, 2))
        step = (number * (centre - mean) - slope) / (number * (square - mean**2) + 1)
        slope += np.clip(step, -1, 1)
        if np.abs(step).max() < _SETTLED:
            break
    return normalised(nodes, np.log(total / (kernel * volumes * np.exp(slope[:, None] * offset)).sum(1)))


def given_selection(radii: np.ndarray, values: np.ndarray, galaxies: np.ndarray) -> tuple[Selection, bool]:
    """From a table that covers the galaxies' distances, and whether its values are counts and not densities.

    `values` has two rows: as if it gave a density, and as if it gave a count for each unit of redshift. Both are called
    n(z), so the one under which the galaxies are more likely is taken.
    """
    nodes = np.linspace(galaxies.min(), max(galaxies.max(), galaxies.min() * (1 + 1e-6)), _BINS)
    shapes = [np.interp(nodes, radii, values[0]), np.interp(nodes, radii, values[1]) / nodes**2]
    rivals = [normalised(nodes, np.log(np.maximum(shape, 1e-4 * np.median(shape[shape > 0])))) for shape in shapes]
    is_count = bool(np.log(rivals[1](galaxies) / rivals[0](galaxies)).sum() > 0)
    return rivals[is_count], is_count


def normalised(radii: np.ndarray, log_density: np.ndarray) -> Selection:
    """The selection function of this shape."""
    return Selection(radii, log_density - np.log(Selection(radii, log_density)._shells()[1].sum()))
