"""How far a map's ridge stands above its noise.

Under independent noise of variance v in pixels of volume V, a second derivative of the smoothed map has the variance
v V (3 / 4) (4 pi)^(-dim / 2). Under random phases it is Gaussian, with the variance that it has in the map itself
(Parseval's theorem), so no such map need be drawn.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchridge._errors import InputError
from torchridge._estimation.map_fields import MapField, map_field
from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import norm
from torchridge._maps.map import Map
from torchridge._sums.interface import Points
from torchridge._web.field.climbing import points_at
from torchridge._web.field.noise import Noise, Strength, curvature_at

_CLIP, _CLIPPED_SHARE = 3.0, 0.9866  # Within so many sigmas, a Gaussian has this share of its standard deviation.
_ROUNDS = 20
_LEVEL = 0.01  # Of the usual curvature. A Gaussian map is this level in one place of 20,000.
_LEAST_SHARE = 0.1  # Of the unclipped one. A map that is mostly empty would leave none.


class MapNoise(Noise):
    def __init__(
        self, chart: Chart, image: Map, field: MapField, coverage: Callable[[Points], Tensor], probes: np.ndarray
    ) -> None:
        """`probes` are scaled rows that fill the map, away from its edges."""
        super().__init__(chart, field)
        self._coverage, self._variance = coverage, None
        volume = image._pixels.volume / math.prod(
            width**factor.dim for width, (factor, _) in zip(chart.bandwidth, chart.space.parts, strict=True)
        )
        self._scale = math.sqrt(volume * 0.75 * (4 * math.pi) ** (-chart.dim / 2))
        curvatures = self._curvatures(probes)
        self._least_curvature = _LEVEL * np.sqrt(np.mean(curvatures**2))
        is_level = norm(curvatures) <= self._least_curvature
        self.level_share = float(is_level.mean())  # Of the map. Such parts were probably filled in.
        if image.noise is None:
            self._scale = _clipped_deviation(curvatures[~is_level].ravel())
        elif isinstance(image.noise, float):
            self._scale *= image.noise
        elif isinstance(image.noise, np.ndarray):
            self._variance = map_field(
                image._with(values=np.square(image.noise, dtype=float)), chart.space, field.dtype
            )
        elif float(field.totals.lowest[0]) < 0:
            raise InputError(
                "the map has negative pixels, so it holds no counts; give --noise a level, or leave it out"
            )
        else:
            self._variance = field

    def is_level(self, y: np.ndarray) -> np.ndarray:
        """Where any ridge would be one of rounding."""
        return norm(self._curvatures(y)) <= self._least_curvature

    def _curvatures(self, y: np.ndarray) -> np.ndarray:
        """(n, dim): along each axis."""
        points = points_at(self._chart.space, y)
        log_height, curvature = curvature_at(self._field, points)[:2]
        return to_rows(curvature.diagonal().T * log_height.exp())

    def _judged(self, points: Points, log_value: Tensor, bend: Tensor) -> Strength:
        # Fewer pixels are noisier, and near an edge the kernel is lopsided too.
        sigmas = bend * log_value.exp() / self._scale * self._coverage(points)
        if self._variance:
            variance = self._variance.moments(points, 0).log_total.exp() + self._variance.base(points.batch)
            sigmas = sigmas * torch.maximum(variance, 1e-9 * self._variance.totals.mean).rsqrt()
        return Strength(to_rows(log_value), to_rows(sigmas))


def _clipped_deviation(values: np.ndarray) -> float:
    """That of a Gaussian, whatever the outliers. A few clusters would otherwise hold most of the power."""
    deviation = whole = math.sqrt(np.mean(values**2))
    for _ in range(_ROUNDS):
        deviation = math.sqrt(np.mean(values[np.abs(values) <= _CLIP * deviation] ** 2)) / _CLIPPED_SHARE
    return max(deviation, _LEAST_SHARE * whole)
