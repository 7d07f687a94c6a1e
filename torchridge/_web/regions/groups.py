"""Groups and crowding of a sample too large to link at once. Both depend only on what lies near each galaxy."""

from functools import partial

import numpy as np

from torchridge._compute.device import HOST, computing_on
from torchridge._geometry.rows import distinct, wrap
from torchridge._geometry.ruler import Ruler
from torchridge._web.grouping.crowding import crowding
from torchridge._web.grouping.linking import Groups, find_groups, groups_of
from torchridge._web.regions.tasks import Arrays, Tasks
from torchridge._web.regions.tiling import Tiling

_GALAXIES_TO_A_TASK = 500_000
_MARGIN = 30.0  # Linking lengths: across a group of some 3,000 galaxies, and beyond.


def link_in_regions(tasks: Tasks, ruler: Ruler, placed: np.ndarray, reach: np.ndarray) -> tuple[Groups, np.ndarray]:
    """With each galaxy's crowding. A group is known to all regions by its first row."""
    inside = wrap(placed, ruler.periods)
    tiling = Tiling(inside, ruler.periods, -(-len(placed) // _GALAXIES_TO_A_TASK))
    near = tiling.near(inside, _MARGIN * reach)
    jobs = [
        partial(lambda rows, box: (placed[rows], reach[rows], rows, box.holds(inside[rows])), *own)
        for own in zip(near, tiling.boxes, strict=True)
    ]
    leader, crowded = np.empty(len(placed), dtype=np.int32), np.empty(len(placed))
    for kept in tasks.kept("groups", _linked, ruler, jobs):
        leader[kept["rows"]], crowded[kept["rows"]] = kept["leader"], kept["crowding"]
    return groups_of(ruler, placed, leader), crowded


def _linked(ruler: Ruler, job: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]) -> Arrays:
    placed, reach, rows, is_own = job
    with computing_on(HOST):
        label, crowded = find_groups(ruler, placed, reach).label, crowding(placed, reach, ruler.periods)
    first, group = distinct(label)
    return {"rows": rows[is_own], "leader": rows[first][group[is_own]], "crowding": crowded[is_own]}
