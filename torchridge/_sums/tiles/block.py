"""The kernel sums proper: one batched product for the exponents, and a second for the moments."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._compute.device import each_on
from torchridge._sums.interface import ABSENT, Evaluation, Moments, Request
from torchridge._sums.monomials import fill_products, product_rows
from torchridge._sums.tiles.tree import LEAF, Neighbours, Tree

LOG2E = 1 / math.log(2)
# Past this, in bandwidths squared, float32 could overflow: the tile is "remote" and takes the careful route.
TAME = 100.0
# Exponents are measured from the tile's floor and raised by this many bits, clear of subnormal numbers.
_HEADROOM = 20.0


class Chunk(NamedTuple):
    """Tiles of one size, whose lists are padded to one length: a single batched product."""

    tiles: Tensor
    size: int
    leaves: int
    remote: bool
    piece: int  # Leaves at a time. Only a lone tile with a very long list has more than one piece.

    def rows(self, found: Neighbours) -> Tensor:
        """The point indices (tiles, size)."""
        offset = torch.arange(self.size, device=self.tiles.device)
        return found.tiles.rows[found.tiles.start[self.tiles][:, None] + offset]

    def pieces(self, found: Neighbours) -> Iterator[tuple[Tensor, Tensor]]:
        """Indices (tiles x leaves) into the pairs, and which of them (tiles, leaves, 1) are padding."""
        first, end = (torch.searchsorted(found.tile, self.tiles, right=side)[:, None] for side in (False, True))
        for skipped in range(0, self.leaves, self.piece):
            pair = first + torch.arange(skipped, min(skipped + self.piece, self.leaves), device=first.device)
            yield torch.minimum(pair, end - 1).reshape(-1), (pair >= end)[:, :, None]


def feature_rows(width: int, order: int) -> int:
    """The exponent's constant, the coordinates, ones, and the upper products."""
    return width + 1 + (order > 0) + (order > 1) * width * (width + 1) // 2


class TileBlock:
    plan_steps = 1.5

    def __init__(
        self,
        tree: Tree,
        found: Neighbours,
        chunks: list[Chunk],
        images: Tensor,
        request: Request,
        dtype: torch.dtype,
        keep: bool,
    ) -> None:
        """`keep` holds the features between evaluations."""
        self._tree, self._found, self._chunks, self._images = tree, found, chunks, images
        self._request, self._dtype, self._product_rows = request, dtype, product_rows(images.shape[1], images.device)
        self.rows = torch.cat([chunk.rows(found).reshape(-1) for chunk in chunks])
        tile = torch.cat([chunk.tiles[:, None].expand(-1, chunk.size).reshape(-1) for chunk in chunks])
        self._centre = found.tiles.centre.index_select(0, tile).T.contiguous()
        self._half = found.tiles.half.index_select(0, tile).T.contiguous()
        self._tile_lift = torch.where(found.floor > TAME, 0.0, found.floor / 2 + _HEADROOM / LOG2E)
        self._lift = self._tile_lift.index_select(0, tile)
        self._kept: dict[int, list[tuple[Tensor, Tensor]]] | None = {} if keep else None

    def covers(self, y: Tensor) -> Tensor:
        outside = ((y - self._centre).abs_() - self._half).clamp_(min=0)
        return outside.square_().sum(0) <= self._request.margin**2

    def evaluate(self, y: Tensor) -> Evaluation:
        return Evaluation(self._moments(y))

    def _moments(self, y: Tensor) -> Moments:
        width, order = len(y), self._request.order
        local = y - self._centre
        query = torch.nn.functional.pad(local * LOG2E, (0, 0, 1, 0), value=1.0).T
        single = query.to(self._dtype, memory_format=torch.contiguous_format)
        offset = torch.add(self._lift, (local * local).sum(0), alpha=0.5)
        starts = [0, *itertools.accumulate(len(chunk.tiles) * chunk.size for chunk in self._chunks)]

        def sum_up(number: int) -> Tensor:
            chunk, own = self._chunks[number], slice(starts[number], starts[number + 1])
            rows = (query if chunk.remote else single)[own].reshape(-1, chunk.size, width + 1)
            pieces: Iterable[tuple[Tensor, Tensor]] = self._features(chunk)
            if self._kept is not None:
                pieces = self._kept.get(number) or self._kept.setdefault(number, list(pieces))
            sums, peak = _sums(rows, pieces, chunk.remote, order)
            if peak is not None:
                offset[own] -= peak.reshape(-1) / LOG2E
            return sums.transpose(0, 1).flatten(1)

        parts = each_on(y.device, sum_up, range(len(self._chunks)))
        sums = (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).to(y.dtype)
        total = sums[width if order else 0]
        log_total = total.log() - offset
        if order == 0:
            return Moments(log_total, y[:0], y[:0, None])
        sums = sums / total
        mean = sums[:width]
        if order == 1:
            return Moments(log_total, mean - local, y[:0, None])
        products = sums.index_select(0, self._product_rows).view(width, width, -1)
        return Moments(log_total, mean - local, torch.addcmul(products, mean[:, None], mean, value=-1))

    def _features(self, chunk: Chunk) -> Iterator[tuple[Tensor, Tensor]]:
        """For each piece, the operands (tiles, 1 + D, neighbours) and (tiles, F, neighbours) of the two products."""
        tree, found, order = self._tree, self._found, self._request.order
        count, width = len(chunk.tiles), len(tree.coordinates)
        lift = self._tile_lift.index_select(0, chunk.tiles)[:, None, None]
        dtype = lift.dtype if chunk.remote else self._dtype
        for pair, padding in chunk.pieces(found):
            leaf, shape = found.leaf.index_select(0, pair), (count, padding.shape[1], LEAF)
            centre = found.tiles.centre.index_select(0, chunk.tiles).T[:, :, None, None]
            if len(self._images) > 1:
                centre = centre - self._images.index_select(0, found.image.index_select(0, pair)).T.reshape(
                    width, count, -1, 1
                )
            rows = torch.empty((feature_rows(width, order), *shape), dtype=dtype, device=leaf.device)
            constant, local = rows[0], rows[1 : 1 + width]
            constant.copy_(tree.log_weight.index_select(0, leaf).view(shape))
            constant += torch.where(padding, ABSENT, lift).to(dtype)
            for axis, coordinates in enumerate(tree.coordinates):
                # Centring comes before rounding, so large coordinates cost no digits.
                local[axis].copy_(coordinates.index_select(0, leaf).view(shape).sub_(centre[axis]))
                constant.addcmul_(local[axis], local[axis], value=-0.5)
            constant *= LOG2E
            if order > 0:
                rows[1 + width].fill_(1)
            if order > 1:
                fill_products(local, rows[2 + width :])
            rows = rows.view(len(rows), count, -1).transpose(0, 1)
            yield rows[:, : 1 + width], rows[:, 1:]


def _sums(
    rows: Tensor, pieces: Iterable[tuple[Tensor, Tensor]], remote: bool, order: int
) -> tuple[Tensor, Tensor | None]:
    """Sums (tiles, F, size). A remote tile's are relative to each point's largest term, whose exponent comes too."""
    total, peak = None, None
    for exponents, features in pieces:
        weights = torch.bmm(rows, exponents)
        if remote:
            top = weights.amax(2, keepdim=True)
            if total is not None and peak is not None:
                top = torch.maximum(top, peak)
                total = total * (peak - top).exp2().mT
            weights, peak = weights - top, top
        weights = weights.exp2_()
        part = torch.bmm(features, weights.mT) if order else weights.sum(2)[:, None]
        total = part if total is None else total + part
    assert total is not None
    return total, peak
