"""Sums whose cost does not grow with the galaxies' density.

A Gaussian is the convolution of two narrower ones:

    exp(-|y - Y|^2 / 2) = (2 / pi)^(D / 2) * integral of exp(-|y - u|^2) exp(-|u - Y|^2) du.

So the galaxies are summed once onto a grid of nodes u, and the nodes then stand in for them. On a grid of
spacing h the integral's relative error is at most 2 D exp(-pi^2 / (2 h^2)), and all weights stay positive. The
grid covers only dense places, and serves only the cells at whose corners it was seen to match the exact sums.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchridge._geometry.space import Space
from torchridge._sums.cells import Cells, lookup
from torchridge._sums.interface import Block, Moments, Points, Request, Sums
from torchridge._sums.tiled import TiledSums

SPACING = 0.6
LOG_TOLERANCE, HESSIAN_TOLERANCE = 1e-4, 1e-3
_NODES = 4  # Along a cell's side.
_SIDE = _NODES * SPACING
_REACH = 3  # Cells of grid around each dense one.
_SHELL = 2.3  # How far off a sphere the integrand matters.
_FEWEST_GALAXIES, _MOST_AXES, _MOST_NODES = 20_000, 4, 30_000_000
# In kernel evaluations: what a node costs to make, and a point to plan.
_NODE_COST = 6000.0


def fastest_sums(exact: TiledSums, data: Points) -> Sums:
    """The grid, in float32 and where it repays its cost; otherwise the exact sums."""
    space, total = exact.space, data.y.shape[1]
    if exact.dtype != torch.float32 or total < _FEWEST_GALAXIES or space.ambient_dim > _MOST_AXES:
        return exact
    stride = max(1, total // (2**18 * exact.members))
    sample = Points(data.y[:, ::stride], data.member[::stride])
    bounds = torch.stack([sample.y.amin(1), sample.y.amax(1)]).cpu().tolist()
    # Clipping far outliers keeps the cells' names within 64 bits.
    limit, room = _SIDE * (2**60 / exact.members) ** (1 / space.ambient_dim) / 2, (_REACH + 3) * _SIDE
    low, high = (
        [min(max(value, -limit), limit) + sign * room for value in side]
        for side, sign in zip(bounds, (-1, 1), strict=True)
    )
    cells = Cells(space, exact.members, _SIDE, low, high)
    if not cells.fits:
        return exact
    names, counts = cells.names(sample).unique(return_counts=True)
    density = counts * (stride / _SIDE**space.dim)

    # A list holds this many galaxies for each unit of their density. The nodes' lists are as long as at `level`.
    volume = math.pi ** (space.dim / 2) / math.gamma(space.dim / 2 + 1) * 6.5**space.dim
    nodes_per_volume = SPACING**-space.ambient_dim * (2 * _SHELL) ** (space.ambient_dim - space.dim)
    level = 1.5 * nodes_per_volume * 2 ** (-space.dim / 2)
    is_dense = density > 2 * level
    # A typical run evaluates each galaxy once, and each unit of volume some twenty times.
    evaluations = (density + 20) * _SIDE**space.dim
    saving = (
        float((evaluations * (density - level) * is_dense).sum()) * volume
        - float((counts * is_dense).sum()) * stride * level * volume
    )
    if saving < 1e8:
        return exact
    zone = cells.spread(names[is_dense], range(-_REACH, _REACH + 1))
    zone = zone[space.is_near(cells.places(zone, [0.5]).y, _SHELL + _SIDE * math.sqrt(space.ambient_dim) / 2)]
    nodes = len(zone) * _NODES**space.ambient_dim / 2 ** (space.ambient_dim - space.dim)
    if saving < nodes * _NODE_COST or nodes > _MOST_NODES:
        return exact
    gridded = GriddedSums(exact, cells, zone)
    return gridded if len(gridded.served) else exact


class GriddedSums(Sums):
    def __init__(self, exact: TiledSums, cells: Cells, zone: Tensor) -> None:
        space = exact.space
        super().__init__(space, exact.members)
        self.exact, self.cells = exact, cells
        nodes = cells.places(zone, [(index + 0.5) / _NODES for index in range(_NODES)])
        nodes = nodes.take(space.is_near(nodes.y, _SHELL).nonzero()[:, 0])
        log_weight = exact.moments(nodes, 0, sharpness=2.0).log_total
        peak = float(log_weight.max())
        self.log_factor = peak + sum(math.log(math.sqrt(2 / math.pi) * side / _NODES) for side in cells.sides)
        self._nodes = TiledSums(space, exact.members, nodes, log_weight - peak, exact.dtype)
        self.served = self._verified(
            zone[space.is_near(cells.places(zone, [0.5]).y, _SIDE * math.sqrt(space.ambient_dim) / 2)], space
        )

    def _verified(self, names: Tensor, space: Space) -> Tensor:
        corners, place = self.cells.corners(names).unique(return_inverse=True)
        probes = self.cells.places(corners, [0.0])
        probes = probes._replace(y=space.retract(probes.y + 1e-9))
        expected, found = (self.exact.moments(probes, 2), self.widened(self._nodes.moments(probes, 2, sharpness=2.0)))
        good = (found.log_total - expected.log_total).abs() < LOG_TOLERANCE
        good &= (found.covariance - expected.covariance).abs().amax((0, 1)) < HESSIAN_TOLERANCE
        return names[good[place].all(1)]

    def widened(self, narrow: Moments) -> Moments:
        """The galaxies' moments, from those of the nodes under the narrower kernel."""
        identity = torch.eye(len(narrow.covariance), dtype=narrow.shift.dtype, device=narrow.shift.device)
        return Moments(
            narrow.log_total + self.log_factor, 2 * narrow.shift, 4 * narrow.covariance - identity[:, :, None]
        )

    def serves(self, points: Points) -> Tensor:
        return lookup(self.served, self.cells.names(points))[1]

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        served = self.serves(points)
        for on_grid, rows in ((True, served.nonzero()[:, 0]), (False, (~served).nonzero()[:, 0])):
            if len(rows):
                sums, own = (self._nodes, replace(request, sharpness=2.0)) if on_grid else (self.exact, request)
                for block in sums.blocks(points.take(rows), own):
                    yield _Part(block, rows[block.rows], points.member, self if on_grid else None)

    def shrink(self) -> None:
        super().shrink()
        self.exact.shrink()
        self._nodes.shrink()


class _Part:
    """A block of some of the points, on the grid or off it."""

    def __init__(self, block: Block, rows: Tensor, member: Tensor, grid: GriddedSums | None) -> None:
        self.rows, self._block, self._member, self._grid = rows, block, member[rows], grid

    def covers(self, y: Tensor) -> Tensor:
        covered = self._block.covers(y)
        return covered & self._grid.serves(Points(y, self._member)) if self._grid else covered

    def moments(self, y: Tensor) -> Moments:
        moments = self._block.moments(y)
        return self._grid.widened(moments) if self._grid else moments
