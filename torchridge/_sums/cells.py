"""Sets of Cartesian cells, each named by one integer, for every catalogue of a batch."""

import math

import torch
from torch import Tensor

from torchridge._geometry.space import Space
from torchridge._sums.interface import Points


class Cells:
    """Cells of about the given side, in a frame that spans `low` to `high` (D,) and whole periodic boxes."""

    def __init__(self, space: Space, batch_size: int, side: float, low: list[float], high: list[float]) -> None:
        axes = list(zip(space.periods, low, high, strict=True))
        self.sizes = [max(1, math.ceil((period or top - bottom) / side)) for period, bottom, top in axes]
        self.sides = [period / size if period else side for period, size in zip(space.periods, self.sizes, strict=True)]
        self.fits = batch_size * math.prod(self.sizes) < 2**62
        self._space, self._low = space, [0.0 if period else bottom for period, bottom, _ in axes]
        self._strides = [math.prod(self.sizes[axis + 1 :]) for axis in range(-1, len(axes))]
        self._origin, self._side = space.column(self._low), space.column(self.sides)

    def names(self, points: Points) -> Tensor:
        """The cell of each point. Those beyond the frame get a cell on its border."""
        name = points.batch * self._strides[0]
        for axis, (size, period) in enumerate(zip(self.sizes, self._space.periods, strict=True)):
            index = ((points.y[axis] - self._low[axis]) / self.sides[axis]).floor_()
            name = name + (index % size if period else index.clamp_(0, size - 1)).long() * self._strides[axis + 1]
        return name

    def places(self, names: Tensor) -> Points:
        """The centre of each cell."""
        pairs = zip(self._strides[1:], self.sizes, strict=True)
        index = torch.stack([names // stride % size for stride, size in pairs]).to(self._side.dtype)
        return Points((index + 0.5) * self._side + self._origin, names // self._strides[0])

    def spread(self, names: Tensor, steps: range) -> Tensor:
        """All cells that are some of these steps away along each axis, in ascending order."""
        for axis in range(len(self.sizes)):
            names = self._moved(names, axis, steps).unique()
        return names

    def _moved(self, names: Tensor, axis: int, steps: range) -> Tensor:
        size, stride = self.sizes[axis], self._strides[axis + 1]
        index = (names // stride % size)[:, None]
        moved = index + torch.arange(steps.start, steps.stop, device=names.device)
        moved = moved % size if self._space.periods[axis] else moved.clamp(0, size - 1)
        return (names[:, None] + (moved - index) * stride).reshape(-1)


def lookup(ascending: Tensor, names: Tensor) -> tuple[Tensor, Tensor]:
    """Where each name is among the ascending ones, and whether it is there at all."""
    place = torch.searchsorted(ascending, names).clamp_(max=len(ascending) - 1)
    return place, ascending[place] == names
