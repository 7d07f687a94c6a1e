"""The volume that a sample fills, in the sample's own coordinates."""

import math

import numpy as np

from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Geometry, layout
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._web.sampling.sampling import Sampling

EDGE = 2.0  # Bandwidths from an edge, within which points are flagged.
DEPTH_SLACK = 0.25  # Bandwidths by which a survey may reach past its nearest and furthest galaxies.
_REACH = 1.25 * EDGE  # All distances beyond this are given as this.


class Region:
    """A region without edges."""

    def __init__(self, volume: float | None) -> None:
        self.volume = volume

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        """Bandwidths from each native point to the edge: negative outside, and not exact beyond `enough` inside."""
        return np.full(len(points), _REACH)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.edge_distance(points, enough=0.0) >= 0

    def mean_density(self, points: np.ndarray) -> np.ndarray | None:
        """The probability density of unclustered points, if it is known."""
        return None if self.volume is None else np.full(len(points), 1 / self.volume)


def unbounded(geometry: Geometry) -> Region:
    volume = 1.0
    for factor, _ in layout(geometry):
        if isinstance(factor, SphereFactor):
            volume *= 2 * math.pi ** (factor.ambient_dim / 2) / math.gamma(factor.ambient_dim / 2)
        elif factor.box:
            volume *= math.prod(factor.box)
        else:
            return Region(None)
    return Region(volume)


class SampledRegion(Region):
    """A sampling as a kernel sees it, in the coordinates of a ruler."""

    def __init__(self, sampling: Sampling, ruler: Ruler, bandwidth: tuple[float, ...], volume: float | None) -> None:
        """Given a `volume`, weights have made the mean density the same throughout it."""
        super().__init__(volume)
        self._sampling, self._ruler, self._bandwidth = sampling, ruler, bandwidth

    def without_randoms(self) -> "SampledRegion":
        """The same region, which never asks them, and so is small enough to send."""
        return SampledRegion(self._sampling.without_randoms(), self._ruler, self._bandwidth, self.volume)

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        footprint = self._sampling.footprint
        if footprint is None or len(points) == 0:
            return super().edge_distance(points)
        if not self._sampling.has_depth:
            width = self._bandwidth[0]
            return _slackened(footprint.edge_distance(points, _REACH * width, enough * width), footprint.slack) / width
        placed = self._ruler.place(points)
        radii, (near, far) = norm(placed), self._sampling.depths(placed)
        angle, depth = self._ruler.kernel_size(radii, self._bandwidth)
        reach = min(_REACH * float(angle.max()), 2.0)
        aside = footprint.edge_distance(unit(placed), reach, np.minimum(enough * angle, reach))
        along = np.minimum(radii - near, far - radii) / depth
        return np.minimum(_slackened(along, DEPTH_SLACK), _slackened(aside, footprint.slack) / angle)

    def mean_density(self, points: np.ndarray) -> np.ndarray | None:
        if self.volume is not None:
            return super().mean_density(points)
        return self._sampling.smooth_density(self._ruler.place(points)) * self._ruler.volume(points)


def _slackened(distance: np.ndarray, slack: float) -> np.ndarray:
    """Points just outside an uncertain edge count as on it."""
    return np.where(distance >= -slack, np.maximum(distance, 0), distance)
