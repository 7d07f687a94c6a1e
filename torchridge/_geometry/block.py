"""Cells of a flat lattice as one array, in which neighbours are shifts along its axes."""

import itertools
from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._geometry.rows import norm


class Adjacency(NamedTuple):
    """The neighbours of cell i are `others[ends[i] : ends[i + 1]]`."""

    ends: np.ndarray
    others: np.ndarray  # Of uint32.


def block_shape(cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`cells` has the shape (dim, n). `counts` is the number along each periodic axis, and zero on open ones."""
    return np.where(counts, counts, np.ptp(cells, axis=1) + 1)


def adjacent_in_block(cells: np.ndarray, counts: np.ndarray, steps: np.ndarray, reach: float) -> Adjacency:
    """Each cell's neighbours within `reach`, which is under two cells."""
    cells = cells - np.where(counts, 0, cells.min(1))[:, None]
    numbers = np.full(block_shape(cells, counts), -1, dtype=np.int32)
    numbers[tuple(cells)] = np.arange(cells.shape[1])
    for axis, count in enumerate(counts):
        border = [(1, 1) if each == axis else (0, 0) for each in range(len(counts))]
        numbers = np.pad(numbers, border, "wrap") if count else np.pad(numbers, border, constant_values=-1)
    strides = np.array(numbers.strides) // numbers.itemsize
    moves = np.array(list(itertools.product((-1, 0, 1), repeat=len(counts))))
    shifts = moves[moves.any(1) & (norm(moves * steps) <= reach)] @ strides
    found = Adjacency(np.zeros(cells.shape[1] + 1, dtype=np.int64), np.empty(cells.shape[1] * len(shifts), np.uint32))
    _look_around(numbers.ravel(), strides @ (cells + 1), shifts, found)
    return found


@kernel
def _look_around(numbers: np.ndarray, places: np.ndarray, shifts: np.ndarray, found: Adjacency) -> None:
    end = 0
    for cell, place in enumerate(places):
        for shift in shifts:
            found.others[end] = numbers[place + shift]
            end += numbers[place + shift] >= 0
        found.ends[cell + 1] = end
