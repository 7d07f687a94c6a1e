"""Points against their neighbours, pair by pair, as derivatives of the sums need them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._geometry.arrays import columns
from torchridge._sums.interface import ABSENT, Points, Request
from torchridge._sums.tiles.sums import TiledSums
from torchridge._sums.tiles.tree import LEAF

LEAST_EXPONENT = {torch.float32: -60.0, torch.float64: -600.0}  # Clear of subnormal products.


class Pairs(NamedTuple):
    """Tiles of points, each with a list of galaxies. Positions are from an origin of each tile's own."""

    rows: Tensor  # (tiles x size,)
    galaxy: Tensor  # (tiles x neighbours,)
    y: Tensor  # (D, tiles, size)
    local: Tensor  # (D, tiles, neighbours)
    kernel: Tensor  # (tiles, neighbours, size), over the total
    weight: Tensor  # (tiles, neighbours): the kernel lacks it because it may be too small to hold


class TilePairs:
    """From the tiles, which serve every geometry and precision. Any graph of the galaxies' tensors is kept."""

    def __init__(self, tiles: TiledSums, request: Request, data: Tensor, log_weight: Tensor, period: Tensor) -> None:
        self._tiles, self._request, self._index = tiles, request, tiles.tree.index
        self._y, self._weight = data[:, self._index], log_weight.exp()[self._index] * (tiles.tree.log_weight > ABSENT)
        self._images = tiles.images(request) * (period / period.detach().clamp(min=1e-30))

    def __call__(self, points: Points, log_total: Tensor) -> Iterator[Pairs]:
        width = len(points.y)
        for found, group, _ in self._tiles.plan(points._replace(y=points.y.detach()), self._request):
            for chunk in group:
                rows, dtype = chunk.rows(found).view(-1), points.y.dtype if chunk.remote else self._tiles.dtype
                centre = found.tiles.centre.index_select(0, chunk.tiles).T[:, :, None]
                y = columns(points.y, rows).view(width, -1, chunk.size) - centre
                constant = -(y * y).sum(0) / 2 - log_total.index_select(0, rows).view(-1, chunk.size)
                query = torch.cat([y, constant[None], torch.full_like(y[:1], -0.5)]).to(dtype).transpose(0, 1)
                for pair, padding in chunk.pieces(found):
                    leaf, image = found.leaf.index_select(0, pair), found.image.index_select(0, pair)
                    shift = self._images.index_select(0, image).T.reshape(width, len(query), -1) - centre
                    local = (
                        (self._y.index_select(1, leaf).view(*shift.shape, LEAF) + shift[..., None]).flatten(2).to(dtype)
                    )
                    weight = (self._weight.index_select(0, leaf).view(len(query), -1, LEAF) * ~padding).flatten(1)
                    terms = torch.cat([local, torch.ones_like(local[:1]), (local * local).sum(0, keepdim=True)])
                    kernel = torch.bmm(terms.permute(1, 2, 0), query).clamp_(min=LEAST_EXPONENT[dtype]).exp_()
                    yield Pairs(rows, self._index.index_select(0, leaf).view(-1), y, local, kernel, weight)
