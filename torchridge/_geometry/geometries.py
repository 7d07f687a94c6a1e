"""The public geometries: each is a list of factors that own consecutive slices of the last axis."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.factors import Factor, FlatFactor, SphereFactor

if TYPE_CHECKING:  # Results name their geometry, and are read without torch.
    from torch import Tensor


class Geometry:
    """The space in which points live. Points are rows of `ambient_dim` embedding coordinates."""

    _factors: tuple[Factor, ...]

    @property
    def dim(self) -> int:
        """The dimension of the space itself."""
        return sum(factor.dim for factor in self._factors)

    @property
    def ambient_dim(self) -> int:
        """The number of coordinates of a point."""
        return sum(factor.ambient_dim for factor in self._factors)

    def distance(self, x: Any, y: Any) -> Tensor:
        """The distances between rows. In a periodic box they are to the nearest copy.

        Args:
            x, y: Rows (..., D) of embedding coordinates, which are broadcast together.

        Returns:
            (...), in the points' unit or in radians on a sphere, added in quadrature over factors.
        """
        import torch

        x, y = self._together(x, y)
        parts = [factor.distance(x[..., axes], y[..., axes]) for factor, axes in layout(self)]
        return parts[0] if len(parts) == 1 else torch.linalg.vector_norm(torch.stack(parts), dim=0)

    def _together(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Checked rows. Those on the host join the others on their device."""
        from torchridge._compute.device import moved
        from torchridge._geometry.arrays import as_float_tensor

        first, second = as_float_tensor(x, "points"), as_float_tensor(y, "points")
        for rows in (first, second):
            check_width(self, rows, "points")
        device = second.device if first.is_cpu else first.device
        return moved(first, device), moved(second, device)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and type(other) is type(self) and other._factors == self._factors

    def __hash__(self) -> int:
        return hash(self._factors)

    def __repr__(self) -> str:
        names = [_describe(factor) for factor in self._factors]
        return names[0] if len(names) == 1 else f"Product({', '.join(names)})"


class Euclidean(Geometry):
    """Flat space, in any unit of length.

    Args:
        dim: The number of coordinates.
        box: The side of a periodic box, or one for each axis. It may have any origin. By default, space is open.

    Example:
        >>> tr.Euclidean(2, box=100).distance([1, 50], [98, 54]).item()
        5.0
    """

    def __init__(self, dim: int, box: float | Sequence[float] | None = None) -> None:
        dim = _checked_dim(dim)
        self._factors = (FlatFactor(dim, None if box is None else _checked_box(box, dim)),)


class Sphere(Geometry):
    """The unit sphere. Points are unit vectors of `dim + 1` coordinates, and lengths are radians.

    Args:
        dim: 2 for the sky, 1 for a circle.
    """

    def __init__(self, dim: int = 2) -> None:
        self._factors = (SphereFactor(_checked_dim(dim)),)


class Product(Geometry):
    """A product of geometries. Points are the factors' coordinates side by side.

    Args:
        factors: One or more geometries, each of which has a bandwidth of its own.
    """

    def __init__(self, *factors: Geometry) -> None:
        if not factors or not all(isinstance(factor, Geometry) for factor in factors):
            raise InputError("Product takes one or more geometries, as in Product(Sphere(2), Euclidean(1))")
        self._factors = tuple(part for factor in factors for part in factor._factors)


class LightCone(Product):
    """The sky times redshift. Points are a unit vector and z, and bandwidths are (radians, redshift)."""

    def __init__(self) -> None:
        super().__init__(Sphere(2), Euclidean(1))

    def distance(self, x: Any, y: Any) -> Tensor:
        """The distances `|z1 x1 - z2 x2|` between rows (Zhang, de Souza & Chen 2022, eq. C2).

        Args:
            x, y: Rows (..., D) of embedding coordinates, which are broadcast together.

        Returns:
            (...), in units of redshift.
        """
        x, y = self._together(x, y)
        return (x[..., :3] * x[..., 3:] - y[..., :3] * y[..., 3:]).norm(dim=-1)

    def __repr__(self) -> str:
        return "LightCone()"


def layout(geometry: Geometry) -> list[tuple[Factor, slice]]:
    """Each factor with its slice of the embedding coordinates."""
    parts, start = [], 0
    for factor in geometry._factors:
        parts.append((factor, slice(start, start + factor.ambient_dim)))
        start += factor.ambient_dim
    return parts


def periods(geometry: Geometry) -> list[float]:
    """The period of each embedding coordinate, or zero where it has none."""
    return [side for factor in geometry._factors for side in getattr(factor, "box", None) or [0.0] * factor.ambient_dim]


def resolve_geometry(geometry: Geometry | None, points: Tensor) -> Geometry:
    """The given geometry, or open flat space of the points' width."""
    if geometry is None:
        return Euclidean(points.shape[-1])
    if not isinstance(geometry, Geometry):
        raise InputError(f"geometry must be an object such as Sphere() or Euclidean(3), not {geometry!r}")
    return geometry


def check_width(geometry: Geometry, points: Tensor, name: str) -> None:
    if points.ndim == 0 or points.shape[-1] != geometry.ambient_dim:
        raise InputError(
            f"{name} must be rows of {geometry.ambient_dim} coordinates on {geometry}, but the shape is "
            f"{tuple(points.shape)}; give one point a row, with unit vectors for a sphere"
        )


def check_points(geometry: Geometry, points: Tensor, name: str) -> None:
    """Refuse rows (n, D) of the wrong width, with NaN or infinity, or off their sphere."""
    check_width(geometry, points, name)
    points = points.detach()
    good = finite = points.isfinite().all(-1)
    for factor, axes in layout(geometry):
        if isinstance(factor, SphereFactor):
            good = good & ((points[:, axes].norm(dim=-1) - 1).abs() < 1e-4)
    if bool(good.all()):
        return
    row = int((~good).nonzero()[0])
    fault = f"{name} has {int((~good).sum())} rows, the first being row {row} = {points[row].tolist()},"
    if not bool(finite[row]):
        raise InputError(f"{fault} that are not finite; drop the rows with NaN or infinity")
    raise InputError(f"{fault} that are not unit vectors, as {geometry} needs; divide each by its length")


def sample_kernel(
    geometry: Geometry, points: np.ndarray, bandwidth: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """One draw from the kernel about each point."""
    pairs = zip(layout(geometry), bandwidth, strict=True)
    return np.hstack([factor.sample_kernel(points[:, axes], width, rng) for (factor, axes), width in pairs])


def _describe(factor: Factor) -> str:
    if isinstance(factor, SphereFactor):
        return f"Sphere({factor.dim})"
    return f"Euclidean({factor.dim}" + (f", box={factor.box})" if factor.box else ")")


def _checked_dim(dim: int) -> int:
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral) or dim < 1:
        raise InputError(f"a geometry's dimension must be a whole number of at least 1, not {dim!r}")
    return int(dim)


def _checked_box(box: float | Sequence[float], dim: int) -> tuple[float, ...]:
    if isinstance(box, list) and all(type(side) is float for side in box):  # As a result file holds it.
        sides = box
    else:
        from torchridge._geometry.arrays import as_float_tensor

        sides = as_float_tensor(box, "box").reshape(-1).tolist()
    if len(sides) not in (1, dim) or not all(0 < side < math.inf for side in sides):
        raise InputError(f"box must be one positive side, or one for each of the {dim} axes, not {box!r}")
    return tuple(sides * (dim // len(sides)))
