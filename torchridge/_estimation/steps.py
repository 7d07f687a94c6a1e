"""One step of mean shift, free or constrained to the normal space of a ridge."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._estimation.acceleration import STRICT, PathTolerance
from torchridge._estimation.eigen import along_top_eigenvector, decompose
from torchridge._geometry.arrays import length
from torchridge._geometry.space import Space
from torchridge._sums.interface import Moments

TRUST_RADIUS = 0.4  # Bandwidths. Distinct modes are seldom closer than twice this.
# A point that is still moving after so many steps may be leaping to and fro, and takes this share of each.
NEWTON_PATIENCE, NEWTON_DAMPING = 24, 1 / 3


class Shape(NamedTuple):
    """The local shape of the density, in the tangent frame."""

    frame: Tensor  # (D, dim, n)
    gradient: Tensor  # (dim, n), of the log density, in bandwidths
    values: Tensor  # (dim, n), descending, in the chosen metric
    vectors: Tensor  # (dim, dim, n), orthonormal in the chosen metric


@dataclass(frozen=True)
class StepRule:
    space: Space
    dim: int  # 0 for modes, 1 for filaments, 2 for walls
    tuned: bool
    log_density: bool = True
    native: bool = False
    componentwise: bool = False
    path_tolerance: PathTolerance | None = STRICT

    @property
    def order(self) -> int:
        return 2 if self.dim else 1

    @property
    def leaps(self) -> bool:
        """Whether one move may stand for several steps."""
        return self.tuned and not self.componentwise

    @property
    def is_skewed(self) -> bool:
        """Whether the eigenvectors are taken in other proportions than those of the bandwidths."""
        return self.native and len(set(self.space.bandwidth)) > 1

    def step(self, y: Tensor, moments: Moments) -> Tensor:
        """The move (D, n) in bandwidths, before returning to the manifold."""
        space = self.space
        if self.dim == 0:
            return moments.shift if space.is_flat else (space.retract(y + moments.shift) - y).nan_to_num(0.0)
        if self.tuned and space.dim == 2 and (space.is_flat or space.is_lone_sphere) and not self.is_skewed:
            return _planar_step(
                moments.shift, moments.covariance, y, 0.0 if space.is_flat else space.bandwidth[0], self.log_density
            )
        if self.tuned and (space.dim, self.dim, space.dtype) == (3, 1, torch.float64) and not self.is_skewed:
            step = self._filament_step(y, moments)
        else:
            shape = self.shape(y, moments)
            normal = self.normal_basis(shape)
            step = space.embed(shape.frame, (normal * (normal * shape.gradient[:, None]).sum(0)).sum(1))
        if space.is_lone_sphere:
            step = step / (length(y + moments.shift) * space.bandwidth[0]).clamp(min=1e-6)
        return step

    def _filament_step(self, y: Tensor, moments: Moments) -> Tensor:
        """The same step in three dimensions, without eigenvectors: the gradient less its part along the filament."""
        if self.space.is_flat:  # The Hessian differs from the covariance only by the identity.
            return _across_filament(moments.shift, moments.covariance, self.log_density)
        frame, gradient, hessian = self.space.log_derivatives(y, moments.shift.double(), moments.covariance.double())
        return self.space.embed(frame, _across_filament(gradient, hessian, self.log_density))

    def shape(self, y: Tensor, moments: Moments) -> Shape:
        shift, covariance = moments.shift.to(y.dtype), moments.covariance.to(y.dtype)
        frame, gradient, hessian = self.space.log_derivatives(y, shift, covariance)
        return Shape(frame, gradient, *decompose(self.metric_hessian(gradient, hessian), self.tuned))

    def is_ridge(self, shape: Shape) -> Tensor:
        """Whether the density curves down in every normal direction."""
        return shape.values[self.dim] < 0

    def metric_hessian(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """The matrix whose eigenvectors define the ridge, from the log density's derivatives."""
        if not self.log_density:
            hessian = hessian + gradient[:, None] * gradient
        if self.native:
            scale = self.space.frame_scale
            hessian = hessian / (scale[:, None] * scale)
        return hessian

    def normal_basis(self, shape: Shape) -> Tensor:
        """An orthonormal basis (dim, dim - d, n), in bandwidths, of the space in which points move."""
        normal = shape.vectors[:, self.dim :]
        if not self.is_skewed:
            return normal
        basis: list[Tensor] = []
        for index in range(normal.shape[1]):
            column = normal[:, index] / self.space.frame_scale
            for earlier in basis:
                column = column - earlier * (earlier * column).sum(0)
            basis.append(column / length(column))
        return torch.stack(basis, dim=1)

    def restrict(self, step: Tensor, iterations: Tensor) -> Tensor:
        """Componentwise mean shift moves one factor at a time, in turn."""
        parts = self.space.parts
        if not self.componentwise:
            return step
        return torch.cat([step[axes] * (iterations % len(parts) == turn) for turn, (_, axes) in enumerate(parts)])


@dataclass(frozen=True)
class TrustRegionRule(StepRule):
    """To modes by Newton's steps, where it does not matter by just which path a point climbs.

    Mean shift crawls along a level ridge. Here the gradient along each eigenvector is divided by its curvature, or
    by more where that would move the point further than the trust radius. On steep ground it is mean shift still.
    """

    @property
    def order(self) -> int:
        return 2

    @property
    def leaps(self) -> bool:
        return False

    def step(self, y: Tensor, moments: Moments) -> Tensor:
        # In flat space the sums' own precision is enough. A sphere's frame has that of the points.
        shift, covariance = (part if self.space.is_flat else part.to(y.dtype) for part in moments[1:])
        frame, gradient, hessian = self.space.log_derivatives(y, shift, covariance)
        values, vectors = decompose(hessian.to(gradient.dtype), closed_form=True)
        return self.space.embed(frame, _newton_step(gradient, values, vectors))

    def restrict(self, step: Tensor, iterations: Tensor) -> Tensor:
        return torch.where(iterations < NEWTON_PATIENCE, step, step * NEWTON_DAMPING)


def _planar_step(gradient: Tensor, covariance: Tensor, y: Tensor, curvature: float, log_density: bool) -> Tensor:
    """The step on a plane or a sphere, in the frame of the gradient and its quarter turn, without eigenvectors.

    The projection onto the normal is (1 - A / |A|) / 2, where A is the traceless part of the Hessian.
    """
    if curvature == 0:
        turned, divisor = torch.stack([-gradient[1], gradient[0]]), gradient.new_full([1], 2.0)
    else:
        up = (y * curvature).to(gradient.dtype)
        turned = torch.linalg.cross(up, gradient, dim=0)
        divisor = length(torch.add(up, gradient, alpha=curvature)).clamp_(min=1e-6).mul_(2)
        gradient = torch.linalg.cross(turned, up, dim=0)
    on_gradient, on_turned = (covariance * gradient).sum(1), (covariance * turned).sum(1)
    gap = torch.addcmul(on_gradient * gradient, on_turned, turned, value=-1).sum(0)
    if not log_density:
        gap += gradient.square().sum(0).square()
    cross = torch.addcmul(on_gradient * turned, on_turned, gradient).sum(0)
    reflected = torch.addcmul(gap * gradient, cross, turned).div_(torch.hypot(gap, cross))
    return (gradient - reflected.nan_to_num_(0.0, 0.0, 0.0)).div_(divisor)


def _across_filament(gradient: Tensor, hessian: Tensor, log_density: bool) -> Tensor:
    gradient, hessian = gradient.double(), hessian.double()
    return gradient - along_top_eigenvector(
        hessian if log_density else torch.addcmul(hessian, gradient[:, None], gradient), gradient
    )


def _newton_step(gradient: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    least = length(gradient).div_(TRUST_RADIUS).clamp_(1e-9, 1.0)
    return (vectors * (vectors * gradient[:, None]).sum(0).div_(torch.maximum(-values, least))).sum(1)
