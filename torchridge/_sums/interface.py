"""What every back end of the kernel sums offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchridge._geometry.space import Space
from torchridge._sums.device import memory_budget

_SMALLEST_BUDGET = 2**18
_MOST_POINTS = 2**20  # Planned at a time.
_T = TypeVar("_T")


class Points(NamedTuple):
    """Scaled points of a whole batch, end to end."""

    y: Tensor  # (D, n)
    member: Tensor  # (n,), ascending: the catalogue or replicate that each point belongs to

    def take(self, rows: Tensor) -> "Points":
        return Points(self.y.gather(1, rows.expand(len(self.y), -1)), self.member.index_select(0, rows))


class Moments(NamedTuple):
    """The sums at n points. Those above the requested order have no rows."""

    log_total: Tensor  # (n,)
    shift: Tensor  # (D, n): the weighted mean less the point
    covariance: Tensor  # (D, D, n)


@dataclass(frozen=True)
class Request:
    order: int  # 0 for the total, 1 with the mean, 2 with the covariance
    margin: float = 0.0  # how far points may move before their block is out of date
    steps: int = 1  # how many evaluations a block is expected to serve
    sharpness: float = 1.0  # the kernel is exp(-sharpness x distance^2 / 2)
    light_too: bool = False  # list galaxies whatever their weight, as its own gradient needs


class Block(Protocol):
    """Some of the points, with all that is needed to evaluate the sums at them or near them."""

    rows: Tensor

    def moments(self, y: Tensor) -> Moments: ...

    def covers(self, y: Tensor) -> Tensor:
        """Whether `moments` holds at each of these new positions of the rows."""


class Sums(ABC):
    def __init__(self, space: Space, members: int) -> None:
        self.space, self.members = space, members
        self.budget = memory_budget(space.device)

    @abstractmethod
    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        """Blocks whose rows part the points. Each fits the budget, so drop one before taking the next."""

    def moments(self, points: Points, order: int, sharpness: float = 1.0) -> Moments:
        return self.retrying(lambda: self._moments(points, Request(order, sharpness=sharpness)))

    def retrying(self, work: Callable[[], _T]) -> _T:
        """Do the work, again with smaller blocks each time that the device runs out of memory."""
        while True:
            try:
                return work()
            except torch.cuda.OutOfMemoryError:
                if self.budget <= _SMALLEST_BUDGET:
                    raise
            self.shrink()

    def shrink(self) -> None:
        self.budget = max(self.budget // 4, _SMALLEST_BUDGET)

    def _moments(self, points: Points, request: Request) -> Moments:
        result = empty_moments(points.y, request.order)
        for first in range(0, points.y.shape[1], _MOST_POINTS):
            some = Points(points.y[:, first : first + _MOST_POINTS], points.member[first : first + _MOST_POINTS])
            for block in self.blocks(some, request):
                store(result, first + block.rows, block.moments(some.y.index_select(1, block.rows)), request.order)
                del block
        return result


def empty_moments(y: Tensor, order: int) -> Moments:
    width, count = y.shape
    first, second = (width if order > 0 else 0), (width if order > 1 else 0)
    return Moments(y.new_zeros(count), y.new_zeros(first, count), y.new_zeros(second, second, count))


def store(whole: Moments, rows: Tensor, part: Moments, order: int) -> None:
    for target, source in zip(whole[: order + 1], part, strict=False):
        target.index_copy_(target.ndim - 1, rows, source)
