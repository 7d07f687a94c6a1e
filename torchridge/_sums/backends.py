"""The back ends of one density, and the choice among them."""

from typing import NamedTuple

import torch

from torchridge._compute.device import is_host
from torchridge._compute.threads import lazy
from torchridge._errors import InputError, is_out_of_memory
from torchridge._geometry.arrays import to_rows
from torchridge._geometry.sampling import sample_of
from torchridge._geometry.search.tree import AXES
from torchridge._options import BACKENDS
from torchridge._sums.crowding import Crowding
from torchridge._sums.dense import DenseSums
from torchridge._sums.fused.sums import FusedSums
from torchridge._sums.interface import Request, Sums
from torchridge._sums.raster.grid import DOUBLE, ROUGH, SINGLE, RasterGrid, lay_out
from torchridge._sums.raster.sums import RasterSums, making_bytes
from torchridge._sums.source import Galaxies
from torchridge._sums.tiles.reweighting import PAIR_BYTES, SharedKernel
from torchridge._sums.tiles.sums import TiledSums
from torchridge._sums.zoned import ZonedSums, around

_ALIASES = {"lists": "tensor", "grid": "tensor"}  # Released names.
_RUN_EVALUATIONS = 15  # For each galaxy, in a typical run.
# A raster is faster than each of these where a galaxy has more neighbours than so many, in two dimensions and in three,
_CROWDED = {"fused": (6000, 8000), "tiles": (0, 3000)}
_NODES_PER_EVALUATION = 12  # unless it has more nodes than this to make.
_FEWEST_GALAXIES = 500  # Fewer never repay setting up.
_SPARE_GALAXY_BYTES = 100  # What a large sample may add to the budget.
_EXTENT_SAMPLE = 4096


class Needs(NamedTuple):
    backend: str = "auto"  # One of BACKENDS.
    rough: bool = False  # Whether errors near 1e-3 will do, as in bootstrap replicates.


class Backends:
    """Each is made when it is first wanted. Float64 has only the tiles and the dense sums."""

    def __init__(self, galaxies: Galaxies, dtype: torch.dtype, needs: Needs) -> None:
        if needs.backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, not {needs.backend!r}")
        self.needs, self._name = needs, _ALIASES.get(needs.backend, needs.backend)
        self.tiles = TiledSums(galaxies, dtype)
        self._galaxies, self._space, self._total = galaxies, galaxies.space, len(galaxies.log_weight)
        self._is_tuned = dtype == torch.float32 and self._space.ambient_dim <= AXES
        self._made: dict[str, Sums] = {}
        self._is_raster_too_large = False
        if self._name in ("fused", "raster") and (fault := self._fault(self._name)):
            raise InputError(f"backend {self._name!r} {fault}; use the backend 'auto'")

    def sums(self, evaluations: float | None = None) -> Sums:
        """The fastest for so many evaluations, or for a whole run. It does not depend on what was asked before."""
        name = self.choice(evaluations)
        try:
            return self._named(name)
        except RuntimeError as error:
            if name != "raster" or not is_out_of_memory(error):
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
        if self._crowding.neighbours < _CROWDED[usual][self._space.dim > 2]:
            return usual
        nodes = self._total + self.tiles.batch_size * sum(grid.nodes for grid in self._raster_grids)
        pays = nodes < _NODES_PER_EVALUATION * (evaluations or _RUN_EVALUATIONS * self._total)
        return "raster" if pays and not self._fault("raster") else usual

    @property
    def _over_neighbours(self) -> str:
        return "fused" if self._name == "auto" and not self._fault("fused") else "tiles"

    def shared_kernel(self) -> SharedKernel | None:
        """For one catalogue, if it fits the budget."""
        if self._total * self._crowding.neighbours * PAIR_BYTES > 2 * self.tiles.budget or not self._is_tuned:
            return None
        return SharedKernel(self.tiles, self.sums().moments(self._galaxies.data, Request(0)).log_total)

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
    def _crowding(self) -> Crowding:
        return Crowding(self._galaxies)

    @lazy
    def _raster_grids(self) -> list[RasterGrid]:
        return lay_out(self._space, sample_of(self._crowding.y, _EXTENT_SAMPLE), ROUGH if self.needs.rough else SINGLE)

    def _named(self, name: str) -> Sums:
        return self._made.get(name) or self._made.setdefault(name, self._make(name))

    def _make(self, name: str) -> Sums:
        if name == "dense":
            return DenseSums(self._galaxies)
        sums: Sums = self.tiles
        if name == "fused":
            sums = FusedSums(self._galaxies, self.needs.rough)
        if name == "raster":
            sums = RasterSums(self._raster_grids, self._galaxies, self._named(self._over_neighbours))
        if not self._is_tuned or self._space.dtype != torch.float64 or len(self._crowding.clumps[0]) == 0:
            return sums
        zone = around(self._space, *self._crowding.clumps)
        precise: Sums = TiledSums(self._galaxies, torch.float64)
        if name == "raster" and self._fits(grids := lay_out(self._space, to_rows(self._space.retract(zone.y)), DOUBLE)):
            precise = RasterSums(grids, self._galaxies, precise)
        return ZonedSums(precise, sums, zone)
