"""What every back end of the kernel sums offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchridge._compute.device import each_on, memory_budget
from torchridge._compute.threads import chunks
from torchridge._errors import is_out_of_memory
from torchridge._geometry.arrays import columns, put_columns
from torchridge._geometry.space import Space

ABSENT = -1e30  # The log weight of padding: finite, so that it makes no NaN, and its exponential is exactly 0.
BLOCK_POINTS = 2**14  # On the CPU, enough to hide the cost of calls, and few enough that a step stays in the cache.
_POINT_BYTES = 2000  # The workspace of a step's small algebra.
_SMALLEST_BUDGET = 2**18
_MOST_POINTS = 2**20  # Planned at a time.
_T = TypeVar("_T")


class Points(NamedTuple):
    """Scaled points of a whole batch, end to end."""

    y: Tensor  # (D, n)
    batch: Tensor  # (n,), ascending: the catalogue or replicate that each point belongs to

    def take(self, rows: Tensor) -> "Points":
        return Points(columns(self.y, rows), self.batch.index_select(0, rows))

    def part(self, some: slice) -> "Points":
        return Points(self.y[:, some], self.batch[some])

    def as_one(self) -> "Points":
        """All as points of one catalogue."""
        return Points(self.y, torch.zeros_like(self.batch))


class Moments(NamedTuple):
    """The sums at n points. Those above the requested order have no rows.

    A block may give the last two in float32. On a sphere the covariance holds only between tangent vectors.
    """

    log_total: Tensor  # (n,)
    shift: Tensor  # (D, n): the weighted mean less the point
    covariance: Tensor  # (D, D, n)


class Fallback(IntEnum):
    """Each is slower than the one before, and leaves fewer points in doubt. The last leaves none."""

    NONE, WIDER, EXACT = range(3)


class Evaluation(NamedTuple):
    moments: Moments
    trusted: Tensor | None = None  # (n,), or None for all. The others need the next fallback, and may hold NaN.


@dataclass(frozen=True)
class Request:
    order: int  # 0 for the total, 1 with the mean, 2 with the covariance
    margin: float = 0.0  # how far points may move along each axis before their block is out of date
    steps: int = 1  # how many evaluations a block is expected to serve
    light_too: bool = False  # list galaxies whatever their weight, as its own gradient needs
    log_floor: float = -math.inf  # a total below this may have as large an error as one at it
    fallback: int = Fallback.NONE


class Block(Protocol):
    """Some of the points, with all that is needed to evaluate the sums at them or near them."""

    rows: Tensor
    plan_steps: float  # How many of its steps a block like this one costs to make.

    def evaluate(self, y: Tensor) -> Evaluation: ...

    def covers(self, y: Tensor) -> Tensor | None:
        """Whether the block can be evaluated at each of these new positions of the rows. None is yes for all."""


class Sums(ABC):
    def __init__(self, space: Space, batch_size: int) -> None:
        self.space, self.batch_size = space, batch_size
        self.budget = memory_budget(space.device)

    @abstractmethod
    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        """Blocks whose rows part the points. Each fits the budget, so a thread drops one before taking the next."""

    def moments(self, points: Points, request: Request) -> Moments:
        return self.retrying(lambda: self._moments(points, request))

    def retrying(self, work: Callable[[], _T]) -> _T:
        """Do the work, again with smaller blocks each time that the device runs out of memory."""
        while True:
            try:
                return work()
            except RuntimeError as error:
                if self.budget <= _SMALLEST_BUDGET or not is_out_of_memory(error):
                    raise
            self.shrink()

    def shrink(self) -> None:
        self.budget = max(self.budget // 4, _SMALLEST_BUDGET)

    @property
    def block_points(self) -> int:
        """The most points of a block whose sums need no plan."""
        most = max(1, self.budget // (2 * _POINT_BYTES))
        return min(most, BLOCK_POINTS) if self.space.device.type == "cpu" else most

    def _moments(self, points: Points, request: Request) -> Moments:
        result = empty_moments(points.y, request.order)

        def evaluate(some: slice, block: Block) -> Tensor | None:
            rows = block.rows + some.start if some.start else block.rows
            moments, trusted = block.evaluate(columns(points.y, rows))
            store(result, rows, moments, request.order)
            return None if trusted is None else rows.masked_select(~trusted)

        doubtful = [
            rows
            for some in chunks(len(points.batch), _MOST_POINTS)
            if some.stop
            for rows in each_on(self.space.device, partial(evaluate, some), self.blocks(points.part(some), request))
            if rows is not None and len(rows)
        ]
        if doubtful:
            rows = torch.cat(doubtful).sort().values
            again = self._moments(points.take(rows), replace(request, fallback=request.fallback + 1))
            store(result, rows, again, request.order)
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
