"""Scaled points as numpy rows (n, D) in bandwidths, in which the recipe keeps its books between stages."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import HOST, working_dtype
from torchridge._geometry.arrays import upload
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.geometries import Geometry
from torchridge._geometry.rows import shortest, unit, wrap
from torchridge._geometry.search.groups import thin
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._geometry.space import Space, choose_origin


class Chart:
    def __init__(
        self,
        geometry: Geometry,
        bandwidth: Sequence[float],
        points: np.ndarray,
        device: torch.device = HOST,
        backend: str = "auto",
        origin: np.ndarray | None = None,
    ) -> None:
        """The native `points` set the origin, unless one is given.

        `space` is the same scaling for tensors on the device. Densities on this chart are summed by `backend`.
        """
        self.backend = backend
        middle = choose_origin(geometry, torch.from_numpy(points)) if origin is None else torch.tensor(origin)
        self.space = Space(geometry, bandwidth, middle, device, working_dtype(device))
        self.geometry, self.bandwidth, self.device = geometry, tuple(bandwidth), device
        self.dim, self.periods = geometry.dim, self.space.periods
        self.origin, self.scale = (
            middle.numpy(),
            np.repeat(bandwidth, [factor.ambient_dim for factor, _ in self.space.parts]),
        )

    def scaled(self, points: np.ndarray) -> np.ndarray:
        return self.settle((points - self.origin) / self.scale)

    def native(self, y: np.ndarray) -> np.ndarray:
        return self.settle(y) * self.scale + self.origin

    def settle(self, y: np.ndarray) -> np.ndarray:
        """The rows put back on their spheres and into their box."""
        y = wrap(y, self.periods)
        for (factor, axes), width in zip(self.space.parts, self.bandwidth, strict=True):
            if isinstance(factor, SphereFactor):
                y[..., axes] = unit(y[..., axes]) / width
        return y

    def gap(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return shortest(end - start, self.periods)

    def tensor(self, rows: np.ndarray) -> Tensor:
        """On the device, with the axes reversed so that the points are on the last."""
        return upload(rows.T, self.device, self.space.dtype)

    def neighbours(self, y: np.ndarray) -> Neighbours:
        return Neighbours(y, self.periods)

    def thin(self, y: np.ndarray, radius: float, favoured: int = 0) -> np.ndarray:
        return thin(y, radius, self.periods, favoured)
