"""A geometry measured in bandwidths, where every kernel is the same unit Gaussian."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import HOST, moved
from torchridge._geometry.arrays import matrix_product, upload
from torchridge._geometry.factors import SphereFactor
from torchridge._geometry.frames import tangent_frame
from torchridge._geometry.geometries import Geometry, layout, periods
from torchridge._geometry.normaliser import log_normaliser_change
from torchridge._geometry.sampling import sample_rows


class Space:
    """Scaled points `y` have shape (D, n): with coordinates first, the small algebra runs on long rows."""

    def __init__(
        self, geometry: Geometry, bandwidth: Sequence[float], origin: Tensor, device: torch.device, dtype: torch.dtype
    ) -> None:
        """`origin` (D,) is subtracted before scaling. `dtype` is the precision of the scaled points."""
        self.geometry, self.device, self.dtype = geometry, device, dtype
        self.bandwidth = tuple(bandwidth)
        self.dim, self.ambient_dim = geometry.dim, geometry.ambient_dim
        self.parts = layout(geometry)
        home = device if origin.device == device else HOST
        self.origin = moved(origin, home, torch.promote_types(origin.dtype, dtype))[:, None]
        widths = [(factor, width) for (factor, _), width in zip(self.parts, bandwidth, strict=True)]
        axis_scale = [width for factor, width in widths for _ in range(factor.ambient_dim)]
        self.periods = [side / width for side, width in zip(periods(geometry), axis_scale, strict=True)]
        self.is_periodic = any(self.periods)
        self.is_flat = not any(isinstance(factor, SphereFactor) for factor, _ in self.parts)
        self.is_lone_sphere = len(self.parts) == 1 and not self.is_flat
        self.log_normaliser: Any = sum(factor.log_normaliser(width) for factor, width in widths)
        self._identity = torch.eye(self.dim, dtype=dtype, device=device)[:, :, None]
        self._set_scales(self.tensor(self.bandwidth))

    def with_graph(self, bandwidth: Tensor) -> "Space":
        """The same space, in which all that depends on the bandwidth carries this tensor's gradient."""
        if not (bandwidth.requires_grad and torch.is_grad_enabled()):
            return self
        space = copy.copy(self)
        space._set_scales(moved(bandwidth, self.device, self.dtype))
        for index, (factor, _) in enumerate(self.parts):
            change = log_normaliser_change(factor, moved(bandwidth[index], HOST, torch.float64))
            space.log_normaliser = space.log_normaliser + moved(change, self.device, self.dtype)
        return space

    def _set_scales(self, bandwidth: Tensor) -> None:
        self._widths = [bandwidth[index] for index in range(len(self.parts))]
        pairs = list(zip(self.parts, self._widths, strict=True))
        self.scale = torch.cat([width.expand(factor.ambient_dim, 1) for (factor, _), width in pairs])
        self.frame_scale = torch.cat([width.expand(factor.dim, 1) for (factor, _), width in pairs])
        self.period = self.column(periods(self.geometry)) / self.scale
        self._divisor = torch.where(self.period > 0, self.period, 1.0)

    def tensor(self, values: Sequence[Any] | np.ndarray) -> Tensor:
        return upload(values, self.device, self.dtype)

    def column(self, values: Sequence[float]) -> Tensor:
        return self.tensor(values)[:, None]

    def scaled(self, x: Tensor) -> Tensor:
        """Native rows (n, D) as scaled points, exactly on the manifold and inside the box."""
        # The origin goes first, on its own device: the working device may have fewer digits.
        x = moved(x, self.origin.device, self.origin.dtype).T.contiguous() - self.origin
        return self.wrap(self.retract(moved(x, self.device, self.dtype) / self.scale))

    def native(self, y: Tensor) -> Tensor:
        return (self.wrap(y) * self.scale + moved(self.origin, self.device, self.dtype)).T.contiguous()

    def wrap(self, y: Tensor) -> Tensor:
        if not self.is_periodic:
            return y
        return torch.addcmul(y, torch.floor(y / self._divisor), self.period, value=-1)

    def images(self, reach: float) -> np.ndarray:
        """Shifts (count, D) to each copy of the box that can lie within `reach`, in quadrature, of the nearest."""
        counts = [math.ceil(math.hypot(reach / side, 0.5)) if side else 0 for side in self.periods]
        steps = list(itertools.product(*(range(-count, count + 1) for count in counts)))
        return np.array(steps) * self.periods

    def retract(self, y: Tensor) -> Tensor:
        if self.is_flat:
            return y
        pairs = zip(self.parts, self._widths, strict=True)
        return _join([factor.retract(y[axes], width) for (factor, axes), width in pairs])

    def frame(self, y: Tensor) -> Tensor:
        """An orthonormal basis (D, dim, n) of each tangent space."""
        if len(self.parts) == 1:
            return tangent_frame(self.parts[0][0], y, self._widths[0])
        blocks, start = [], 0
        for (factor, axes), width in zip(self.parts, self._widths, strict=True):
            padding = (0, 0, start, self.dim - start - factor.dim)
            blocks.append(torch.nn.functional.pad(tangent_frame(factor, y[axes], width), padding))
            start += factor.dim
        return torch.cat(blocks)

    def log_derivatives(self, y: Tensor, shift: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The frame, and in it the gradient (dim, n) and Riemannian Hessian (dim, dim, n) of the log density."""
        frame = self.frame(y)
        if self.is_flat:
            return frame, shift, covariance - self._identity
        pairs = zip(self.parts, self._widths, strict=True)
        curvature = _join([factor.curvature(y[axes], shift[axes], width) for (factor, axes), width in pairs])
        return (frame, *_in_frame(frame, shift, covariance, curvature, self._identity))

    def embed(self, frame: Tensor, vector: Tensor) -> Tensor:
        """Vectors (dim, n) in the frame as vectors (D, n)."""
        return vector if self.is_flat else (frame * vector).sum(1)


def choose_origin(geometry: Geometry, points: Tensor) -> Tensor:
    """Zero on spheres, the data's middle on open axes, and the box's lower corner on periodic ones."""
    points = points.detach()
    low, high = points.amin(0), points.amax(0)
    side = points.new_tensor(periods(geometry))
    slack = 1e-6 * side
    corner = torch.where((low >= -side / 2 - slack) & (high <= side / 2 + slack), -side / 2, low)
    corner = torch.where((low >= -slack) & (high <= side + slack), 0.0, corner)
    # A median, so that one far outlier costs the other points no digits.
    middle = points[upload(sample_rows(len(points), 255), points.device)].sort(0).values
    is_flat = [not isinstance(f, SphereFactor) for f, _ in layout(geometry) for _ in range(f.ambient_dim)]
    return torch.where(side > 0, corner, middle[len(middle) // 2]) * points.new_tensor(is_flat)


def _in_frame(
    frame: Tensor, shift: Tensor, covariance: Tensor, curvature: Tensor, identity: Tensor
) -> tuple[Tensor, Tensor]:
    spread = matrix_product(frame.transpose(0, 1), matrix_product(covariance, frame))
    return (frame * shift[:, None]).sum(0), torch.addcmul(spread, identity, curvature, value=-1)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
