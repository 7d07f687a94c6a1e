"""Weighted points that measure how much of a survey lies at each distance from the spines."""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.rows import ball_volume, dot, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._measure.spines import Spines
from torchridge._web.sampling.sampling import Sampling

_ENOUGH = 10_000  # Points within a distance, which give its volume to 1%.
_DRAWS = 200_000  # For each tube, of which about a fifth are kept.
_NARROWING = 3.0  # From one tube to the next within it.
_MOST_BALLS = 500_000


class Probes(NamedTuple):
    placed: np.ndarray
    weight: np.ndarray  # The share of unclustered galaxies for which each stands.


def probe_volume(
    sampling: Sampling, spines: Spines, nearest_edge: float, count: int, rng: np.random.Generator
) -> Probes:
    """So many throughout the footprint. Too few of those lie close to a spine, so narrowing tubes have their own."""
    placed = sampling.draw(count, rng)
    parts, first = [Probes(placed, np.full(len(placed), 1 / len(placed)))], placed[:: max(1, len(placed) // _ENOUGH)]
    radius = float(np.quantile(spines.locate(first).distance, min(_ENOUGH / len(placed), 0.5)))
    while radius > nearest_edge and 2 * spines.lengths.sum() / radius < _MOST_BALLS:
        is_beyond = spines.locate(parts[-1].placed, radius).distance >= radius
        parts[-1] = Probes(*(part[is_beyond] for part in parts[-1]))
        parts.append(_tube(sampling, spines, radius, max(_DRAWS // 2, min(_DRAWS, count)), rng))
        radius /= _NARROWING
    return Probes(*map(np.concatenate, zip(*parts, strict=True)))


def _tube(sampling: Sampling, spines: Spines, radius: float, count: int, rng: np.random.Generator) -> Probes:
    """Balls along the spines cover it. A point is kept by its nearest ball alone, which makes them uniform."""
    ruler, centres = spines.ruler, spines.evenly(radius / 2)
    ball = np.sort(rng.integers(len(centres), size=count))
    placed, volume = _in_balls(ruler, centres[ball], 1.25 * radius, rng)
    placed = placed[Neighbours(centres, ruler.periods).nearest(placed)[1][:, 0] == ball]
    placed = placed[spines.locate(placed).distance < radius]
    placed = placed[sampling.contains(placed)]
    return Probes(placed, sampling.smooth_density(placed) * volume * len(centres) / count)


def _in_balls(ruler: Ruler, centres: np.ndarray, radius: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """One uniform point about each centre, and the volume of a ball."""
    heading, share = rng.standard_normal(centres.shape), rng.random((len(centres), 1))
    if not ruler.is_round:
        dim = centres.shape[1]
        return centres + unit(heading) * radius * share ** (1 / dim), ball_volume(dim) * radius**dim
    half_chord = np.sin(min(radius, np.pi) / 2)
    angle = 2 * np.arcsin(half_chord * np.sqrt(share))
    aside = unit(heading - centres * dot(heading, centres)[:, None])
    return centres * np.cos(angle) + aside * np.sin(angle), 4 * np.pi * half_chord**2
