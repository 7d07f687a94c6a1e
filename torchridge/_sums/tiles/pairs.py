"""Points against their neighbours, pair by pair, as derivatives of the sums need them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._geometry.arrays import columns
from torchridge._sums.interface import ABSENT, Points, Request
from torchridge._sums.tiles.sums import TiledSums

_LEAST_EXPONENT = {torch.float32: -60.0, torch.float64: -600.0}  # Clear of subnormal products.


class Pairs(NamedTuple):
    """Tiles of points, each with a list of galaxies. Positions are from an origin of each tile's own."""

    rows: Tensor  # (tiles x size,)
    galaxy: Tensor  # (tiles x neighbours,)
    y: Tensor  # (D, tiles, size)
    local: Tensor  # (D, tiles, neighbours)
    kernel: Tensor  # (tiles, neighbours, size), over the total
    weight: Tensor  # (tiles, neighbours): the kernel lacks it, because it may be too small to hold


class TilePairs:
    """From the tiles, which serve every geometry and precision. Any graph of the galaxies' tensors is kept."""

    def __init__(self, tiles: TiledSums, request: Request, data: Tensor, log_weight: Tensor, period: Tensor) -> None:
        self._tiles, self._request, self._y, self._weight = tiles, request, data, log_weight.exp()
        self._images = tiles.galaxies.images * (period / period.detach().clamp(min=1e-30))

    def __call__(self, points: Points, log_total: Tensor) -> Iterator[Pairs]:
        width = len(points.y)
        for plan in self._tiles.plans(points, self._request):
            rows = plan.rows.index_select(0, plan.point)
            is_spare = plan.slot.index_select(0, plan.point) != torch.arange(len(rows), device=rows.device)
            log_totals = log_total.index_select(0, rows).masked_fill(is_spare, -ABSENT)
            for chunk in plan.chunks:
                dtype, centre = (
                    points.y.dtype if chunk.is_remote else self._tiles.dtype,
                    plan.centre[:, chunk.tiles, None],
                )
                y = columns(points.y, rows[chunk.slots]).view(width, -1, chunk.size) - centre
                constant = -(y * y).sum(0) / 2 - log_totals[chunk.slots].view(-1, chunk.size)
                query = torch.cat([y, constant[None], torch.full_like(y[:1], -0.5)]).to(dtype).transpose(0, 1)
                for galaxy, image, padding in plan.pieces(chunk):
                    local = columns(self._y, galaxy)
                    if len(self._images) > 1:
                        local = local + columns(self._images.T, image)
                    local = (local.view(width, *padding.shape) - centre).to(dtype)
                    weight = self._weight.index_select(0, galaxy).view_as(padding) * ~padding
                    terms = torch.cat([local, torch.ones_like(local[:1]), (local * local).sum(0, keepdim=True)])
                    kernel = torch.bmm(terms.permute(1, 2, 0), query).clamp_(min=_LEAST_EXPONENT[dtype]).exp_()
                    yield Pairs(rows[chunk.slots], galaxy, y, local, kernel, weight)
