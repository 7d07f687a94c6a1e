"""Longer steps along the same path.

Where on a ridge a point lands depends on its whole path, so a Newton step can land it elsewhere. Here the
plain step keeps its direction and is only stretched, by no more than lets the straight move stay beside
the curved path that plain steps would have taken.
"""

import torch
from torch import Tensor

from torchridge._geometry.arrays import length

PATH_ERROR = 2e-5  # Bandwidths by which one move may leave the plain path.
_LONGEST_MOVE = 0.25
_GROWTH = 3.0
_WHILE_GROWING = 0.3  # Of the distance over which steps that grow would double.


def stretch(step: Tensor, size: Tensor, last_step: Tensor, last_stretch: Tensor, path_error: float) -> Tensor:
    """The factor (n,) for each plain step (D, n) of length `size`. A zero `last_stretch` means no history."""
    tiny = 1e-30
    last_size, overlap = length(last_step).add_(tiny), (step * last_step).sum(0)
    along = overlap.div_(last_size)
    last_move = last_stretch * last_size
    # The secant gives the rate at which steps shrink. Its inverse would finish the geometric series.
    shrinkage = last_size - along
    factor = last_move / torch.maximum(shrinkage, shrinkage / -_WHILE_GROWING).add_(tiny)
    # A move L along a path that turned by an angle a over the last one strays from it by a L^2 / (2 last_move).
    size = size + tiny
    sine = (1 - along.div_(size).square_()).clamp_(min=1e-12).sqrt_()
    safe_move = last_move.mul_(2 * path_error).div_(sine).sqrt_().clamp_(max=_LONGEST_MOVE)
    return torch.minimum(torch.minimum(factor, safe_move.div_(size)), _GROWTH * last_stretch).clamp_(min=1.0)
