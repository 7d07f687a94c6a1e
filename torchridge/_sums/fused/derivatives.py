"""First derivatives of the fused sums, by the formulas of `_sums/autograd.py`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.compiled import inner, kernel
from torchridge._compute.quads import Quad, load, quad, store, total
from torchridge._geometry.search.tree import AXES
from torchridge._sums.fused.lists import RUN, Lists, Task, find_list, run_of, wrapped
from torchridge._sums.fused.moments import COLUMNS, applied, weigh_run
from torchridge._sums.fused.sums import FusedSums, as_rows, run_loop
from torchridge._sums.interface import Moments, Points
from torchridge._sums.source import LOG2E, NO_ROOM, Source

_LEAST_SHARE = 1e-8  # Pairs below this are passed over.


class _Arrays(NamedTuple):
    known: np.ndarray  # The moments,
    seeds: np.ndarray  # and their cotangents.
    to_points: np.ndarray
    to_galaxies: np.ndarray
    virial: np.ndarray


def fused_third_cumulant(sums: FusedSums, points: Points, known: Moments) -> Tensor:
    """The mean of Z Z Z, (D, D, D, n)."""
    width, count = points.y.shape
    third, nothing = np.zeros((count, width * width, AXES)), np.zeros((0, 0))
    arrays = _Arrays(as_rows(known), nothing, third, nothing, np.zeros(0))
    run_loop(_visit_pairs, [sums], points.y.detach().numpy().T, points.batch.numpy(), lambda task: (arrays,))
    return torch.from_numpy(third[:, :, :width].reshape(count, width, width, width).T.copy())


def fused_pull_back(
    sums: FusedSums, points: Points, known: Moments, cotangents: Moments, tasks: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of the points (D, n), and of the galaxies' log weights and positions (1 + D, N); and the virial.

    The galaxies' are added up by so many tasks, whatever the number of threads.
    """
    width, count = points.y.shape
    order, rows, seeds = sums.source.tree.rows, as_rows(known), as_rows(cotangents)
    to_points = np.zeros((count, 1, AXES))
    to_galaxies = np.zeros((tasks, len(order), 1 + AXES))
    virials = np.zeros((tasks, AXES))

    def arguments(task: int) -> tuple[_Arrays]:
        return (_Arrays(rows, seeds, to_points, to_galaxies[task], virials[task]),)

    run_loop(_visit_pairs, [sums], points.y.detach().numpy().T, points.batch.numpy(), arguments, tasks)
    by_galaxy = np.empty((1 + width, len(order)))
    by_galaxy[:, order] = to_galaxies.sum(0)[:, : 1 + width].T
    return torch.tensor(to_points[:, 0, :width].T), torch.from_numpy(by_galaxy), torch.tensor(virials.sum(0)[:width])


@kernel
def _visit_pairs(sources: tuple[Source], all_lists: tuple[Lists], task: Task, own: _Arrays) -> int:
    """Pull the seeds back. Without any, give each point its third cumulant."""
    source, lists, (rows, y, batch), (known, seeds, to_points, _, virial) = sources[0], all_lists[0], task, own
    for done, row in enumerate(rows):
        point = wrapped(source, load(y[row]))
        slot = find_list(source, lists, batch[row], point)
        if slot == NO_ROOM:
            return done
        lead, shift = load(lists.origins[slot]) - point, load(known[row, 1:])
        to_share = np.exp(lists.log_weights[slot] - total(lead * lead) / 2 - known[row, 0])
        start, end = run_of(lists, slot)
        for first in range(start, end, RUN):
            weights = lists.weights[: end - first]
            weigh_run(lists.entries, first, (point - load(lists.centres[slot])) * LOG2E, source.width > 3, weights)
            if len(seeds) == 0:
                _add_cubes(source, lists, first, weights, to_share, shift - lead, to_points[row])
                continue
            moved, moment = _pull(source, lists, first, weights, to_share, lead, own, row)
            store(to_points[row, 0], load(to_points[row, 0]) - moved)  # Moving all of them together changes nothing.
            store(virial, load(virial) + moment + moved * (point + shift))
    return len(rows)


@inner
def _offset(source: Source, lists: Lists, entry: np.uint64) -> Quad:
    rows = lists.entries
    return quad(rows[0, entry], rows[1, entry], rows[2, entry], rows[3, entry] if source.width > 3 else 0.0)


@inner
def _add_cubes(
    source: Source, lists: Lists, first: int, weights: np.ndarray, to_share: float, mean: Quad, cubes: np.ndarray
) -> None:
    for a in range(source.width):
        xs = ys = zs = ts = quad(0, 0, 0, 0)
        along = lists.entries[a, first:]
        for j in range(len(weights)):
            z = _offset(source, lists, np.uint64(first + j)) - mean
            weighted = z * (weights[j] * (along[j] - mean[a]))
            xs, ys, zs, ts = xs + weighted * z[0], ys + weighted * z[1], zs + weighted * z[2], ts + weighted * z[3]
        for b in range(source.width):
            row = cubes[a * source.width + b]
            store(row, load(row) + (xs, ys, zs, ts)[b] * to_share)


@inner
def _pull(
    source: Source, lists: Lists, first: int, weights: np.ndarray, to_share: float, lead: Quad, own: _Arrays, row: int
) -> tuple[Quad, Quad]:
    """Add one point's part to the galaxies' gradients. The results add up those of positions, alone and times Z."""
    known, seeds = own.known[row], own.seeds[row]
    shift, linear, constant = load(known[1:]), load(seeds[1:]), seeds[0]
    for column in range(COLUMNS[1], COLUMNS[2]):
        constant -= seeds[column] * known[column]
    quadratic = load(seeds[5:]), load(seeds[9:]), load(seeds[13:]), load(seeds[17:])
    moved = moment = quad(0, 0, 0, 0)
    for j in range(len(weights)):
        share = weights[j] * to_share
        if share > _LEAST_SHARE:
            z = _offset(source, lists, np.uint64(first + j)) + (lead - shift)
            bent = applied(quadratic, z)
            polynomial = constant + total(z * (linear + bent))
            gradient = (linear + bent * 2 - (z + shift) * polynomial) * share
            due = own.to_galaxies[lists.places[np.uint64(first + j)]]
            due[0] += share * polynomial
            store(due[1:], load(due[1:]) + gradient)
            moved, moment = moved + gradient, moment + gradient * z
    return moved, moment
