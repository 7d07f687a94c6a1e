"""Flat space. Paths have the shape (points, coordinates, steps)."""

from typing import Any

import numpy as np

from torchridge._geometry.geometries import Euclidean
from torchridge.sconce._arguments import documented
from torchridge.sconce._model import Model, flat_bandwidth, rows_of

__all__ = ["KDE", "MS", "SCMS", "KDEGradLog", "SCMSLog"]


@documented
def KDE(x: Any, data: Any, h: float | None = None, wt: Any = None) -> np.ndarray:
    """The Gaussian kernel density estimate.

    Returns:
        (m,), the density times h^(D - 1), as the original returns it.
    """
    kde = (model := _model(data, h, wt)).kde
    return model.density(x) * kde.bandwidth ** (kde.geometry.dim - 1)


@documented
def KDEGradLog(x: Any, data: Any, h: float | None = None, wt: Any = None) -> np.ndarray:
    """The gradient of the log density.

    Returns:
        (m, coordinates).
    """
    return _model(data, h, wt).log_gradient(x)


@documented
def MS(
    mesh_0: Any, data: Any, h: float | None = None, eps: float = 1e-7, max_iter: int = 1000, wt: Any = None
) -> np.ndarray:
    """Mean shift, to the modes.

    Returns:
        The paths (m, coordinates, steps). The last step is where they end.
    """
    return _model(data, h, wt).mode_paths(mesh_0, eps, max_iter - 2)


@documented
def SCMS(
    mesh_0: Any,
    data: Any,
    d: int = 1,
    h: float | None = None,
    eps: float = 1e-7,
    max_iter: int = 1000,
    wt: Any = None,
    stop_cri: str = "proj_grad",
) -> np.ndarray:
    """Subspace constrained mean shift, to the ridges of the density.

    Returns:
        The paths (m, coordinates, steps). The last step is where they end.
    """
    model = _model(data, h, wt)
    return model.ridge_paths(mesh_0, d, eps, max_iter, model.kde.bandwidth**2, stop_cri == "pts_diff")[0]


@documented
def SCMSLog(
    mesh_0: Any,
    data: Any,
    d: int = 1,
    h: float | None = None,
    eps: float = 1e-7,
    max_iter: int = 1000,
    wt: Any = None,
    stop_cri: str = "proj_grad",
) -> np.ndarray:
    """Subspace constrained mean shift, to the ridges of the log density.

    Returns:
        The paths (m, coordinates, steps). The last step is where they end.
    """
    return _model(data, h, wt).ridge_paths(mesh_0, d, eps, max_iter, None, stop_cri == "pts_diff")[0]


def _model(data: Any, h: float | None, wt: Any) -> Model:
    rows = rows_of(data, "data")
    return Model(rows, flat_bandwidth(rows) if h is None else h, Euclidean(rows.shape[1]), wt)
