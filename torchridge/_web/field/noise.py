"""How far a ridge stands above shot noise.

The count's second derivative across a ridge is the sum of w (u^2 - 1) exp(-r^2 / 2) over galaxies, where u is the part
of their offset r that lies across it. For Poisson galaxies of number density n, its variance is the integral of the
square of that times n, or <w^2> n (3 / 4) pi^(dim / 2). The count of the squared weights is <w^2> n (2 pi)^(dim / 2).
So the variance is that count times (3 / 4) 2^(-dim / 2). Randoms add their own noise, in proportion.

All of it uses every galaxy: denoising carves ridges out of pure noise.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.threads import chunks
from torchridge._estimation.density import Density
from torchridge._estimation.eigen import extreme_eigenvalue
from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.arrays import length, matrix_product, to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.frames import complement
from torchridge._sums.interface import Points
from torchridge._web.field.climbing import points_at
from torchridge._web.field.draws import Draw, density_of

_CHUNK = 2**17  # Points whose Hessians are held at a time.


class Strength(NamedTuple):
    log_count: np.ndarray  # Of the galaxies, whether or not there are randoms.
    sigmas: np.ndarray  # The weakest curvature across the ridge, over its shot noise.


def default_cut(normal_dim: int) -> float:
    """Unclustered points pass it along under 1% of their ridges; scripts/calibrate.py measures that."""
    return 3.0 if normal_dim == 1 else 2.5


class Noise(ABC):
    def __init__(self, chart: Chart, field: SmoothField) -> None:
        self._chart, self._field = chart, field

    def strength(self, y: np.ndarray, tangents: np.ndarray | None) -> Strength:
        """At rows (n, D) with unit tangents (n, d, D). Without tangents, the strongest curvature counts."""
        order = np.argsort(y[:, 0]) if len(y) > _CHUNK else np.arange(len(y))  # So each chunk has lists of its own.
        found = Strength(*np.empty((2, len(y))))
        for rows in (order[some] for some in chunks(len(y), _CHUNK)):
            own = self._strength(y.take(rows, 0), None if tangents is None else tangents.take(rows, 0))
            found.log_count[rows], found.sigmas[rows] = own
        return found

    def can_reach(self, sigmas: float, log_count: np.ndarray) -> np.ndarray:
        """Where the count allows such a strength."""
        return np.ones(len(log_count), dtype=bool)

    def _strength(self, y: np.ndarray, tangents: np.ndarray | None) -> Strength:
        points = points_at(self._chart.space, y)
        log_value, curvature, frame = curvature_at(self._field, points)
        if tangents is not None:
            curvature = across(curvature, matrix_product(frame.transpose(0, 1), self._chart.tensor(tangents)))
        return self._judged(points, log_value, -extreme_eigenvalue(curvature, is_largest=tangents is not None))

    @abstractmethod
    def _judged(self, points: Points, log_value: Tensor, bend: Tensor) -> Strength:
        """`bend` is the field's downward curvature over its value."""


class ShotNoise(Noise):
    def __init__(self, chart: Chart, density: Density, galaxies: Draw, of_randoms: float) -> None:
        """`density` is that of these galaxies over any randoms, which add this share to the variance."""
        super().__init__(chart, density)
        self._density, squares = density, galaxies.weight**2
        self._lightest = float(galaxies.weight.min())
        is_uneven = self._lightest < galaxies.weight.max()
        self._squares = (
            density_of(chart, [galaxies._replace(weight=np.maximum(squares, 1e-300))], density.dtype, rough=True)
            if is_uneven
            else None
        )
        self._noise = np.sqrt(0.75 * 2 ** (-chart.dim / 2) * (1 + of_randoms))

    def can_reach(self, sigmas: float, log_count: np.ndarray) -> np.ndarray:
        """One kernel bends the most, by its own height."""
        if self._density.randoms is not None:
            return super().can_reach(sigmas, log_count)
        return log_count > 2 * np.log(sigmas * self._noise) + np.log(self._lightest)

    def _judged(self, points: Points, log_value: Tensor, bend: Tensor) -> Strength:
        density = self._density
        log_count = log_value if density.randoms is None else density.over(None).moments(points, 0).log_total
        log_squares = log_count if self._squares is None else self._squares.moments(points, 0).log_total
        return Strength(to_rows(log_count), to_rows(bend * (log_count - log_squares / 2).exp()) / self._noise)


def randoms_noise(galaxies: Draw, randoms: Draw | None) -> float:
    """Their variance over the galaxies'."""
    return 0.0 if randoms is None else float((randoms.weight**2).sum() / (galaxies.weight**2).sum())


def curvature_at(field: SmoothField, points: Points) -> tuple[Tensor, Tensor, Tensor]:
    """The field's log, its Hessian over itself, and the frame of that."""
    log_value, shift, covariance = field.moments(points, 2)
    frame, gradient, hessian = field.space.log_derivatives(points.y, shift, covariance)
    return log_value, torch.addcmul(hessian, gradient[:, None], gradient), frame


def across(curvature: Tensor, tangents: Tensor) -> Tensor:
    """The same in the space normal to the tangents (dim, d, n)."""
    for _ in range(tangents.shape[1]):
        rest = complement(tangents[:, 0] / length(tangents[:, 0]).clamp(min=1e-30))
        curvature = matrix_product(rest.transpose(0, 1), matrix_product(curvature, rest))
        tangents = matrix_product(rest.transpose(0, 1), tangents[:, 1:])
    return curvature
