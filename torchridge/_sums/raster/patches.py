"""The sums at any points, from the patch of nodes around each."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import each_on
from torchridge._compute.threads import chunks
from torchridge._geometry.arrays import matrix_product, upload
from torchridge._sums.interface import Evaluation, Moments
from torchridge._sums.raster.grid import NARROW, RasterGrid

PEAK = 2.0**70  # The largest node of each catalogue, so that no product is subnormal.
# Below this share of the largest node a total is doubtful, since galaxies that were not spread so far could matter.
_FAINTEST = 2.0**-32
_TASK_STEPS = 3  # Runs of points that a thread takes at a time.
_LANES = 8  # Products are faster on whole vectors.


class Owners(NamedTuple):
    """For each point, where its catalogue's nodes start and the logarithm of their unit."""

    start: Tensor
    log_unit: Tensor


class Patches:
    def __init__(self, grid: RasterGrid, nodes: Tensor, wide: bool, order: int) -> None:
        """`nodes` has the shape (batch_size, depth or 1, rows, columns)."""
        self.grid, self._order, space, axes = grid, order, grid.space, grid.axes
        rows, columns, *depth = (axis.offsets(axis.patches[wide]) for axis in axes)
        self.size = len(rows) * len(columns) * math.prod(map(len, depth))

        strides = np.array([axes[1].nodes, 1, axes[0].nodes * axes[1].nodes])[: len(axes)]
        margin = strides @ [(axis.patches[1] - axis.patches[wide]) // 2 for axis in axes]
        lines = np.arange(len(depth[0]) if depth else 1)[:, None] * strides[-1] + np.arange(len(rows)) * strides[0]
        self._strips = nodes.view(-1).unfold(0, len(columns), 1)
        self._cell_limits = space.column([0] * len(axes)), space.column([axis.cells - 1 for axis in axes])

        row, column = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        basis, share = grid.sheet.basis(row, column), grid.precision.rim_share
        rim = (np.abs(row) == rows[-1]) | (np.abs(column) == columns[-1])
        # Magnified so, the rim's sum overflows before the total can.
        features, picks = _features(basis / NARROW, rim / share, order, grid.has_depth)
        self._strides, self._lines, self._picks = (
            upload(part, space.device) for part in (strides[:, None], lines.ravel() + margin, picks)
        )
        self._basis, self._features = (grid.tensor(part) for part in (basis / NARROW, features.T))
        self._depths = self._powers = None
        for offsets in depth:
            ends = np.abs(offsets) == offsets[-1]
            powers = np.stack([offsets**0, offsets / NARROW, (offsets / NARROW) ** 2, ends / share])
            self._depths, self._powers = grid.tensor(offsets), grid.tensor(powers)

        identity, b = np.eye(space.ambient_dim)[:, :, None], grid.sheet.curvature
        on_sphere = (np.arange(space.ambient_dim) < 3)[:, None] * b
        self._blurred, self._bent, self._to_unit = (
            grid.tensor(part) for part in (identity * (1 - 1 / NARROW), identity * on_sphere, on_sphere)
        )

    def evaluate(self, y: Tensor, owners: Owners, most_nodes: int, log_floor: float) -> Evaluation:
        grid, y = self.grid, self.grid.space.wrap(y)
        # Beyond the raster the nearest patch is taken, and its rim gives the point away.
        cell = grid.cell(y).clamp_(*self._cell_limits)
        centre, offset, square = grid.sheet.anchors(grid.middle(cell))
        start, local, terms = _about_anchors(y, cell, self._strides, owners.start, centre, offset, square)
        count, step = y.shape[1], max(1, most_nodes // self.size)
        tables = (self._strips, self._lines, self._basis, self._features, self._picks, self._depths, self._powers)
        parts = each_on(
            y.device,
            lambda some: _sums(start, terms, some.start, some.stop, step, *tables, NARROW),
            chunks(count, _TASK_STEPS * step),
        )
        sums = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        numbers = [NARROW, math.log(PEAK * _FAINTEST), grid.sheet.curvature, log_floor]
        *moments, trusted = _moments(
            sums, y, local, offset, owners.log_unit, self._blurred, self._bent, self._to_unit, numbers, self._order
        )
        return Evaluation(Moments(*moments), trusted)


def _about_anchors(
    y: Tensor, cell: Tensor, strides: Tensor, first_node: Tensor, centre: Tensor, offset: Tensor, square: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's first node, its offset from its patch's centre, and its exponent's terms in the basis."""
    local = (y - centre).to(offset.dtype)
    return (cell.long() * strides).sum(0).add_(first_node), local, (offset * local[:, None]).sum(0).sub_(square)


def _sums(
    start: Tensor,
    terms: Tensor,
    first: int,
    last: int,
    step: int,
    strips: Tensor,
    lines: Tensor,
    basis: Tensor,
    features: Tensor,
    picks: Tensor,
    depths: Tensor | None,
    powers: Tensor | None,
    narrow: float,
) -> Tensor:
    """For some of the points, `step` at a time: the total, the rim, and the sums of the basis and of its products."""
    parts = []
    for begin in range(first, last, step):
        count = min(step, last - begin)
        own = terms.narrow(1, begin, count)
        nodes = strips.index_select(0, (start.narrow(0, begin, count)[:, None] + lines).view(-1))
        if depths is None or powers is None:
            sums = ((own.T @ basis).exp_().mul_(nodes.view(count, -1)) @ features).T
        else:
            exponent = (own[-1, :, None] - depths / 2) * (depths / narrow)
            planes = torch.bmm(exponent.exp_()[:, None] * powers, nodes.view(count, depths.size(0), -1))
            sums = (planes.mul_((own[:-1].T @ basis).exp_()[:, None]).flatten(0, 1) @ features).view(count, -1).T
            sums[1].add_(sums[3 * features.size(1)])
        parts.append(sums.index_select(0, picks))
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def _moments(
    sums: Tensor,
    y: Tensor,
    local: Tensor,
    offset: Tensor,
    log_unit: Tensor,
    known: Tensor,
    bent: Tensor,
    to_unit: Tensor,
    numbers: list[float],
    order: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The galaxies' log total, shift and covariance, from those of the nodes; and whether they can be trusted."""
    narrow, least_total, curvature, log_floor = numbers
    total, size = sums[0], offset.size(1)
    log_total = torch.add(total.to(y.dtype).log(), (local * local).sum(0), alpha=-0.5 / narrow)
    sums = sums[1:] / total
    if log_floor > -math.inf:
        floored = torch.maximum(log_total, log_floor - log_unit)
        trusted = (sums[0].log() + log_total < floored) & (floored > least_total) & log_total.isfinite()
    else:
        trusted = (sums[0] < 1) & (log_total > least_total)
    shift, covariance = y[:0], y[:0, None]
    if order > 0:
        mean = (offset * sums[1 : 1 + size]).sum(1)
        shift = torch.add(mean, local, alpha=-1 / narrow)
        if curvature > 0:
            # The shift into a sphere is set by the mean squared chord, and the galaxies' exceeds the nodes'.
            up = y.to(shift.dtype) * to_unit
            excess = (up * shift).sum(0).add_(curvature).mul_(1 / narrow - 1)
            shift, known = shift.addcmul_(up, excess), torch.addcmul(known, bent, excess)
        if order > 1:
            half = matrix_product(offset, sums[1 + size :].view(size, size, -1))
            covariance = (
                matrix_product(half, offset.transpose(0, 1)).addcmul_(mean[:, None], mean, value=-1).add_(known)
            )
    return log_total.add_(log_unit), shift, covariance, trusted


def _features(basis: np.ndarray, rim: np.ndarray, order: int, has_depth: bool) -> tuple[np.ndarray, np.ndarray]:
    """The functions (F, nodes) to sum, and which of their sums are the total, the rim, the means and the products."""
    size = len(basis)
    first, second = np.nonzero(np.arange(size)[:, None] <= np.arange(size))
    functions = np.vstack([np.ones(len(rim)), rim, *[basis, basis[first] * basis[second]][:order]])
    count = -(-len(functions) // _LANES) * _LANES
    means, products = 2 + np.arange(size), np.zeros((size + has_depth, size + has_depth), dtype=np.int64)
    products[first, second] = 2 + size + np.arange(len(first))
    if has_depth:  # All sums come again with the first and second powers of the depth.
        products[:, size], means = np.append(count + means, 2 * count), np.append(means, count)
    picks = np.concatenate([[0, 1], *[means, np.maximum(products, products.T).ravel()][:order]])
    return np.vstack([functions, np.zeros((count - len(functions), len(rim)))]), picks
