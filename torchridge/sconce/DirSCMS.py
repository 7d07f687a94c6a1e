"""Spheres. Points are unit vectors, and paths have the shape (points, coordinates, steps)."""

from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.geometries import Sphere
from torchridge.sconce._arguments import documented
from torchridge.sconce._model import Model, rows_of, sphere_bandwidth

__all__ = ["DirKDE", "DirKDEGradLog", "DirMS", "DirSCMS", "DirSCMSLog"]


@documented
def DirKDE(x: Any, data: Any, h: float | None = None, wt: Any = None) -> np.ndarray:
    """The von Mises-Fisher kernel density estimate.

    Returns:
        (m,), the density.
    """
    return _model(data, h, wt).density(x)


@documented
def DirKDEGradLog(x: Any, data: Any, h: float | None = None, wt: Any = None) -> np.ndarray:
    """The Riemannian gradient of the log density.

    Returns:
        (m, coordinates).
    """
    return _model(data, h, wt).log_gradient(x)


@documented
def DirMS(
    y_0: Any,
    data: Any,
    h: float | None = None,
    eps: float = 1e-7,
    max_iter: int = 1000,
    wt: Any = None,
    diff_method: str = "all",
) -> np.ndarray:
    """Mean shift, to the modes. All points move until 1 - cos(step) is below `eps`.

    Returns:
        The paths (m, coordinates, steps). The last step is where they end.
    """
    if diff_method not in ("all", "mean"):
        raise InputError(f"diff_method must be 'all' or 'mean', not {diff_method!r}")

    def is_done(steps: np.ndarray) -> np.ndarray:
        change = steps**2 / 2
        return np.broadcast_to((change.max(0) if diff_method == "all" else change.mean(0)) <= eps, steps.shape)

    return _model(data, h, wt).mode_paths(y_0, eps, max_iter - 1, is_done)


@documented
def DirSCMS(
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
    factor = model.kde.bandwidth**2 * (1 if wt is None else len(wt))
    return model.ridge_paths(mesh_0, d, eps, max_iter, factor, stop_cri == "pts_diff")[0]


@documented
def DirSCMSLog(
    mesh_0: Any,
    data: Any,
    d: int = 1,
    h: float | None = None,
    eps: float = 1e-7,
    max_iter: int = 1000,
    wt: Any = None,
    stop_cri: str = "proj_grad",
) -> np.ndarray:
    """The same to the ridges of the log density. Like the original, it ignores `stop_cri`.

    Returns:
        The paths (m, coordinates, steps). The last step is where they end.
    """
    return _model(data, h, wt).ridge_paths(mesh_0, d, eps, max_iter, None)[0]


def _model(data: Any, h: float | None, wt: Any) -> Model:
    rows = rows_of(data, "data")
    return Model(rows, sphere_bandwidth(rows) if h is None else h, Sphere(rows.shape[1] - 1), wt)
