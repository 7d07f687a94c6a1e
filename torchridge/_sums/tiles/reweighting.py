"""Totals at the galaxies themselves under many sets of weights, which share one evaluation of the kernel."""

import torch
from torch import Tensor

from torchridge._compute.device import each_on
from torchridge._compute.threads import chunks
from torchridge._sums.interface import Request
from torchridge._sums.tiles.pairs import Pairs, TilePairs
from torchridge._sums.tiles.sums import TiledSums

PAIR_BYTES = 8  # For each galaxy and each of its neighbours: a float32, and the tiles list twice as many.
_TASK_POINTS, _LISTED_FACTORS = 2**12, 2**21


def _weighted(pairs: Pairs) -> Tensor:
    return pairs.kernel.mul_(pairs.weight[:, :, None].to(pairs.kernel.dtype)).float().mT.contiguous()


class SharedKernel:
    def __init__(self, tiles: TiledSums, log_total: Tensor) -> None:
        """`log_total` is at the galaxies, under their own weights."""
        source = TilePairs(
            tiles, Request(0), tiles.galaxies.data.y, tiles.galaxies.log_weight, tiles.space.period[:, 0]
        )
        self._log_total = log_total

        def listed(some: slice) -> list[tuple[Tensor, Tensor, Tensor]]:
            pairs = source(tiles.galaxies.data.part(some), log_total[some])
            return [(own.rows + some.start, own.galaxy, _weighted(own)) for own in pairs]

        self._parts = each_on(log_total.device, listed, chunks(len(log_total), _TASK_POINTS))

    def log_totals(self, factors: Tensor) -> Tensor:
        """(galaxies, sets), with each galaxy's weight times its row of `factors` (galaxies, sets)."""
        factors = factors.float()
        shares = torch.zeros_like(factors)

        def add_up(part: list[tuple[Tensor, Tensor, Tensor]]) -> None:
            for rows, galaxy, kernel in part:
                tiles, size, neighbours = kernel.shape
                for some in chunks(tiles, _LISTED_FACTORS // (neighbours * factors.shape[1])):
                    listed = factors.index_select(0, galaxy.view(tiles, -1)[some].reshape(-1))
                    sums = torch.bmm(kernel[some], listed.view(-1, neighbours, factors.shape[1]))
                    shares.index_add_(0, rows.view(tiles, size)[some].reshape(-1), sums.flatten(0, 1))

        each_on(factors.device, add_up, self._parts)  # Each part has rows of its own.
        return shares.log_() + self._log_total[:, None]
