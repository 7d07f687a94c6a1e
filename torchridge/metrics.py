"""How close one set of ridge points is to another.

Points are rows in embedding coordinates. Distances are those of `geometry.distance`: radians on a sphere,
to the nearest copy in a periodic box, and `|z1 x1 - z2 x2|` on the light cone.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import moved
from torchridge._compute.threads import task_threads
from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor, to_numpy
from torchridge._geometry.geometries import Geometry, LightCone, Product, check_points, periods, resolve_geometry
from torchridge._geometry.search.neighbours import Neighbours

__all__ = [
    "band_coverage",
    "distance_to_ridge",
    "false_positive_coverage",
    "hausdorff_distance",
    "true_positive_coverage",
]

_PRODUCT_CANDIDATES = 8  # On a product, chords and arcs may rank close rivals differently.


def distance_to_ridge(points: Any, ridge: Any, geometry: Geometry | None = None) -> Tensor:
    """The distance from each point to the nearest of the ridge's points.

    Args:
        points: Rows (m, D).
        ridge: Rows (k, D).
        geometry: By default, open flat space.

    Returns:
        (m,), in the points' unit, or in radians on a sphere.

    Example:
        >>> tr.metrics.distance_to_ridge([[0, 3], [14, 3]], [[0, 0], [10, 0]]).tolist()
        [3.0, 5.0]
    """
    geometry = resolve_geometry(geometry, as_float_tensor(points, "points"))
    points = _checked(points, "points", geometry)
    ridge = moved(_checked(ridge, "ridge", geometry), points.device)
    targets = _straight(ridge, geometry)
    tree = Neighbours(targets, periods(geometry)[: targets.shape[1]])
    count = min(len(ridge), _PRODUCT_CANDIDATES if type(geometry) is Product else 1)
    with task_threads():
        index = torch.as_tensor(tree.nearest(_straight(points, geometry), count)[1], device=points.device)
    return geometry.distance(points[:, None], ridge[index]).amin(1)


def hausdorff_distance(first: Any, second: Any, geometry: Geometry | None = None) -> Tensor:
    """The furthest that a point of either set is from the other set.

    Args:
        first, second: Rows (m, D) and (k, D).
        geometry: By default, open flat space.

    Returns:
        One distance, in the points' unit, or in radians on a sphere.
    """
    there, back = distance_to_ridge(first, second, geometry).max(), distance_to_ridge(second, first, geometry).max()
    return torch.maximum(there, moved(back, there.device))


def true_positive_coverage(estimate: Any, truth: Any, radius: Any, geometry: Geometry | None = None) -> Tensor:
    """The share of the truth within `radius` of the estimate.

    Args:
        estimate: Rows (k, D) along the ridge that was found.
        truth: Rows (m, D) along the true one, closely and evenly spaced.
        radius: One distance or several, in the points' unit or in radians on a sphere.
        geometry: By default, open flat space.

    Returns:
        One share from 0 to 1 for each radius.
    """
    return _share_within(distance_to_ridge(truth, estimate, geometry), radius)


def false_positive_coverage(estimate: Any, truth: Any, radius: Any, geometry: Geometry | None = None) -> Tensor:
    """The share of the estimate that is further than `radius` from the truth.

    Args:
        estimate: Rows (k, D) along the ridge that was found.
        truth: Rows (m, D) along the true one, closely and evenly spaced.
        radius: One distance or several, in the points' unit or in radians on a sphere.
        geometry: By default, open flat space.

    Returns:
        One share from 0 to 1 for each radius.
    """
    return 1 - _share_within(distance_to_ridge(estimate, truth, geometry), radius)


def band_coverage(
    estimate: Any, uncertainty: Any, truth: Any, sigmas: Any = 1.0, geometry: Geometry | None = None
) -> Tensor:
    """The share of the truth inside the balls of radius `sigmas` x `uncertainty` about the estimate's points.

    Args:
        estimate: Rows (k, D) along the ridge that was found.
        uncertainty: (k,), that of each, in the points' unit or in radians on a sphere.
        truth: Rows (m, D) along the true ridge.
        sigmas: One factor or several.
        geometry: By default, open flat space.

    Returns:
        One share from 0 to 1 for each factor.
    """
    radii = as_float_tensor(uncertainty, "uncertainty")
    if radii.shape != (len(estimate),) or not bool((radii >= 0).all()):
        raise InputError("uncertainty needs one value, zero or more, for each point of the estimate")
    geometry = resolve_geometry(geometry, truth := as_float_tensor(truth, "truth"))
    estimate = moved(_checked(estimate, "estimate", geometry), truth.device)
    radii = moved(radii, truth.device)
    radii, rows = (radii.clamp(min=torch.finfo(radii.dtype).tiny), max(1, 2**20 // len(estimate)))
    parts = _checked(truth, "truth", geometry).split(rows)
    return _share_within(
        torch.cat([(geometry.distance(part[:, None], estimate) / radii).amin(1) for part in parts]), sigmas
    )


def _checked(points: Any, name: str, geometry: Geometry) -> Tensor:
    rows = as_float_tensor(points, name)
    if rows.ndim != 2 or len(rows) == 0:
        raise InputError(f"{name} must be one or more rows (n, D), not the shape {tuple(rows.shape)}")
    check_points(geometry, rows, name)
    return rows


def _straight(points: Tensor, geometry: Geometry) -> np.ndarray:
    rows = to_numpy(points).astype(float)
    return rows[:, :3] * rows[:, 3:] if isinstance(geometry, LightCone) else rows


def _share_within(distances: Tensor, radius: Any) -> Tensor:
    radius = moved(as_float_tensor(radius, "radius"), distances.device, distances.dtype)
    return (distances <= radius[..., None]).to(distances.dtype).mean(-1)
