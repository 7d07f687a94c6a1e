"""One back end within some cells, and another outside them."""

from collections.abc import Iterator

from torch import Tensor

from torchridge._sums.cells import Cells, lookup
from torchridge._sums.interface import Block, Evaluation, Points, Request, Sums, both


class ZonedSums(Sums):
    def __init__(self, inside: Sums, elsewhere: Sums, cells: Cells, zone: Tensor) -> None:
        """`zone` names the cells that `inside` serves, in ascending order."""
        super().__init__(elsewhere.space, elsewhere.batch_size)
        self.inside, self.elsewhere, self._cells, self._zone = inside, elsewhere, cells, zone

    def is_inside(self, points: Points) -> Tensor:
        return lookup(self._zone, self._cells.names(points))[1]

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
