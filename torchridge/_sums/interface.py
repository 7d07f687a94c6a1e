"""What every back end of the kernel sums offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchridge._geometry.arrays import columns, put_columns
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
        return Points(columns(self.y, rows), self.member.index_select(0, rows))


class Moments(NamedTuple):
    """The sums at n points. Those above the requested order have no rows.

    A block may give the last two in float32. On a sphere the covariance holds only between tangent vectors.
    """

    log_total: Tensor  # (n,)
    shift: Tensor  # (D, n): the weighted mean less the point
    covariance: Tensor  # (D, D, n)


class Care(IntEnum):
    """Each is slower than the one before, and leaves fewer points in doubt. The last leaves none."""

    USUAL, MORE, FULL = range(3)


class Evaluation(NamedTuple):
    moments: Moments
    trusted: Tensor | None = None  # (n,), or None for all. The others need more care, and may hold NaN.


@dataclass(frozen=True)
class Request:
    order: int  # 0 for the total, 1 with the mean, 2 with the covariance
    margin: float = 0.0  # how far points may move before their block is out of date
    steps: int = 1  # how many evaluations a block is expected to serve
    sharpness: float = 1.0  # the kernel is exp(-sharpness x distance^2 / 2)
    light_too: bool = False  # list galaxies whatever their weight, as its own gradient needs
    care: int = Care.USUAL


class Block(Protocol):
    """Some of the points, with all that is needed to evaluate the sums at them or near them."""

    rows: Tensor
    plan_steps: float  # How many of its steps a block like this one costs to make.

    def evaluate(self, y: Tensor) -> Evaluation: ...

    def covers(self, y: Tensor) -> Tensor | None:
        """Whether the block can be evaluated at each of these new positions of the rows. None is yes for all."""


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
        result, doubtful = empty_moments(points.y, request.order), []
        for first in range(0, points.y.shape[1], _MOST_POINTS):
            some = Points(points.y[:, first : first + _MOST_POINTS], points.member[first : first + _MOST_POINTS])
            for block in self.blocks(some, request):
                moments, trusted = block.evaluate(columns(some.y, block.rows))
                store(result, first + block.rows, moments, request.order)
                if trusted is not None:
                    doubtful.append(first + block.rows[~trusted])
                del block
        if doubtful and len(rows := torch.cat(doubtful).sort().values):
            store(
                result, rows, self._moments(points.take(rows), replace(request, care=request.care + 1)), request.order
            )
        return result


def both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The conjunction of two masks, of which None is all true."""
    return second if first is None else first if second is None else first & second


def empty_moments(y: Tensor, order: int) -> Moments:
    width, count = y.shape
    first, second = (width if order > 0 else 0), (width if order > 1 else 0)
    return Moments(y.new_zeros(count), y.new_zeros(first, count), y.new_zeros(second, second, count))


def store(whole: Moments, rows: Tensor, part: Moments, order: int) -> None:
    for target, source in zip(whole[: order + 1], part, strict=False):
        put_columns(target, rows, source)
