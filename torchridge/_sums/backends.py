"""The back ends of one density, and the choice among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._compute.device import is_host
from torchridge._compute.threads import lazy
from torchridge._errors import InputError
from torchridge._geometry.search.tree import AXES
from torchridge._geometry.space import Space
from torchridge._options import BACKENDS
from torchridge._sums.counts import Clumps, CountsInCells
from torchridge._sums.dense import DenseSums
from torchridge._sums.fused.sums import FusedSums
from torchridge._sums.interface import Points, Request, Sums
from torchridge._sums.raster.grid import DOUBLE, ROUGH, SINGLE, RasterGrid, lay_out
from torchridge._sums.raster.sums import RasterSums, making_bytes
from torchridge._sums.source import Galaxies
from torchridge._sums.tiles.reweighting import PAIR_BYTES, SharedKernel
from torchridge._sums.tiles.sums import TiledSums
from torchridge._sums.zoned import ZonedSums

_ALIASES = {"lists": "tensor", "grid": "tensor"}  # Released names.
_RUN_EVALUATIONS = 15  # For each galaxy, in a typical run.
# A raster is faster than each of these where a galaxy has more neighbours than so many, in two dimensions and in three,
_CROWDED = {"fused": (6000, 20_000), "tiles": (0, 3000)}
_NODES_PER_EVALUATION = 12  # unless it has more nodes than this to make.
_FEWEST_GALAXIES, _FEWEST_FOR_CLUMPS = 500, 5000  # Fewer never repay setting up.
_SPARE_GALAXY_BYTES = 100  # What a large sample may add to the budget.
_EXTENT_SAMPLE = 4096


class Needs(NamedTuple):
    backend: str = "auto"  # One of BACKENDS.
    rough: bool = False  # Whether errors near 1e-3 will do, as in bootstrap replicates.


class Backends:
    """Each is made when it is first wanted. Float64 has only the tiles and the dense sums."""

    def __init__(
        self, space: Space, batch_size: int, data: Points, log_weight: Tensor, dtype: torch.dtype, needs: Needs
    ) -> None:
        """The largest log weight of each catalogue is zero."""
        if needs.backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, not {needs.backend!r}")
        self.needs = needs
        self.tiles = TiledSums(Galaxies(space, batch_size, data, log_weight), dtype)
        self._name = _ALIASES.get(needs.backend, needs.backend)
        self._space, self._data, self._log_weight = space, data, log_weight
        self._total = len(log_weight)
        self._counts = CountsInCells(space, batch_size, data)
        self._is_tuned = dtype == torch.float32 and space.ambient_dim <= AXES
        self._made: dict[str, Sums] = {}
        self._is_raster_too_large = False
        if self._name in ("fused", "raster") and (fault := self._fault(self._name)):
            raise InputError(f"backend {self._name!r} {fault}; use the backend 'auto'")

    def sums(self, evaluations: float | None = None) -> Sums:
        """The fastest for so many evaluations, or for a whole run. It does not depend on what was asked before."""
        name = self.choice(evaluations)
        try:
            return self._named(name)
        except torch.cuda.OutOfMemoryError:
            if name != "raster":
                raise
        # Its size is set by the data, so a second try would fail too. The others work in any budget.
        self._is_raster_too_large = True
        return self.sums(evaluations)

    def choice(self, evaluations: float | None = None) -> str:
        if self._name not in ("auto", "tensor"):
            return "tiles" if self._is_raster_too_large else self._name
        usual = self._over_neighbours
        if not self._is_tuned or self._total < _FEWEST_GALAXIES or self._is_raster_too_large:
            return usual
        if self._counts.neighbours < _CROWDED[usual][self._space.dim > 2]:
            return usual
        nodes = self._total + self.tiles.batch_size * sum(grid.nodes for grid in self._raster_grids)
        pays = nodes < _NODES_PER_EVALUATION * (evaluations or _RUN_EVALUATIONS * self._total)
        return "raster" if pays and not self._fault("raster") else usual

    @property
    def _over_neighbours(self) -> str:
        return "fused" if self._name == "auto" and not self._fault("fused") else "tiles"

    def shared_kernel(self) -> SharedKernel | None:
        """For one catalogue, if it fits the budget."""
        if self._total * self._counts.neighbours * PAIR_BYTES > 2 * self.tiles.budget or not self._is_tuned:
            return None
        log_total = self.sums().moments(self._data, Request(0)).log_total
        return SharedKernel(self.tiles, self._data, self._log_weight, log_total)

    def _fault(self, name: str) -> str | None:
        """Why this back end cannot serve."""
        if not self._is_tuned:
            return f"needs dtype=torch.float32, and at most {AXES} coordinates"
        if name == "fused":
            return None if is_host(self._space.device) and self._space.dtype == torch.float64 else "needs the CPU"
        if not self._raster_grids:
            return "needs 2 or 3 coordinates, or the cone with a bandwidth of at most 0.05 radians"
        return None if self._fits(self._raster_grids) else "needs too much memory for a sample so many bandwidths wide"

    def _fits(self, grids: list[RasterGrid]) -> bool:
        room = 2 * self.tiles.budget + _SPARE_GALAXY_BYTES * self._total
        return 0 < making_bytes(grids) * self.tiles.batch_size <= room

    @lazy
    def _raster_grids(self) -> list[RasterGrid]:
        return lay_out(self._space, self._counts.sample(_EXTENT_SAMPLE).y, ROUGH if self.needs.rough else SINGLE)

    def _named(self, name: str) -> Sums:
        return self._made.get(name) or self._made.setdefault(name, self._make(name))

    def _make(self, name: str) -> Sums:
        if name == "dense":
            return DenseSums(self.tiles.galaxies)
        if name == "fused":
            return FusedSums(self.tiles.galaxies, self.needs.rough)
        usual: Sums = self.tiles
        if name == "raster":
            exact = self._named("fused") if self._over_neighbours == "fused" else self.tiles
            usual = RasterSums(self._raster_grids, self._data, self._log_weight, exact)
        is_sought = self._is_tuned and self._total >= _FEWEST_FOR_CLUMPS and self._space.dtype == torch.float64
        clumps = self._counts.clumps if is_sought else None
        return usual if clumps is None else ZonedSums(self._around(clumps, name), usual, *clumps)

    def _around(self, clumps: Clumps, name: str) -> Sums:
        """In float64."""
        tiles = self.tiles.in_precision(torch.float64)
        grids = lay_out(self._space, self._space.retract(clumps.cells.places(clumps.zone).y), DOUBLE)
        is_wanted = name == "raster" or self._name == "tensor"
        return RasterSums(grids, self._data, self._log_weight, tiles) if is_wanted and self._fits(grids) else tiles
