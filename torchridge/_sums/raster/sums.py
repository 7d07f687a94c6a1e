"""The raster as a back end of the kernel sums."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchridge._sums.device import is_host
from torchridge._sums.interface import Block, Care, Evaluation, Points, Request, Sums
from torchridge._sums.raster.blurring import blur, borders
from torchridge._sums.raster.layout import BELT, Layout
from torchridge._sums.raster.patches import PEAK, Owners, Patches
from torchridge._sums.raster.spreading import LIFT, spread

_POINT_BYTES = 2000  # The small algebra's workspace.
_HOST_POINTS, _HOST_NODES = 2**14, {2: 2**19, 3: 2**20}  # What the caches hold, by dimension.
_FLOOR = 2.0**-64  # Of the largest node.


class _Raster:
    def __init__(self, layout: Layout, members: int, data: Points, log_weight: Tensor, budget: int) -> None:
        self.layout, nodes = layout, blur(layout, spread(layout, borders(layout), members, data, log_weight, budget))
        peak = nodes.amax((1, 2, 3), keepdim=True).clamp_(min=2.0**20)
        self._nodes = nodes.mul_(PEAK / peak).clamp_(min=PEAK * _FLOOR)
        self._log_unit = peak.view(-1).to(layout.space.dtype).log() - math.log(PEAK * 2.0**LIFT)
        self._patches: dict[tuple[bool, int], Patches] = {}

    def patches(self, wide: bool, order: int) -> Patches:
        if (wide, order) not in self._patches:
            self._patches[wide, order] = Patches(self.layout, self._nodes, wide, order)
        return self._patches[wide, order]

    def owners(self, member: Tensor) -> Owners:
        return Owners(member * self.layout.nodes, self._log_unit.index_select(0, member))


class RasterSums(Sums):
    def __init__(self, layouts: list[Layout], data: Points, log_weight: Tensor, elsewhere: Sums) -> None:
        """`elsewhere` serves the points that even a wide patch leaves in doubt."""
        super().__init__(elsewhere.space, elsewhere.members)
        self.elsewhere, self.budget = elsewhere, elsewhere.budget
        self._rasters = [_Raster(layout, self.members, data, log_weight, self.budget) for layout in layouts]

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        if request.care == Care.FULL:
            yield from self.elsewhere.blocks(points, request)
            return
        budget = self.budget * 4 // self._rasters[0].layout.dtype.itemsize
        most_points, most_nodes = max(1, budget // (2 * _POINT_BYTES)), budget // 32
        if is_host(points.y.device):
            most_points, most_nodes = min(most_points, _HOST_POINTS), min(most_nodes, _HOST_NODES[self.space.dim])
        for raster, rows in zip(self._rasters, self._parted(points.y), strict=True):
            for first in range(0, len(rows), most_points):
                own, patches = (
                    rows[first : first + most_points],
                    raster.patches(request.care == Care.MORE, request.order),
                )
                yield _RasterBlock(own, patches, raster.owners(points.member.index_select(0, own)), most_nodes)

    def _parted(self, y: Tensor) -> list[Tensor]:
        if len(self._rasters) == 1:
            return [torch.arange(y.shape[1], device=y.device)]
        belt = self._rasters[0].layout.sheet
        in_belt = belt.coordinates(y)[0].abs() <= BELT / belt.curvature
        return [in_belt.nonzero()[:, 0], (~in_belt).nonzero()[:, 0]]

    def shrink(self) -> None:
        super().shrink()
        self.elsewhere.shrink()


class _RasterBlock:
    plan_steps = 0.2

    def __init__(self, rows: Tensor, patches: Patches, owners: Owners, most_nodes: int) -> None:
        self.rows, self._patches, self._owners, self._most_nodes = rows, patches, owners, most_nodes

    def evaluate(self, y: Tensor) -> Evaluation:
        return self._patches.evaluate(y, self._owners, self._most_nodes)

    def covers(self, y: Tensor) -> None:
        return None
