"""Longer steps along the same path.

Where on a ridge a point lands depends on its whole path, so a Newton step can land it elsewhere. Here the
plain step keeps its direction and is only stretched, by no more than lets the straight move stay beside
the curved path that plain steps would have taken.
"""

import torch
from torch import Tensor

PATH_ERROR = 2e-5  # Bandwidths by which one move may leave the plain path.
_LONGEST_MOVE = 0.25
_GROWTH = 3.0


def stretch(step: Tensor, size: Tensor, last_step: Tensor, last_stretch: Tensor, path_error: float) -> Tensor:
    """The factor (n,) for each plain step (D, n) of length `size`. A zero `last_stretch` means no history."""
    tiny = 1e-30
    last_square = (last_step * last_step).sum(0) + tiny
    ratio = (step * last_step).sum(0) / last_square
    last_stretch = last_stretch + tiny
    # The secant gives the rate at which steps shrink. Its inverse would finish the geometric series.
    rate = (1 - ratio) / last_stretch
    factor = torch.where(rate > 0, 1.0, -0.3) / torch.where(rate == 0, -tiny, rate)

    size = size + tiny
    sine = (1 - ratio * ratio * last_square / (size * size)).clamp_(min=1e-12).sqrt_()
    bend = sine / (last_stretch * last_square.sqrt())
    safe_move = (2 * path_error / bend).sqrt_().clamp_(max=_LONGEST_MOVE)
    factor = torch.minimum(torch.minimum(factor, safe_move / size), _GROWTH * last_stretch)
    return factor.clamp_(min=1.0)
