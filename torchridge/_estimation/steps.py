"""One step of mean shift, free or constrained to the normal space of a ridge."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._estimation.acceleration import PATH_ERROR
from torchridge._estimation.eigen import decompose
from torchridge._geometry.arrays import length
from torchridge._geometry.space import Space
from torchridge._sums.interface import Moments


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
    path_error: float = PATH_ERROR  # More is faster, where it does not matter which start lands where.

    @property
    def order(self) -> int:
        return 2 if self.dim else 1

    @property
    def is_skewed(self) -> bool:
        """Whether the eigenvectors are taken in other proportions than those of the bandwidths."""
        return self.native and len(set(self.space.bandwidth)) > 1

    def step(self, y: Tensor, moments: Moments) -> Tensor:
        """The move (D, n) in bandwidths, before returning to the manifold."""
        space = self.space
        if self.dim == 0:
            return moments.shift if space.is_flat else (space.retract(y + moments.shift) - y).nan_to_num(0.0)
        shape = self.shape(y, moments)
        normal = self.normal_basis(shape)
        step = space.embed(shape.frame, (normal * (normal * shape.gradient[:, None]).sum(0)).sum(1))
        if space.is_lone_sphere:
            step = step / (length(y + moments.shift) * space.bandwidth[0]).clamp(min=1e-6)
        return step

    def shape(self, y: Tensor, moments: Moments) -> Shape:
        frame, gradient, hessian = self.space.log_derivatives(y, moments.shift, moments.covariance)
        return Shape(frame, gradient, *decompose(self.metric_hessian(gradient, hessian), self.tuned))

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
