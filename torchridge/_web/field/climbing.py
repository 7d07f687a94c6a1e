"""The loop and the density, for points that the recipe holds as numpy rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.device import each_on
from torchridge._compute.threads import chunks
from torchridge._estimation.acceleration import PathTolerance
from torchridge._estimation.finding import settle
from torchridge._estimation.fused.climb import climb_fused
from torchridge._estimation.iterate import Progress, Stopping
from torchridge._estimation.smooth_field import SmoothField
from torchridge._estimation.steps import StepRule
from torchridge._geometry.arrays import length, matrix_product, to_numpy, to_rows, upload
from torchridge._geometry.space import Space
from torchridge._sums.interface import Moments, Points


class Ends(NamedTuple):
    """Where starts ended, one row each."""

    y: np.ndarray
    converged: np.ndarray
    on_ridge: np.ndarray
    iterations: np.ndarray
    tangents: np.ndarray  # (n, ridge dimension, D): unit vectors, in bandwidths
    eigenvalues: np.ndarray
    log_value: np.ndarray
    slope: np.ndarray  # (n, D): the gradient of the log density

    def take(self, rows: np.ndarray) -> "Ends":
        """These rows, or those of a mask."""
        numbers = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Ends(*(field.take(numbers, 0) for field in self))

    def replaced(self, rows: np.ndarray, others: "Ends") -> "Ends":
        whole = Ends(*map(np.copy, self))
        for field, part in zip(whole, others, strict=True):
            field[rows] = part
        return whole

    def joined(self, *others: "Ends") -> "Ends":
        return Ends(*(np.concatenate(parts) for parts in zip(self, *others, strict=True)))


@dataclass(frozen=True)
class Climb:
    """A way up a density: the step to take, and when to stop."""

    rule: StepRule
    stopping: Stopping

    def loosely(self, tolerance: PathTolerance | None) -> "Climb":
        """With longer moves, for work in which it matters less where on the ridge a start lands."""
        return replace(self, rule=replace(self.rule, path_tolerance=tolerance))

    def within(self, steps: int) -> "Climb":
        return replace(self, stopping=replace(self.stopping, max_iter=steps))

    def __call__(
        self, density: SmoothField, y: np.ndarray, batch: np.ndarray | None = None, progress: Progress | None = None
    ) -> Ends:
        """From rows (n, D). They are all of one catalogue, unless `batch` says whose."""
        batch = np.zeros(len(y), dtype=np.int64) if batch is None else batch
        found = climb_fused(density.sums(), y, batch, self.rule, self.stopping.tol, self.stopping.max_iter, 0, progress)
        if found is None:
            return self._on_tensors(density, y, batch, progress)
        width = y.shape[1]
        return Ends(
            y=found.y[:, :width],
            converged=found.converged,
            on_ridge=found.converged & (found.eigenvalues[:, self.rule.dim] < 0),
            iterations=found.iterations,
            tangents=found.tangents[:, :, :width],
            eigenvalues=found.eigenvalues[:, : density.space.dim],
            log_value=found.moments[:, 0] + to_numpy(density.log_unit(torch.from_numpy(batch))),
            slope=found.slope[:, :width],
        )

    def _on_tensors(self, density: SmoothField, y: np.ndarray, batch: np.ndarray, progress: Progress | None) -> Ends:
        space, rule, start = density.space, self.rule, points_at(density.space, y, batch)
        outcome, count, width = settle(density.sums(), start, rule, self.stopping, progress), len(y), space.ambient_dim
        converged, log_value = (
            to_numpy(outcome.converged),
            to_rows(outcome.moments.log_total + density.log_unit(start.batch)),
        )
        ends = Ends(
            y=to_rows(outcome.y),
            converged=converged,
            on_ridge=np.empty(count, dtype=bool),
            iterations=to_numpy(outcome.iterations),
            tangents=np.empty((count, rule.dim, width)),
            eigenvalues=np.empty((count, space.dim)),
            log_value=log_value,
            slope=np.empty((count, width)),
        )

        def describe(some: slice) -> None:
            shape = rule.shape(outcome.y[:, some], Moments(*(part[..., some] for part in outcome.moments)))
            tangents = matrix_product(shape.frame, shape.vectors[:, : rule.dim])
            if rule.native:
                tangents = tangents / space.scale[:, None]
            ends.on_ridge[some] = converged[some] & to_numpy(rule.is_ridge(shape))
            ends.tangents[some], ends.eigenvalues[some] = (
                to_numpy(tangents / length(tangents)).T,
                to_numpy(shape.values).T,
            )
            ends.slope[some] = to_numpy(space.embed(shape.frame, shape.gradient)).T

        each_on(space.device, describe, chunks(count, density.sums().block_points))
        return ends


def points_at(space: Space, y: np.ndarray | Tensor, batch: np.ndarray | None = None) -> Points:
    """From rows (n, D), or from a tensor (D, n). They are all of one catalogue, unless `batch` says whose."""
    y = y if isinstance(y, Tensor) else upload(y.T, space.device, space.dtype)
    own = (
        torch.zeros(y.shape[1], dtype=torch.int64, device=space.device)
        if batch is None
        else upload(batch, space.device, torch.int64)
    )
    return Points(y, own)


def log_values(density: SmoothField, y: np.ndarray, batch: np.ndarray | None = None, floor: float = 0.0) -> np.ndarray:
    return to_rows(density.moments(points_at(density.space, y, batch), 0, floor=floor).log_total)
