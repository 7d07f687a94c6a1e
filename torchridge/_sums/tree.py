"""A tree of the galaxies, and the search for the leaves that matter to each tile."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchridge._sums.interface import Points
from torchridge._sums.ordering import kd_order
from torchridge._sums.tiling import Tiles

LEAF = 8
ABSENT = (
    -1e30
)  # The log weight of padding: finite, so that it makes no NaN, and its exponential is exactly 0.
_FAN = 16


class Neighbours(NamedTuple):
    """For some tiles, the pairs (tile, leaf) in order of tile."""

    tiles: Tiles
    tile: Tensor  # (pairs,)
    leaf: Tensor  # (pairs,)
    image: Tensor  # (pairs,): which copy of a periodic box holds the leaf
    floor: Tensor  # (tiles,): anywhere in the tile, the total is at least exp(-floor / 2)


class Tree:
    def __init__(self, data: Points, log_weight: Tensor, members: int, rooted: bool) -> None:
        """`rooted` adds a level of one node, which discards most copies of a periodic box cheaply."""
        order, real = kd_order(data, members, leaf=LEAF, multiple=LEAF * _FAN)
        flat = order.reshape(-1)
        self.index = flat.view(-1, LEAF)
        self.coordinates = [axis.index_select(0, flat).view(-1, LEAF) for axis in data.y]
        self.log_weight = (
            log_weight.index_select(0, flat).masked_fill(~real.reshape(-1), ABSENT).view(-1, LEAF)
        )

        mean = torch.stack(self.coordinates).view(len(data.y), members, -1)
        log_total = self.log_weight.view(1, members, -1)
        nodes = _merge(_Nodes(mean, mean, mean, torch.zeros_like(log_total), log_total), LEAF)
        self._levels: list[Tensor] = []
        while (count := nodes.low.shape[2]) > 2 * _FAN:
            self._levels.insert(0, _table(nodes, _FAN))
            nodes = _merge(nodes, _FAN)
            if nodes.low.shape[2] > 2 * _FAN:
                nodes = _pad(nodes, _FAN)
        self._levels.insert(0, _table(nodes, count))
        if rooted:
            self._levels.insert(0, _table(_merge(nodes, count), 1))

    def search(
        self, tiles: Tiles, images: Tensor, cut: float, margin: float, budget: int
    ) -> Iterator[Neighbours]:
        """Every leaf whose weight, somewhere within `margin` of a tile, can pass exp(-cut^2 / 2) of the total."""
        most_pairs = max(1, budget // (4 * 8 * _FAN * self._levels[0].shape[1]))
        device, copies = tiles.centre.device, len(images)
        stride = max(1, most_pairs // copies)
        for first in range(0, len(tiles.size), stride):
            some = tiles.part(first, first + stride)
            pair = torch.arange(len(some.size) * copies, device=device)
            unknown = torch.full_like(some.centre[:, 0], -ABSENT)
            found = Neighbours(some, pair // copies, some.member[pair // copies], pair % copies, unknown)
            yield from self._descend(found, 0, images, cut, margin, most_pairs)

    def _descend(
        self, found: Neighbours, depth: int, images: Tensor, cut: float, margin: float, most_pairs: int
    ) -> Iterator[Neighbours]:
        if depth == len(self._levels):
            yield found
        elif len(found.tile) > most_pairs and len(found.floor) > 1:
            for part in _split(found, -(-5 * len(found.tile) // (4 * most_pairs))):
                yield from self._descend(part, depth, images, cut, margin, most_pairs)
        else:
            found = self._open(found, depth, images, cut, margin)
            yield from self._descend(found, depth + 1, images, cut, margin, most_pairs)

    def _open(self, found: Neighbours, depth: int, images: Tensor, cut: float, margin: float) -> Neighbours:
        """Replace each node by those of its children that matter. Costs are -2 log(weight x kernel)."""
        table, tiles = self._levels[depth], found.tiles
        width, fan = tiles.centre.shape[1], table.shape[2]
        middle, half, mean, rest = table.index_select(0, found.leaf).split([width, width, width, 2], dim=1)
        centre = tiles.centre.index_select(0, found.tile)
        if len(images) > 1:
            centre = centre - images.index_select(0, found.image)
        centre, own_half = centre[:, :, None], tiles.half.index_select(0, found.tile)[:, :, None]

        gap = (middle - centre).abs_().sub_(half).sub_(own_half).clamp_(min=0)
        least = _norm(gap).sub_(margin).clamp_(min=0).square_().add_(rest[:, 0])
        # By Jensen's inequality a node weighs at least what it would with its mean square distance.
        most = _norm((mean - centre).abs_().add_(own_half)).add_(margin).square_().add_(rest[:, 1])
        floor = found.floor.scatter_reduce(0, found.tile, most.amin(1), "amin")
        # The factor guards the best node against rounding when costs are huge.
        limit = floor + 1e-6 * floor.abs() + cut**2
        pair, child = (least <= limit.index_select(0, found.tile)[:, None]).nonzero().unbind(1)
        node = found.leaf.index_select(0, pair) * fan + child
        return Neighbours(
            tiles, found.tile.index_select(0, pair), node, found.image.index_select(0, pair), floor
        )


class _Nodes(NamedTuple):
    """Each field has the shape (D or 1, members, nodes)."""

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
    fillers = [field[..., -1:].expand(-1, -1, spare) for field in nodes]
    fillers[-1] = torch.full_like(fillers[-1], ABSENT)
    return _Nodes(*(torch.cat(pair, dim=2) for pair in zip(nodes, fillers, strict=True)))


def _table(nodes: _Nodes, fan: int) -> Tensor:
    """(parents, 3 D + 2, fan): one row holds all that the search needs of a parent's children."""
    low, high, mean, variance, log_total = nodes
    columns = torch.cat([(low + high) / 2, (high - low) / 2, mean, -2 * log_total, variance - 2 * log_total])
    return columns.view(len(columns), -1, fan).transpose(0, 1).contiguous()


def _norm(vectors: Tensor) -> Tensor:
    first, *others = vectors.unbind(1)
    total = first * first
    for axis in others:
        total.addcmul_(axis, axis)
    return total.sqrt_()


def _split(found: Neighbours, parts: int) -> Iterator[Neighbours]:
    count = len(found.floor)
    firsts = [*range(0, count, -(-count // parts)), count]
    ends = torch.searchsorted(found.tile, found.tile.new_tensor(firsts)).tolist()
    for first, last, begin, end in zip(firsts, firsts[1:], ends, ends[1:], strict=False):
        pairs = slice(begin, end)
        tiles, floor = found.tiles.part(first, last), found.floor[first:last]
        yield Neighbours(tiles, found.tile[pairs] - first, found.leaf[pairs], found.image[pairs], floor)
