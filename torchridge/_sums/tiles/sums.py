"""The tiles as a back end of the kernel sums."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from torchridge._compute.device import is_host
from torchridge._geometry.arrays import to_numpy, to_rows, upload
from torchridge._sums.dense import EXACT_CUT, DenseSums
from torchridge._sums.interface import Block, Points, Request, Sums
from torchridge._sums.source import CUT, Galaxies
from torchridge._sums.tiles.block import TileBlock, feature_rows
from torchridge._sums.tiles.plan import SIZES, Chunk, Listed, Plan, list_tiles, tile_up

_SIDES = (2.0, 3.5)  # Of the cells whose points share a tile: in up to two dimensions, and in more.
_ENTRY_BYTES = 32
_HOST_CHUNK_PAIRS = 500_000  # What the caches hold.
_FEW_STRAYS = 100
_CALL_COST = 120_000  # The overhead of one more chunk, in pairs.
_GATHER_COST = 4  # That of an entry of a list.


class TiledSums(Sums):
    def __init__(self, galaxies: Galaxies, dtype: torch.dtype) -> None:
        super().__init__(galaxies.space, galaxies.batch_size)
        self.dtype, self.galaxies = dtype, galaxies

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        # A few strays that the raster has handed on do not repay a tree.
        if request.fallback and request.steps == 1 and len(points.batch) * len(self.galaxies.images) <= _FEW_STRAYS:
            yield from DenseSums(self.galaxies).blocks(points, request)
            return
        for plan in self.plans(points, request):
            keep = request.steps > 1 and self._bytes(plan.chunks[0], request) <= self.budget
            yield TileBlock(self.galaxies, plan, request, self.dtype, keep)

    def plans(self, points: Points, request: Request) -> Iterator[Plan]:
        """The features of each fit the budget together."""
        y, batch = to_rows(points.y), to_numpy(points.batch)
        order, start = tile_up(y, batch, _SIDES[self.space.dim > 2])
        source = self.galaxies.source._replace(
            log_cut=-(EXACT_CUT**2) / 2 if self.dtype == torch.float64 else math.log(CUT),
            lightest=0.0 if request.light_too else -math.inf,
        )
        for listed in list_tiles(source, y[order], batch[order], start, request.margin, self.budget // _ENTRY_BYTES):
            entries = upload(listed.entries, points.y.device)
            for tiles, parts in self._groups(listed, request):
                yield Plan(listed, entries, order, tiles, parts, points.y)

    def _bytes(self, chunk: Chunk, request: Request) -> int:
        rows, tiles = feature_rows(self.space.ambient_dim, request.order), chunk.tiles.stop - chunk.tiles.start
        return tiles * chunk.length * rows * (8 if chunk.is_remote else self.dtype.itemsize)

    def _groups(self, listed: Listed, request: Request) -> Iterator[tuple[np.ndarray, list[Chunk]]]:
        """Tiles of one kind and of about one length make a chunk, and chunks that fit the budget make a group."""
        kinds = 2 * SIZES[np.searchsorted(SIZES, listed.sizes)] + listed.is_remote
        ranked = np.lexsort([-listed.length, -kinds])
        kinds, lengths = kinds[ranked], listed.length[ranked]
        most_pairs, call_cost = self.budget // 32, self.budget // 256
        if is_host(self.space.device):
            most_pairs, call_cost = min(most_pairs, _HOST_CHUNK_PAIRS), _CALL_COST
        group: list[Chunk] = []
        begun = first = slots = used = 0
        while first < len(kinds):
            (size, is_remote), longest = divmod(int(kinds[first]), 2), int(lengths[first])
            piece = max(1, most_pairs // max(size, 8))
            room = slice(first, first + max(1, piece // longest))
            padding = np.cumsum(longest - lengths[room]) * (size + _GATHER_COST)
            count = int(np.count_nonzero((kinds[room] == kinds[first]) & (padding <= call_cost)))
            tiles = slice(first - begun, first - begun + count)
            group.append(Chunk(tiles, slice(slots, slots + count * size), size, longest, bool(is_remote), piece))
            first, slots, used = first + count, slots + count * size, used + self._bytes(group[-1], request)
            if used > self.budget // 2 or first == len(kinds):
                yield ranked[begun:first], group
                group, begun, slots, used = [], first, 0, 0
