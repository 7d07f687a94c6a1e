"""Totals at the galaxies themselves under many sets of weights, which share one evaluation of the kernel."""

import torch
from torch import Tensor

from torchridge._compute.device import each_on
from torchridge._compute.threads import chunks
from torchridge._sums.interface import Points, Request
from torchridge._sums.tiles.pairs import TilePairs
from torchridge._sums.tiles.sums import TiledSums

PAIR_BYTES = 8  # For each galaxy and each of its neighbours: a float32, and the tiles list twice as many.
_TASK_POINTS = 2**13


class SharedKernel:
    def __init__(self, tiles: TiledSums, data: Points, log_weight: Tensor, log_total: Tensor) -> None:
        """`log_total` is at the galaxies, under their own weights."""
        source, self._log_total = TilePairs(tiles, Request(0), data.y, log_weight, tiles.space.period[:, 0]), log_total

        def listed(some: slice) -> list[tuple[Tensor, Tensor, Tensor]]:
            found = source(data.part(some), log_total[some])
            return [
                (
                    own.rows + some.start,
                    own.galaxy,
                    own.kernel.mul_(own.weight[:, :, None].to(own.kernel.dtype)).float().mT.contiguous(),
                )
                for own in found
            ]

        self._pairs = [
            pairs for part in each_on(data.y.device, listed, chunks(len(log_total), _TASK_POINTS)) for pairs in part
        ]

    def log_totals(self, factors: Tensor) -> Tensor:
        """(galaxies, sets), with each galaxy's weight times its row of `factors` (galaxies, sets)."""
        shares = torch.zeros_like(factors := factors.float())
        for rows, galaxy, kernel in self._pairs:
            listed = factors.index_select(0, galaxy).view(len(kernel), kernel.shape[2], -1)
            shares.index_add_(0, rows, torch.bmm(kernel, listed).flatten(0, 1))
        return shares.log_() + self._log_total[:, None]
