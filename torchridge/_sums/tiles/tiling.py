"""Grouping points into compact tiles that share one list of neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._geometry.arrays import length
from torchridge._sums.interface import Points, Request
from torchridge._sums.tiles.ordering import kd_order

_SIZES = (1, 4, 16, 64, 256)
_FEW_POINTS = 192  # Below this, grouping costs more than it saves.
_LARGEST_RADIUS = 4.0  # Bandwidths; in wider tiles float32 loses digits.
_REACH = 7.0  # How far a typical list extends beyond its tile.
_GATHER_COST, _READ_COST = 30.0, 4.0  # Per neighbour, in kernel evaluations: once, and at each step.


class Tiles(NamedTuple):
    rows: Tensor  # Point indices; a tile is a run of them.
    start: Tensor  # (tiles,)
    size: Tensor
    batch: Tensor
    centre: Tensor  # (tiles, D), of the bounding box
    half: Tensor  # (tiles, D), its half sides

    def part(self, first: int, last: int) -> "Tiles":
        return Tiles(self.rows, *(field[first:last] for field in self[1:]))


def make_tiles(points: Points, batch_size: int, dim: int, request: Request) -> Tiles:
    """The cheapest cover of the points by nodes of their k-d tree."""
    y, device = points.y, points.y.device
    if y.shape[1] <= _FEW_POINTS:
        rows = torch.arange(y.shape[1], device=device)
        return Tiles(rows, rows, torch.ones_like(rows), points.batch, y.T.contiguous(), y.new_zeros(y.T.shape))
    order, real = kd_order(points, batch_size, leaf=_SIZES[1], multiple=_SIZES[-1])
    rows, real = order.reshape(-1), real.reshape(-1)
    low = high = y.gather(1, rows.expand(len(y), -1))
    overhead = _GATHER_COST / request.steps + _READ_COST
    cost = real.to(y.dtype) * (1 + overhead)
    lows, highs, keeps = [low], [high], [real]
    for size, smaller in zip(_SIZES[1:], _SIZES, strict=False):
        fan = size // smaller
        low, high = low.view(len(y), -1, fan).amin(2), high.view(len(y), -1, fan).amax(2)
        radius = length(high - low) / 2
        whole, split = (size + overhead) * (1 + radius / _REACH) ** dim, cost.view(-1, fan).sum(1)
        keep = real[size - 1 :: size] & (radius <= _LARGEST_RADIUS) & (whole <= split)
        cost = torch.where(keep, whole, split)
        lows.append(low)
        highs.append(high)
        keeps = [(kept.view(len(keep), -1) & ~keep[:, None]).reshape(-1) for kept in keeps] + [keep]
    chosen = torch.cat(keeps).nonzero()[:, 0]
    start = torch.cat([torch.arange(0, len(rows), size, device=device) for size in _SIZES])[chosen]
    sizes = torch.cat([rows.new_full((len(rows) // size,), size) for size in _SIZES])[chosen]
    low, high = (torch.cat(bounds, dim=1).index_select(1, chosen).T.contiguous() for bounds in (lows, highs))
    return Tiles(rows, start, sizes, start // order.shape[1], (low + high) / 2, (high - low) / 2)
