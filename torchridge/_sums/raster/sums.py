"""The raster as a back end of the kernel sums."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchridge._compute.device import is_host
from torchridge._compute.threads import chunks
from torchridge._sums.interface import Block, Evaluation, Fallback, Points, Request, Sums
from torchridge._sums.raster.blurring import blur, borders
from torchridge._sums.raster.grid import BELT, RasterGrid
from torchridge._sums.raster.patches import PEAK, Owners, Patches
from torchridge._sums.raster.spreading import LIFT, spread
from torchridge._sums.source import Galaxies

_HOST_NODES = {2: 2**18, 3: 2**19}  # What the caches hold, by dimension.
_COPIES = 7.5  # The memory that making a raster takes, over its own.
_FLOOR = 2.0**-64  # Of the largest node.


def making_bytes(grids: list[RasterGrid]) -> float:
    """The most memory that making these rasters takes, for each catalogue."""
    return _COPIES * sum(grid.nodes * grid.dtype.itemsize for grid in grids)


class _Raster:
    def __init__(self, grid: RasterGrid, batch_size: int, data: Points, log_weight: Tensor, budget: int) -> None:
        self.grid, nodes = grid, blur(grid, spread(grid, borders(grid), batch_size, data, log_weight, budget))
        peak = nodes.amax((1, 2, 3), keepdim=True).clamp_(min=2.0**20)
        self._nodes = nodes.mul_(PEAK / peak).clamp_(min=PEAK * _FLOOR)
        self._log_unit = peak.view(-1).to(grid.space.dtype).log() - math.log(PEAK * 2.0**LIFT)
        self._patches: dict[tuple[bool, int], Patches] = {}

    def patches(self, wide: bool, order: int) -> Patches:
        if (wide, order) not in self._patches:
            self._patches[wide, order] = Patches(self.grid, self._nodes, wide, order)
        return self._patches[wide, order]

    def owners(self, batch: Tensor) -> Owners:
        return Owners(batch * self.grid.nodes, self._log_unit.index_select(0, batch))


class RasterSums(Sums):
    def __init__(self, grids: list[RasterGrid], galaxies: Galaxies, elsewhere: Sums) -> None:
        """`elsewhere` serves the points that even a wide patch leaves in doubt."""
        super().__init__(elsewhere.space, elsewhere.batch_size)
        self.elsewhere, self.budget = elsewhere, elsewhere.budget
        self._rasters = [
            _Raster(grid, self.batch_size, galaxies.data, galaxies.log_weight, self.budget) for grid in grids
        ]

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        if request.fallback == Fallback.EXACT:
            yield from self.elsewhere.blocks(points, request)
            return
        most_nodes = self.budget // (8 * self._rasters[0].grid.dtype.itemsize)
        if is_host(points.y.device):
            most_nodes = min(most_nodes, _HOST_NODES[len(self._rasters[0].grid.axes)])
        for raster, rows in zip(self._rasters, self._parted(points.y), strict=True):
            patches = raster.patches(request.fallback == Fallback.WIDER, request.order)
            for own in (rows[some] for some in chunks(len(rows), self.block_points) if some.stop):
                owners = raster.owners(points.batch.index_select(0, own))
                yield _RasterBlock(
                    own, partial(patches.evaluate, owners=owners, most_nodes=most_nodes, log_floor=request.log_floor)
                )

    def _parted(self, y: Tensor) -> list[Tensor]:
        if len(self._rasters) == 1:
            return [torch.arange(y.shape[1], device=y.device)]
        belt = self._rasters[0].grid.sheet
        in_belt = belt.coordinates(y)[0].abs() <= BELT / belt.curvature
        return [in_belt.nonzero()[:, 0], (~in_belt).nonzero()[:, 0]]

    def shrink(self) -> None:
        super().shrink()
        self.elsewhere.shrink()


class _RasterBlock:
    plan_steps = 0.1

    def __init__(self, rows: Tensor, evaluate: Callable[[Tensor], Evaluation]) -> None:
        self.rows, self._evaluate = rows, evaluate

    def evaluate(self, y: Tensor) -> Evaluation:
        return self._evaluate(y)

    def covers(self, y: Tensor) -> None:
        return None
