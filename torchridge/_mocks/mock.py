"""What every generator returns."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchridge._errors import InputError
from torchridge._geometry.geometries import Geometry
from torchridge._limits import MOST_ROWS


@dataclass(frozen=True, eq=False)
class Mock:
    """A catalogue with its truth. Each tensor holds float64 rows in the geometry's embedding coordinates.

    Attributes:
        geometry: The space in which it lies.
        points: (n, D), the galaxies.
        truth: Close, even samples of the true filaments.
        nodes: The true junctions or peaks.
        cells: The centres of a Voronoi web's cells.
        haloes: (n,), the number of each galaxy's halo, as integers; or None if galaxies were placed one by one.
    """

    geometry: Geometry
    points: Tensor
    truth: Tensor
    nodes: Tensor
    cells: Tensor
    haloes: Tensor | None = None


def make_mock(geometry: Geometry, points: np.ndarray, **known: np.ndarray) -> Mock:
    rows = [points, *(known.get(name, points[:0]) for name in ("truth", "nodes", "cells"))]
    return Mock(geometry, *(torch.from_numpy(np.ascontiguousarray(part, dtype=float)) for part in rows))


def generator(count: int, seed: int) -> np.random.Generator:
    if not isinstance(count, int | np.integer) or not 1 <= count <= MOST_ROWS:
        raise InputError(f"count must be a whole number from 1 to {MOST_ROWS:,}, not {count!r}")
    return np.random.default_rng(seed)
