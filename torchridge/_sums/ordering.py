"""The order of a balanced k-d tree: aligned runs of 2^j points are compact."""

import torch
from torch import Tensor

from torchridge._sums.interface import Points

_BINARY_BELOW = 64  # Four-way splits halve the sorting, but the last splits decide the shape.


def kd_order(points: Points, members: int, leaf: int, multiple: int) -> tuple[Tensor, Tensor]:
    """Point indices (members, slots) in tree order down to runs of `leaf`, and which slots are real.

    `slots` is a multiple of `multiple`. Spare slots come last in their row and repeat its last point.
    """
    device, total = points.y.device, points.y.shape[1]
    ends = torch.searchsorted(points.member, torch.arange(members + 1, device=device))
    counts = (ends[1:] - ends[:-1])[:, None]
    longest = total if members == 1 else int(counts.max())
    order = (ends[:-1, None] + torch.arange(longest, device=device)).clamp(max=total - 1)

    def padded(slots: int) -> tuple[Tensor, Tensor]:
        slot = torch.arange(slots, device=device)
        return order.gather(1, torch.minimum(slot, counts - 1).clamp(min=0)), slot < counts

    size = 1 << (longest - 1).bit_length()
    while size > leaf:
        run = min(size, longest)
        order, real = padded(-(-longest // run) * run)
        flat = order.reshape(-1)
        coordinates = torch.stack([axis.index_select(0, flat) for axis in points.y]).view(
            len(points.y), -1, run
        )
        widest = (coordinates.amax(2) - coordinates.amin(2)).max(0).indices
        key = coordinates.gather(0, widest[None, :, None].expand(1, -1, run))[0]
        rank = key.masked_fill(~real.view(-1, run), torch.inf).sort(dim=1, stable=True).indices
        order = order.view(-1, run).gather(1, rank).view(members, -1)
        size //= 4 if size >= 4 * _BINARY_BELOW else 2
    return padded(-(-longest // multiple) * multiple)
