"""Cells named by a hash, since far outliers leave no room to number them."""

import numpy as np

from torchridge._compute.compiled import kernel


def names_of(cells: np.ndarray) -> np.ndarray:
    """64 bits for each cell (dim, n)."""
    name = np.ones(cells.shape[1], dtype=np.uint64)
    for index in cells:
        name = (name + index.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        name ^= name >> np.uint64(29)
    return name


class Roll:
    """Numbers for names, in the order in which they first come."""

    def __init__(self) -> None:
        self._names, self._slots, self.count = np.zeros(0, dtype=np.uint64), np.zeros(1, dtype=np.int64), 0

    def enter(self, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each name, and the index of each that is new."""
        if self.count + len(names) > len(self._names):
            known, capacity = self._names[: self.count], 2 * self.count + len(names)
            self._names = np.empty(capacity, dtype=np.uint64)
            self._slots = np.zeros(1 << (3 * capacity // 2).bit_length(), dtype=np.int64)
            _enter(self._names, self._slots, 0, known, *np.empty((2, len(known)), dtype=np.int64))
        numbers, firsts = np.empty((2, len(names)), dtype=np.int64)
        before, self.count = self.count, _enter(self._names, self._slots, self.count, names, numbers, firsts)
        return numbers, firsts[: self.count - before]


def share_cells(points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """The first row in each cube of this side, and each row's place among those."""
    cell, first = Roll().enter(names_of(np.floor(points.T / side).astype(np.int64, order="C")))
    return first, cell


@kernel
def _enter(
    known: np.ndarray, slots: np.ndarray, before: int, names: np.ndarray, numbers: np.ndarray, firsts: np.ndarray
) -> int:
    """A slot holds one more than a name's number, or zero."""
    count = before
    for row, name in enumerate(names):
        slot = np.int64(name) & len(slots) - 1
        while slots[slot] and known[slots[slot] - 1] != name:
            slot = slot + 1 & len(slots) - 1
        if slots[slot] == 0:
            known[count], firsts[count - before] = name, row
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return count
