"""Where a raster's nodes lie."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._geometry.arrays import upload
from torchridge._geometry.factors import FlatFactor, SphereFactor
from torchridge._geometry.sampling import STRAYS, extent, quantiles
from torchridge._geometry.space import Space
from torchridge._sums.raster.sheets import Band, Plane, Sheet

NARROW = 0.25  # The variance of the first and last kernels.
BLUR = 1 - 2 * NARROW
_ROOM = 4.0  # Bandwidths of raster beyond the outermost galaxies.
_WIDEST_KERNEL = 0.05  # Radians. On a sphere the kernels compose to within a term of fourth order in this.
_STEEPEST = math.radians(60)  # The highest latitude of galaxies that matter to a band.
_NEARBY = 3.0  # Bandwidths poleward of a band within which they do.
BELT = math.radians(45)  # Two bands of this half-width, about perpendicular poles, cover the sphere.
_SEAM = 20.0  # Bandwidths across which a galaxy cannot reach a node.


class Precision(NamedTuple):
    dtype: torch.dtype
    spacing: float
    patches: tuple[int, int]  # Nodes along a side of a point's patch: the usual one, and one that reaches across voids.
    reach: float  # Bandwidths over which a galaxy is spread.
    rim_share: float  # A point is doubtful if its patch's rim holds more of its weight: what lies beyond is far less.


# The width of the last kernel's product with the others. At this spacing the quadrature's error is 4 exp(-2 pi^2)
# an axis. The reach loses under 1e-5 of a galaxy's weight at points up to 6 bandwidths from it.
_WIDTH = math.sqrt(NARROW * (1 - NARROW))
SINGLE = Precision(torch.float32, _WIDTH, (14, 18), 3.4, 5e-5)
# For bootstrap replicates, whose ridges scatter by tenths of a bandwidth. Typical errors are 1e-4 in the Hessian.
ROUGH = Precision(torch.float32, 1.25 * _WIDTH, (10, 14), 2.8, 4e-3)
DOUBLE = Precision(torch.float64, 0.88 * _WIDTH, (18, 24), 3.8, 1e-7)


class Axis(NamedTuple):
    """Cell i spans from low + i x spacing to the next, and nodes lie on the cells' borders."""

    low: float
    spacing: float
    cells: int
    is_periodic: bool
    patches: tuple[int, int]  # Even numbers of nodes.
    stretch: float  # The most cells that a length can span, over what it spans along an axis that is not curved.

    @property
    def nodes(self) -> int:
        """With those that the outermost patches reach. The wide patch of cell i starts at node i."""
        return self.cells + self.patches[1] - 1

    def span(self, length: float) -> int:
        return math.ceil(length * self.stretch / self.spacing)

    def offsets(self, count: int) -> np.ndarray:
        """The coordinates of so many nodes, about their middle."""
        return (np.arange(count) - (count - 1) / 2) * self.spacing


class RasterGrid:
    """A sheet's rows and columns. In three dimensions the last flat coordinate is a third axis, the depth."""

    def __init__(self, space: Space, precision: Precision, sheet: Sheet, axes: list[Axis]) -> None:
        self.space, self.sheet, self.axes, self.has_depth = space, sheet, axes, len(axes) == 3
        self.precision, self.dtype = precision, precision.dtype
        self.nodes = math.prod(axis.nodes for axis in axes)
        low, self._spacing = space.column([axis.low for axis in axes]), space.column([axis.spacing for axis in axes])
        self._corner, self._first_middle = -low / self._spacing, low + self._spacing / 2

    def tensor(self, values: np.ndarray) -> Tensor:
        return upload(values, self.space.device, self.dtype)

    def cell(self, y: Tensor) -> Tensor:
        """The cells (axes, n) of points inside their box, as floats. They may lie beyond the raster."""
        return torch.addcdiv(self._corner, self.sheet.coordinates(y), self._spacing).floor_()

    def middle(self, cell: Tensor) -> Tensor:
        return torch.addcmul(self._first_middle, cell, self._spacing)


def lay_out(space: Space, sample: np.ndarray, precision: Precision) -> list[RasterGrid]:
    """Rasters around a sample (n, D) of the galaxies: none if the geometry has none, and two on a wide sky."""
    first, *others = (factor for factor, _ in space.parts)
    b, points = space.bandwidth[0], sample.T
    is_banded = first == SphereFactor(2) and all(isinstance(factor, FlatFactor) for factor in others)
    if not (is_banded and space.dim <= 3 and b <= _WIDEST_KERNEL):
        # Every kernel is a Gaussian of the embedding coordinates, so a sphere of a few bandwidths may lie in a cube.
        if space.ambient_dim not in (2, 3):
            return []
        axes = [_flat_axis(precision, *pair) for pair in zip(points, space.periods, strict=True)]
        return [RasterGrid(space, precision, Plane(space, precision.dtype), axes)]
    pole, side, middle = np.linalg.eigh(points[:3] @ points[:3].T)[1].T
    middle = middle * math.copysign(1, float((middle @ points[:3]).sum()))
    height = np.abs(pole @ points[:3]) * b
    if np.mean(height > math.sin(_STEEPEST - (_NEARBY + 2) * b)) <= STRAYS:
        return [_band(space, precision, points, (pole, middle, side))]
    in_belt = height <= math.sin(BELT)
    if not in_belt.any():
        return []
    return [
        _band(space, precision, points[:, in_belt], (pole, middle, side)),
        _band(space, precision, points[:, ~in_belt], (middle, pole, side)),
    ]


def _band(
    space: Space, precision: Precision, points: np.ndarray, frame: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> RasterGrid:
    b, spacing, sides = space.bandwidth[0], precision.spacing, precision.patches
    turned = np.stack(frame) @ points[:3] * b
    latitude, longitude = np.arcsin(turned[0].clip(-1, 1)), np.arctan2(turned[2], turned[1])
    low, high = np.clip(extent(latitude / b, _ROOM), _NEARBY - _STEEPEST / b, _STEEPEST / b - _NEARBY).tolist()
    rows = Axis(low, spacing, math.floor((high - low) / spacing) + 1, False, sides, 1.0)

    # Columns crowd towards the poles. The usual patch is wide enough for most points, and the other for all.
    steepest = max(-low, high) * b
    usual, widest, stretch = (
        1 / math.cos(x) for x in (min(quantiles(np.abs(latitude), 0.9)[0], steepest), steepest, steepest + _NEARBY * b)
    )
    patches = (2 * round(sides[0] * usual / 2), 2 * round(sides[1] * widest / 2))
    low, high = extent(longitude / b, _ROOM * widest)
    if is_ring := max(-low, high) + _SEAM * stretch > math.pi / b:
        low, high = -math.pi / b, math.pi / b
    cells = math.ceil((high - low) / spacing)
    columns = Axis(low, (high - low) / cells, cells, is_ring, patches, stretch)
    depth = [_flat_axis(precision, values, space.periods[3]) for values in points[3:]]
    return RasterGrid(space, precision, Band(space, precision.dtype, frame), [rows, columns, *depth])


def _flat_axis(precision: Precision, values: np.ndarray, period: float) -> Axis:
    spacing, sides = precision.spacing, precision.patches
    if not period:
        low, high = extent(values, _ROOM)
        return Axis(low, spacing, math.ceil((high - low) / spacing), False, sides, 1.0)
    cells = math.ceil(period / spacing)
    usual, wide = (2 * math.ceil(patch * spacing * cells / period / 2 - 0.3) for patch in sides)
    return Axis(0.0, period / cells, cells, True, (usual, wide), 1.0)
