"""Scaled points on the host: numpy rows (n, D) in bandwidths, for the work that is not kernel sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Geometry
from torchridge._geometry.neighbours import kd_tree, shortest, unit, wrap
from torchridge._geometry.space import Space, choose_origin


class Chart:
    def __init__(self, geometry: Geometry, bandwidth: Sequence[float], points: np.ndarray) -> None:
        """The native `points` set the origin."""
        origin = choose_origin(geometry, torch.from_numpy(points))
        self.space = Space(geometry, bandwidth, origin, torch.device("cpu"), torch.float64)
        self.geometry, self.bandwidth = geometry, tuple(bandwidth)
        self.dim, self.periods = geometry.dim, self.space.periods
        self.origin, self.scale = origin.numpy(), self.space.scale[:, 0].numpy()

    def scaled(self, points: np.ndarray) -> np.ndarray:
        return self.settle((points - self.origin) / self.scale)

    def native(self, y: np.ndarray) -> np.ndarray:
        return self.settle(y) * self.scale + self.origin

    def settle(self, y: np.ndarray) -> np.ndarray:
        """The rows put back on their spheres and into their box."""
        y = wrap(y, self.periods) if any(self.periods) else y.copy()
        for (factor, axes), width in zip(self.space.parts, self.bandwidth, strict=True):
            if isinstance(factor, SphereFactor):
                y[..., axes] = unit(y[..., axes]) / width
        return y

    def gap(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return shortest(end - start, self.periods)

    def tree(self, y: np.ndarray) -> Any:
        return kd_tree(y, self.periods)

    def frame(self, y: np.ndarray) -> np.ndarray:
        """Orthonormal tangent vectors (n, dim, D)."""
        return self.space.frame(torch.from_numpy(y).T).permute(2, 1, 0).numpy()
