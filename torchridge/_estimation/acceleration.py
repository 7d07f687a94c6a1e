"""Longer moves along the same path.

Where on a ridge a point lands depends on its whole path, so a Newton step can land it elsewhere. Here one move
stands for several plain steps. The last three steps give the path's curvature, and the step's length as a
parabola in the distance along it. If the parabola plainly has a root ahead, the point heads for that. If not, it
moves by a whole number of plain steps, since later long steps depend on just where they start.

Each rule keeps some rows of history for each point, in float32. NaN is unknown, and makes the next step a plain one.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._geometry.arrays import length, split, unstack, upload


class PathTolerance(NamedTuple):
    """The errors that one move may make."""

    sideways: float  # Off the plain path, in bandwidths.
    phase: float  # Along it, in plain steps.


STRICT = PathTolerance(1e-4, 4e-3)  # It lands 99.9% of starts within 0.01 bandwidths of where plain steps do.
LOOSE = PathTolerance(1e-2, 3.0)  # It reaches the same stretch of ridge.


LONGEST_MOVE = 0.25  # The density has no feature narrower than a few of these.
MOST_STEPS = 32.0
FREE_MOVE = 2e-3  # Over shorter moves, rounding hides the quadratic term and spoils the phase anyway.
UNSEEN_BOW = 0.3  # The quadratic term may always be this much larger than it seemed.
WORTHWHILE = 1.2  # A path that is too uncertain for a move of this many steps is not cut short either.


class _Limits(NamedTuple):
    """As tensors, which cost less in each call than numbers do."""

    sideways: Tensor
    phase: Tensor
    longest_move: Tensor
    most_steps: Tensor
    free_move: Tensor
    unseen_bow: Tensor
    worthwhile: Tensor
    half: Tensor
    one: Tensor
    two: Tensor


class Accelerator:
    def __init__(self, tolerance: PathTolerance | None, width: int, device: torch.device) -> None:
        """Without a tolerance, any point of any nearby ridge will do."""
        values = [*(tolerance or LOOSE), LONGEST_MOVE, MOST_STEPS, FREE_MOVE, UNSEEN_BOW, WORTHWHILE, 0.5, 1.0, 2.0]
        self._limits = _Limits(*unstack(upload(values, device, torch.float32)))
        self._leap: Callable[..., tuple[Tensor, Tensor]] = _along_path if tolerance else _by_secant
        self._rows = 2 * width + 5 if tolerance else width + 1

    def no_history(self, y: Tensor) -> Tensor:
        return torch.full((self._rows, y.shape[1]), torch.nan, dtype=torch.float32, device=y.device)

    def leap(self, step: Tensor, size: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
        """The move (D, n) for plain steps of length `size`, and the history after it."""
        return self._leap(step, size, history, self._limits)


def _along_path(step: Tensor, size: Tensor, history: Tensor, limits: _Limits) -> tuple[Tensor, Tensor]:
    step, size, half, one, two = step.float(), size.float(), limits.half, limits.one, limits.two
    # Of the last step: its direction and the path's curvature; its length and that of the move; the rate at which
    # steps shrank along the move before, and that move's signed length; and the quadratic term.
    last_heading, last_bend, rest = split(history, [step.size(0), step.size(0), 5])
    last_size, last_move, last_slope, last_back, last_bow = unstack(rest)
    heading = step / size
    cosine = (heading * last_heading).sum(0)
    sign = cosine.sign()
    back = last_move * sign
    bend = torch.addcmul(heading, last_heading, cosine, value=-1).div_(back)
    slope = (last_size * sign).sub_(size).div_(back)
    bow = (last_slope - slope).div_(torch.addcmul(back, last_back, sign))
    doubt = torch.addcmul(bow, last_bow, sign, value=-1).abs_().nan_to_num_(1.0)
    bow = bow.nan_to_num_(0.0)
    # A plain step of length s is followed by one of (1 - rate + gain) s.
    rate, gain = torch.addcmul(slope, bow, back, value=-1), bow * size

    # A move of f steps bends by f (f - 1) x arc x curvature, and the curvature's last change is its error.
    arc = (size * size).div_(two - rate)
    error = length(bend - last_bend).mul_(arc)
    most = torch.minimum(
        torch.addcdiv(half * half, limits.sideways, error).sqrt_().add_(half), limits.longest_move / size
    )

    # The parabola must keep its root even with twice the largest likely quadratic term.
    likely = bow.relu().add_(doubt).add_(limits.unseen_bow)
    keeps_root = torch.addcmul(rate.abs().mul_(rate), likely, size, value=-8) > 0
    lands = keeps_root & (most > limits.worthwhile) & (rate < two)
    landing = torch.minimum(torch.addcdiv(rate, gain, rate, value=-1).reciprocal_(), most)

    # Over m steps, an error e in the quadratic term puts the point out of phase by about e s m^3 steps.
    count = torch.add(half, (limits.phase / doubt.add_(bow.abs(), alpha=0.1).mul_(size)).log_().div_(3).exp_())
    count = torch.minimum(torch.maximum(count, limits.free_move / size), most).clamp_(one, limits.most_steps).floor_()
    growth = torch.addcmul(rate, gain, count - half, value=-2 / 3).neg_()
    passing = growth.log1p().mul_(count).expm1_().div_(growth)

    factor = torch.where(lands, landing, torch.where(passing < count * two, passing, one))
    bend = bend.nan_to_num_(0.0)
    sweep = (bend * (factor - one).mul_(factor).mul_(arc)).nan_to_num_(0.0, 0.0, 0.0)
    return sweep.addcmul_(step, factor), torch.vstack([heading, bend, size, factor * size, slope, back, bow])


def _by_secant(step: Tensor, size: Tensor, history: Tensor, limits: _Limits) -> tuple[Tensor, Tensor]:
    """For a quarter of the calls: the move after which the steps would have shrunk to nothing."""
    step, last_step, last_factor = step.float(), history[:-1], history[-1]
    # Any change in the step, whether it shrinks or turns, says how far it can be trusted.
    factor = (length(last_step) / length(last_step - step)).mul_(last_factor)
    factor = torch.minimum(
        factor, (limits.longest_move / size.float()).clamp_(limits.one, limits.most_steps)
    ).nan_to_num_(1.0)
    return step * factor, torch.vstack([step, factor])
