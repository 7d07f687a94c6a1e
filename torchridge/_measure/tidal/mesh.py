"""The regular mesh on which the tidal field is solved, and the ways to it and from it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.threads import chunks
from torchridge._geometry.arrays import unstack, upload
from torchridge._limits import check_cells

_CHUNK, _TRACKED_CHUNK = 2**15, 2**20  # Rows. Each chunk's gradient is as large as the mesh, so then there are few.
_PADDING = 0.3  # Of the longest side, so that the FFT's periodic copies pull little,
_LEAST_PADDING, _MOST_PADDING = 6, 24  # but within so many smoothing scales.

Taps = Callable[[Tensor], list[Tensor]]  # From an offset in cells, the weights of the three nearest along its axis.


@dataclass(frozen=True, eq=False)
class Mesh:
    first: np.ndarray  # The centre of the first cell.
    spacing: np.ndarray
    inner: tuple[int, ...]  # The cells along each axis that hold data,
    shape: tuple[int, ...]  # and those with the padding that follows them.

    @staticmethod
    def of(first: np.ndarray, spacing: np.ndarray, inner: np.ndarray, scale: float, is_periodic: bool) -> "Mesh":
        from scipy.fft import next_fast_len

        padding = np.clip(_PADDING * (spacing * inner).max(), _LEAST_PADDING * scale, _MOST_PADDING * scale)
        wanted = inner if is_periodic else inner + np.maximum(np.ceil(padding / spacing), 2)
        check_cells(math.prod(map(float, wanted)))
        shape = [int(count) if is_periodic else next_fast_len(int(count), real=True) for count in wanted]
        return Mesh(first, spacing, tuple(map(int, inner)), tuple(shape))

    @property
    def is_periodic(self) -> bool:
        return self.inner == self.shape

    @property
    def cell_volume(self) -> float:
        return float(self.spacing.prod())

    def centres(self, numbers: np.ndarray) -> np.ndarray:
        """Of inner cells, which are numbered as an array of them is."""
        return self.first + self.spacing * np.column_stack(np.unravel_index(numbers, self.inner))

    def padded(self, values: Tensor) -> Tensor:
        extra = [
            count for whole, own in zip(self.shape[::-1], self.inner[::-1], strict=True) for count in (0, whole - own)
        ]
        return torch.nn.functional.pad(values, extra)

    def cropped(self, values: Tensor) -> Tensor:
        return values[: self.inner[0], : self.inner[1], : self.inner[2]]

    def wavenumbers(self, like: Tensor) -> list[Tensor]:
        """For each axis of a real FFT, shaped to broadcast."""
        kinds = (np.fft.fftfreq, np.fft.fftfreq, np.fft.rfftfreq)
        return [
            upload(2 * np.pi * kind(count, step), like.device, like.dtype).view(
                [-1 if own == axis else 1 for own in range(3)]
            )
            for axis, (kind, count, step) in enumerate(zip(kinds, self.shape, self.spacing, strict=True))
        ]

    def deposit(self, placed: np.ndarray, weight: Tensor) -> Tensor:
        """The weight for each unit of volume, spread by triangular clouds."""
        total = weight.new_zeros(math.prod(self.shape))
        for rows, cells, shares in self._stencils(placed, _cloud, weight):
            total.index_add_(0, cells.flatten(), (shares * weight.index_select(0, rows)).flatten())
        return total.view(self.shape) / self.cell_volume

    def read(self, values: Tensor, placed: np.ndarray) -> Tensor:
        """From values (*shape, k), those (n, k) at these rows, by parabolas through the nearest cells."""
        flat = values.flatten(0, 2)
        order, parts = [], []
        for rows, cells, shares in self._stencils(placed, _parabola, flat):
            near = flat.index_select(0, cells.flatten()).view(*cells.shape, flat.shape[1])
            parts.append((near * shares[..., None]).sum(0))
            order.append(rows)
        return flat.new_zeros(len(placed), flat.shape[1]).index_copy(0, torch.cat(order), torch.cat(parts))

    def _stencils(self, placed: np.ndarray, taps: Taps, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some rows at a time, in the order of the cells, with their 27 cells and the share of each."""
        exact = (placed - self.first) / self.spacing
        nearest = np.rint(exact).astype(np.int64)
        order = np.argsort(np.ravel_multi_index(nearest.T, self.shape, mode="wrap"))
        strides, steps = (self.shape[1] * self.shape[2], self.shape[2], 1), np.array([[-1], [0], [1]])
        for some in chunks(len(placed), _TRACKED_CHUNK if like.requires_grad else _CHUNK):
            rows = order[some]
            home, offset = nearest[rows].T, upload((exact[rows] - nearest[rows]).T, like.device, like.dtype)
            x, y, z = (
                upload((own + steps) % count * stride, like.device, torch.int64)
                for own, count, stride in zip(home, self.shape, strides, strict=True)
            )
            a, b, c = unstack(torch.stack(taps(offset), 1))
            cells, shares = x[:, None, None] + y[:, None] + z, a[:, None, None] * b[:, None] * c
            yield upload(rows, like.device, torch.int64), cells.view(27, len(rows)), shares.view(27, len(rows))


def _cloud(offset: Tensor) -> list[Tensor]:
    return [(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2]


def _parabola(offset: Tensor) -> list[Tensor]:
    return [offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2]
