"""Coordinates in which one kernel stands for a bandwidth that grows with distance.

Stereographic projection takes comoving space onto a 3-sphere, with the observer at its pole, and keeps all angles. One
radian at the distance r is (R^2 + r^2) / 2R long. So a round kernel of one width on that sphere is a round kernel of
the width h (1 + r^2 / R^2) in space, and ridges run through the change as through any other place.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchridge._geometry.geometries import Euclidean, Sphere
from torchridge._geometry.rows import dot
from torchridge._geometry.ruler import Ruler

_LEAST_GROWTH = 1.3  # Over the bulk of the sample. Less is within what walls and voids make of a constant density.
_BULK = (0.02, 0.98)
_TRIALS = np.geomspace(0.1, 10, 121)  # Of R, over the median distance.


@dataclass(frozen=True)
class GrowingRuler(Ruler):
    """Its lengths are comoving Mpc. Without growth, its points are comoving positions."""

    doubling: float = math.inf  # R, at which the bandwidth is twice that at the observer.
    measures_angles: bool = False

    @property
    def periods(self) -> list[float]:
        return [0.0] * 3

    @property
    def is_round(self) -> bool:
        return False

    @property
    def has_angles(self) -> bool:
        return self.measures_angles

    def growth(self, radii: np.ndarray | float) -> np.ndarray:
        return 1 + np.square(np.divide(radii, self.doubling))

    def native_bandwidth(self, at_observer: float) -> float:
        return at_observer if math.isinf(self.doubling) else 2 * at_observer / self.doubling

    def place(self, points: np.ndarray) -> np.ndarray:
        return points if math.isinf(self.doubling) else points[..., :3] * self._stretch(points)

    def native(self, placed: np.ndarray) -> np.ndarray:
        if math.isinf(self.doubling):
            return placed
        square = dot(placed, placed)[:, None] / self.doubling**2
        return np.hstack([2 * placed / self.doubling, 1 - square]) / (1 + square)

    def push(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if math.isinf(self.doubling):
            return vectors
        return (vectors[..., :3] - points[..., :3] * vectors[..., 3:] / (1 + points[..., 3:])) * self._stretch(points)

    def volume(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points)) if math.isinf(self.doubling) else self._stretch(points)[:, 0] ** 3

    def kernel_size(self, radii: np.ndarray, bandwidth: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        width = bandwidth[0] / self.native_bandwidth(1.0) * self.growth(radii)
        return width / np.maximum(radii, width), width

    def _stretch(self, points: np.ndarray) -> np.ndarray:
        return self.doubling / np.maximum(1 + points[..., 3:], 1e-15)


def fit_growth(radii: np.ndarray, separation: np.ndarray, measures_angles: bool) -> GrowingRuler:
    """The one whose bandwidth is most nearly in proportion to the galaxies' mean separation.

    Each distance has the same say, or the few near galaxies would have none.
    """
    order = np.argsort(radii)
    near, far = np.quantile(radii, _BULK)
    even = np.linspace(near, far, 64)
    log_separation = np.interp(even, radii[order], np.log(separation[order]))
    trials = _TRIALS * np.median(radii)
    log_growth = np.log1p((even / trials[:, None]) ** 2)
    best = (log_growth - log_separation).var(1).argmin()
    if np.ptp(log_growth[best]) < np.log(_LEAST_GROWTH):
        return GrowingRuler(Euclidean(3), measures_angles=measures_angles)
    return GrowingRuler(Sphere(3), doubling=float(trials[best]), measures_angles=measures_angles)
