"""Orthonormal frames, with coordinates on axis 0 and points on the last."""

import torch
from torch import Tensor

from torchridge._geometry.factors import Factor, SphereFactor


def tangent_frame(factor: Factor, y: Tensor, bandwidth: Tensor) -> Tensor:
    if isinstance(factor, SphereFactor):
        return complement(y * bandwidth)
    return torch.eye(factor.dim, dtype=y.dtype, device=y.device)[:, :, None].expand(-1, -1, y.shape[1])


def complement(unit: Tensor) -> Tensor:
    """An orthonormal basis (d, d - 1, n) of the space normal to each unit vector (d, n), by a reflection."""
    head, last = unit[:-1], unit[-1:]
    lifted = (last.abs() + 1).copysign(last)
    identity = torch.eye(unit.size(0), head.size(0), dtype=unit.dtype, device=unit.device)
    return torch.addcmul(identity[:, :, None], torch.cat([head, lifted])[:, None], head / lifted.abs(), value=-1)
