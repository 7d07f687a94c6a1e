"""The tuned sums: tiles of nearby points against nearby galaxies only, in locally centred coordinates."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._geometry.arrays import length, to_numpy
from torchridge._geometry.space import Space
from torchridge._sums.dense import EXACT_CUT, DenseBlock
from torchridge._sums.device import is_host
from torchridge._sums.interface import Block, Moments, Points, Request, Sums
from torchridge._sums.tiling import make_tiles
from torchridge._sums.tree import ABSENT, LEAF, Neighbours, Tree

# A margin widens every list, so the cut itself can be closer for the same accuracy.
_TUNED_CUT, _TUNED_CUT_WITH_MARGIN = 5.5, 4.5
_LOG2E = 1 / math.log(2)
# Exponents are measured from the tile's floor and raised by this many bits, clear of subnormal numbers.
_HEADROOM = 20.0
# Past this, in bandwidths squared, float32 could overflow: the tile is "remote" and takes the careful route.
_TAME = 100.0
_HOST_CHUNK_PAIRS = 700_000  # What the last-level cache holds.
_CALL_COST = 40_000  # The overhead of one more chunk, in pairs.


class Chunk(NamedTuple):
    """Tiles of one size, whose lists are padded to one length: a single batched product."""

    tiles: Tensor
    size: int
    leaves: int
    remote: bool


class TiledSums(Sums):
    def __init__(
        self, space: Space, members: int, data: Points, log_weight: Tensor, dtype: torch.dtype
    ) -> None:
        """The largest log weight of each member must be zero or below."""
        super().__init__(space, members)
        self.dtype = dtype
        self.tree = Tree(data, log_weight, members, rooted=space.is_periodic)
        width = space.ambient_dim
        # Features are rows: the exponent's constant, the coordinates, ones, and the upper products.
        self.feature_rows = (width + 2, width + 2, width + 2 + width * (width + 1) // 2)
        upper = np.zeros((width, width), dtype=np.int64)
        upper[np.triu_indices(width)] = np.arange(width * (width + 1) // 2)
        self.product_rows = torch.as_tensor(
            np.maximum(upper, upper.T).ravel() + width + 1, device=data.y.device
        )

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        for found, chunks, images in self.plan(points, request):
            if chunks[0].leaves * self._leaf_bytes(chunks[0], request.order) <= self.budget:
                yield TileBlock(self, found, chunks, images, request)
            else:
                yield self._streamed(found, chunks[0])

    def plan(self, points: Points, request: Request) -> Iterator[tuple[Neighbours, list[Chunk], Tensor]]:
        """Groups of chunks whose features fit the budget together, with their lists and the box's copies."""
        tiles = make_tiles(points, self.members, self.space.dim, request)
        cut = self.cut(request)
        images = self.space.images(cut + 2 * request.margin)
        for found in self.tree.search(tiles, images, cut, request.margin, self.budget):
            group: list[Chunk] = []
            used = 0
            for chunk in self._chunks(found, request):
                needed = len(chunk.tiles) * chunk.leaves * self._leaf_bytes(chunk, request.order)
                if group and used + needed > self.budget // 2:
                    yield found, group, images
                    group, used = [], 0
                group.append(chunk)
                used += needed
            yield found, group, images

    def cut(self, request: Request) -> float:
        if self.dtype == torch.float64:
            return EXACT_CUT
        return _TUNED_CUT_WITH_MARGIN if request.margin else _TUNED_CUT

    def _leaf_bytes(self, chunk: Chunk, order: int) -> int:
        return LEAF * self.feature_rows[order] * (8 if chunk.remote else self.dtype.itemsize)

    def _chunks(self, found: Neighbours, request: Request) -> Iterator[Chunk]:
        tiles, device = found.tiles, found.tile.device
        ends = torch.searchsorted(found.tile, torch.arange(len(found.floor) + 1, device=device))
        remote = found.floor + (length(tiles.half.T) + request.margin) ** 2 > _TAME
        kind, leaves = 2 * tiles.size + remote, ends[1:] - ends[:-1]
        ranked = torch.sort(kind * 2**32 + leaves, descending=True, stable=True)
        kinds, lengths = np.divmod(to_numpy(ranked.values), 2**32)
        most_pairs = self.budget // 32
        if is_host(device):
            most_pairs = min(most_pairs, _HOST_CHUNK_PAIRS)
        call_cost = _CALL_COST if is_host(device) else most_pairs // 8
        first = 0
        while first < len(kinds):
            size, longest = int(kinds[first]) // 2, int(lengths[first])
            room = slice(first, first + max(1, most_pairs // (max(size, 8) * longest * LEAF)))
            padding = np.cumsum(longest - lengths[room]) * LEAF * (size + 2)
            count = int(np.count_nonzero((kinds[room] == kinds[first]) & (padding <= call_cost)))
            yield Chunk(ranked.indices[first : first + count], size, longest, bool(kinds[first] % 2))
            first += count

    def _streamed(self, found: Neighbours, chunk: Chunk) -> DenseBlock:
        """A lone tile whose list does not fit the budget is summed piece by piece over its whole catalogue."""
        tree, member = self.tree, int(found.tiles.member[chunk.tiles])
        data = torch.stack([axis.view(self.members, -1)[member] for axis in tree.coordinates])
        log_weight = tree.log_weight.view(self.members, -1)[member]
        return DenseBlock(self.space, chunk_rows(found, chunk).reshape(-1), data, log_weight, self.budget)


class TileBlock:
    def __init__(
        self, sums: TiledSums, found: Neighbours, chunks: list[Chunk], images: Tensor, request: Request
    ) -> None:
        self._sums, self._chunks, self._request = sums, chunks, request
        self.rows = torch.cat([chunk_rows(found, chunk).reshape(-1) for chunk in chunks])
        tile = torch.cat([chunk.tiles[:, None].expand(-1, chunk.size).reshape(-1) for chunk in chunks])
        self._centre = found.tiles.centre.index_select(0, tile).T.contiguous()
        self._half = found.tiles.half.index_select(0, tile).T.contiguous()
        lift = torch.where(found.floor > _TAME, 0.0, found.floor / 2 + _HEADROOM / _LOG2E)
        self._lift = lift.index_select(0, tile)
        self._counts = [len(chunk.tiles) * chunk.size for chunk in chunks]
        self._features = (_features(sums, found, chunk, images, lift, request.order) for chunk in chunks)
        if request.steps > 1:
            self._features = list(self._features)  # type: ignore[assignment]

    def covers(self, y: Tensor) -> Tensor:
        outside = ((y - self._centre).abs_() - self._half).clamp_(min=0)
        return outside.square_().sum(0) <= self._request.margin**2

    def moments(self, y: Tensor) -> Moments:
        width, order = len(y), self._request.order
        local = y - self._centre
        query = torch.cat([torch.ones_like(local[:1]), local * _LOG2E]).T
        single = query.to(self._sums.dtype, memory_format=torch.contiguous_format).split(self._counts)
        results, peaks, start = [], [], 0
        for chunk, rows, (exponents, features) in zip(self._chunks, single, self._features, strict=True):
            if chunk.remote:
                rows = query[start : start + len(rows)]
            weights = torch.bmm(rows.reshape(-1, chunk.size, width + 1), exponents)
            if chunk.remote:
                peak = weights.amax(2, keepdim=True)
                peaks.append((start, peak.reshape(-1)))
                weights = weights - peak
            weights = weights.exp2_()
            result = torch.bmm(weights, features) if order else weights.sum(2, keepdim=True)
            results.append(result.flatten(0, 1))
            start += len(results[-1])
        sums = torch.cat(results).T.to(y.dtype, memory_format=torch.contiguous_format)
        total = sums[width if order else 0]
        log_total = total.log() - self._lift - (local * local).sum(0) / 2
        for start, peak in peaks:
            log_total[start : start + len(peak)] += peak / _LOG2E
        if order == 0:
            return Moments(log_total, y[:0], y[:0, None])
        sums = sums / total
        mean = sums[:width]
        if order == 1:
            return Moments(log_total, mean - local, y[:0, None])
        products = sums.index_select(0, self._sums.product_rows).view(width, width, -1)
        return Moments(log_total, mean - local, products - mean[:, None] * mean)


def chunk_rows(found: Neighbours, chunk: Chunk) -> Tensor:
    """The point indices (tiles, size) of a chunk."""
    offset = torch.arange(chunk.size, device=chunk.tiles.device)
    return found.tiles.rows[found.tiles.start[chunk.tiles][:, None] + offset]


def chunk_pairs(found: Neighbours, chunk: Chunk) -> tuple[Tensor, Tensor]:
    """Indices (tiles x leaves) into the pairs, and which of them (tiles, leaves, 1) are padding."""
    first, end = (torch.searchsorted(found.tile, chunk.tiles, right=side)[:, None] for side in (False, True))
    pair = first + torch.arange(chunk.leaves, device=first.device)
    return torch.minimum(pair, end - 1).reshape(-1), (pair >= end)[:, :, None]


def _features(
    sums: TiledSums, found: Neighbours, chunk: Chunk, images: Tensor, lift: Tensor, order: int
) -> tuple[Tensor, Tensor]:
    """The right-hand sides of the two products: (tiles, 1 + D, neighbours) and (tiles, neighbours, F)."""
    tree, count, width = sums.tree, len(chunk.tiles), sums.space.ambient_dim
    pair, padding = chunk_pairs(found, chunk)
    leaf = found.leaf.index_select(0, pair)
    centre = found.tiles.centre.index_select(0, chunk.tiles).T[:, :, None, None]
    if len(images) > 1:
        centre = centre - images.index_select(0, found.image.index_select(0, pair)).T.reshape(
            width, count, -1, 1
        )
    dtype = centre.dtype if chunk.remote else sums.dtype
    shape = (count, chunk.leaves, LEAF)
    rows = torch.empty((sums.feature_rows[order], *shape), dtype=dtype, device=leaf.device)
    constant, local = rows[0], rows[1 : 1 + width]
    constant.copy_(tree.log_weight.index_select(0, leaf).view(shape))
    constant += torch.where(padding, ABSENT, lift.index_select(0, chunk.tiles)[:, None, None]).to(dtype)
    for axis, coordinates in enumerate(tree.coordinates):
        # Centring comes before rounding, so large coordinates cost no digits.
        local[axis].copy_(coordinates.index_select(0, leaf).view(shape).sub_(centre[axis]))
        constant.addcmul_(local[axis], local[axis], value=-0.5)
    constant *= _LOG2E
    if order > 0:
        rows[1 + width].fill_(1)
    row = 2 + width
    for axis in range(width if order == 2 else 0):
        torch.mul(local[axis], local[axis:], out=rows[row : row + width - axis])
        row += width - axis
    rows = rows.view(len(rows), count, -1)
    return rows[: 1 + width].transpose(0, 1), rows[1:].permute(1, 2, 0)
