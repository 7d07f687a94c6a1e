"""Groups, clumps and crowding of a sample too large to link at once. Each depends only on what lies near it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._geometry.rows import distinct, wrap
from torchridge._geometry.ruler import Ruler
from torchridge._web.grouping.crowding import crowding
from torchridge._web.grouping.linking import Groups, Linker, find_clumps, find_groups, groups_of, merged
from torchridge._web.regions.tasks import Arrays, Kept, Tasks
from torchridge._web.regions.tiling import Tiling

_ROWS_TO_A_TASK = 250_000
_MARGIN = 30.0  # Linking lengths: across a group of some 3,000 galaxies, and beyond.

_Job = tuple[Any, ...]  # The numbers of the rows near a box, that box, and their columns.


class RegionLinker(Linker):
    """All regions know a group by its first row."""

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks

    def groups(self, ruler: Ruler, placed: np.ndarray, reach: np.ndarray) -> tuple[Groups, np.ndarray]:
        leader, crowded = np.empty(len(placed), dtype=np.int32), np.empty(len(placed))
        for kept in self._in_regions("groups", _groups, ruler, reach, placed, reach):
            rows = kept["rows"]
            leader[rows], crowded[rows] = kept["leader"], kept["crowding"]
        return groups_of(ruler, placed, leader), crowded

    def clumps(
        self, purpose: str, ruler: Ruler, groups: Groups, reach: np.ndarray, weight: np.ndarray | None = None
    ) -> Groups:
        reaches, leader = np.bincount(groups.label, reach), np.empty(len(groups.richness), dtype=np.int32)
        columns = groups.centres, groups.richness, reaches, np.bincount(groups.label, weight)
        for kept in self._in_regions(f"{purpose}-clumps", _clumps, ruler, reaches / groups.richness, *columns):
            leader[kept["rows"]] = kept["leader"]
        return merged(ruler, groups, leader)

    def _in_regions(
        self, stage: str, function: Callable[[Any, Any], Arrays], ruler: Ruler, reach: np.ndarray, *columns: np.ndarray
    ) -> list[Kept]:
        """The first column places the rows."""
        inside = wrap(columns[0], ruler.periods)
        tiling = Tiling(inside, ruler.periods, -(-len(inside) // _ROWS_TO_A_TASK))
        near = tiling.near(inside, _MARGIN * reach)

        def job(number: int) -> _Job:
            rows = near[number]
            return rows, tiling.boxes[number], *(column.take(rows, 0) for column in columns)

        return self._tasks.kept(stage, function, ruler, [partial(job, number) for number in range(len(tiling))])


def _groups(ruler: Ruler, job: _Job) -> Arrays:
    rows, box, placed, reach = job
    is_own = box.holds(wrap(placed, ruler.periods))
    with computing_on(HOST):
        groups, crowded = find_groups(ruler, placed, reach), crowding(placed, reach, ruler.periods)
    return _leaders(groups, rows, is_own) | {"crowding": crowded[is_own]}


def _clumps(ruler: Ruler, job: _Job) -> Arrays:
    """Each group is one row, which has the sums of its galaxies' reaches and weights."""
    rows, box, centres, richness, reach, weight = job
    with computing_on(HOST):
        clumps = find_clumps(ruler, Groups(np.arange(len(rows)), richness, centres), reach, weight=weight)
    return _leaders(clumps, rows, box.holds(wrap(centres, ruler.periods)))


def _leaders(groups: Groups, rows: np.ndarray, is_own: np.ndarray) -> Arrays:
    first, group = distinct(groups.label)
    return {"rows": rows[is_own], "leader": rows[first][group[is_own]]}
