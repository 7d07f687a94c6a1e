"""A smoothed map, less a floor that makes it positive.

Smoothing is the kernel's mean over the pixels that have data, so it neither falls at an edge nor makes a ridge there.
"""

import copy
import itertools
from abc import abstractmethod
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import is_host
from torchridge._compute.threads import chunks
from torchridge._errors import InputError
from torchridge._estimation.density import Density
from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.arrays import to_numpy, to_rows, upload
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.space import Space
from torchridge._maps.map import Map
from torchridge._maps.pixels import Grid, pixel_sizes
from torchridge._maps.slabs import Totals, pool, pooling_factor
from torchridge._maps.smoothing import Nodes, smooth
from torchridge._sums.backends import Needs
from torchridge._sums.derivatives import from_derivatives, to_derivatives
from torchridge._sums.interface import Moments, Points, Sums
from torchridge._sums.mapped import DirectSums, TransformedSums

LEAST_BANDWIDTH = 0.7  # Pixels. A narrower kernel shows the pixels themselves.
_DEPTH = 7.0  # Standard deviations below the mean, which no Gaussian map reaches.
_LIFT = 1e-7  # Standard deviations by which an empty place stays above the floor.
_POOLED_SIDE = 0.45  # Bandwidths. Such blocks widen the kernel by under 1%.
_PROBES = 4096
_ROUNDING = 100  # Of a curvature, in units of the last digit.
_HOST_PATCH_NODES = 2**20  # What the caches hold.


class MapField(SmoothField):
    floor: Tensor  # For each map.
    totals: Totals

    def log_unit(self, batch: Tensor) -> Tensor:
        return torch.zeros_like(batch, dtype=self.space.dtype)

    def log_mass(self) -> Tensor:
        return self.space.tensor(np.zeros(self.batch_size))

    def base(self, batch: Tensor) -> Tensor:
        return self.floor.index_select(0, batch)

    @abstractmethod
    def tracking(self, changed: Map | None) -> "MapField":
        """With a graph to the points at which it is evaluated, and to the pixels of this map, which it holds."""

    @abstractmethod
    def coverage(self, points: Points) -> Tensor:
        """The share of the kernel that falls on pixels with data."""

    @abstractmethod
    def places(self) -> np.ndarray:
        """Scaled rows, closer than a bandwidth, that fill the part of the first map that has data."""


def map_field(image: Map, space: Space, dtype: torch.dtype, backend: str = "auto") -> MapField:
    if backend not in ("auto", "tensor"):
        raise InputError(f"a map takes no backend but 'auto' or 'tensor', not {backend!r}; leave that out")
    across, *along = _in_pixels(image, space)
    if (pixels := min([across, *along])) < LEAST_BANDWIDTH * (1 - 1e-9):
        raise InputError(
            f"the bandwidth is {pixels:.3g} pixels, which cannot resolve it; give at least {LEAST_BANDWIDTH} pixels"
        )
    longest = max(image._pixels.shape)
    if across > (longest if space.is_flat else np.pi / image._pixels.size) or max(along, default=0) > longest:
        raise InputError(
            f"the bandwidth is {max([across, *along]):.3g} pixels, more than the whole map; check its unit"
        )
    if isinstance(image._pixels, Grid):
        return GridField(image, space, dtype)
    return PooledField(image, space, dtype, backend)


def _in_pixels(image: Map, space: Space) -> list[float]:
    """The bandwidth of each factor."""
    return [width / size for width, size in zip(space.bandwidth, pixel_sizes(image._pixels), strict=True)]


def _floor(values: Tensor, weight: Tensor, totals: Totals) -> tuple[Tensor, Tensor]:
    """From smoothed values (batch, n): the floor, and their standard deviation.

    It is zero for a density and -1 for a contrast with empty pixels. But the log of a map that varies little beside
    its height, or whose pixels are noisy, is too flat to climb, so the floor is never far below the smoothed map.
    """
    share = weight / weight.sum(1, keepdim=True)
    mean = (share * values).sum(1)
    size = torch.maximum(totals.lowest.abs(), totals.highest.abs()).detach().clamp(min=1e-30)[:, None]
    spread = ((share * ((values - mean[:, None]) / size) ** 2).sum(1) + 1e-24).sqrt() * size[:, 0]
    below = torch.minimum(mean - _DEPTH * spread, values.amin(1) - spread)
    lift = _LIFT * spread + 64 * torch.finfo(values.dtype).eps * size[:, 0]
    return torch.maximum(torch.where(totals.lowest < 0, totals.lowest, 0.0), below) - lift, spread


class GridField(MapField):
    backend = "pixels"

    def __init__(self, image: Map, space: Space, dtype: torch.dtype) -> None:
        self._axes, values, covered, self.totals = smooth(image, space, dtype)
        self.space, self.dtype, self.batch_size, each = space, dtype, len(values), (-1, *[1] * space.dim)
        self.floor, self._unit = _floor(values.flatten(1), covered.flatten(1), self.totals)
        heights = (values - self.floor.view(each)) / self._unit.view(each)
        self._nodes = Nodes(self._axes, heights, (self.totals.mean - self.floor) / self._unit, dtype)
        self._covered, self._coverage = covered, Nodes(self._axes, covered, 0 * self.floor.detach(), dtype)

    def tracking(self, changed: Map | None) -> MapField:
        return self if changed is None else GridField(changed, self.space, self.dtype)

    def sums(self, evaluations: float | None = None) -> Sums:
        return DirectSums(self.space, self.batch_size, self._for_the_loop)

    def _for_the_loop(self, points: Points, order: int) -> Moments:
        """A point that has left the data behind would wander on the level, by rounding. It stops, on no ridge."""
        log_total, shift, covariance = moments = self.moments(points, order)
        if order < 2:
            return moments
        identity = torch.eye(len(shift), dtype=shift.dtype, device=shift.device)[:, :, None]
        is_curved = (covariance - identity).abs().sum((0, 1)) > _ROUNDING * torch.finfo(self.dtype).eps
        return Moments(log_total, shift * is_curved, torch.where(is_curved, covariance, 2 * identity))

    def moments(self, points: Points, order: int, evaluations: float | None = None, floor: float = 0.0) -> Moments:
        return from_derivatives(self._derivatives(points, order))[0]

    def expansion(self, points: Points, known: Moments | None, evaluations: float) -> tuple[Moments, Tensor]:
        moments, third = from_derivatives(self._derivatives(points, 3))
        return moments, third.detach()

    def coverage(self, points: Points) -> Tensor:
        return self._rows(self._coverage, points, 0)[0]

    def places(self) -> np.ndarray:
        covered = to_numpy(self._covered[0])
        index = np.argwhere(covered >= covered.max() / 2)
        return index * [axis.spacing for axis in self._axes] + [axis.first for axis in self._axes]

    def _rows(self, nodes: Nodes, points: Points, order: int) -> Tensor:
        # Each part's gradient is as large as all the nodes, so with a graph there are few parts.
        is_cached = is_host(self.space.device) and not self._unit.requires_grad
        parts = chunks(len(points.batch), _HOST_PATCH_NODES * (1 if is_cached else 16) // nodes.patch_nodes)
        return torch.cat([nodes.derivatives(*points.part(some), order) for some in parts], 1)

    def _derivatives(self, points: Points, order: int) -> list[Tensor]:
        rows, dim = self._rows(self._nodes, points, order) * self._unit.index_select(0, points.batch), self.space.dim

        def of_degree(degree: int) -> Tensor:
            steps = itertools.product([(order + 1) ** axis for axis in range(dim)[::-1]], repeat=degree)
            index = upload([sum(each) for each in steps], rows.device, torch.int64)
            return rows.index_select(0, index).view(*[dim] * degree, len(points.batch))

        return [of_degree(degree) for degree in range(order + 1)]


class PooledField(MapField):
    """Blocks of pixels as weighted points, over their own areas as randoms. That serves on any geometry."""

    def __init__(self, image: Map, space: Space, dtype: torch.dtype, backend: str) -> None:
        self._factor = pooling_factor(image, *(_POOLED_SIDE * width for width in _in_pixels(image, space)))
        numbers, means, counts, self.totals = pool(image, self._factor, space.device)
        self.space, self.dtype, self.batch_size = space, dtype, len(means)
        if not bool((counts == counts[:1]).all()):
            raise InputError("the maps of a batch on the sky must lack the same pixels; give them one mask")
        centres, volume = image._pixels.blocks(numbers, self._factor)
        if not len(placed := np.flatnonzero(np.isfinite(volume))):
            raise InputError("the map's WCS puts none of its pixels on the sky; mend its header")
        self._placed, self._y = upload(placed, space.device), space.scaled(torch.from_numpy(centres[placed]))
        self._area = counts[0].index_select(0, self._placed) * space.tensor(volume[placed])
        window, self._all = self._shared(self._y, 1), self._shared(self._y, self.batch_size)
        self._window = Density(space, window, self._area, dtype, 1, Needs(backend))
        weight = self._weigh(means)
        self._ratio = Density(space, self._all, weight, dtype, self.batch_size, Needs(backend)).over(self._window)
        self._find_floor()

    @property
    def backend(self) -> str:
        return self._ratio.backend

    def _shared(self, y: Tensor, maps: int) -> Points:
        return Points(y.repeat(1, maps), upload(np.repeat(np.arange(maps), y.shape[1]), y.device, torch.int64))

    def _weigh(self, means: Tensor) -> Tensor:
        """Weights must be positive, so the blocks count from just below the lowest."""
        means = means.index_select(1, self._placed)
        low, high = means.amin(1), means.amax(1)
        self._zero = low - (_LIFT * (high - low) + 1e-12 * high.abs()).detach().clamp(min=1e-30)
        return ((means - self._zero[:, None]) * self._area).flatten()

    def _find_floor(self) -> None:
        rows = upload(sample_rows(len(self._area), _PROBES), self.space.device)
        probes = self._shared(self._y.index_select(1, rows), self.batch_size)
        values = self._ratio.moments(probes, 0, len(probes.batch)).log_total.exp().view(self.batch_size, -1)
        self.floor, self._unit = _floor(
            values + self._zero[:, None], self._area.index_select(0, rows)[None], self.totals
        )

    def tracking(self, changed: Map | None) -> MapField:
        other, weight = copy.copy(self), self._ratio.weight
        if changed is not None:
            _, means, _, other.totals = pool(changed, self._factor, self.space.device)
            weight = other._weigh(means)
        window = self._window.tracking(self.space, self._y, self._area)
        other._ratio = self._ratio.tracking(self.space, self._all.y, weight).over(window)
        if changed is not None:
            other._find_floor()
        return other

    def sums(self, evaluations: float | None = None) -> Sums:
        def lowered(batch: Tensor, moments: Moments) -> Moments:
            return self._lowered(batch, moments._replace(log_total=moments.log_total + self._ratio.log_unit(batch)))[0]

        return TransformedSums(self._ratio.sums(evaluations), lambda batch: partial(lowered, batch))

    def moments(self, points: Points, order: int, evaluations: float | None = None, floor: float = 0.0) -> Moments:
        return self._lowered(points.batch, self._ratio.moments(points, order, evaluations))[0]

    def expansion(self, points: Points, known: Moments | None, evaluations: float) -> tuple[Moments, Tensor]:
        moments, third = self._lowered(points.batch, *self._ratio.expansion(points, None, evaluations))
        return moments, third.detach()

    def _lowered(self, batch: Tensor, moments: Moments, third: Tensor | None = None) -> tuple[Moments, Tensor]:
        value, *slopes = to_derivatives(moments, third)
        height = value + (self._zero - self.floor).index_select(0, batch)
        return from_derivatives([torch.maximum(height, _LIFT / 2 * self._unit.index_select(0, batch)), *slopes])

    def coverage(self, points: Points) -> Tensor:
        return (self._window.moments(points.as_one(), 0).log_total + self.space.log_normaliser).exp()

    def places(self) -> np.ndarray:
        return to_rows(self._y)
