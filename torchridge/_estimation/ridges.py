"""Ridges by subspace constrained mean shift."""

import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchridge._compute.device import computing_on
from torchridge._compute.uncompiled import uncompiled
from torchridge._display import progress_bar
from torchridge._errors import InputError
from torchridge._estimation.finding import checked_stopping, density_of, find
from torchridge._estimation.kde import KDE
from torchridge._estimation.steps import StepRule
from torchridge._geometry.geometries import Geometry


@dataclass(frozen=True, eq=False)
class Ridges:
    """One row for each start, in order. A batch adds a leading axis; a list of starts gives tuples.

    Attributes:
        points: (m, D), where each start ended.
        converged: (m,), whether its step fell below `tol`.
        on_ridge: (m,), whether it converged where the largest normal eigenvalue is negative.
        iterations: (m,), the steps that it took.
        tangent: Unit vectors along the ridge, of either sign: (m, D) for filaments, otherwise (m, dim, D).
        eigenvalues: (m, geometry.dim), descending, in the chosen metric: those of the Hessian of the log
            density or, with `log_density=False`, of the density's Hessian over the density.
        degenerate: (m,), whether the point's position has no derivative. Its gradient is then zero.
    """

    points: Tensor
    converged: Tensor
    on_ridge: Tensor
    iterations: Tensor
    tangent: Tensor
    eigenvalues: Tensor
    degenerate: Tensor


def find_ridges(
    kde: KDE,
    start: Any,
    dim: int = 1,
    log_density: bool = True,
    metric: str = "native",
    tol: float | None = None,
    max_iter: int = 1000,
    *,
    progress: bool = False,
) -> Ridges:
    """Move each start onto a ridge of the density, by subspace constrained mean shift.

    Args:
        kde: The density.
        start: Rows (m, D) of embedding coordinates. For a batch, also a stack (batch, m, D) or a list.
        dim: 1 for filaments, 2 for walls, 0 for peaks.
        log_density: Take the Hessian of the log density, as the published results do, or of the density.
        metric: Take eigenvectors in "native" units or in units of the "bandwidth". They differ only for a
            product with unequal bandwidths.
        tol: The step, in bandwidths, below which a point has converged: 1e-4 in float32, 1e-7 in float64.
        max_iter: The most steps of any point.
        progress: Show a bar on long work, in a terminal or a notebook.

    Returns:
        `Ridges`, with one row for each start. Only those that are `on_ridge` are ridge points.

    Example:
        >>> line = torch.linspace(-10, 10, 201)[:, None] * torch.tensor([1.0, 0.0]) + torch.tensor([0.0, 3.0])
        >>> ridges = tr.find_ridges(tr.KDE(line, 1.0), [[2.0, 4.5]])
        >>> ridges.points.round(decimals=3).tolist(), ridges.on_ridge.tolist()
        ([[2.0, 3.0]], [True])
    """
    return ridges_and_slopes(kde, start, dim, log_density, metric, tol, max_iter, progress)[0]


@uncompiled
def ridges_and_slopes(
    kde: KDE, start: Any, dim: int, log_density: bool, metric: str, tol: float | None, max_iter: int, progress: bool
) -> tuple[Ridges, Any]:
    """With the gradient of the log density at each end, which has no graph."""
    density = density_of(kde)
    check_ridge_dim(dim, kde.geometry)
    if metric not in ("native", "bandwidth"):
        raise InputError(f"metric must be 'native' or 'bandwidth', not {metric!r}")
    stopping = checked_stopping(tol, max_iter, density.dtype, stacklevel=5)
    rule = StepRule(density.space, int(dim), density.dtype == torch.float32, bool(log_density), metric == "native")
    with computing_on(kde.device), progress_bar(progress, "ridges") as update:
        rows, points, shape = kde._query(start, "start")
        found = find(kde, points, rule, stopping, update)
    if dim == 1:
        found = found._replace(tangent=found.tangent[:, 0])
    dtype = kde._result_dtype(rows)
    parts = (part.to(dtype) if part.is_floating_point() else part for part in found[:-3])
    return Ridges(*(shape.restore(part.contiguous()) for part in parts)), shape.restore(found.uphill)


def check_ridge_dim(dim: int, geometry: Geometry) -> None:
    if not isinstance(dim, numbers.Integral) or not 0 <= dim < geometry.dim:
        raise InputError(f"dim must be a whole number from 0 to {geometry.dim - 1} on {geometry}, not {dim!r}")
