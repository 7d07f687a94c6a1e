"""S^q x R^D, with the bandwidths h and b. Paths have the shape (points, coordinates, steps)."""

from typing import Any

import numpy as np
import torch

from torchridge._geometry.geometries import Euclidean, Product, Sphere, check_width
from torchridge.sconce._arguments import documented
from torchridge.sconce._model import Model, flat_bandwidth, rows_of, sphere_bandwidth

__all__ = ["DirLinKDE", "DirLinMS", "DirLinMS_CA", "DirLinSCMS", "DirLinSCMSLog"]


@documented
def DirLinKDE(x: Any, data: Any, h: float | None = None, b: float | None = None, q: int = 2, D: int = 1) -> np.ndarray:
    """The kernel density estimate on the product.

    Returns:
        (m,), the density times b^(D - 1), as the original returns it.
    """
    model = _model(data, h, b, q, D)
    return model.density(x) * model.kde.bandwidth[1] ** (D - 1)


@documented
def DirLinMS(
    mesh_0: Any,
    data: Any,
    h: float | None = None,
    b: float | None = None,
    q: int = 2,
    D: int = 1,
    eps: float = 1e-7,
    max_iter: int = 1000,
) -> np.ndarray:
    """Mean shift, to the modes.

    Returns:
        The paths (m, coordinates, steps). The last step is where they end.
    """
    return _model(data, h, b, q, D).mode_paths(mesh_0, eps, max_iter - 2)


@documented
def DirLinMS_CA(
    mesh_0: Any,
    data: Any,
    h: float | None = None,
    b: float | None = None,
    q: int = 2,
    D: int = 1,
    eps: float = 1e-7,
    max_iter: int = 1000,
) -> np.ndarray:
    """Mean shift that moves the sphere and the flat coordinates in turn.

    Returns:
        The paths (m, coordinates, steps). The last step is where they end.
    """
    return _model(data, h, b, q, D).mode_paths(mesh_0, eps, max_iter - 2, sweep=2)


@documented
def DirLinSCMS(
    mesh_0: Any,
    data: Any,
    d: int = 1,
    h: float | None = None,
    b: float | None = None,
    q: int = 2,
    D: int = 1,
    eps: float = 1e-7,
    max_iter: int = 1000,
) -> tuple[np.ndarray, np.ndarray]:
    """Subspace constrained mean shift, to the ridges of the density.

    Returns:
        The paths (m, coordinates, steps), and (m,) ones and zeros for whether each converged.
    """
    return _model(data, h, b, q, D).ridge_paths(mesh_0, d, eps, max_iter, 1.0)


@documented
def DirLinSCMSLog(
    mesh_0: Any,
    data: Any,
    d: int = 1,
    h: float | None = None,
    b: float | None = None,
    q: int = 2,
    D: int = 1,
    eps: float = 1e-7,
    max_iter: int = 1000,
) -> tuple[np.ndarray, np.ndarray]:
    """The same to the ridges of the log density. It takes the papers' step, which fails where h and b differ much.

    Returns:
        The paths (m, coordinates, steps), and (m,) ones and zeros for whether each converged.
    """
    return _model(data, h, b, q, D).ridge_paths(mesh_0, d, eps, max_iter, None)


def _model(data: Any, h: float | None, b: float | None, q: int, D: int) -> Model:
    rows, geometry = rows_of(data, "data"), Product(Sphere(q), Euclidean(D))
    check_width(geometry, torch.from_numpy(rows), "data")
    h = sphere_bandwidth(rows[:, : q + 1]) if h is None else h
    return Model(rows, (h, flat_bandwidth(rows[:, q + 1 :]) if b is None else b), geometry)
