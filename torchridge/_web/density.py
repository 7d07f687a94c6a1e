"""The bridge from the recipe, which holds numpy rows in bandwidths, to the kernel sums on the device."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._estimation.acceleration import HURRIED
from torchridge._estimation.finding import settle
from torchridge._estimation.iterate import Progress, Stopping
from torchridge._estimation.steps import StepRule
from torchridge._geometry.arrays import to_numpy
from torchridge._geometry.chart import Chart
from torchridge._geometry.neighbours import unit
from torchridge._geometry.space import Space
from torchridge._sums.choice import Choice
from torchridge._sums.device import working_dtype
from torchridge._sums.interface import Points, Sums
from torchridge._sums.ratio import RatioSums
from torchridge._sums.tiled import TiledSums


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
        return Ends(*(field[rows] for field in self))


class Local(NamedTuple):
    """Derivatives of the log density in the chart's tangent frame."""

    log_value: np.ndarray
    gradient: np.ndarray  # (n, dim)
    hessian: np.ndarray  # (n, dim, dim)


class Engine:
    """What all densities of one run share."""

    def __init__(self, chart: Chart, device: torch.device, dtype: torch.dtype) -> None:
        self.chart, self.dtype = chart, dtype
        origin = torch.from_numpy(chart.origin)
        self.space = Space(chart.geometry, chart.bandwidth, origin, device, working_dtype(device))

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.space.dtype).to(self.space.device)

    def points(self, y: np.ndarray, member: np.ndarray | None) -> Points:
        index = np.zeros(len(y), dtype=np.int64) if member is None else member
        return Points(self.tensor(y.T), torch.from_numpy(index).to(self.space.device))

    def density(self, y: np.ndarray, weight: np.ndarray, member: np.ndarray | None = None) -> "Density":
        """The sum of weight x exp(-distance^2 / 2), for each member. Weights are positive."""
        members, log_peak = 1 if member is None else int(member[-1]) + 1, float(np.log(weight.max()))
        data, log_weight = self.points(y, member), self.tensor(np.log(weight) - log_peak)
        exact = TiledSums(self.space, members, data, log_weight, self.dtype)
        return Density(self, Choice(exact, data, log_weight).sums(), log_peak)


class Density:
    def __init__(self, engine: Engine, sums: Sums, log_factor: float) -> None:
        self.engine, self.sums, self._log_factor = engine, sums, log_factor

    def over(self, randoms: "Density | None") -> "Density":
        if randoms is None:
            return self
        return Density(self.engine, RatioSums(self.sums, randoms.sums), self._log_factor - randoms._log_factor)

    def log_value(self, y: np.ndarray, member: np.ndarray | None = None) -> np.ndarray:
        return _rows(self.sums.moments(self.engine.points(y, member), 0).log_total) + self._log_factor

    def local(self, y: np.ndarray) -> Local:
        points = self.engine.points(y, None)
        moments = self.sums.moments(points, 2)
        _, gradient, hessian = self.engine.space.log_derivatives(points.y, moments.shift, moments.covariance)
        return Local(_rows(moments.log_total) + self._log_factor, _rows(gradient), _rows(hessian))

    def climb(
        self,
        y: np.ndarray,
        rule: StepRule,
        stopping: Stopping,
        member: np.ndarray | None = None,
        progress: Progress | None = None,
    ) -> Ends:
        space = self.engine.space
        outcome, shape, on_ridge = settle(self.sums, self.engine.points(y, member), rule, stopping, progress)
        tangents = (shape.frame[:, :, None] * shape.vectors[:, : rule.dim]).sum(1)
        if rule.native:
            tangents = tangents / space.scale[:, None]
        return Ends(
            y=_rows(outcome.y),
            converged=to_numpy(outcome.converged),
            on_ridge=to_numpy(on_ridge),
            iterations=to_numpy(outcome.iterations),
            tangents=unit(_rows(tangents.transpose(0, 1))),
            eigenvalues=_rows(shape.values),
            log_value=_rows(outcome.moments.log_total) + self._log_factor,
            slope=_rows(space.embed(shape.frame, shape.gradient)),
        )


def hurried(rule: StepRule) -> StepRule:
    """The rule with longer steps, for work in which any point of the ridge will do."""
    return replace(rule, allowance=HURRIED)


def _rows(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(to_numpy(values.movedim(-1, 0)), dtype=float)
