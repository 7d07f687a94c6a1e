"""Modes by mean shift, and their basins."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import computing_on
from torchridge._compute.uncompiled import uncompiled
from torchridge._display import progress_bar
from torchridge._estimation.finding import checked_stopping, density_of, find
from torchridge._estimation.kde import KDE
from torchridge._estimation.steps import StepRule
from torchridge._geometry.arrays import to_numpy
from torchridge._geometry.search.groups import link_groups
from torchridge._geometry.space import Space

_SAME_MODE = 0.1  # Bandwidths.


@dataclass(frozen=True, eq=False)
class Modes:
    """What `find_modes` returns. A batch adds a leading axis, and makes `modes` a tuple of tensors.

    Attributes:
        points: (m, D), where each start ended.
        converged: (m,), whether its step fell below `tol`.
        modes: (k, D), the distinct maxima, densest first.
        labels: (m,), for each start its row of `modes`; or -1 if it did not converge, or stopped on a saddle.
        iterations: (m,), the steps that it took.
        degenerate: (m,), whether the point's position has no derivative. Its gradient is then zero.
    """

    points: Tensor
    converged: Tensor
    modes: Tensor
    labels: Tensor
    iterations: Tensor
    degenerate: Tensor


@uncompiled
def find_modes(
    kde: KDE,
    start: Any,
    tol: float | None = None,
    max_iter: int = 1000,
    *,
    componentwise: bool = False,
    progress: bool = False,
) -> Modes:
    """Move each start uphill to a maximum of the density by mean shift, and merge those that meet.

    Args:
        kde: The density.
        start: Rows (m, D) of embedding coordinates. For a batch, also a stack (batch, m, D) or a list.
        tol: The step, in bandwidths, below which a point has converged: 1e-4 in float32, 1e-7 in float64.
        max_iter: The most steps of any point.
        componentwise: Move the factors of a product in turn.
        progress: Show a bar on long work, in a terminal or a notebook.

    Returns:
        `Modes`, with the distinct maxima and the one that each start reached.

    Example:
        >>> points = [[0.0, 0.0], [1.0, 0.0], [9.0, 9.0]]
        >>> tr.find_modes(tr.KDE(points, 1.0), points).labels.tolist()
        [0, 0, 1]
    """
    density = density_of(kde)
    stopping = checked_stopping(tol, max_iter, density.dtype, stacklevel=4)
    rule = StepRule(density.space, 0, density.dtype == torch.float32, componentwise=bool(componentwise))
    with computing_on(kde.device), progress_bar(progress, "modes") as update:
        rows, points, shape = kde._query(start, "start")
        found = find(kde, points, rule, stopping, update)
    ends = found.points.to(kde._result_dtype(rows))
    y, is_peak, batch, height = map(to_numpy, (found.y, found.on_ridge, points.batch, found.log_total))
    labels, modes = np.full(len(y), -1), []
    for first, last in pairwise(np.searchsorted(batch, np.arange(density.batch_size + 1))):
        own = slice(first, last)
        labels[own], leaders = merge_peaks(y[own], is_peak[own], height[own], density.space)
        modes.append(ends[torch.as_tensor(first + leaders, device=kde.device)])
    return Modes(
        points=shape.restore(ends),
        converged=shape.restore(found.converged),
        modes=tuple(modes) if kde._points.batched else modes[0],  # type: ignore[arg-type]
        labels=shape.restore(torch.as_tensor(labels, device=kde.device)),
        iterations=shape.restore(found.iterations),
        degenerate=shape.restore(found.degenerate),
    )


def merge_peaks(y: np.ndarray, is_peak: np.ndarray, height: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """For the ends (n, D) of mean shift: each one's mode or -1, and the row of each mode, highest first."""
    labels, peaks = np.full(len(y), -1), np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(-height[peaks], kind="stable")]
    labels[peaks], leaders = link_groups(y[peaks], _SAME_MODE, space.periods)
    return labels, peaks[leaders]
