"""Spreading the galaxies onto the nodes near them, a tile of cells at a time."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import each_on, is_host
from torchridge._compute.threads import chunks
from torchridge._geometry.arrays import sort_keys, to_numpy, upload
from torchridge._sums.interface import ABSENT, Points
from torchridge._sums.raster.grid import NARROW, Axis, RasterGrid

LIFT = 60  # Bits by which the nodes are raised, clear of subnormal numbers.
_TILE = (5, 5, 15)  # Cells along each axis: odd, so that a tile has a middle one.
_SLAB = 2**18  # Galaxies sorted at a time.
_RUN = 256  # The most galaxies that are summed in float32.
_LEAST_EXPONENT = -44.0  # The product of two such is not yet subnormal, and the blur flushes either.
_WAITING_BATCHES = 8
_HOST_PAIRS = 2**20


def spread(
    grid: RasterGrid, borders: list[int], batch_size: int, data: Points, log_weight: Tensor, budget: int
) -> Tensor:
    """Sums of the first kernel (batch_size, depth or 1, rows, columns), with `borders` more nodes at each end."""
    canvas = _Canvas(grid, borders, batch_size)
    pairs = min(budget // 32, _HOST_PAIRS) if is_host(data.y.device) else budget // 32
    for first in range(0, len(log_weight), _SLAB):
        some = slice(first, first + _SLAB)
        canvas.add(Points(data.y[:, some], data.batch[some]), log_weight[some], pairs)
    return canvas.nodes()


class _Canvas:
    """Nodes for the patch of every tile whose galaxies can matter."""

    def __init__(self, grid: RasterGrid, borders: list[int], batch_size: int) -> None:
        self.grid, self.batch_size, space, axes = grid, batch_size, grid.space, grid.axes
        self._sides, self._reach = _TILE[: len(axes)], [axis.span(grid.precision.reach) - 1 for axis in axes]
        self._wanted = [axis.patches[1] // 2 - 1 + border for axis, border in zip(axes, borders, strict=True)]
        self._outside = [(wanted + 1) * (not axis.is_periodic) for axis, wanted in zip(axes, self._wanted, strict=True)]
        self._tiles, self._shape, sizes = [], [], []
        for axis, outside, side, reach in zip(axes, self._outside, self._sides, self._reach, strict=True):
            self._tiles.append((axis.cells + 2 * outside) // side + 1)
            self._shape.append(self._tiles[-1] * side + 2 * reach + 1)
            sizes.append(side + 2 * reach + 1)
        self._strides = (self._shape[1], 1, self._shape[0] * self._shape[1])
        self._sums = torch.zeros(batch_size * math.prod(self._shape), dtype=space.dtype, device=space.device)

        offsets = [axis.offsets(size) for axis, size in zip(axes, sizes, strict=True)]
        beyond = [(np.abs(offsets[i]) - _TILE[i] * axes[i].spacing / 2).clip(min=0) / axes[i].stretch for i in range(2)]
        row, column = np.nonzero(np.hypot(beyond[0][:, None], beyond[1]) <= grid.precision.reach)
        basis = np.vstack([grid.sheet.basis(offsets[0][row], offsets[1][column]), np.ones(len(row))])
        self._basis = grid.tensor(basis / NARROW)
        patch = row * self._strides[0] + column
        if grid.has_depth:
            patch = (np.arange(sizes[2])[:, None] * self._strides[2] + patch).ravel()
            self._depths = grid.tensor(offsets[2][:, None])
        self._patch = upload(patch, space.device)

    def add(self, data: Points, log_weight: Tensor, most_pairs: int) -> None:
        grid, device = self.grid, data.y.device
        side, outside, tiles = (grid.space.column(each) for each in (self._sides, self._outside, self._tiles))
        # A point on the seam of a periodic axis may round to either side of it.
        seam = grid.space.column([0 if axis.is_periodic else -math.inf for axis in grid.axes])
        tile = grid.cell(data.y).clamp_(min=seam).add_(outside).div_(side).floor_()
        matters = ((tile >= 0) & (tile < tiles)).all(0)
        tile = tile * matters
        strides = upload(self._strides[: len(tile)], device)[:, None]
        corner = ((tile * side).long() * strides).sum(0).add_(data.batch, alpha=math.prod(self._shape))
        corner, order = sort_keys((corner + 1) * matters, len(self._sums) + 1)
        corners, counts = to_numpy(torch.stack((corner - 1).unique_consecutive(return_counts=True)))

        anchors = grid.sheet.anchors(grid.middle(tile * side + ((side - 1) / 2 - outside)))
        local = (data.y - anchors.centre).to(grid.dtype)
        flat = local[:-1] if grid.has_depth else local
        terms = (anchors.offset * local[:, None]).sum(0).sub_(anchors.square)
        constant = ((log_weight + LIFT * math.log(2)) * NARROW).to(grid.dtype) - flat.square().sum(0) / 2
        # Each galaxy's row has its depth last, and one more row is the padding.
        table = torch.cat([terms[: len(self._basis) - 1], constant[None], local[-1:]]).T.index_select(0, order)
        table = torch.nn.functional.pad(table, (0, 0, 0, 1))
        table[-1, -2] = ABSENT

        def sum_up(work: tuple[np.ndarray, int]) -> tuple[Tensor, Tensor]:
            batch, slot = work[0], np.arange(work[1])
            galaxy = upload(np.where(slot < batch[2, :, None], batch[1, :, None] + slot, len(order)), device)
            sums = self._sums_of_runs(table.index_select(0, galaxy.view(-1)).view(*galaxy.shape, -1))
            return (upload(batch[0], device)[:, None] + self._patch).view(-1), sums.view(-1).to(self._sums.dtype)

        # Threads sum the runs, and these are then added in a fixed order, in the deterministic way on each device.
        batches = list(_batches(corners, counts, self._basis.shape[1], len(self._patch), most_pairs))
        for some in chunks(len(batches), _WAITING_BATCHES if is_host(device) else 1):
            for index, values in each_on(device, sum_up, batches[some]):
                if is_host(device):
                    self._sums.scatter_add_(0, index, values)
                else:
                    self._sums.index_put_((index,), values, accumulate=True)

    def _sums_of_runs(self, rows: Tensor) -> Tensor:
        weights = (rows[..., :-1] @ self._basis).clamp_(min=_LEAST_EXPONENT).exp_()
        if not self.grid.has_depth:
            return weights.sum(1)
        exponent = (self._depths - rows[:, None, :, -1]).square_().mul_(-1 / (2 * NARROW))
        return torch.bmm(
            torch.threshold_(exponent.contiguous().clamp_(min=_LEAST_EXPONENT).exp_(), 2.0**-60, 0.0), weights
        )

    def nodes(self) -> Tensor:
        sums = self._sums.view(self.batch_size, -1, *self._shape[:2])
        for number, (axis, dim) in enumerate(zip(self.grid.axes, (2, 3, 1), strict=False)):
            wanted = self._wanted[number]
            first = self._reach[number] + self._outside[number] - wanted
            sums = _cropped(sums, dim, axis, first, axis.cells + 1 + 2 * wanted)
        return sums.to(self.grid.dtype)


def _cropped(sums: Tensor, dim: int, axis: Axis, first: int, count: int) -> Tensor:
    """Some nodes along one axis. On a periodic one, the copies of each node are added."""
    if not axis.is_periodic:
        return sums.narrow(dim, first, count)
    padding = [0, 0] * (sums.ndim - 1 - dim) + [0, -sums.shape[dim] % axis.cells]
    folded = torch.nn.functional.pad(sums, padding).unflatten(dim, (-1, axis.cells)).sum(dim)
    return folded.index_select(dim, torch.arange(first, first + count, device=sums.device) % axis.cells)


def _batches(
    corners: np.ndarray, counts: np.ndarray, row: int, patch: int, most: int
) -> Iterator[tuple[np.ndarray, int]]:
    """Runs of galaxies of about one length, as their corners, starts and lengths (3, runs), and the longest."""
    longest = max(1, min(_RUN, most // row))
    runs = -(-counts // longest) * (corners >= 0)
    tile = np.repeat(np.arange(len(counts)), runs)
    skipped = (np.arange(len(tile)) - (np.cumsum(runs) - runs)[tile]) * longest
    lengths = np.minimum(counts[tile] - skipped, longest)
    table = np.stack([corners[tile], (np.cumsum(counts) - counts)[tile] + skipped, lengths])
    table = table[:, np.argsort(-lengths, kind="stable")]
    first = 0
    while first < len(tile):
        size = int(table[2, first])
        batch = table[:, first : first + max(1, most // max(size * row, 2 * patch))]
        batch = batch[:, np.cumsum(size - batch[2]) * row <= most // 8]
        yield batch, size
        first += batch.shape[1]
