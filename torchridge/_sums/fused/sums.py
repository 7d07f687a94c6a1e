"""The compiled loops as a back end of the kernel sums, and the sharing of points among threads."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from torchridge._compute.compiled import kernel
from torchridge._compute.quads import load
from torchridge._compute.threads import chunks, each, thread_count
from torchridge._geometry.arrays import sort_keys
from torchridge._geometry.search.tree import AXES, padded
from torchridge._sums.fused.lists import ENTRY_BYTES, Lists, Task, make_lists
from torchridge._sums.fused.moments import COLUMNS, fill_moments
from torchridge._sums.interface import Block, Moments, Points, Request, Sums
from torchridge._sums.mapped import DirectSums
from torchridge._sums.source import CUT, ROUGH_CUT, Galaxies

_SIDES = (2.75, 4.0)  # Of a cell, in up to two dimensions and in more. Smaller ones have more lists, but shorter.
_TASKS_PER_THREAD = 3
_TASK_POINTS = 2**14  # At most, so that progress shows and an interrupt is heeded.
_ENTRIES_PER_GALAXY = 160  # Twice what all lists of a sparse sample hold.
_KEPT_BUDGETS = 2  # The most memory of all lists.
_FEWEST_ENTRIES = 2**15
_CURVE_BITS = 8  # For each axis. Cells that are 256 apart may then take turns, which costs little.


class FusedSums(Sums):
    def __init__(self, galaxies: Galaxies, rough: bool) -> None:
        """`rough` allows errors near 1e-3."""
        super().__init__(galaxies.space, galaxies.batch_size)
        self.source = galaxies.source._replace(log_cut=math.log(ROUGH_CUT if rough else CUT))
        self.side = _SIDES[self.space.dim > 2]
        self.kept: dict[int, Lists] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": {}}

    def blocks(self, points: Points, request: Request) -> Iterator[Block]:
        return DirectSums(self.space, self.batch_size, self._evaluate).blocks(points, request)

    def moments(self, points: Points, request: Request) -> Moments:
        return self._evaluate(points, request.order)

    def _evaluate(self, points: Points, order: int) -> Moments:
        out = np.empty((len(points.batch), COLUMNS[order]))
        run_loop(fill_moments, [self], points.y.numpy().T, points.batch.numpy(), lambda task: (out,))
        return as_moments(out, len(points.y), order)

    def take_lists(self, number: int, count: int) -> Lists:
        """One of `count` sets. Until it is put back, no other thread can have it."""
        entries = min(_ENTRIES_PER_GALAXY * len(self.source.log_weight), _KEPT_BUDGETS * self.budget // ENTRY_BYTES)
        return self.kept.pop(number, None) or make_lists(self.source, self.side, max(entries // count, _FEWEST_ENTRIES))


def run_loop(
    loop: Callable[..., int],
    sums: Sequence[FusedSums],
    y: np.ndarray,
    batch: np.ndarray,
    arguments: Callable[[int], tuple[Any, ...]],
    tasks: int | None = None,
    report: Callable[[int], None] | None = None,
) -> None:
    """Run a compiled loop over rows (n, D) of these catalogues, with the further `arguments` of each task.

    A task is a stretch of a Z-order curve through the cells. So it seldom needs another's lists, and finds its own
    again in the next call. `report` is told how many points each has done.
    """
    y, batch = padded(y), np.ascontiguousarray(batch, dtype=np.int64)
    keys = np.empty(len(y), dtype=np.int64)
    _along_curve(y, batch, sums[0].side, keys)
    order = sort_keys(torch.from_numpy(keys), sums[0].batch_size << AXES * _CURVE_BITS)[1].numpy()
    sets = _TASKS_PER_THREAD * thread_count() if thread_count() > 1 else 1
    parts = chunks(len(y), -(-len(y) // tasks) if tasks else min(-(-len(y) // sets), _TASK_POINTS))

    def run(task: int) -> None:
        rows, sources = order[parts[task]], tuple(own.source for own in sums)
        held = {own: own.take_lists(task % sets, sets) for own in dict.fromkeys(sums)}
        while len(rows := rows[loop(sources, tuple(map(held.get, sums)), Task(rows, y, batch), *arguments(task)) :]):
            held = {own: make_lists(own.source, own.side, 4 * len(lists.places)) for own, lists in held.items()}
        for own, lists in held.items():
            own.kept[task % sets] = lists
        if report:
            report(parts[task].stop - parts[task].start)

    each(run, range(len(parts)))


def as_moments(rows: np.ndarray, width: int, order: int) -> Moments:
    """From rows as `store_moments` writes them."""
    first, second = width * (order > 0), width * (order > 1)
    products = rows[:, COLUMNS[1] : COLUMNS[2]].reshape(len(rows), AXES * (order > 1), AXES)
    parts = (rows[:, 0], rows[:, 1 : 1 + first], products[:, :second, :second])
    return Moments(*(torch.from_numpy(np.ascontiguousarray(part.T)) for part in parts))


def as_rows(moments: Moments) -> np.ndarray:
    """The reverse, with zeros for all that is missing, and with the covariance made symmetric."""
    log_total, shift, covariance = (part.detach().numpy() for part in moments)
    rows, width = np.zeros((len(log_total), COLUMNS[2])), len(covariance)
    rows[:, 0], rows[:, 1 : 1 + len(shift)] = log_total, shift.T
    symmetric = (covariance + covariance.transpose(1, 0, 2)) / 2
    rows[:, COLUMNS[1] :].reshape(-1, AXES, AXES)[:, :width, :width] = symmetric.T
    return rows


@kernel
def _along_curve(y: np.ndarray, batch: np.ndarray, side: float, keys: np.ndarray) -> None:
    for row in range(len(y)):
        cell, key = np.rint(load(y[row]) * (1 / side)), batch[row] << AXES * _CURVE_BITS
        for axis in range(AXES):
            bits = np.int64(cell[axis]) + 128 & 255
            bits = (bits | bits << 12) & 0x000F000F
            bits = (bits | bits << 6) & 0x03030303
            key |= ((bits | bits << 3) & 0x11111111) << axis
        keys[row] = key
