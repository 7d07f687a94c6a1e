"""Bandwidths: the published rules of thumb, and the checks on those that callers give."""

import math
from typing import Any

import torch
from torch import Tensor

from torchridge._compute.device import HOST, moved
from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor
from torchridge._geometry.factors import Factor, FlatFactor, SphereFactor, log_ive
from torchridge._geometry.geometries import Geometry, check_points, layout, resolve_geometry

# The sphere's rule diverges for a uniform sky. It is held at its value for this concentration.
_LEAST_CONCENTRATION = 1.0


def rule_of_thumb(points: Any, geometry: Geometry | None = None, scale: Any = 1.0) -> Any:
    """The normal-reference bandwidth: that of Garcia-Portugues (2013) on spheres, and of Chen et al. (2015) elsewhere.

    Args:
        points: Rows (n, D) of embedding coordinates.
        geometry: By default, open flat space.
        scale: A factor, or one for each factor of a product. The papers use 0.25 on the sphere and 0.6 in flat space.

    Returns:
        A float in the points' unit, or radians on a sphere. For a product, a tuple with one for each factor.

    Example:
        >>> tr.rule_of_thumb([[-1, -1], [-1, 1], [1, -1], [1, 1]])  # 16^(-1/6)
        0.6299...
    """
    rows = as_float_tensor(points, "points").detach().cpu().double()
    if rows.ndim != 2 or len(rows) < 2:
        raise InputError(f"too few points for a bandwidth rule: it needs 2 or more rows, not {tuple(rows.shape)}")
    geometry = resolve_geometry(geometry, rows)
    check_points(geometry, rows, "points")
    parts = layout(geometry)
    scales = as_float_tensor(scale, "scale").reshape(-1).tolist()
    if len(scales) not in (1, len(parts)) or not all(0 < value < math.inf for value in scales):
        raise InputError(f"scale must be one positive number, or one for each factor, not {scale!r}")
    widths = tuple(
        value
        * (sphere_rule(rows[:, axes]) if isinstance(factor, SphereFactor) else _flat_rule(rows[:, axes], factor.box))
        for (factor, axes), value in zip(parts, scales * (len(parts) // len(scales)), strict=True)
    )
    return widths[0] if len(widths) == 1 else widths


def _flat_rule(x: Tensor, box: tuple[float, ...] | None) -> float:
    count, dim = x.shape
    spread = float((x - x[0]).std(0, correction=0).min())
    if box and spread:  # The circular deviation, which no shift of the box changes, up to a uniform one's.
        side = x.new_tensor(box)
        angle = 2 * math.pi * x / side
        circular = (
            -torch.log1p(-(angle.cos().var(0, correction=0) + angle.sin().var(0, correction=0)).clamp(max=1))
        ).sqrt()
        spread = float((side * (circular / (2 * math.pi)).clamp(max=12**-0.5)).min())
    if spread == 0:
        raise InputError("the points are identical on some axis, so they imply no bandwidth; drop the axis or give one")
    return spread * ((dim + 2) * count) ** (-1 / (dim + 4))


def sphere_rule(x: Tensor, least_concentration: float = _LEAST_CONCENTRATION) -> float:
    count, q = len(x), x.shape[1] - 1
    x = x / torch.linalg.vector_norm(x, dim=1, keepdim=True)
    variance = float((x - x[0]).var(0, correction=0).sum())  # 1 - R^2, without the cancellation.
    if variance < 1e-28:
        raise InputError("the points are identical, so they imply no bandwidth; check the coordinates")
    kappa = max(math.sqrt(max(1 - variance, 0)) * (q + variance) / variance, least_concentration)
    first, second = (math.exp(log_ive((q + offset) / 2, 2 * kappa)) for offset in (1, 3))
    above = math.log(4 * math.sqrt(math.pi)) + 2 * log_ive((q - 1) / 2, kappa)
    below = (q + 1) / 2 * math.log(kappa) + math.log((2 * q * first + (2 + q) * kappa * second) * count)
    return math.exp((above - below) / (q + 4))


def checked_bandwidth(bandwidth: Any, geometry: Geometry) -> tuple[Tensor, tuple[float, ...]]:
    """One width for each factor: as a tensor that keeps any gradient, and as numbers."""
    factors = [factor for factor, _ in layout(geometry)]
    given = list(bandwidth) if isinstance(bandwidth, list | tuple) or getattr(bandwidth, "ndim", 0) > 0 else [bandwidth]
    if len(given) != len(factors):
        raise InputError(
            f"bandwidth needs one value for each of the {len(factors)} factors of {geometry}, not {len(given)}"
        )
    widths = [_one_width(value, factor) for value, factor in zip(given, factors, strict=True)]
    numbers = tuple(float(width.detach()) for width in widths)
    for number, factor in zip(numbers, factors, strict=True):
        if not 0 < number < math.inf:
            raise InputError(f"bandwidth must be positive and finite, not {number}; see rule_of_thumb")
        if isinstance(factor, FlatFactor) and factor.box and number > min(factor.box) / 2:
            raise InputError(
                f"bandwidth {number:g} is over half the periodic box, {min(factor.box):g}; check the units"
            )
    return torch.stack([moved(width, HOST, torch.float64) for width in widths]), numbers


def _one_width(value: Any, factor: Factor) -> Tensor:
    if hasattr(value, "unit"):
        try:
            value = value.to_value("rad" if isinstance(factor, SphereFactor) else "")
        except ValueError as error:
            remedy = "an angle" if isinstance(factor, SphereFactor) else "a bare number in the points' units"
            raise InputError(f"bandwidth {value} has the wrong unit; give {remedy}") from error
    if isinstance(value, str | bool) or value is None:
        raise InputError(f"bandwidth must be a number (radians on a sphere), not {value!r}; see rule_of_thumb")
    width = as_float_tensor(value, "bandwidth")
    if width.numel() != 1:
        raise InputError(f"bandwidth must be one number for each factor, not the shape {tuple(width.shape)}")
    return width.reshape(())
