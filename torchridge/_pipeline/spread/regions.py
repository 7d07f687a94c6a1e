"""One sample from its inputs to its result: whole if it may be, and otherwise in regions."""

import contextlib
import tempfile
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchridge._errors import InputError
from torchridge._io.results.file import Result
from torchridge._io.results.stored import LARGE, StoredTable
from torchridge._options import ClusterOptions, RegionOptions
from torchridge._pipeline.cluster import dask_executor
from torchridge._pipeline.inputs import Inputs
from torchridge._pipeline.single import Run, common_meta
from torchridge._pipeline.spread.running import RegionTasks
from torchridge._pipeline.spread.sizing import Needs, machine_memory
from torchridge._pipeline.spread.work_folder import WorkFolder
from torchridge._web.findings import CurveSamples, RidgePoints
from torchridge._web.recipe import run_recipe
from torchridge._web.regions.groups import RegionLinker
from torchridge._web.regions.recipe import run_in_regions
from torchridge._web.sample import Sample

USUAL_REGIONS = 8  # For workers that are given no number. It must not depend on theirs, or the result would.
_USUAL_MEMORY = 4e9
_LINKED_AT_ONCE = 10**6  # Galaxies.


def run_sample(
    inputs: Inputs,
    wanted: RegionOptions,
    cluster: ClusterOptions,
    executor: Executor | None,
    is_asked: bool,
    progress: bool,
) -> Result:
    """`is_asked` says whether the caller asked for regions, or for workers."""
    run = None
    if not is_asked:
        run = Run(inputs)
        count = Needs(run.sample, inputs.options).regions_for_this_machine() if _is_divisible(run.sample) else 1
        if count == 1:
            return run.result(run_recipe(run.sample, inputs.options, progress))
        run.notes.append(
            f"the run would not fit {machine_memory() / 1e9:.3g} GB of memory at once, so it was cut into {count} "
            "regions; see --regions"
        )
    with contextlib.ExitStack() as stack:
        temporary = partial(tempfile.TemporaryDirectory, prefix="torchridge-", ignore_cleanup_errors=True)
        folder = WorkFolder(Path(wanted.work or stack.enter_context(temporary())))
        folder.claim(common_meta(inputs, replace(wanted, work=None) if run is None else RegionOptions(regions=count)))
        if cluster != ClusterOptions():
            executor = stack.enter_context(dask_executor(cluster))
        tasks = RegionTasks(executor, folder, progress)
        if run is None:
            run = Run(inputs, RegionLinker(tasks) if len(inputs.catalog) > _LINKED_AT_ONCE else None)
            count = _region_count(run.sample, inputs, wanted)
        tables = _Streams(run, folder.path)
        found = run_in_regions(run.sample, inputs.options, count, tasks, tables.write)
    result = run.result(found, tables.finished())
    result.meta["options"]["regions"] = count
    return result


def _is_divisible(sample: Sample) -> bool:
    """Without a footprint, the mean density is that of a lattice over the whole sample."""
    return sample.region.mean_density(sample.points[:1]) is not None


def _region_count(sample: Sample, inputs: Inputs, wanted: RegionOptions) -> int:
    if not _is_divisible(sample):
        raise InputError(
            "regions need a mean density, which is not known without a footprint; leave out --footprint none, "
            "or use the sky, a periodic box or flat space of 2 or 3 dimensions"
        )
    if wanted.regions:
        return wanted.regions
    count = Needs(sample, inputs.options).regions_for(wanted.memory * 1e9 if wanted.memory else _USUAL_MEMORY)
    return count if wanted.memory else max(count, USUAL_REGIONS)


class _Streams:
    """The ridge and the curves, in files that have no name and last as long as the result does."""

    def __init__(self, run: Run, folder: Path) -> None:
        self._run, self._folder, self._tables = run, folder, dict[str, StoredTable]()

    def write(self, rows: RidgePoints | CurveSamples) -> None:
        name = "RIDGE" if isinstance(rows, RidgePoints) else "CURVES"
        table = self._run.table(name, rows)
        if name not in self._tables:
            self._tables[name] = StoredTable(table[:0].copy(), tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        self._tables[name].append(table)

    def finished(self) -> dict[str, Any]:
        return {name: table if table.size > LARGE else table.load() for name, table in self._tables.items()}
