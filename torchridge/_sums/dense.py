"""The reference: every point against every galaxy, in full precision."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchridge._geometry.arrays import unstack
from torchridge._geometry.space import Space
from torchridge._sums.interface import Block, Evaluation, Moments, Points, Request, Sums
from torchridge._sums.source import Galaxies

EXACT_CUT = 9.0  # exp(-9^2 / 2) is below the rounding of float64.
_ROWS = 256


class DenseSums(Sums):
    def __init__(self, galaxies: Galaxies) -> None:
        super().__init__(galaxies.space, galaxies.batch_size)
        self.data, self.log_weight = galaxies.data, galaxies.log_weight

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        point_ends, data_ends = (_boundaries(part.batch, self.batch_size) for part in (points, self.data))
        for batch in range(self.batch_size):
            if point_ends[batch] < point_ends[batch + 1]:
                rows = torch.arange(point_ends[batch], point_ends[batch + 1], device=points.y.device)
                own = slice(data_ends[batch], data_ends[batch + 1])
                yield DenseBlock(self.space, rows, self.data.y[:, own], self.log_weight[own], self.budget)


class DenseBlock:
    plan_steps = 0.0

    def __init__(self, space: Space, rows: Tensor, data: Tensor, log_weight: Tensor, budget: int) -> None:
        self.space, self.rows, self.data, self.log_weight = space, rows, data, log_weight
        self._columns = max(1, budget // (8 * 8 * _ROWS))
        self._images = unstack(space.tensor(space.images(EXACT_CUT)))

    def covers(self, y: Tensor) -> None:
        return None

    def evaluate(self, y: Tensor) -> Evaluation:
        parts = [self._few(some) for some in self.space.wrap(y).split(_ROWS, dim=1)]
        return Evaluation(Moments(*(torch.cat(field, dim=-1) for field in zip(*parts, strict=True))))

    def _few(self, y: Tensor) -> Moments:
        width, count = y.shape
        centre = y.mean(1, keepdim=True)
        local = y - centre
        # Sums are kept relative to the largest term so far, so that far points do not underflow.
        peak, sums = y.new_full((count,), -math.inf), y.new_zeros(1 + width + width**2, count)
        for image in self._images:
            for start in range(0, self.data.shape[1], self._columns):
                columns = slice(start, start + self._columns)
                data = self.data[:, columns] + (image[:, None] - centre)
                exponent = torch.addmm(self.log_weight[columns] - (data * data).sum(0) / 2, local.T, data)
                higher = torch.maximum(peak, exponent.amax(1))
                weights = exponent.sub_(higher[:, None]).mul_(1 / math.log(2)).exp2_()
                features = torch.cat([torch.ones_like(data[:1]), data, (data[:, None] * data).flatten(0, 1)])
                sums, peak = sums * (peak - higher).exp() + features @ weights.T, higher
        mean = sums[1 : 1 + width] / sums[0]
        covariance = (sums[1 + width :] / sums[0]).view(width, width, count) - mean[:, None] * mean
        return Moments(sums[0].log() + peak - (local * local).sum(0) / 2, mean - local, covariance)


def _boundaries(batch: Tensor, batch_size: int) -> list[int]:
    return torch.searchsorted(batch, torch.arange(batch_size + 1, device=batch.device)).tolist()
