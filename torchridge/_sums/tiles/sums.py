"""The tuned sums: tiles of nearby points against nearby galaxies only, in locally centred coordinates."""

import copy
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import is_host
from torchridge._compute.threads import lazy
from torchridge._geometry.arrays import length, to_numpy
from torchridge._geometry.space import Space
from torchridge._sums.dense import EXACT_CUT, DenseSums
from torchridge._sums.interface import Block, Points, Request, Sums
from torchridge._sums.tiles.block import TAME, Chunk, TileBlock, feature_rows
from torchridge._sums.tiles.tiling import make_tiles
from torchridge._sums.tiles.tree import LEAF, Neighbours, Tree

# A margin widens every list, so the cut itself can be closer for the same accuracy.
_TUNED_CUT, _TUNED_CUT_WITH_MARGIN = 5.5, 4.5
_HOST_CHUNK_PAIRS = 2_000_000  # What the last-level cache holds.
_FEW_STRAYS = 100
_CALL_COST = 120_000  # The overhead of one more chunk, in pairs.


class _Galaxies:
    """Their tree is made on first use, which may never come behind a raster. All precisions share it."""

    def __init__(self, data: Points, log_weight: Tensor, batch_size: int, rooted: bool) -> None:
        self._arguments = (data, log_weight, batch_size, rooted)

    @lazy
    def tree(self) -> Tree:
        with torch.inference_mode(False):  # A gradient may need it later.
            return Tree(*self._arguments)


class TiledSums(Sums):
    def __init__(self, space: Space, batch_size: int, data: Points, log_weight: Tensor, dtype: torch.dtype) -> None:
        """The largest log weight of each catalogue must be zero or below."""
        super().__init__(space, batch_size)
        self.dtype, self._galaxies = dtype, _Galaxies(data, log_weight, batch_size, space.is_periodic)
        self._dense = DenseSums(space, batch_size, data, log_weight)

    @property
    def tree(self) -> Tree:
        return self._galaxies.tree

    def in_precision(self, dtype: torch.dtype) -> "TiledSums":
        other = copy.copy(self)
        other.dtype = dtype
        return other

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        # A few strays that another back end has handed on do not repay a tree.
        if request.fallback and request.steps == 1 and len(points.batch) * len(self.images(request)) <= _FEW_STRAYS:
            yield from self._dense.blocks(points, request)
            return
        for found, chunks, images in self.plan(points, request):
            keep = request.steps > 1 and self._bytes(chunks[0], request) <= self.budget
            yield TileBlock(self.tree, found, chunks, images, request, self.dtype, keep)

    def plan(self, points: Points, request: Request) -> Iterator[tuple[Neighbours, list[Chunk], Tensor]]:
        """Groups of chunks whose features fit the budget together, with their lists and the box's copies."""
        tiles, images = make_tiles(points, self.batch_size, self.space.dim, request), self.images(request)
        for found in self.tree.search(tiles, images, self._cut(request), request, self.budget):
            group: list[Chunk] = []
            used = 0
            for chunk in self._chunks(found, request):
                if group and used + self._bytes(chunk, request) > self.budget // 2:
                    yield found, group, images
                    group, used = [], 0
                group.append(chunk)
                used += self._bytes(chunk, request)
            yield found, group, images

    def images(self, request: Request) -> Tensor:
        return self.space.images(self._cut(request) + 2 * request.margin)

    def _cut(self, request: Request) -> float:
        if self.dtype == torch.float64:
            return EXACT_CUT
        return _TUNED_CUT_WITH_MARGIN if request.margin else _TUNED_CUT

    def _bytes(self, chunk: Chunk, request: Request) -> int:
        rows = feature_rows(self.space.ambient_dim, request.order)
        return len(chunk.tiles) * chunk.leaves * LEAF * rows * (8 if chunk.remote else self.dtype.itemsize)

    def _chunks(self, found: Neighbours, request: Request) -> Iterator[Chunk]:
        tiles, device = found.tiles, found.tile.device
        ends = torch.searchsorted(found.tile, torch.arange(len(found.floor) + 1, device=device))
        remote = found.floor + (length(tiles.half.T) + request.margin) ** 2 > TAME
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
            most_leaves = max(1, most_pairs // (max(size, 8) * LEAF))
            room = slice(first, first + max(1, most_leaves // longest))
            padding = np.cumsum(longest - lengths[room]) * LEAF * (size + 2)
            count = int(np.count_nonzero((kinds[room] == kinds[first]) & (padding <= call_cost)))
            yield Chunk(ranked.indices[first : first + count], size, longest, bool(kinds[first] % 2), most_leaves)
            first += count
