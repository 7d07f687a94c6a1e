"""Sums for maps: from a function that needs no plan, and from other sums through a function."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchridge._compute.threads import chunks
from torchridge._geometry.space import Space
from torchridge._sums.interface import Block, Evaluation, Moments, Points, Request, Sums

_Function = Callable[[Points, int], Moments]  # From points and an order.
_Transform = Callable[[Moments], Moments]


class DirectSums(Sums):
    def __init__(self, space: Space, batch_size: int, function: _Function) -> None:
        super().__init__(space, batch_size)
        self._function = function

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        for some in chunks(len(points.batch), self.block_points):
            if some.stop:
                rows = torch.arange(some.start, some.stop, device=points.y.device)
                yield _DirectBlock(rows, points.batch[some], request.order, self._function)


@dataclass
class _DirectBlock:
    rows: Tensor
    batch: Tensor
    order: int
    function: _Function
    plan_steps: float = 0.1

    def evaluate(self, y: Tensor) -> Evaluation:
        return Evaluation(self.function(Points(y, self.batch), self.order))

    def covers(self, y: Tensor) -> None:
        return None


class TransformedSums(Sums):
    def __init__(self, inner: Sums, transform: Callable[[Tensor], _Transform]) -> None:
        """`transform` gives the function for points of these members of the batch."""
        super().__init__(inner.space, inner.batch_size)
        self._inner, self._transform = inner, transform

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        for block in self._inner.blocks(points, request):
            yield _TransformedBlock(block, self._transform(points.batch.index_select(0, block.rows)))

    def shrink(self) -> None:
        super().shrink()
        self._inner.shrink()


class _TransformedBlock:
    def __init__(self, inner: Block, transform: _Transform) -> None:
        self.rows, self.plan_steps, self._inner, self._transform = inner.rows, inner.plan_steps, inner, transform

    def evaluate(self, y: Tensor) -> Evaluation:
        moments, trusted = self._inner.evaluate(y)
        return Evaluation(self._transform(moments), trusted)

    def covers(self, y: Tensor) -> Tensor | None:
        return self._inner.covers(y)
