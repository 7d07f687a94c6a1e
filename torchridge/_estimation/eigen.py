"""Eigen-decomposition of many small symmetric matrices, stored as (d, d, n)."""

import torch
from torch import Tensor

from torchridge._geometry.arrays import length, matrix_product, unstack
from torchridge._geometry.frames import complement

_EIGH_CHUNK = 2048  # CUDA's batched solver needs about 0.27 MB a matrix, and fails near 32,000.


def decompose(matrices: Tensor, closed_form: bool) -> tuple[Tensor, Tensor]:
    """Eigenvalues (d, n), descending, and eigenvectors (d, d, n) whose axis 1 goes with them."""
    if len(matrices) == 1:
        return matrices[0], torch.ones_like(matrices)
    if closed_form and len(matrices) == 2:
        return _two(matrices[0, 0], matrices[0, 1], matrices[1, 1])
    if closed_form and len(matrices) == 3:
        return _three(matrices)
    return _general(matrices)


def along_top_eigenvector(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The part of each vector (3, n) along the eigenvector of the largest eigenvalue. It needs float64.

    Without its trace, and scaled to a square sum of 6, a matrix B has the characteristic polynomial
    x^3 - 3 x - det B. So its largest root r is a cosine, and the projection is (B^2 + r B + r^2 - 3) / (3 r^2 - 3).
    """
    centred, _, root = _standard(matrices)
    once, excess = (centred * vectors).sum(1), (root * root).sub_(3)
    top = (centred * once).sum(1).addcmul_(once, root).addcmul_(vectors, excess)
    # Where the two largest eigenvalues coincide this is 0 / 0, and no direction is the filament's.
    return top.div_(excess.add_(2).mul_(3).clamp_(min=1e-7))


def extreme_eigenvalue(matrices: Tensor, is_largest: bool) -> Tensor:
    """The largest or the least, without the eigenvectors."""
    sign = 1 if is_largest else -1
    if len(matrices) == 2:
        first, cross, second = matrices[0, 0], matrices[0, 1], matrices[1, 1]
        return (first + second) / 2 + sign * torch.hypot((first - second) / 2, cross)
    if len(matrices) == 3 and matrices.dtype == torch.float64:
        _, spread, root = _standard(matrices if is_largest else -matrices)
        return (matrices[0, 0] + matrices[1, 1] + matrices[2, 2]) / 3 + sign * spread * root
    return decompose(matrices, closed_form=True)[0][0 if is_largest else -1]


def _standard(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Without their traces, and scaled to a square sum of 6; what they were divided by; and their largest roots."""
    centred = matrices.clone()
    centred.diagonal().T.sub_(matrices.diagonal().T.sum(0), alpha=1 / 3)
    spread = (centred * centred).sum([0, 1]).div_(6).clamp_(min=1e-60).sqrt_()
    first, second, third = unstack(centred.div_(spread))
    determinant = torch.linalg.cross(first, second, dim=0).mul_(third).sum(0)
    return centred, spread, determinant.div_(2).clamp_(-1, 1).acos_().div_(3).cos_().mul_(2)


def _general(matrices: Tensor) -> tuple[Tensor, Tensor]:
    device = matrices.device
    stacked = matrices.permute(2, 0, 1).to("cpu" if device.type == "mps" else device)
    parts = [torch.linalg.eigh(part) for part in stacked.split(_EIGH_CHUNK)]
    values, vectors = (torch.cat(field).flip(-1).to(device) for field in zip(*parts, strict=True))
    return values.T.contiguous(), vectors.permute(1, 2, 0).contiguous()


def _two(first: Tensor, cross: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    middle, half_gap = (first + second) / 2, (first - second) / 2
    radius, angle = torch.hypot(half_gap, cross), torch.atan2(cross, half_gap) / 2
    cos, sin = angle.cos(), angle.sin()
    return torch.stack([middle + radius, middle - radius]), torch.stack([cos, -sin, sin, cos]).view(2, 2, -1)


def _three(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The most isolated eigenvector from the adjugate, then the 2 x 2 problem normal to it.

    The isolated one is well conditioned even where the other two eigenvalues coincide.
    """
    identity = torch.eye(3, dtype=matrices.dtype, device=matrices.device)[:, :, None]
    mean = (matrices[0, 0] + matrices[1, 1] + matrices[2, 2]) / 3
    centred = matrices - identity * mean
    # Of a nearly isotropic matrix only rounding is left, which has a trace of its own.
    centred = centred - identity * ((centred[0, 0] + centred[1, 1] + centred[2, 2]) / 3)
    spread = ((centred * centred).sum((0, 1)) / 6).sqrt()
    centred = centred / spread.clamp(min=1e-37)
    xx, xy, xz, yy, yz, zz = centred[0, 0], centred[0, 1], centred[0, 2], centred[1, 1], centred[1, 2], centred[2, 2]
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    root = (2 * torch.cos(torch.acos((determinant.abs() / 2).clamp(max=1)) / 3)).copysign(determinant)

    xx, yy, zz = xx - root, yy - root, zz - root
    a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    ab, ac, bc = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    column = torch.where(a >= b, torch.stack([a, ab, ac]), torch.stack([ab, b, bc]))
    column = torch.where(torch.maximum(a, b) >= c, column, torch.stack([ac, bc, c]))
    isolated = column / length(column)

    plane = complement(isolated)
    rest = matrix_product(plane.transpose(0, 1), matrix_product(matrices, plane))
    pair, turn = _two(rest[0, 0], rest[0, 1], rest[1, 1])
    others = plane[:, :1] * turn[0] + plane[:, 1:] * turn[1]
    value, isolated, is_top = (3 * mean - pair.sum(0))[None], isolated[:, None], root > 0
    values = torch.where(is_top, torch.cat([value, pair]), torch.cat([pair, value]))
    return values, torch.where(is_top, torch.cat([isolated, others], 1), torch.cat([others, isolated], 1))
