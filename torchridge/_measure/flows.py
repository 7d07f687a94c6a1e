"""Mean velocities about filaments, each in its own frame of rest.

A filament's galaxies seldom surround it evenly, so their mean velocity holds some of the infall and the rotation. The
frames and the flows are therefore fitted together, by least squares: both velocities and directions are taken about
their means in each filament, and what remains is a small linear system that sums over patches.
"""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.rows import distinct, dot, unit
from torchridge._measure.jackknife import Estimate, Tally, jackknife, mean_of
from torchridge._measure.spines import Offsets

_GUARD = 2  # Blocks to either side of a row's own, which might hold a part of its group.
_LEAST_INFORMATION = 1e-6  # Of a cell's weight. With less, the frames have taken it all.


class Flows(NamedTuple):
    radial: Estimate
    along: Estimate
    rotation: Estimate | None  # In each filament's own sense,
    signed_rotation: Estimate | None  # and right-handed about the way to its denser end.


def measure_flows(offsets: Offsets, velocity: np.ndarray, weight: np.ndarray, tally: Tally, block: np.ndarray) -> Flows:
    """`block` numbers the stretches of each filament, each about half as long as a group is wide."""
    along, owner = offsets.direction.astype(float), distinct(offsets.filament)[1]
    inwards = -unit(offsets.offset - along * dot(offsets.offset, along)[:, None])
    relative = velocity - _means(owner, velocity, weight)[owner]
    onward, cells = mean_of(tally, dot(relative, along), weight), tally.shape[1]
    if velocity.shape[1] != 3:
        return Flows(_fitted([inwards], relative, weight, owner, tally), onward, None, None)
    around = np.cross(inwards, along)
    sense = _senses(owner, block, around, relative, weight)
    own, signed = (
        _fitted([inwards, each], relative, weight, owner, tally) for each in (around * sense[:, None], around)
    )
    return Flows(own.part(slice(cells)), onward, own.part(slice(cells, None)), signed.part(slice(cells, None)))


def _sums(index: np.ndarray, vectors: np.ndarray, weight: np.ndarray, count: int = 0) -> np.ndarray:
    return np.column_stack([np.bincount(index, axis * weight, count) for axis in vectors.T])


def _means(index: np.ndarray, vectors: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return _sums(index, vectors, weight) / np.bincount(index, weight)[:, None]


def _senses(
    owner: np.ndarray, block: np.ndarray, around: np.ndarray, velocity: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """For each row, the way in which the rest of its filament turns: 1, -1, or 0 if there is no rest.

    Its own motion has no say, so that noise gives no rotation.
    """
    stride = int(block.max()) + 2 * _GUARD + 1
    first, place = distinct(key := owner * stride + block + _GUARD)
    keys, columns = key[first], np.column_stack([np.ones(len(owner)), dot(around, velocity), around, velocity])
    running = np.cumsum(np.pad(_sums(place, columns, weight), ((1, 0), (0, 0))), axis=0)
    bounds = np.searchsorted(
        keys, [owner[first] * stride, keys - _GUARD, keys + _GUARD + 1, (owner[first] + 1) * stride]
    )
    others = running[bounds[1]] - running[bounds[0]] + running[bounds[3]] - running[bounds[2]]
    turning = others[:, 0] * others[:, 1] - dot(others[:, 2:5], others[:, 5:])
    is_told = np.abs(turning) > 1e-7 * others[:, 0] ** 2 * np.sqrt(np.mean(velocity**2))
    return (np.sign(turning) * is_told)[place]


def _fitted(
    directions: list[np.ndarray], relative: np.ndarray, weight: np.ndarray, owner: np.ndarray, tally: Tally
) -> Estimate:
    """The speed along each of these perpendicular directions, in each cell."""
    (patches, cells), (first, piece) = tally.shape, distinct(tally.patch * (owner.max() + 1) + owner)
    width, mass, filament, patch = relative.shape[1], np.bincount(piece, weight), owner[first], tally.patch[first]
    # (pieces, unknowns, axes): each piece is the part of one filament that lies in one patch.
    sums = np.concatenate(
        [
            _sums(piece * cells + tally.cell, each, weight, len(first) * cells).reshape(-1, cells, width)
            for each in directions
        ],
        1,
    )
    means = np.zeros((owner.max() + 1, *sums.shape[1:]))
    np.add.at(means, filament, sums / np.bincount(filament, mass)[filament, None, None])
    diagonal = np.hstack([tally.sums(weight * dot(each, each)) for each in directions])
    right = np.hstack([tally.sums(weight * dot(each, relative)) for each in directions])
    matrix, motion = diagonal[:, None] * np.eye(diagonal.shape[1]), _sums(piece, relative, weight)
    for number in range(patches):
        own = np.flatnonzero(patch == number)
        mean = means[filament[own]]
        shared = np.tensordot(sums[own] - mass[own, None, None] * mean / 2, mean, ([0, 2], [0, 2]))
        matrix[number] -= shared + shared.T
        right[number] -= np.einsum("pua,pa->u", mean, motion[own])
    return jackknife(_solved, matrix, right, diagonal)


def _solved(matrix: np.ndarray, right: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(matrix.diagonal() > _LEAST_INFORMATION * np.maximum(diagonal, 1e-9 * diagonal.max()))
    speeds = np.full(len(right), np.nan)
    speeds[known] = np.linalg.lstsq(matrix[np.ix_(known, known)], right[known], rcond=1e-9)[0]
    return speeds
