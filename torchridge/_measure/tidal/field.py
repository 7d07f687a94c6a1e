"""The tidal tensor: the Hessian of the potential whose Laplacian is the smoothed density contrast.

In Fourier space it is k_i k_j / k^2 times the contrast. A class is the number of its eigenvalues above a threshold.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.threads import chunks
from torchridge._estimation.eigen import decompose
from torchridge._geometry.arrays import to_numpy, unstack, upload
from torchridge._measure.tidal.mesh import Mesh

_PARTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_MATRIX = (0, 3, 4, 3, 1, 5, 4, 5, 2)  # Those, row by row.
_CHUNK = 2**16
_INSIDE = 0.5  # Of the usual coverage, which is what a straight edge has.


class TidalField(NamedTuple):
    mesh: Mesh
    tensor: Tensor  # (*shape, 6)
    is_inside: Tensor | None  # For each inner cell, if some are not.

    def at(self, placed: np.ndarray) -> Tensor:
        return self.mesh.read(self.tensor, placed)

    def classes(self, threshold: float) -> np.ndarray:
        """That of each inner cell, or -1 outside."""
        inner = self.mesh.cropped(self.tensor.detach())
        slabs = chunks(len(inner), _CHUNK // math.prod(inner.shape[1:3]))
        found = torch.cat([count_above(inner[some], threshold) for some in slabs])
        return to_numpy(found if self.is_inside is None else found.masked_fill(~self.is_inside, -1))


def solve(mesh: Mesh, density: Tensor, mean: Tensor | None, scale: float, is_deposited: bool) -> TidalField:
    """`mean` is the density that no structure would give, in a unit in which it is about one; or None if it is one.

    Both are smoothed before they are divided, so that neither an edge nor a hole weakens the contrast.
    """
    wavenumbers = mesh.wavenumbers(density)
    spectrum = _smoothed(mesh, density - (1 if mean is None else mean), scale, is_deposited)
    is_inside = None
    if mean is not None:
        coverage = torch.fft.irfftn(_smoothed(mesh, mean, scale, is_deposited), mesh.shape)
        usual = (coverage * mean).sum() / mean.sum()
        excess = torch.fft.irfftn(spectrum, mesh.shape)
        spectrum = torch.fft.rfftn(excess / torch.maximum(coverage, _INSIDE * usual))
        is_inside = mesh.cropped(coverage) > _INSIDE * usual
    square = wavenumbers[0] ** 2 + wavenumbers[1] ** 2 + wavenumbers[2] ** 2
    square[0, 0, 0] = 1
    potential, level = spectrum / square, spectrum[0, 0, 0].real / math.prod(mesh.shape)
    del spectrum, square
    # A first derivative has no sign at the Nyquist frequency.
    odd = [k * (k.abs() < 0.9999 * np.pi / step) for k, step in zip(wavenumbers, mesh.spacing, strict=True)]
    tensor = density.new_empty(*mesh.shape, 6)
    for part, (i, j) in enumerate(_PARTS):
        values = torch.fft.irfftn(potential * (wavenumbers[i] ** 2 if i == j else odd[i] * odd[j]), mesh.shape)
        tensor[..., part] = values.add_(level / 3) if i == j else values
    return TidalField(mesh, tensor, is_inside)


def _smoothed(mesh: Mesh, values: Tensor, scale: float, is_deposited: bool) -> Tensor:
    """The spectrum under a Gaussian, less the smoothing that the clouds have done."""
    x, y, z = (
        (-((k * scale) ** 2) / 2).clamp(min=-25).exp()
        / (torch.sinc(k * step / (2 * np.pi)) ** 3 if is_deposited else 1)
        for k, step in zip(mesh.wavenumbers(values), mesh.spacing, strict=True)
    )
    return torch.fft.rfftn(values) * (x * y) * z


def count_above(tensor: Tensor, threshold: float) -> Tensor:
    """The eigenvalues over the threshold of each tensor (..., 6), by Descartes' rule of signs."""
    xx, yy, zz, xy, xz, yz = unstack(tensor.movedim(-1, 0))
    xx, yy, zz = xx - threshold, yy - threshold, zz - threshold
    trace, minor = xx + yy + zz, yy * zz - yz * yz
    minors = minor + xx * (yy + zz) - xy * xy - xz * xz
    determinant = xx * minor - xy * (xy * zz - 2 * xz * yz) - xz * xz * yy
    return (trace > 0).to(torch.int8) + (trace * minors > 0) + (minors * determinant > 0)


def principal_axes(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Of tensors (n, 6): the eigenvalues (n, 3), descending, and the axis of the last, which collapses slowest."""
    values, slowest, layout = [], [], upload(list(_MATRIX), tensor.device, torch.int64)
    for some in chunks(len(tensor), _CHUNK):
        part = tensor[some]
        matrices = part.T.index_select(0, layout).view(3, 3, len(part))
        own, vectors = decompose(matrices.detach(), closed_form=tensor.dtype == torch.float32)
        if tensor.requires_grad:  # An eigenvalue changes as v.T dT v, which stays finite where two of them meet.
            own = own + (vectors[:, None] * (matrices - matrices.detach())[:, :, None] * vectors).sum((0, 1))
        values.append(own.T)
        slowest.append(vectors[:, 2].T)
    return torch.cat(values), torch.cat(slowest)
