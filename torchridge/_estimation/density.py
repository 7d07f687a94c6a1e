"""The one density engine for points, which `KDE`, the finders and the recipe all use.

It asks of its back ends only for `Sums`: the total, mean and covariance at any points.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.arrays import sum_by
from torchridge._geometry.space import Space
from torchridge._sums.autograd import Tracked, differentiable_moments, third_cumulant
from torchridge._sums.backends import Backends, Needs
from torchridge._sums.interface import Moments, Points, Request, Sums
from torchridge._sums.ratio import RatioSums, ratio
from torchridge._sums.source import Galaxies


class _Sources(NamedTuple):
    """What a density is made from, with any graph that leads back to the caller's tensors."""

    y: Tensor
    weight: Tensor


class Density(SmoothField):
    """The sum of weight x exp(-distance^2 / 2) over scaled points, for each catalogue of a batch."""

    def __init__(
        self,
        space: Space,
        data: Points,
        weight: Tensor,
        dtype: torch.dtype,
        batch_size: int = 1,
        needs: Needs | None = None,
    ) -> None:
        """Weights are positive."""
        self.space, self.dtype, self.batch_size = space, dtype, batch_size
        self.randoms: Density | None = None
        self._batch, self._sources, self._is_tracked = data.batch, _Sources(data.y, weight), False
        self._log_peak = weight.new_zeros(batch_size).scatter_reduce_(0, data.batch, weight, "amax").log_()
        self.backends = Backends(Galaxies(space, batch_size, data, self._log_weight()), dtype, needs or Needs())

    @property
    def backend(self) -> str:
        return self.backends.choice()

    @property
    def weight(self) -> Tensor:
        return self._sources.weight

    def over(self, randoms: "Density | None") -> "Density":
        """This density divided by that of one catalogue of randoms."""
        other = copy.copy(self)
        other.randoms = randoms
        return other

    def tracking(self, space: Space, y: Tensor, weight: Tensor) -> "Density":
        """The same density, differentiable in these tensors, which hold the values from which it was made."""
        other = copy.copy(self)
        other.space, other._sources, other._is_tracked = space, _Sources(y, weight), True
        return other

    def sums(self, evaluations: float | None = None) -> Sums:
        own = self.backends.sums(evaluations)
        return own if self.randoms is None else RatioSums(own, self.randoms.sums(evaluations))

    def log_unit(self, batch: Tensor) -> Tensor:
        own = self._log_peak.index_select(0, batch)
        return own if self.randoms is None else own - self.randoms._log_peak

    def moments(self, points: Points, order: int, evaluations: float | None = None, floor: float = 0.0) -> Moments:
        """A ratio has no floor."""
        is_floored = floor and self.randoms is None
        request = Request(order, log_floor=math.log(floor) - float(self._log_peak.max()) if is_floored else -math.inf)
        own = self._absolute(points, self._own_moments(points, request, evaluations), order, evaluations)
        return own if self.randoms is None else ratio(own, self.randoms.moments(points.as_one(), order, evaluations))

    def expansion(self, points: Points, known: Moments | None, evaluations: float) -> tuple[Moments, Tensor]:
        if known is None or self.randoms is not None or not self.space.is_flat:
            known = self._own_moments(points, Request(2), evaluations)
        with torch.no_grad():
            third = third_cumulant(self._own_sums(evaluations), self.backends.tiles, points, known, self._galaxies())
        own = self._absolute(points, known, 2, evaluations)
        if self.randoms is None:
            return own, third
        below, lower_third = self.randoms.expansion(points.as_one(), None, evaluations)
        return ratio(own, below), third - lower_third

    def _own_sums(self, evaluations: float | None) -> Sums:
        """On a sphere a raster knows only the tangent part of the covariance, and gradients need it all."""
        is_partial = self._is_tracked and not self.space.is_flat and self.backends.choice(evaluations) == "raster"
        return self.backends.tiles if is_partial else self.backends.sums(evaluations)

    def _own_moments(self, points: Points, request: Request, evaluations: float | None) -> Moments:
        with torch.no_grad():
            return self._own_sums(evaluations).moments(points._replace(y=points.y.detach()), request)

    def _absolute(self, points: Points, moments: Moments, order: int, evaluations: float | None) -> Moments:
        """With their unit, and with a graph if this density is tracked."""
        if self._is_tracked:
            request = Request(order, light_too=self._sources.weight.requires_grad)
            moments = differentiable_moments(
                self._own_sums(evaluations), self.backends.tiles, points, request, self._galaxies(), moments
            )
        return moments._replace(log_total=moments.log_total + self._log_peak.index_select(0, points.batch))

    def log_mass(self) -> Tensor:
        """For each catalogue, the log of what a total is divided by to make it a probability density."""
        scaled = self._sources.weight / self._log_peak.exp().index_select(0, self._batch)
        own = sum_by(self._batch, scaled, self.batch_size).log() + self._log_peak - self.space.log_normaliser
        return own if self.randoms is None else own - self.randoms.log_mass()

    def _galaxies(self) -> Tracked:
        return Tracked(self._sources.y, self._log_weight(), self.space.period[:, 0])

    def _log_weight(self) -> Tensor:
        return self._sources.weight.log() - self._log_peak.index_select(0, self._batch)
