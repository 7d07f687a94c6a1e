"""Which back end serves a sample."""

import torch
from torch import Tensor

from torchridge._geometry.space import Space
from torchridge._sums.interface import Points, Sums
from torchridge._sums.tiled import TiledSums


def fastest_sums(space: Space, members: int, data: Points, log_weight: Tensor, dtype: torch.dtype) -> Sums:
    return TiledSums(space, members, data, log_weight, dtype)
