"""The memory that a run needs, and the number of regions that fit a given amount."""

import contextlib
import math
import os
from pathlib import Path

from torchridge._errors import InputError
from torchridge._geometry.chart import Chart
from torchridge._geometry.lattice import Lattice
from torchridge._geometry.sampling import sample_of
from torchridge._limits import MOST_MESH_POINTS, MOST_REGIONS
from torchridge._options import RecipeOptions
from torchridge._web.field.mesh import usual_spacing
from torchridge._web.regions.local import MARGIN
from torchridge._web.regions.tiling import Tiling
from torchridge._web.sample import Sample

# Runs on copies of TNG100 took half to three quarters of what these give.
_IDLE_BYTES, _GALAXY_BYTES, _START_BYTES = 0.9e9, 700, 1500
_STARTS_TO_A_CELL = 4.5  # For each cell of the mesh that holds a galaxy.
_USABLE = 0.8  # Of the machine's memory.
_PROBES = 100_000
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> float:
    """In bytes: the least of the machine's, a container's limit and a Slurm job's."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _LIMIT_FILES:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    return min(limits)


class Needs:
    def __init__(self, sample: Sample, options: RecipeOptions) -> None:
        self._sample, self._options, self._count = sample, options, len(sample.points)
        self._randoms = len(sample.randoms[0]) if sample.randoms else 0
        self._chart = Chart(sample.ruler.geometry, sample.bandwidth, sample.points)

    def regions_for_this_machine(self) -> int:
        """One, if the whole run fits."""
        usable = _USABLE * machine_memory()
        surely_fits = self._fits(self._count, _STARTS_TO_A_CELL * self._count, usable)  # That needs no lattice.
        if surely_fits or self._fits(self._count, self._starts(), usable):
            return 1
        return self.regions_for(usable / 2)  # The rest is for the catalogue and the graph.

    def regions_for(self, memory: float) -> int:
        y, starts, count = self._chart.scaled(sample_of(self._sample.points, _PROBES)), self._starts(), 1
        while count <= MOST_REGIONS and memory > _IDLE_BYTES:
            share = max(map(len, Tiling(y, self._chart.periods, count).near(y, MARGIN))) / len(y)
            if self._fits(share * self._count, share * starts, memory, of_a_region=True):
                return count
            count = math.ceil(1.2 * count)
        raise InputError(
            f"no number of regions up to {MOST_REGIONS:,} fits {memory / 1e9:.2g} GB, of which the program itself "
            f"takes {_IDLE_BYTES / 1e9:g}; give more --memory, or a narrower bandwidth"
        )

    def _starts(self) -> float:
        if self._sample.start is not None:
            return len(self._sample.start)
        lattice = Lattice(self._chart, self._options.mesh_spacing or usual_spacing(self._chart.dim))
        return _STARTS_TO_A_CELL * len(lattice.occupied(self._chart.scaled(self._sample.points)))

    def _fits(self, galaxies: float, starts: float, memory: float, of_a_region: bool = False) -> bool:
        rows = galaxies * (1 + self._randoms / self._count / 2)
        # A whole run holds its scatterings beside the sample.
        copies = 2 if self._options.cut_on_false_rate and not of_a_region else 1
        return (
            starts < MOST_MESH_POINTS
            and _IDLE_BYTES + copies * (_GALAXY_BYTES * rows + _START_BYTES * starts) <= memory
        )
