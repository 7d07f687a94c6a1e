"""The variance that a jackknife misses where noise is correlated across the borders of its patches.

Each patch is made of small tiles. Products of the residuals of neighbouring tiles in different patches estimate what is
lost, and they are many, so they add little noise.
"""

import numpy as np

from torchridge._geometry.search.neighbours import Neighbours
from torchridge._measure.jackknife import Patches, Tally

_TILES_TO_A_PATCH = 16
_NEIGHBOURS = {2: 6, 3: 14}  # Those that touch a tile.
_MOST_WIDENING = 2.0  # In variance. With more, the patches are far too small for any estimate.


class TiledPatches:
    def __init__(self, placed: np.ndarray, periods: list[float], count: int, grain: float, dim: int) -> None:
        self._tiles = Patches(placed, periods, _TILES_TO_A_PATCH * count, grain)
        self._patch = np.unique(Patches(placed, periods, count, grain)(self._tiles.centres), return_inverse=True)[1]
        self.count = int(self._patch.max()) + 1
        wanted = min(1 + _NEIGHBOURS.get(dim, 2 * dim), self._tiles.count)
        near = Neighbours(self._tiles.centres, periods).nearest(self._tiles.centres, wanted)[1]
        pairs = np.column_stack([np.repeat(np.arange(len(near)), wanted), near.ravel()])
        self._across = np.unique(np.sort(pairs[self._patch[pairs[:, 0]] != self._patch[pairs[:, 1]]], axis=1), axis=0)

    def __call__(self, placed: np.ndarray) -> np.ndarray:
        return self._patch[self._tiles(placed)]

    def widening(self, placed: np.ndarray, cell: np.ndarray, residual: np.ndarray) -> float:
        """The factor on a covariance, from these rows' weighted residuals. All cells share it, so it stays one."""
        sums = Tally(self._tiles(placed), cell, (self._tiles.count, int(cell.max()) + 1)).sums(residual)
        within = (np.array([sums[self._patch == patch].sum(0) for patch in range(self.count)]) ** 2).sum(0)
        across = 2 * (sums[self._across[:, 0]] * sums[self._across[:, 1]]).sum(0)
        lost = across[within > 0] / within[within > 0]
        return float(np.clip(1 + lost.mean(), 1, _MOST_WIDENING)) if len(lost) else 1.0
