"""Each start climbs alone, from its first step to its last."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._compute.quads import Quad, load, quad, store, total
from torchridge._estimation.fused.leaps import along_path, by_secant, plain
from torchridge._estimation.fused.steps import Rule, describe, plain_rule, retract, step
from torchridge._estimation.steps import NEWTON_DAMPING, NEWTON_PATIENCE, StepRule
from torchridge._geometry.search.tree import AXES
from torchridge._sums.fused.lists import Lists, Task, find_list, wrapped
from torchridge._sums.fused.moments import COLUMNS, Matrix, moments_at, store_moments
from torchridge._sums.fused.sums import FusedSums, run_loop
from torchridge._sums.interface import Sums
from torchridge._sums.ratio import OUTSIDE_SHIFT, RatioSums
from torchridge._sums.source import NO_ROOM, Source


class Arrivals(NamedTuple):
    """One row for each start, with vectors padded to four numbers."""

    y: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    moments: np.ndarray  # As `store_moments` writes them.
    eigenvalues: np.ndarray
    tangents: np.ndarray  # (n, ridge dimension, 4): unit vectors, in bandwidths.
    slope: np.ndarray  # The gradient of the log density.


class _Settings(NamedTuple):
    tol: float
    max_iter: int
    sideways: float  # With the phase, a `PathTolerance`. It is zero for secant moves.
    phase: float
    has_randoms: bool


def climb_fused(
    sums: Sums,
    y: np.ndarray,
    batch: np.ndarray,
    rule: StepRule,
    tol: float,
    max_iter: int,
    order: int,
    progress: Callable[[int, int], None] | None,
) -> Arrivals | None:
    """From rows (n, D), with the moments up to `order`. It is None unless the compiled loop serves this climb."""
    above, below = (sums.data, sums.randoms) if isinstance(sums, RatioSums) else (sums, sums)
    numbers = plain_rule(rule)
    if not (numbers and isinstance(above, FusedSums) and isinstance(below, FusedSums)):
        return None
    count = len(y)
    arrivals = Arrivals(
        y=np.empty((count, AXES)),
        converged=np.empty(count, dtype=bool),
        iterations=np.empty(count, dtype=np.int64),
        moments=np.empty((count, COLUMNS[order])),
        eigenvalues=np.empty((count, AXES)),
        tangents=np.empty((count, rule.dim, AXES)),
        slope=np.empty((count, AXES)),
    )
    sideways, phase = rule.path_tolerance or (0.0, 0.0)
    settings = _Settings(float(tol), min(int(max_iter), 2**62), sideways, phase, isinstance(sums, RatioSums))
    done: list[int] = []

    def report(points: int) -> None:
        done.append(points)
        if progress:
            progress(sum(done), count)

    run_loop(_climb, [above, below], y, batch, lambda task: (numbers, settings, arrivals), report=report)
    return arrivals


@kernel
def _climb(
    sources: tuple[Source, Source],
    lists: tuple[Lists, Lists],
    task: Task,
    rule: Rule,
    settings: _Settings,
    arrivals: Arrivals,
) -> int:
    for done, row in enumerate(task.rows):
        y, moves = load(task.y[row]), 0
        past = plain(y, 1.0)
        while True:
            y = wrapped(sources[0], y)
            slot = find_list(sources[0], lists[0], task.batch[row], y)
            if slot == NO_ROOM:
                return done
            log_total, shift, covariance = moments_at(sources[0], lists[0], slot, y, 2)
            if settings.has_randoms:
                slot = find_list(sources[1], lists[1], int(np.int64(0)), y)
                if slot == NO_ROOM:
                    return done
                below = moments_at(sources[1], lists[1], slot, y, 2)
                log_total, shift, covariance = _ratio(log_total, shift, covariance, *below)
            move = step(rule, y, shift, covariance)
            size = np.sqrt(total(move * move))
            if not size >= settings.tol or moves >= settings.max_iter:
                break
            if rule.is_newton:
                move = move if moves < NEWTON_PATIENCE else move * NEWTON_DAMPING
            elif moves == 0:
                past = plain(move, size)
            elif settings.sideways:
                move, past = along_path(move, size, past, settings.sideways, settings.phase)
            else:
                move, past = by_secant(move, size, past)
            y, moves = retract(rule, y + move), moves + 1
        arrivals.converged[row], arrivals.iterations[row] = size < settings.tol, moves
        store_moments(arrivals.moments[row], log_total, shift, covariance)
        store(arrivals.y[row], y)
        describe(rule, y, shift, covariance, arrivals.eigenvalues[row], arrivals.slope[row], arrivals.tangents[row])
    return len(task.rows)


@inner
def _ratio(
    log_total: float, shift: Quad, above: Matrix, log_below: float, shift_below: Quad, below: Matrix
) -> tuple[float, Quad, Matrix]:
    """As `RatioSums` gives it: a point that has left the randoms behind stops, on no ridge."""
    inside = total(shift_below * shift_below) < OUTSIDE_SHIFT**2
    covariance = (
        (above[0] - below[0]) * inside + quad(2 - inside, 0, 0, 0),
        (above[1] - below[1]) * inside + quad(0, 2 - inside, 0, 0),
        (above[2] - below[2]) * inside + quad(0, 0, 2 - inside, 0),
        (above[3] - below[3]) * inside + quad(0, 0, 0, 2 - inside),
    )
    return log_total - log_below, (shift - shift_below) * inside, covariance
