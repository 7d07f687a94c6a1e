"""The volume that a sample fills, in the sample's own coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Geometry, layout
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler

if TYPE_CHECKING:
    from torchridge._web.sampling.footprint import Footprint

EDGE = 2.0  # Bandwidths from an edge, within which points are flagged.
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


class FootprintRegion(Region):
    """A footprint on the sphere or in flat space."""

    def __init__(self, footprint: Footprint, bandwidth: float) -> None:
        super().__init__(footprint.volume)
        self._footprint, self._bandwidth = footprint, bandwidth

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        return (
            _slackened(
                self._footprint.edge_distance(points, _REACH * self._bandwidth, enough * self._bandwidth),
                self._footprint.slack,
            )
            / self._bandwidth
        )


@dataclass
class _Beam:
    """A footprint on the sky between two redshifts or distances, with the sample's profile between them."""

    footprint: Footprint
    radii: np.ndarray
    bandwidth: float  # Along the line of sight.

    def __post_init__(self) -> None:
        from scipy.ndimage import gaussian_filter1d

        self._low, self._high = float(self.radii.min()), float(self.radii.max())
        limits = (self._low, max(self._high, self._low + 1e-6 * self.bandwidth))
        counts, edges = np.histogram(self.radii, 256, limits, density=True)
        self._centres = (edges[1:] + edges[:-1]) / 2
        # Smooth enough that single walls do not count as the mean.
        self._profile = gaussian_filter1d(counts, np.clip(3 * self.bandwidth / (edges[1] - edges[0]), 16, 256))

    def edge_distance(
        self,
        directions: np.ndarray,
        radii: np.ndarray,
        angle: np.ndarray,
        enough: float,
        depth: np.ndarray | None = None,
    ) -> np.ndarray:
        """`angle` is the bandwidth across the line of sight at each point, and `depth` that along it if that varies."""
        distance = _slackened(
            np.minimum(radii - self._low, self._high - radii) / (self.bandwidth if depth is None else depth), 0.25
        )
        if len(distance) == 0:
            return distance
        reach = min(_REACH * float(angle.max()), 2.0)
        return np.minimum(
            distance,
            _slackened(
                self.footprint.edge_distance(directions, reach, np.minimum(enough * angle, reach)), self.footprint.slack
            )
            / angle,
        )

    def density(self, radii: np.ndarray) -> np.ndarray:
        """For each steradian and unit of radius."""
        return (
            np.maximum(np.interp(radii, self._centres, self._profile), 1e-6 * self._profile.max())
            / self.footprint.volume
        )


class ConeRegion(Region):
    def __init__(self, footprint: Footprint, points: np.ndarray, bandwidth: tuple[float, ...]) -> None:
        super().__init__(None)
        self._beam, self._angle = _Beam(footprint, points[:, 3], bandwidth[1]), bandwidth[0]

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        return self._beam.edge_distance(points[:, :3], points[:, 3], np.array(self._angle), enough)

    def mean_density(self, points: np.ndarray) -> np.ndarray:
        return self._beam.density(points[:, 3])


class ComovingRegion(Region):
    """A cone's volume in Cartesian coordinates, with the observer at the origin."""

    def __init__(self, footprint: Footprint, points: np.ndarray, bandwidth: float) -> None:
        super().__init__(None)
        self._beam = _Beam(footprint, norm(points), bandwidth)

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        radii = norm(points)
        return self._beam.edge_distance(
            unit(points), radii, self._beam.bandwidth / np.maximum(radii, self._beam.bandwidth), enough
        )

    def mean_density(self, points: np.ndarray) -> np.ndarray:
        radii = norm(points)
        return self._beam.density(radii) / np.maximum(radii, self._beam.bandwidth) ** 2


class GrowingRegion(Region):
    """A cone's volume in the coordinates of a ruler, with a bandwidth in Mpc that depends on the distance."""

    def __init__(
        self, footprint: Footprint, ruler: Ruler, radii: np.ndarray, bandwidth: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(None)
        self._beam = _Beam(footprint, radii, float(bandwidth(np.median(radii))))
        self._ruler, self._bandwidth = ruler, bandwidth

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        placed = self._ruler.place(points)
        width = self._bandwidth(radii := norm(placed))
        return self._beam.edge_distance(unit(placed), radii, width / np.maximum(radii, width), enough, width)

    def mean_density(self, points: np.ndarray) -> np.ndarray:
        radii = norm(self._ruler.place(points))
        return self._beam.density(radii) / np.maximum(radii, self._bandwidth(radii)) ** 2 * self._ruler.volume(points)


class LevelledRegion(Region):
    """Another region, in which weights have made the mean density the same everywhere."""

    def __init__(self, region: Region, volume: float) -> None:
        super().__init__(volume)
        self._region = region

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        return self._region.edge_distance(points, enough)


def _slackened(distance: np.ndarray, slack: float) -> np.ndarray:
    """Points just outside an uncertain edge count as on it."""
    return np.where(distance >= -slack, np.maximum(distance, 0), distance)
