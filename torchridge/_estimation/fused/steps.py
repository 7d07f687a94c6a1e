"""The steps of `_estimation/steps.py`, for one point."""

from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner
from torchridge._compute.quads import Quad, quad, store, total
from torchridge._estimation.fused.eigen import (
    Rows,
    along_top_eigenvector,
    complement,
    decompose,
    dots,
    less_diagonal,
    times,
)
from torchridge._estimation.steps import TRUST_RADIUS, StepRule, TrustRegionRule
from torchridge._geometry.factors import SphereFactor
from torchridge._sums.fused.moments import Matrix, applied


class Rule(NamedTuple):
    """A `StepRule` as plain numbers."""

    dim: int
    ridge_dim: int
    sphere_axes: int  # The leading coordinates that lie on a sphere,
    curvature: float  # and one over its radius. Both are zero in flat space.
    is_lone_sphere: bool
    is_newton: bool
    log_density: bool
    is_skewed: bool
    scales: tuple[float, float, float]  # Of the frame's axes, in the metric of the eigenvectors.


def plain_rule(rule: StepRule) -> Rule | None:
    """None for a rule or a geometry that only the tensor loop serves."""
    space = rule.space
    first, *others = (factor for factor, _ in space.parts)
    is_usual = type(rule) in (StepRule, TrustRegionRule) and rule.tuned and not rule.componentwise
    if not is_usual or space.dim not in (2, 3) or any(isinstance(factor, SphereFactor) for factor in others):
        return None
    scales = [width for (factor, _), width in zip(space.parts, space.bandwidth, strict=True) for _ in range(factor.dim)]
    x, y, z = map(float, [*scales, scales[-1]][:3] if rule.native else [1, 1, 1])
    return Rule(
        dim=space.dim,
        ridge_dim=rule.dim,
        sphere_axes=0 if space.is_flat else first.ambient_dim,
        curvature=0.0 if space.is_flat else float(space.bandwidth[0]),
        is_lone_sphere=space.is_lone_sphere,
        is_newton=isinstance(rule, TrustRegionRule),
        log_density=rule.log_density,
        is_skewed=rule.is_skewed,
        scales=(x, y, z),
    )


@inner
def _on_sphere(rule: Rule, y: Quad) -> Quad:
    """The point's part on the sphere, in its radii."""
    return y * quad(1, 1, rule.sphere_axes > 2, rule.sphere_axes > 3) * rule.curvature


@inner
def retract(rule: Rule, y: Quad) -> Quad:
    """The point back on its sphere. The centre, which has no direction, is left as it is."""
    part = _on_sphere(rule, y)
    square = total(part * part)
    return y + part * ((1 / np.sqrt(square) - 1) / rule.curvature) if square > 0 else y


@inner
def _log_derivatives(rule: Rule, y: Quad, shift: Quad, covariance: Matrix) -> tuple[Rows, Quad, Rows]:
    """The frame, and in it the gradient and the Riemannian Hessian of the log density."""
    if rule.sphere_axes == 0:
        frame = quad(1, 0, 0, 0), quad(0, 1, 0, 0), quad(0, 0, 1, 0)
        return frame, shift, less_diagonal((covariance[0], covariance[1], covariance[2]), quad(1, 1, 1, 0))
    unit = _on_sphere(rule, y)
    frame = complement(unit, rule.sphere_axes - 1)
    spread = (
        dots(frame, applied(covariance, frame[0])),
        dots(frame, applied(covariance, frame[1])),
        dots(frame, applied(covariance, frame[2])),
    )
    is_round = quad(1, rule.sphere_axes > 2, rule.sphere_axes > 3, 0)
    return frame, dots(frame, shift), less_diagonal(spread, is_round * (total(unit * shift) * rule.curvature) + 1)


@inner
def _frame_scales(rule: Rule) -> Quad:
    return quad(rule.scales[0], rule.scales[1], rule.scales[2], 1)


@inner
def _metric_hessian(rule: Rule, gradient: Quad, hessian: Rows) -> Rows:
    """The matrix whose eigenvectors define the ridge."""
    outer, per = gradient * (not rule.log_density), 1 / _frame_scales(rule)
    return (
        (hessian[0] + outer * gradient[0]) * (per * per[0]),
        (hessian[1] + outer * gradient[1]) * (per * per[1]),
        (hessian[2] + outer * gradient[2]) * (per * per[2]),
    )


@inner
def step(rule: Rule, y: Quad, shift: Quad, covariance: Matrix) -> Quad:
    """The move in bandwidths, before returning to the manifold."""
    if rule.ridge_dim == 0 and not rule.is_newton:
        return retract(rule, y + shift) - y if rule.sphere_axes else shift
    frame, gradient, hessian = _log_derivatives(rule, y, shift, covariance)
    if rule.is_newton:
        values, vectors = decompose(hessian, rule.dim)
        least = min(max(np.sqrt(total(gradient * gradient)) / TRUST_RADIUS, 1e-9), 1.0)
        return times(frame, times(vectors, dots(vectors, gradient) / np.maximum(0 - values, least)))
    move = times(frame, _across_ridge(rule, gradient, _metric_hessian(rule, gradient, hessian)))
    if rule.is_lone_sphere:
        return move / max(np.sqrt(total((y + shift) * (y + shift))) * rule.curvature, 1e-6)
    return move


@inner
def _across_ridge(rule: Rule, gradient: Quad, hessian: Rows) -> Quad:
    """The gradient's part in the normal space."""
    if rule.is_skewed or rule.ridge_dim == 2:
        vectors = decompose(hessian, rule.dim)[1]
        if rule.ridge_dim == 2:
            return _along(vectors[2] / _frame_scales(rule), gradient)
        return gradient - _along(vectors[0] * _frame_scales(rule), gradient)
    if rule.dim == 3:
        return gradient - along_top_eigenvector(hessian, gradient)
    # In a plane the projection is (1 - A / |A|) / 2, where A is the traceless part of the Hessian.
    half_gap, cross = (hessian[0][0] - hessian[1][1]) / 2, hessian[0][1]
    reflected = quad(half_gap, cross, 0, 0) * gradient[0] + quad(cross, -half_gap, 0, 0) * gradient[1]
    return (gradient - reflected / max(np.sqrt(half_gap**2 + cross**2), 1e-150)) * 0.5


@inner
def _along(direction: Quad, vector: Quad) -> Quad:
    return direction * (total(direction * vector) / total(direction * direction))


@inner
def describe(
    rule: Rule, y: Quad, shift: Quad, covariance: Matrix, values: Quad, slope: Quad, tangents: np.ndarray
) -> None:
    """Fill in these rows with the eigenvalues, the gradient of the log density, and the ridge's unit tangents."""
    frame, gradient, hessian = _log_derivatives(rule, y, shift, covariance)
    found, vectors = decompose(_metric_hessian(rule, gradient, hessian), rule.dim)
    store(values, found)
    store(slope, times(frame, gradient))
    for number in range(rule.ridge_dim):
        tangent = times(frame, vectors[number] / _frame_scales(rule))
        store(tangents[number], tangent / np.sqrt(total(tangent * tangent)))
