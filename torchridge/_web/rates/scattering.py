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
from torchridge._web.sampling.sampling import Sampling

_SURROUNDINGS = 2.5  # Bandwidths: the sigma of the Gaussian within which groups show their wall or cloud.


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
    rows = np.flatnonzero(sampling.contains(placed))
    return Scattered(placed[rows], rows)


def random_targets(
    sampling: Sampling, groups: Groups, clumps: Groups, weight: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each group. Its clump goes to a random place, and it lies as far from that as it did, in a random direction.

    So a round clump stays as it is, even if it is too diffuse to link as one group. `weight` is that of each galaxy.
    """
    ruler, clump = sampling.ruler, np.empty_like(groups.richness)
    clump[groups.label] = clumps.label
    places = sampling.random_places(clumps.centres, np.bincount(clumps.label, weight), rng)[clump]
    apart = norm(ruler.gap(clumps.centres[clump], groups.centres))[:, None]
    heading = rng.standard_normal(places.shape)
    if not ruler.is_round:
        return places + apart * unit(heading)
    angle = ruler.arc(apart)
    return places * np.cos(angle) + unit(heading - dot(heading, places)[:, None] * places) * np.sin(angle)


class LocalShuffle:
    """Each group is drawn anew among its neighbours. That blurs a filament, but keeps walls and clouds."""

    def __init__(self, sampling: Sampling, ruler: Ruler, chart: Chart, centres: np.ndarray) -> None:
        """`ruler` places the chart's native rows."""
        self._sampling, self._ruler, self._chart, self._centres = sampling, ruler, chart, centres
        self._y = chart.scaled(ruler.native(centres))
        self._mean, self._axes = _neighbourhoods(chart, ruler.native(centres))
        self._density = sampling.number_density(centres)

    def targets(self, rng: np.random.Generator) -> np.ndarray:
        """Moves are refused as in Metropolis's method, so that edges and uneven depth stay as they are."""
        moves = self._mean + np.einsum("ni,nij->nj", rng.standard_normal(self._axes.shape[:2]), self._axes)
        proposed = self._ruler.place(self._chart.native(self._y + moves))
        is_likely = rng.random(len(moves)) * self._density < self._sampling.number_density(proposed)
        return np.where((is_likely & self._sampling.contains(proposed))[:, None], proposed, self._centres)


def _neighbourhoods(chart: Chart, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian that fits the neighbours of each native row, made round within their plane and flat across it.

    The results are the way to its mean (n, D), and its two axes (n, 2, D), in bandwidths.
    """
    widths = [_SURROUNDINGS * width for width in chart.bandwidth]
    wide = Chart(chart.geometry, widths, points, chart.device, chart.backend)
    groups = scaled_sample(wide, points, np.ones(len(points)), len(points))
    at = points_at(wide.space, groups.y)
    _, shift, covariance = density_of(wide, [groups], torch.float32, rough=True).moments(at, 2)
    frame, gradient, hessian = map(to_rows, wide.space.log_derivatives(at.y, shift, covariance))
    curvatures, vectors = np.linalg.eigh(hessian)
    plane = vectors[:, :, -2:].transpose(0, 2, 1)
    axes = _SURROUNDINGS * plane @ frame
    sigma = np.sqrt(np.maximum(1 + curvatures[:, -1], 0))
    return np.einsum("ni,nij->nj", dot(plane, gradient[:, None]), axes), axes * sigma[:, None, None]
