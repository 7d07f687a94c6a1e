"""The two axes of a raster that may be curved: a plane, or a band of a sphere.

About any place on a sheet, a node's offset and half its squared length are linear in a few functions of the
offset in rows and columns. That basis is the same everywhere; only the small linear map depends on the place.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._geometry.arrays import unstack, upload
from torchridge._geometry.space import Space


class Anchors(NamedTuple):
    centre: Tensor  # (D, n)
    offset: Tensor  # (D, basis, n or 1): from the basis to a node's offset
    square: Tensor  # (basis, n or 1): and to half its squared length within the sheet


class Plane:
    """The first two flat coordinates. A third, the depth, is its own function at the end of the basis."""

    curvature = 0.0

    def __init__(self, space: Space, dtype: torch.dtype) -> None:
        identity = torch.eye(space.ambient_dim + 1, dtype=dtype, device=space.device)[:, :, None]
        self._offset, self._square = torch.cat([identity[:2], identity[3:]]), identity[2]

    def coordinates(self, y: Tensor) -> Tensor:
        return y

    def basis(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.stack([row, column, (row**2 + column**2) / 2])

    def anchors(self, place: Tensor) -> Anchors:
        return Anchors(place, self._offset, self._square)


class Band:
    """Latitude and longitude, in bandwidths, about a pole that is far from the data. A redshift is the depth."""

    def __init__(self, space: Space, dtype: torch.dtype, frame: tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
        """The frame is the pole, and the longitudes of 0 and 90 degrees."""
        pole, zero, ninety = frame
        self.curvature = b = space.bandwidth[0]
        self._has_depth, self._width = space.dim == 3, space.ambient_dim

        # Every entry of the anchors is a sum of nine waves in latitude and longitude. These name them.
        waves = np.array([(0, 0), (1, 0), (1, 0), (2, 0), (2, 0), (1, 1), (1, 1), (-1, 1), (-1, 1)])
        one, cos, sin, cos2, sin2, cos_sum, sin_sum, cos_gap, sin_gap = np.eye(9)
        cos_cos, sin_cos = (cos_gap + cos_sum) / 2, (sin_sum - sin_gap) / 2
        cos_sin, sin_sin = (sin_sum + sin_gap) / 2, (cos_gap - cos_sum) / 2
        out_cos, out_sin = (
            np.outer(zero, x) + np.outer(ninety, y) for x, y in ((cos_cos, cos_sin), (sin_cos, sin_sin))
        )
        east_cos, east_sin = (
            np.outer(ninety, x) - np.outer(zero, y) for x, y in ((cos_cos, cos_sin), (sin_cos, sin_sin))
        )
        up, north = out_cos + np.outer(pole, sin), np.outer(pole, cos) - out_sin
        linear = np.zeros((self._width + 1, 6 + self._has_depth, 9))
        linear[:3, :6] = np.stack([north, east_cos, -b * east_sin, -b * out_cos, b**2 * out_sin, -b * up], axis=1)
        linear[-1, 3:6] = (one + cos2) / 2, -b * sin2 / 2, one
        linear[3:-1, -1] = one

        self._turn, self._waves, self._centre = (
            space.tensor(x) for x in (np.stack([pole, zero, ninety]) * b, waves * b, up / b)
        )
        self._phases = space.column([0.0] + [0.0, -math.pi / 2] * 4)
        self._linear = upload(linear.reshape(-1, 9), space.device, dtype)

    def coordinates(self, y: Tensor) -> Tensor:
        """Float32 is enough to choose a cell."""
        return _angles(y, self._turn, self.curvature)

    def basis(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        b = self.curvature
        (north, drop), (east, sag) = ((np.sin(b * x) / b, 2 * (np.sin(b * x / 2) / b) ** 2) for x in (row, column))
        cosine = np.cos(b * row)
        return np.stack([north, cosine * east, north * east, cosine * sag, north * sag, drop])

    def anchors(self, place: Tensor) -> Anchors:
        return Anchors(*_anchors(place, self._phases, self._waves, self._centre, self._linear))


def _angles(y: Tensor, turn: Tensor, curvature: float) -> Tensor:
    pole, zero, ninety = unstack((turn @ y[:3]).float().clamp_(-1, 1))
    angles = torch.stack([pole.asin(), torch.atan2(ninety, zero)]).div_(curvature).to(y.dtype)
    return torch.cat([angles, y[3:]]) if y.size(0) > 3 else angles


def _anchors(
    place: Tensor, phases: Tensor, frequencies: Tensor, to_centre: Tensor, to_linear: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    waves = torch.addmm(phases, frequencies, place[:2]).cos_()
    centre, linear = (
        to_centre @ waves,
        (to_linear @ waves.to(to_linear.dtype)).view(place.size(0) + 2, -1, waves.size(1)),
    )
    return torch.cat([centre, place[2:]]) if place.size(0) > 2 else centre, linear[:-1], linear[-1]


Sheet = Plane | Band
