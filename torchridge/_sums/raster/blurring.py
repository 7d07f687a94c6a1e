"""The middle kernel: a convolution of the raster."""

import math

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import each_on
from torchridge._compute.threads import chunks
from torchridge._geometry.arrays import upload
from torchridge._sums.raster.grid import BLUR, NARROW, Axis, RasterGrid

_REACH = 5.6  # Bandwidths. It loses under 1e-6 of a galaxy's weight at points up to 6 bandwidths from it.
_CORNER = 6.4  # Where a square kernel's corners are cut off.
# On a sphere, the log kernel's term in the bandwidth's fourth power, by powers of the squared chord. It is a fit to
# the exact kernel, whose Legendre coefficients are those of the whole kernel over those of the other two.
_FOURTH_ORDER = (0.469, -3.156, 3.250, -0.7734)
_BLOCK = 48  # Nodes that one banded matrix makes.
_WORKSPACE = 2**20


def borders(grid: RasterGrid) -> list[int]:
    """The nodes that blurring takes off each end of each axis."""
    return [axis.span(_REACH) for axis in grid.axes]


def blur(grid: RasterGrid, nodes: Tensor) -> Tensor:
    """From sums of the first kernel (batch_size, depth, rows, columns) to the weights that the last one sums."""
    is_curved = grid.sheet.curvature > 0
    for number, (axis, dim) in reversed(list(enumerate(zip(grid.axes, (2, 3, 1), strict=False)))):
        if number == 2 or not is_curved:
            nodes = _along(_flushed(nodes), dim, axis)
    return _on_band(grid, _flushed(nodes)) if is_curved else nodes.contiguous()


def _flushed(nodes: Tensor) -> Tensor:
    """Without the values whose products would be subnormal, which some processors take a hundred times as long over."""
    return torch.threshold_(nodes, 2.0**-50, 0.0)


def _quadrature(axis: Axis) -> float:
    """What makes two sums along an axis the integrals that compose a kernel of height one."""
    return axis.spacing**2 / (2 * math.pi * NARROW * math.sqrt(BLUR))


def _along(nodes: Tensor, dim: int, axis: Axis) -> Tensor:
    border = axis.span(_REACH)
    gaps = (np.arange(_BLOCK + 2 * border)[:, None] - border - np.arange(_BLOCK)) * axis.spacing
    matrix = np.exp(-(gaps**2) / (2 * BLUR)) * (np.abs(gaps) < (border + 0.5) * axis.spacing) * _quadrature(axis)
    lines = torch.nn.functional.pad(nodes.movedim(dim, -1), (0, -axis.nodes % _BLOCK))
    blocks = lines.unfold(-1, len(matrix), _BLOCK) @ upload(matrix, nodes.device, nodes.dtype)
    return blocks.flatten(-2)[..., : axis.nodes].movedim(-1, dim)


def _on_band(grid: RasterGrid, nodes: Tensor) -> Tensor:
    """Each row has a kernel of its own. One product sums over rows, and a sum along diagonals over columns."""
    (rows, columns, *_), planes = grid.axes, nodes.shape[:2]
    kernel = _band_kernels(grid)
    width, height = kernel.shape[1:]
    lines = nodes.flatten(0, 1).transpose(0, 1).flatten(1)
    lines = torch.nn.functional.pad(lines, (0, width - 1)).unfold(0, height, 1).transpose(1, 2)
    length, step = lines.shape[2], max(1, _WORKSPACE // (width * lines.shape[2]))

    def blurred(some: slice) -> Tensor:
        return torch.bmm(kernel[some], lines[some]).flatten(1).unfold(1, length - width + 1, length + 1).sum(1)

    parts = each_on(nodes.device, blurred, chunks(rows.nodes, min(step, -(-rows.nodes // 4))))
    return torch.cat(parts).view(rows.nodes, *planes, -1)[..., : columns.nodes].movedim(0, 2).contiguous()


def _band_kernels(grid: RasterGrid) -> Tensor:
    """(rows, column offsets, row offsets), with the areas of both nodes."""
    (rows, columns, *_), b = grid.axes, grid.sheet.curvature
    north, east = (b * axis.offsets(2 * axis.span(_REACH) + 1) for axis in (rows, columns))
    latitude = b * (rows.low + rows.cells * rows.spacing / 2 + rows.offsets(rows.nodes))[:, None]
    cosines = (np.cos(latitude).clip(min=0) * np.cos(latitude + north).clip(min=0))[:, None]
    along, across = ((2 * np.sin(angle / 2) / b) ** 2 for angle in (north, east[:, None]))
    square = torch.addcmul(*(grid.tensor(part) for part in (along, cosines, across)))

    # Three von Mises kernels fall short of one by a quartic in the chord, which this kernel makes up.
    second, fourth = (b**2 * (1 - 2 * NARROW**power - BLUR**power) / share for power, share in ((2, 4), (3, 24)))
    constant = 8 * fourth / BLUR**2 - 2 * second / BLUR
    slope = second / BLUR**2 - 8 * fourth / BLUR**3 - 1 / (2 * BLUR)
    terms = np.array([constant, slope, fourth / BLUR**4, 0]) + b**4 * np.array(_FOURTH_ORDER)
    exponent, is_near = torch.zeros_like(square), square < _CORNER**2
    square *= is_near
    for term in terms[:0:-1]:
        exponent.add_(term).mul_(square)
    factor = cosines * math.exp(terms[0]) * _quadrature(rows) * _quadrature(columns)
    return exponent.exp_().mul_(grid.tensor(factor)).mul_(is_near)
