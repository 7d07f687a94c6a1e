"""A tree of the galaxies, and the search for the leaves that matter to each tile."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._sums.interface import ABSENT, Points, Request
from torchridge._sums.tiles.ordering import kd_order
from torchridge._sums.tiles.tiling import Tiles

LEAF = 8
_FAN = 16
_SPOT = 0.2  # The variance, in bandwidths squared, of what counts as one spot.
_SINGLE_EXTENT = 1e4  # Within this many bandwidths of the origin, float32 places a box well enough.
_SLAB = 2**15  # Leaves summarised at a time.


class Neighbours(NamedTuple):
    """For some tiles, the pairs (tile, leaf) in order of tile."""

    tiles: Tiles
    tile: Tensor  # (pairs,)
    leaf: Tensor  # (pairs,)
    image: Tensor  # (pairs,): which copy of a periodic box holds the leaf
    floor: Tensor  # (tiles,): anywhere in the tile, the total is at least exp(-floor / 2)


class _Level(NamedTuple):
    table: Tensor
    nodes: int  # For each catalogue.
    slots: int  # The same with padding.


class Tree:
    def __init__(self, data: Points, log_weight: Tensor, batch_size: int, rooted: bool) -> None:
        """`rooted` adds a level of one node, which discards most copies of a periodic box cheaply."""
        order, real = kd_order(data, batch_size, leaf=LEAF, multiple=LEAF * _FAN)
        flat, width = order.reshape(-1), len(data.y)
        self.index = flat.view(-1, LEAF)
        self.coordinates = [data.y[axis].index_select(0, flat).view(-1, LEAF) for axis in range(width)]
        self.log_weight = log_weight.index_select(0, flat).masked_fill_(~real.reshape(-1), ABSENT).view(-1, LEAF)

        slabs = [self._leaves(slice(first, first + _SLAB)) for first in range(0, len(self.index), _SLAB)]
        nodes = _Nodes(*(torch.cat(field, 2).view(len(field[0]), batch_size, -1) for field in zip(*slabs, strict=True)))
        del slabs
        is_small = float(torch.maximum(-nodes.low, nodes.high).max()) < _SINGLE_EXTENT
        dtype = torch.float32 if is_small else data.y.dtype
        self._levels: list[_Level] = []
        while (count := nodes.low.shape[2]) > 2 * _FAN:
            nodes = _pad(nodes, _FAN)
            self._levels.insert(0, _Level(_table(nodes, _FAN, dtype), count, nodes.low.shape[2]))
            nodes = _merge(nodes, _FAN)
        self._levels.insert(0, _Level(_table(nodes, count, dtype), count, count))
        if rooted:
            self._levels.insert(0, _Level(_table(_merge(nodes, count), 1, dtype), 1, 1))
        for above, level in pairwise(self._levels):
            crowd = above.table[-1].view(batch_size, -1)[:, : above.nodes].reshape(-1, 1)
            level.table[-1] = torch.minimum(level.table[-1], crowd)

    def _leaves(self, some: slice) -> "_Nodes":
        y = torch.stack([axis[some] for axis in self.coordinates]).view(len(self.coordinates), 1, -1)
        log_total = self.log_weight[some].reshape(1, 1, -1)
        return _merge(_Nodes(y, y, y, torch.zeros_like(log_total), log_total), LEAF)

    def search(self, tiles: Tiles, images: Tensor, cut: float, request: Request, budget: int) -> Iterator[Neighbours]:
        """Every leaf whose weight, somewhere in the margin of a tile, can pass exp(-cut^2 / 2) of the total."""
        most_pairs = max(1, budget // (4 * 8 * _FAN * len(self._levels[0].table)))
        device, copies = tiles.centre.device, len(images)

        def descend(found: Neighbours, level: int) -> Iterator[Neighbours]:
            if level == len(self._levels):
                yield found
            elif len(found.tile) > most_pairs and len(found.floor) > 1:
                for part in _split(found, -(-5 * len(found.tile) // (4 * most_pairs))):
                    yield from descend(part, level)
            else:
                yield from descend(_open(found, self._levels[level], images, cut, request), level + 1)

        stride = max(1, most_pairs // copies)
        for first in range(0, len(tiles.size), stride):
            some = tiles.part(first, first + stride)
            pair = torch.arange(len(some.size) * copies, device=device)
            unknown = torch.full_like(some.centre[:, 0], -ABSENT)
            yield from descend(Neighbours(some, pair // copies, some.batch[pair // copies], pair % copies, unknown), 0)


def _open(found: Neighbours, level: _Level, images: Tensor, cut: float, request: Request) -> Neighbours:
    """Replace each node by those of its children that matter. Costs are -2 log(weight x kernel)."""
    tiles, margin, table = found.tiles, request.margin, level.table
    width, fan = tiles.centre.shape[1], table.shape[2]
    centre = tiles.centre.index_select(0, found.tile)
    if len(images) > 1:
        centre = centre - images.index_select(0, found.image)
    centre, own_half = centre.to(table.dtype), tiles.half.index_select(0, found.tile).to(table.dtype)

    def column(index: int) -> Tensor:
        return table[index].index_select(0, found.leaf)

    gap, far = table.new_zeros(len(centre), fan), table.new_zeros(len(centre), fan)
    for axis in range(width):
        place, half = centre[:, axis : axis + 1], own_half[:, axis : axis + 1]
        step = column(axis).sub_(place).abs_().sub_(column(width + axis)).sub_(half).clamp_(min=0)
        gap.addcmul_(step, step)
        step = column(2 * width + axis).sub_(place).abs_().add_(half)
        far.addcmul_(step, step)
    if margin:
        gap, far = gap.sqrt_().sub_(margin).clamp_(min=0).square_(), far.sqrt_().add_(margin).square_()
    lightness = column(3 * width)
    # Many light leaves in one spot matter as their sum does, so each is judged by the weight of its crowd.
    handicap = torch.minimum(lightness, column(3 * width + 2))
    handicap = torch.where(lightness < -ABSENT, handicap.clamp(max=0) if request.light_too else handicap, lightness)
    least = handicap + gap
    # By Jensen's inequality a node weighs at least what it would with its mean square distance.
    most = far.add_(column(3 * width + 1)).add_(lightness)
    floor = found.floor.scatter_reduce(0, found.tile, most.amin(1).to(found.floor.dtype), "amin")
    # The factor guards the best node against rounding when costs are huge.
    limit = (floor + 1e-5 * floor.abs() + cut**2).to(table.dtype)
    kept = (least <= limit.index_select(0, found.tile)[:, None]).nonzero()
    pair = kept[:, 0]
    node = found.leaf.index_select(0, pair) * fan + kept[:, 1]
    if level.slots > level.nodes:  # The next level has no rows for the padding.
        node -= node // level.slots * (level.slots - level.nodes)
    return Neighbours(tiles, found.tile.index_select(0, pair), node, found.image.index_select(0, pair), floor)


class _Nodes(NamedTuple):
    """Each field has the shape (D or 1, batch_size, nodes)."""

    low: Tensor
    high: Tensor
    mean: Tensor
    variance: Tensor
    log_total: Tensor


def _merge(nodes: _Nodes, fan: int) -> _Nodes:
    low, high, mean, variance, log_total = (field.reshape(*field.shape[:2], -1, fan) for field in nodes)
    peak = log_total.amax(3, keepdim=True)
    share = (log_total - peak).clamp(min=-80).exp()
    total = share.sum(3, keepdim=True)
    share = share / total
    centre = (share * mean).sum(3, keepdim=True)
    spread = (share * (variance + (mean - centre).square().sum(0, keepdim=True))).sum(3)
    return _Nodes(low.amin(3), high.amax(3), centre[..., 0], spread, (peak + total.log())[..., 0])


def _pad(nodes: _Nodes, multiple: int) -> _Nodes:
    spare = -nodes.low.shape[2] % multiple
    if not spare:
        return nodes
    fillers = [field[..., -1:].expand(-1, -1, spare) for field in nodes]
    fillers[-1] = torch.full_like(fillers[-1], ABSENT)
    return _Nodes(*(torch.cat(pair, dim=2) for pair in zip(nodes, fillers, strict=True)))


def _table(nodes: _Nodes, fan: int, dtype: torch.dtype) -> Tensor:
    """(3 D + 3, parents, fan): all that the search needs of each parent's children."""
    low, high, mean, variance, log_total = nodes
    crowd = len(low) * (variance / _SPOT).clamp(min=1).log() - 2 * log_total  # The weight in one spot.
    columns = torch.cat([(low + high) / 2, (high - low) / 2, mean, -2 * log_total, variance, crowd])
    return columns.view(len(columns), -1, fan).to(dtype)


def _split(found: Neighbours, parts: int) -> Iterator[Neighbours]:
    count = len(found.floor)
    firsts = [*range(0, count, -(-count // parts)), count]
    ends = torch.searchsorted(found.tile, found.tile.new_tensor(firsts)).cpu().tolist()
    for first, last, begin, end in zip(firsts, firsts[1:], ends, ends[1:], strict=False):
        pairs = slice(begin, end)
        tiles, floor = found.tiles.part(first, last), found.floor[first:last]
        yield Neighbours(tiles, found.tile[pairs] - first, found.leaf[pairs], found.image[pairs], floor)
