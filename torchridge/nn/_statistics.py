"""One vector for each catalogue or map."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import computing_on
from torchridge._compute.uncompiled import uncompiled
from torchridge._errors import InputError
from torchridge._estimation.bandwidth import checked_bandwidth
from torchridge._estimation.density import Density
from torchridge._estimation.eigen import decompose
from torchridge._estimation.finding import checked_stopping, settle
from torchridge._estimation.kde import KDE
from torchridge._estimation.native import NativePoints
from torchridge._estimation.ridges import check_ridge_dim
from torchridge._estimation.smooth_field import SmoothField
from torchridge._estimation.steps import StepRule, TrustRegionRule
from torchridge._geometry.arrays import length, to_numpy, unstack, upload
from torchridge._geometry.geometries import Euclidean, Geometry, layout
from torchridge._geometry.space import Space
from torchridge._maps.map import Map
from torchridge._maps.slabs import pool, pooling_factor
from torchridge._sums.backends import Needs
from torchridge._sums.interface import Points
from torchridge._web.sampling.region import unbounded

_SIGMAS = 2.5  # The histograms of standardised values span so many on each side.
_FURTHEST = 3.0  # Bandwidths, that of distances.
_ALONG = 0.5  # Bandwidths over which ridge points are counted, to find the length that each stands for.
_SAME_NODE = 0.1  # Bandwidths, likewise for the starts that reach one mode.
_TOL, _MOST_STEPS = 1e-3, 100  # Far finer than a bin.
_FAINTEST = 0.01  # Of a map's mean height. Below it are only the tails of kernels, whose logs are all rounding.


class _Tracers(NamedTuple):
    """The galaxies or pixels of a whole batch, end to end."""

    rows: Tensor
    batch: Tensor
    share: Tensor  # Of each one's own catalogue or map.
    volume: Tensor  # Of each of those.

    def total(self, values: Tensor) -> Tensor:
        """Of values (n, k), for each catalogue."""
        return values.new_zeros(len(self.volume), values.shape[1]).index_add(0, self.batch, values)

    def mean(self, values: Tensor) -> Tensor:
        return self.total(values * self.share[:, None])

    def own(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.batch)


class WebStatistics(torch.nn.Module):
    """One vector of statistics for each catalogue or map, as simulation-based inference needs.

    The input is a catalogue (n, D), a stack (batch, n, D), a list of catalogues, or a `Map`, which may be a batch.
    The output is (out_features,) or (batch, out_features). It does not depend on the order of rows or on rigid motions.
    The tracers are the galaxies, by their weights, or the pixels. For each bandwidth there are:

    - `level`, `spread`: the mean and standard deviation of the tracers' log density, and `density_i`, a soft histogram
      of it in those units. For a map the density is its height above its floor;
    - `bend`, the log of the root mean square eigenvalue of that log's Hessian, in bandwidths, and in that unit
      `curvature_first_i` and `curvature_last_i`, soft histograms of the largest and of the least;
    - `distance_i`, one of the bandwidths from each tracer to its ridge point;
    - `ridge_length` and `nodes` for each cubic bandwidth, or square one; and `nodes_i`, the latter by their density.

    The first two lines are differentiable in positions, weights and pixels. The others jump, and carry no gradient.

    Args:
        bandwidths: One or more, in the input's units, or radians on a sphere.
        geometry: That of catalogues, with one factor. By default, open flat space. A map has its own.
        bins: Of each histogram.
        volume: That which catalogues fill. By default the box or the sphere; in open space, totals are given.
        stride: Take only blocks of so many pixels to a side as tracers. It is faster, but no longer the same for a
            map that is shifted by less.
        dtype: The precision of the kernel sums.
        backend: How they are summed, as for `KDE`. "tensor" runs on the CPU what a GPU would.

    Attributes:
        feature_names: For each value, its name and then its bandwidth, as "ridge_length@2".
        differentiable: For each value, whether it has a gradient.
        out_features: Their number.

    Example:
        >>> layer = tr.nn.WebStatistics([4.0, 8.0], tr.Euclidean(2, box=100))
        >>> layer([tr.mocks.voronoi_box(300, dim=2, seed=seed).points for seed in range(3)]).shape
        torch.Size([3, 90])
    """

    def __init__(
        self,
        bandwidths: Any,
        geometry: Geometry | None = None,
        *,
        bins: int = 8,
        volume: float | None = None,
        stride: int = 1,
        dtype: torch.dtype = torch.float32,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self._backend = backend
        if geometry is not None and not (isinstance(geometry, Geometry) and len(layout(geometry)) == 1):
            raise InputError(f"geometry must be flat space or a sphere, not {geometry!r}; give the cone in Mpc")
        given = (
            list(bandwidths)
            if isinstance(bandwidths, list | tuple) or getattr(bandwidths, "ndim", 0) > 0
            else [bandwidths]
        )
        if not given:
            raise InputError("there are no bandwidths; give one or more")
        for name, value, least in (("bins", bins, 2), ("stride", stride, 1)):
            if not isinstance(value, numbers.Integral) or value < least:
                raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
        if volume is not None and not (isinstance(volume, numbers.Real) and 0 < volume < math.inf):
            raise InputError(f"volume must be a positive number, not {volume!r}")
        self.bandwidths = tuple(checked_bandwidth(width, geometry or Euclidean(2))[1][0] for width in given)
        self.geometry, self._bins, self._volume, self._stride, self._dtype = geometry, bins, volume, stride, dtype

        def histogram(name: str) -> list[str]:
            return [f"{name}_{number}" for number in range(bins)]

        smooth = [
            "level",
            "spread",
            *histogram("density"),
            "bend",
            *histogram("curvature_first"),
            *histogram("curvature_last"),
        ]
        rough = [*histogram("distance"), "ridge_length", "nodes", *histogram("nodes")]
        self.feature_names = tuple(f"{name}@{width:g}" for width in self.bandwidths for name in smooth + rough)
        self.differentiable = ((True,) * len(smooth) + (False,) * len(rough)) * len(self.bandwidths)
        self.out_features = len(self.feature_names)

    @uncompiled
    def forward(self, points: Any, weights: Any = None) -> Tensor:
        """The vector of each catalogue or map.

        Args:
            points: A catalogue (n, D), a stack (batch, n, D), a list of catalogues, or a `Map`, which may be a batch.
            weights: One for each galaxy, in the shape of the catalogues less their last axis. By default, equal.

        Returns:
            (out_features,), or (batch, out_features).
        """
        parts, tracers = [], None
        for width in self.bandwidths:
            kde = KDE(points, width, self.geometry, weights, dtype=self._dtype, backend=self._backend)
            check_ridge_dim(1, kde.geometry)
            with computing_on(kde.device):
                tracers = tracers or (self._pixels(points, kde) if isinstance(points, Map) else self._galaxies(kde))
                parts.append(self._at_one_bandwidth(kde, tracers))
        vectors = torch.cat(parts, 1).to(kde._result_dtype(torch.empty(0, dtype=self._dtype)))
        return vectors if kde._points.batched else vectors[0]

    def _galaxies(self, kde: KDE) -> _Tracers:
        own, space = kde._points, kde._density.space
        assert isinstance(own, NativePoints)
        volume = space.tensor([self._volume or unbounded(kde.geometry).volume or 0.0] * len(own.shape.sizes))
        tracers = _Tracers(own.held_rows(), own.batch, own.weight, volume)
        return tracers._replace(share=own.weight / tracers.own(tracers.total(own.weight[:, None]))[:, 0])

    def _pixels(self, image: Map, kde: KDE) -> _Tracers:
        space, factor = kde._density.space, pooling_factor(image, self._stride)
        with torch.no_grad():
            blocks = pool(image, factor, space.device)
        centres, volume = image._pixels.blocks(blocks.numbers, factor)
        area = np.nan_to_num(to_numpy(blocks.counts) * volume)
        batch, block = np.nonzero(area)
        share, rows = area[batch, block] / area.sum(1)[batch], torch.from_numpy(centres[block])
        return _Tracers(rows, upload(batch, space.device, torch.int64), space.tensor(share), space.tensor(area.sum(1)))

    def _at_one_bandwidth(self, kde: KDE, tracers: _Tracers) -> Tensor:
        field = kde._tracked(tracers.rows) or kde._density
        space, (width,) = field.space, field.space.bandwidth
        at = Points(space.scaled(tracers.rows), tracers.batch)
        moments = field.moments(at, 2, len(at.batch))
        hessian = space.log_derivatives(at.y, moments.shift, moments.covariance)[2]
        level = (moments.log_total - tracers.own(field.log_mass()))[:, None]
        faint = torch.full_like(level, -math.inf)
        if not isinstance(kde._points, NativePoints):
            faint = tracers.own(tracers.mean(level.exp()) * _FAINTEST).log()
            hessian, level = hessian * (level - faint).sigmoid()[:, 0], torch.logaddexp(level, faint)
        mean = tracers.mean(level)
        spread = (tracers.mean((level - tracers.own(mean)) ** 2) + 1e-12).sqrt()

        def by_density(log_density: Tensor) -> Tensor:
            return self._soft_bins((log_density - tracers.own(mean)) / tracers.own(spread), -_SIGMAS, _SIGMAS)

        first, last = _extreme_eigenvalues(hessian)
        bend = (tracers.mean((hessian**2).sum((0, 1))[:, None]) / space.dim + 1e-12).sqrt()
        curvatures = [self._soft_bins(each[:, None] / tracers.own(bend), -_SIGMAS, _SIGMAS) for each in (first, last)]
        smooth = [mean, spread, tracers.mean(by_density(level)), bend.log(), *map(tracers.mean, curvatures)]

        with torch.no_grad():
            still, start, faint = kde._density, Points(at.y.detach(), at.batch), faint.detach()
            cells = torch.where(tracers.volume > 0, tracers.volume / width**space.dim, 1.0)[:, None]
            y, is_ridge, _ = self._climb(still, start, StepRule(still.space, 1, self._dtype == torch.float32), faint)
            gap = y - start.y
            distance = length(space.wrap(gap + space.period / 2) - space.period / 2)
            ridge = (
                tracers.total(_shares(still, Points(y, at.batch), is_ridge, _ALONG, self._backend))
                * _ALONG
                * math.sqrt(2 * math.pi)
            )
            y, is_mode, height = self._climb(still, Points(y, at.batch), TrustRegionRule(still.space, 0, True), faint)
            nodes = (
                tracers.total(
                    _shares(still, Points(y, at.batch), is_mode, _SAME_NODE, self._backend) * by_density(height)
                )
                / cells
            )
            distances = tracers.mean(self._soft_bins(torch.where(is_ridge, distance, _FURTHEST)[:, None], 0, _FURTHEST))
        return torch.cat([*smooth, distances, ridge / cells, nodes.sum(1, keepdim=True), nodes], 1)

    def _climb(self, field: SmoothField, start: Points, rule: StepRule, faint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ends, whether each is on a ridge, and the log density (n, 1) there."""
        outcome = settle(field.sums(), start, rule, checked_stopping(_TOL, _MOST_STEPS, self._dtype), None)
        height = outcome.moments.log_total + field.log_unit(start.batch) - field.log_mass().index_select(0, start.batch)
        is_ridge = outcome.converged & rule.is_ridge(rule.shape(outcome.y, outcome.moments)) & (height > faint[:, 0])
        return outcome.y, is_ridge, height[:, None]

    def _soft_bins(self, values: Tensor, low: float, high: float) -> Tensor:
        """Shares (n, bins) of values (n, 1). The outer bins take all beyond them."""
        place = (values - low) * ((self._bins - 1) / (high - low))
        return (-2 * (place - torch.arange(self._bins, dtype=place.dtype, device=place.device)) ** 2).softmax(1)

    def extra_repr(self) -> str:
        return f"bandwidths={self.bandwidths}, geometry={self.geometry}, out_features={self.out_features}"


def _extreme_eigenvalues(hessian: Tensor) -> tuple[Tensor, Tensor]:
    """The largest and the least, as Rayleigh quotients. So their gradients stay finite where two coincide."""
    with torch.no_grad():
        vectors = decompose(hessian.detach(), closed_form=True)[1]
    values = unstack((vectors[:, None] * hessian[:, :, None] * vectors).sum((0, 1)))
    return values[0], values[-1]


def _shares(field: SmoothField, ends: Points, counted: Tensor, reach: float, backend: str) -> Tensor:
    """(n, 1): one over the number of counted ends under a Gaussian of this sigma about each, and zero for the others.

    Unlike a thinning, that does not depend on their order.
    """
    wide = field.space
    space = Space(wide.geometry, [reach * wide.bandwidth[0]], wide.origin[:, 0], wide.device, wide.dtype)
    ends = ends._replace(y=ends.y / reach)
    crowd = Density(
        space,
        ends,
        counted.to(space.dtype) + 1e-12,
        field.dtype,
        field.batch_size,
        Needs("auto" if backend in ("auto", "fused") else "tensor"),
    )
    return torch.where(counted, (-crowd.moments(ends, 0, len(counted)).log_total).exp(), 0.0)[:, None]
