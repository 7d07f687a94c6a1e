"""The straight-line coordinates in which a result's lengths and directions are measured."""

from dataclasses import dataclass

import numpy as np

from torchridge._geometry.cosmology import Distances
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Geometry, layout, periods
from torchridge._geometry.rows import norm, shortest, unit


@dataclass(frozen=True)
class Ruler:
    """Embedding coordinates, with chords turned to angles on a lone sphere; on the cone, comoving Mpc."""

    geometry: Geometry
    distances: Distances | None = None  # On the cone only.

    @property
    def periods(self) -> list[float]:
        return [0.0] * 3 if self.distances else periods(self.geometry)

    @property
    def is_round(self) -> bool:
        parts = layout(self.geometry)
        return len(parts) == 1 and isinstance(parts[0][0], SphereFactor)

    @property
    def has_angles(self) -> bool:
        """Whether a result gives lengths on the sky too."""
        return self.distances is not None

    def place(self, points: np.ndarray) -> np.ndarray:
        return points[..., :3] * self.distances.comoving(points[..., 3:]) if self.distances else points

    def native(self, placed: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        return np.column_stack([unit(placed), self.distances.redshift(norm(placed))]) if self.distances else placed

    def push(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Native tangent vectors at the points, in the ruler's coordinates."""
        if not self.distances:
            return vectors
        redshift = np.abs(points[..., 3:])
        radial = points[..., :3] * vectors[..., 3:] * self.distances.mpc_per_redshift(redshift)
        return vectors[..., :3] * self.distances.comoving(redshift) + radial

    def volume(self, points: np.ndarray) -> np.ndarray:
        """The ruler's for each native one, at the points."""
        if not self.distances:
            return np.ones(len(points))
        return self.distances.comoving(points[:, 3]) ** 2 * self.distances.mpc_per_redshift(np.abs(points[:, 3]))

    def kernel_size(self, radii: np.ndarray, bandwidth: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """At these distances from the observer: its angle on the sky, and its Mpc along the line of sight."""
        if self.distances:
            depth = bandwidth[1] * self.distances.mpc_per_redshift(self.distances.redshift(radii))
            return np.full(len(radii), bandwidth[0]), depth
        return bandwidth[0] / np.maximum(radii, bandwidth[0]), np.full(len(radii), bandwidth[0])

    def gap(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return shortest(end - start, self.periods)

    def arc(self, chord: np.ndarray) -> np.ndarray:
        return 2 * np.arcsin(np.minimum(chord / 2, 1)) if self.is_round else chord

    def chord(self, arc: np.ndarray) -> np.ndarray:
        return 2 * np.sin(arc / 2) if self.is_round else arc
