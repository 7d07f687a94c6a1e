"""Catalogues with the sample's own groups, and no filaments. Each group moves rigidly."""

from typing import NamedTuple

import numpy as np
import torch

from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import dot, norm, unit, wrap
from torchridge._geometry.ruler import Ruler
from torchridge._web.field.climbing import points_at
from torchridge._web.field.draws import density_of, scaled_sample
from torchridge._web.grouping.linking import Groups
from torchridge._web.sample import Grouping
from torchridge._web.sampling.sampling import Sampling, Targets
from torchridge._web.sampling.weights import Weights

_CLUMP_LINKS = 1.75  # Linking lengths. Fewer would part diffuse clumps, and more would join the groups of filaments.
SURROUNDINGS = 2.4  # Bandwidths: the sigma of the Gaussian within which groups show their wall or cloud.


class Scattered(NamedTuple):
    placed: np.ndarray  # The galaxies that landed inside,
    rows: np.ndarray  # and their numbers in the sample.


def moved(sampling: Sampling, placed: np.ndarray, groups: Groups, targets: np.ndarray) -> Scattered:
    """With each group's centre at its target. On the sky, a finger of God still points at the observer."""
    if sampling.on_sky:
        normal = unit(unit(groups.centres) - unit(targets))[groups.label]  # Of the mirror between the two directions.
        further = unit(targets) * (norm(targets) - norm(groups.centres))[:, None]
        placed = placed - 2 * dot(placed, normal)[:, None] * normal + further[groups.label]
    else:
        placed = wrap(placed + (targets - groups.centres)[groups.label], sampling.ruler.periods)
    is_inside = sampling.contains(placed)
    rows = np.flatnonzero(is_inside | ~is_inside.any())  # A few galaxies in one clump may all land outside.
    return Scattered(placed[rows], rows)


class RandomPlaces:
    """Each clump goes to a random place, and each of its groups to a random direction from that, as far as it was.

    So a round clump stays as it is, even if it is too diffuse to link as one group.
    """

    def __init__(self, sampling: Sampling, grouping: Grouping, weights: Weights) -> None:
        ruler, groups = sampling.ruler, grouping.groups
        # A clump reaches out by the room that it fills. By its richness, a compact cluster would take in its filaments.
        room = _CLUMP_LINKS**ruler.geometry.dim / weights.crowding * np.ones(len(groups.label))
        clumps = grouping.linker.clumps("scattered", ruler, groups, grouping.reach, room)
        self._sampling, self._centres = sampling, clumps.centres
        self._weight, self._clump = np.bincount(clumps.label, weights.unlevelled), np.empty_like(groups.richness)
        self._clump[groups.label] = clumps.label
        self._apart = ruler.arc(norm(ruler.gap(clumps.centres[self._clump], groups.centres)))[:, None]

    def targets(self, rng: np.random.Generator) -> Targets:
        centres, taken = self._sampling.random_places(self._centres, self._weight, rng)
        places = centres[self._clump]
        heading = rng.standard_normal(places.shape)
        if not self._sampling.ruler.is_round:
            return Targets(places + self._apart * unit(heading), taken)
        heading = unit(heading - dot(heading, places)[:, None] * places)
        return Targets(places * np.cos(self._apart) + heading * np.sin(self._apart), taken)


class LocalShuffle:
    """Each group is drawn anew among its neighbours. That blurs a filament, but keeps walls and clouds."""

    def __init__(
        self, sampling: Sampling, ruler: Ruler, chart: Chart, centres: np.ndarray, wanted: np.ndarray | None = None
    ) -> None:
        """`ruler` places the chart's native rows. If only some groups are `wanted`, the others stay where they are."""
        self._sampling, self._ruler, self._chart, self._centres = sampling, ruler, chart, centres
        self._wanted = slice(None) if wanted is None else wanted
        self._y = chart.scaled(points := ruler.native(centres[self._wanted]))
        self._mean, self._axes = _neighbourhoods(chart, points)
        self._density = sampling.number_density(centres[self._wanted])

    def targets(self, rng: np.random.Generator) -> Targets:
        """Moves are refused as in Metropolis's method, so that edges and uneven depth stay as they are."""
        moves = self._mean + np.einsum("ni,nij->nj", rng.standard_normal(self._axes.shape[:2]), self._axes)
        proposed = self._ruler.place(self._chart.native(self._y + moves))
        is_likely = rng.random(len(moves)) * self._density < self._sampling.number_density(proposed)
        targets, is_moved = self._centres.copy(), is_likely & self._sampling.contains(proposed)
        targets[self._wanted] = np.where(is_moved[:, None], proposed, targets[self._wanted])
        return Targets(targets)


def _neighbourhoods(chart: Chart, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian that fits the neighbours of each native row, made round within their plane and flat across it.

    The results are the way to its mean (n, D), and its two axes (n, 2, D), in bandwidths.
    """
    widths = [SURROUNDINGS * width for width in chart.bandwidth]
    wide = Chart(chart.geometry, widths, points, chart.device, chart.backend)
    groups = scaled_sample(wide, points, np.ones(len(points)), len(points))
    at = points_at(wide.space, groups.y)
    _, shift, covariance = density_of(wide, [groups], torch.float32, rough=True).moments(at, 2)
    frame, gradient, hessian = map(to_rows, wide.space.log_derivatives(at.y, shift, covariance))
    curvatures, vectors = np.linalg.eigh(hessian)
    plane = vectors[:, :, -2:].transpose(0, 2, 1)
    axes = SURROUNDINGS * plane @ frame
    sigma = np.sqrt(np.maximum(1 + curvatures[:, -2:].mean(1), 0))
    return np.einsum("ni,nij->nj", dot(plane, gradient[:, None]), axes), axes * sigma[:, None, None]
