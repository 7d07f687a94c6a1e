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
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._geometry.space import Space
from torchridge._sums.cells import Cells, lookup
from torchridge._sums.interface import Block, Evaluation, Moments, Points, Request, Sums, both
from torchridge._sums.tiled import TiledSums

NODES = 4  # Along a cell's side.


class Grade(NamedTuple):
    spacing: float
    reach: int  # Cells of grid around each one that asked for it.
    shell: float  # How far off a sphere the integrand matters.
    dtype: torch.dtype
    log_tolerance: float
    hessian_tolerance: float


ORDINARY = Grade(0.6, 3, 2.3, torch.float32, 1e-4, 1e-3)
# Around a compact clump the Hessian is so nearly isotropic that float32's rounding turns its eigenvectors.
FINE = Grade(0.48, 4, 3.0, torch.float64, 1e-6, 1e-5)


def grid_zone(space: Space, cells: Cells, names: Tensor, grade: Grade) -> Tensor:
    """The cells that need nodes if the named ones are to be served."""
    return _near(space, cells, cells.spread(names, range(-grade.reach, grade.reach + 1)), grade.shell)


def _near(space: Space, cells: Cells, names: Tensor, reach: float) -> Tensor:
    return names[space.is_near(cells.places(names, [0.5]).y, reach + math.hypot(*cells.sides) / 2)]


class GriddedSums(Sums):
    def __init__(self, exact: TiledSums, elsewhere: Sums, cells: Cells, zone: Tensor, grade: Grade) -> None:
        """`elsewhere` serves the points that the grid does not."""
        space, exact = exact.space, exact.in_precision(grade.dtype)
        super().__init__(space, exact.members)
        self.elsewhere, self.cells = elsewhere, cells
        nodes = cells.places(zone, [(index + 0.5) / NODES for index in range(NODES)])
        nodes = nodes.take(space.is_near(nodes.y, grade.shell).nonzero()[:, 0])
        log_weight = exact.moments(nodes, 0, sharpness=2.0).log_total
        peak = float(log_weight.max())
        self.log_factor = peak + sum(math.log(math.sqrt(2 / math.pi) * side / NODES) for side in cells.sides)
        self._nodes = TiledSums(space, exact.members, nodes, log_weight - peak, grade.dtype)
        self.served = self._verified(exact, _near(space, cells, zone, 0.0), grade)

    def _verified(self, exact: TiledSums, names: Tensor, grade: Grade) -> Tensor:
        corners, place = self.cells.corners(names).unique(return_inverse=True)
        probes = self.cells.places(corners, [0.0])
        probes = probes._replace(y=self.space.retract(probes.y + 1e-9))
        expected, found = exact.moments(probes, 2), self.widened(self._nodes.moments(probes, 2, sharpness=2.0))
        good = (found.log_total - expected.log_total).abs() < grade.log_tolerance
        good &= (found.covariance - expected.covariance).abs().amax((0, 1)) < grade.hessian_tolerance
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
                sums, own = (self._nodes, replace(request, sharpness=2.0)) if on_grid else (self.elsewhere, request)
                for block in sums.blocks(points.take(rows), own):
                    yield _Part(block, rows[block.rows], points.member, self, on_grid)

    def shrink(self) -> None:
        super().shrink()
        self.elsewhere.shrink()
        self._nodes.shrink()


class _Part:
    """A block of some of the points, on the grid or off it."""

    def __init__(self, block: Block, rows: Tensor, member: Tensor, grid: GriddedSums, on_grid: bool) -> None:
        self.rows, self._block, self._member, self._grid, self._on_grid = rows, block, member[rows], grid, on_grid
        self.plan_steps = block.plan_steps

    def covers(self, y: Tensor) -> Tensor | None:
        covered = self._block.covers(y)
        return both(covered, self._grid.serves(Points(y, self._member))) if self._on_grid else covered

    def evaluate(self, y: Tensor) -> Evaluation:
        found = self._block.evaluate(y)
        return Evaluation(self._grid.widened(found.moments)) if self._on_grid else found
