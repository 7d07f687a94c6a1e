"""A sample or a replicate in bandwidths, and its density."""

from typing import NamedTuple

import numpy as np
import torch

from torchridge._estimation.density import Density
from torchridge._geometry.chart import Chart
from torchridge._sums.backends import Needs
from torchridge._web.field.climbing import points_at


class Draw(NamedTuple):
    """The sample itself in bandwidths, or a replicate of it. The sample's weights have a mean of one."""

    y: np.ndarray
    weight: np.ndarray
    copies: np.ndarray  # How many galaxies each row stands for.

    def take(self, rows: np.ndarray) -> "Draw":
        """By their numbers, or by a flag for each."""
        numbers = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Draw(*(part.take(numbers, 0) for part in self))


def scaled_sample(chart: Chart, points: np.ndarray, weight: np.ndarray, total: int) -> Draw:
    """Native rows, with weights that add up to `total`."""
    return Draw(chart.scaled(points), weight * (total / weight.sum()), np.ones(len(points), dtype=np.int8))


def density_of(chart: Chart, draws: list[Draw], dtype: torch.dtype, rough: bool = False) -> Density:
    """The weighted count of galaxies, with each draw as one catalogue of a batch."""
    y, batch = as_batch([draw.y for draw in draws])
    weight = chart.tensor(np.concatenate([draw.weight * draw.copies for draw in draws]))
    return Density(
        chart.space, points_at(chart.space, y, batch), weight, dtype, len(draws), Needs(chart.backend, rough)
    )


def as_batch(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows end to end, and the part to which each belongs if there are several."""
    if len(parts) == 1:
        return parts[0], None
    return np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
