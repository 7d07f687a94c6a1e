"""One back end around compact clumps, and another elsewhere.

Around such a clump the Hessian is so nearly isotropic that float32's rounding turns its eigenvectors.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchridge._geometry.arrays import upload
from torchridge._geometry.space import Space
from torchridge._sums.crowding import CLUMP_SIDE
from torchridge._sums.interface import Block, Evaluation, Points, Request, Sums, both

_REACH = 3  # Cells around a clump.
_WRAP = 2039  # Cells so far apart have one name. That only makes some points take the more precise sums.


def around(space: Space, cores: np.ndarray, batch: np.ndarray) -> Points:
    """A point in each cell near these rows."""
    steps = np.indices([2 * _REACH + 1] * space.ambient_dim).reshape(space.ambient_dim, 1, -1) - _REACH
    y = space.tensor((cores.T[:, :, None] + CLUMP_SIDE * steps).reshape(space.ambient_dim, -1))
    return Points(space.wrap(y), upload(np.repeat(batch, steps.shape[2]), space.device))


class ZonedSums(Sums):
    def __init__(self, inside: Sums, elsewhere: Sums, zone: Points) -> None:
        """`inside` serves the cells in which the points of `zone` lie."""
        super().__init__(elsewhere.space, elsewhere.batch_size)
        self.inside, self.elsewhere = inside, elsewhere
        strides = self.batch_size * _WRAP ** np.arange(len(zone.y))[:, None]
        self._strides = upload(strides, self.space.device, torch.int64)
        self._zone = self._names(zone).unique()

    def _names(self, points: Points) -> Tensor:
        return ((points.y / CLUMP_SIDE).floor_().long() % _WRAP * self._strides).sum(0) + points.batch

    def is_inside(self, points: Points) -> Tensor:
        names = self._names(points)
        return self._zone[torch.searchsorted(self._zone, names).clamp_(max=len(self._zone) - 1)] == names

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        within = self.is_inside(points)
        for sums, rows in ((self.inside, within.nonzero()[:, 0]), (self.elsewhere, (~within).nonzero()[:, 0])):
            if len(rows):
                for block in sums.blocks(points.take(rows), request):
                    yield _Part(block, rows[block.rows], points.batch, self if sums is self.inside else None)

    def shrink(self) -> None:
        super().shrink()
        self.inside.shrink()
        self.elsewhere.shrink()


class _Part:
    def __init__(self, block: Block, rows: Tensor, batch: Tensor, keeper: ZonedSums | None) -> None:
        """The points must stay inside the zone of `keeper`, if there is one."""
        self.rows, self._block, self._batch, self._keeper = rows, block, batch[rows], keeper
        self.plan_steps = block.plan_steps

    def covers(self, y: Tensor) -> Tensor | None:
        return both(self._block.covers(y), self._keeper.is_inside(Points(y, self._batch)) if self._keeper else None)

    def evaluate(self, y: Tensor) -> Evaluation:
        return self._block.evaluate(y)
