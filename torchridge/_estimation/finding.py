"""What `find_ridges` and `find_modes` share: checks, and the description of the final points."""

import math
import numbers
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._errors import InputError
from torchridge._estimation.implicit import attach_gradients, lacks_gap
from torchridge._estimation.iterate import Outcome, Progress, Stopping, iterate
from torchridge._estimation.kde import KDE
from torchridge._estimation.smooth_field import SmoothField
from torchridge._estimation.steps import StepRule
from torchridge._sums.interface import Points, Request, Sums

_DEFAULT_TOL = {torch.float32: 1e-4, torch.float64: 1e-7}
_LEAST_TUNED_TOL = 1e-6
_USUAL_STEPS = 15


class Found(NamedTuple):
    """Each field has one row for each start."""

    points: Tensor  # (n, D), native
    converged: Tensor
    on_ridge: Tensor
    iterations: Tensor
    tangent: Tensor  # (n, ridge dimension, D)
    eigenvalues: Tensor  # (n, dim)
    degenerate: Tensor
    y: Tensor  # (n, D), scaled
    log_total: Tensor
    uphill: Tensor  # (n, D): the gradient of the log density, in native units and without a graph


def density_of(kde: KDE) -> SmoothField:
    if not isinstance(kde, KDE):
        raise InputError(f"the first argument must be a KDE, not {type(kde).__name__}; build one from the points")
    return kde._current()


def checked_stopping(tol: float | None, max_iter: int, dtype: torch.dtype, stacklevel: int = 3) -> Stopping:
    if tol is None:
        tol = _DEFAULT_TOL[dtype]
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive number of bandwidths, such as 1e-4, not {tol!r}")
    if not isinstance(max_iter, numbers.Integral) or max_iter < 0:
        raise InputError(f"max_iter must be a whole number, such as 1000, not {max_iter!r}")
    if dtype == torch.float32 and tol < _LEAST_TUNED_TOL:
        message = f"tol={tol:g} is below float32's rounding, so {_LEAST_TUNED_TOL:g} is used; use float64"
        warnings.warn(message, stacklevel=stacklevel)
        tol = _LEAST_TUNED_TOL
    return Stopping(float(tol), int(max_iter))


def settle(sums: Sums, start: Points, rule: StepRule, stopping: Stopping, progress: Progress | None) -> Outcome:
    """Where the starts end, with the moments there up to the covariance."""
    outcome = iterate(sums, start, rule, stopping, progress)
    return (
        outcome
        if rule.order == 2
        else outcome._replace(moments=sums.moments(Points(outcome.y, start.batch), Request(2)))
    )


def find(kde: KDE, start: Points, rule: StepRule, stopping: Stopping, progress: Progress | None) -> Found:
    evaluations = _USUAL_STEPS * len(start.batch)
    with torch.no_grad():
        outcome = settle(kde._density.sums(evaluations), start, rule, stopping, progress)
        shape = rule.shape(outcome.y, outcome.moments)
        on_ridge = outcome.converged & rule.is_ridge(shape)
        end = Points(outcome.y, start.batch)
        degenerate = ~on_ridge | lacks_gap(rule, shape)
        uphill = rule.space.embed(shape.frame, shape.gradient) / rule.space.scale
        points, values = rule.space.native(end.y), shape.values
        directions = (shape.frame[:, :, None] * shape.vectors).sum(1)
    if (tracked := kde._tracked()) and len(points):
        points, values, directions, degenerate = attach_gradients(
            tracked, rule, end, outcome.moments, shape, degenerate, evaluations
        )
    tangent = directions[:, : rule.dim]
    if not rule.native:
        tangent = tangent * (tracked or rule).space.scale[:, None]
        tangent = tangent / tangent.square().sum(0).sqrt()
    tangent = tangent.permute(2, 1, 0)
    public = (points, outcome.converged, on_ridge, outcome.iterations, tangent, values.T, degenerate)
    return Found(*public, y=end.y.T, log_total=outcome.moments.log_total, uphill=uphill.T)
