"""Tiles of nearby points, each with its list of galaxies. The host draws them up, and the device gets their numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.compiled import kernel
from torchridge._compute.quads import load
from torchridge._compute.threads import chunks, each
from torchridge._geometry.arrays import upload
from torchridge._geometry.search.names import share_cells
from torchridge._geometry.search.tree import AXES, padded
from torchridge._sums.source import NO_ROOM, TAME, Source, Walk, brightest, choose, least_listed, make_walk

SIZES = np.array([1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128])  # Of tiles. Spare slots repeat a tile's last point.
_TASK_TILES = 512


class Listed(NamedTuple):
    """On the host. `Source` says what a list's origin is."""

    start: np.ndarray  # Of each tile's points, in the order of `tile_up`,
    sizes: np.ndarray
    centre: np.ndarray  # (tiles, width) of their box,
    half: np.ndarray  # its half sides,
    origin: np.ndarray
    log_weight: np.ndarray
    is_remote: np.ndarray  # whether it needs float64,
    length: np.ndarray  # and the length of its list.
    entries: np.ndarray  # (entries, 2): all lists, as rows of the data and copies of the box.


def tile_up(y: np.ndarray, batch: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows in which the points of each tile follow each other, and where each tile starts."""
    cell = share_cells(np.column_stack([y, (batch + 0.5) * side]), side)[1]
    order = np.argsort(cell, kind="stable")
    rank = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return order, np.flatnonzero(rank % SIZES[-1] == 0)


def list_tiles(
    source: Source, y: np.ndarray, batch: np.ndarray, start: np.ndarray, margin: float, most_entries: int
) -> Iterator[Listed]:
    """For rows in tiles, some tiles at a time, so that about `most_entries` are held at once."""
    y, count = padded(y), np.diff(start, append=len(y))
    low, high = np.minimum.reduceat(y, start), np.maximum.reduceat(y, start)
    centre, half, owner = (low + high) / 2, (high - low) / 2, batch[start]
    reach = half + margin * (np.arange(y.shape[1]) < source.width)
    origin, length = np.empty_like(centre), np.empty(len(start), dtype=np.int64)
    log_weight, highest = np.empty((2, len(start)))

    def draw_up(some: slice) -> np.ndarray:
        walk, parts, room, first = make_walk(source), [], 2**18, some.start
        while first < some.stop:
            entries = np.empty((2, room), dtype=np.uint32)
            fields = tuple(
                part[first : some.stop] for part in (owner, centre, reach, origin, log_weight, highest, length)
            )
            done = _list(source, walk, fields, entries)
            parts.append(entries[:, : length[first : first + done].sum()].T.astype(np.int32, order="C"))
            first, room = first + done, 2 * room
        return np.concatenate(parts)

    first, step = 0, max(1, most_entries // len(source.log_weight))
    while first < len(start):
        own = slice(first, min(first + step, len(start)))
        tasks = [slice(first + some.start, first + some.stop) for some in chunks(own.stop - first, _TASK_TILES)]
        entries = np.concatenate(each(draw_up, tasks))
        faint = log_weight[own] - ((origin[own] - centre[own]) ** 2).sum(1) / 2 < -TAME
        fields = [part[own] for part in (start, count, centre, half, origin, log_weight)]
        yield Listed._make([*fields, faint | (highest[own] > TAME), length[own], entries])
        first, step = own.stop, max(1, most_entries * (own.stop - first) // len(entries))


@kernel
def _list(source: Source, walk: Walk, fields: tuple[np.ndarray, ...], entries: np.ndarray) -> int:
    """How many tiles there was room for."""
    owner, centre, half, origin, log_weight, highest, length = fields
    end = 0
    for tile in range(len(owner)):
        log_weight[tile] = brightest(source, walk, owner[tile], centre[tile], origin[tile])
        lead, further = load(origin[tile]) - load(centre[tile]), 0.0
        for axis in range(AXES, source.width):  # The tree knows nothing of these, so each gives the most that it can.
            further += (abs(origin[tile, axis] - centre[tile, axis]) + half[tile, axis]) ** 2 / 2
        least, first, highest[tile] = least_listed(source, lead, log_weight[tile]) - further, end, 0.0
        for image in range(len(source.images)):
            own = load(origin[tile]) - load(source.images[image])
            last, bound = choose(source, walk, owner[tile], own, lead, load(half[tile]), least, entries[0], end)
            if last == NO_ROOM:
                return tile
            for entry in range(end, last):
                entries[0, entry], entries[1, entry] = source.tree.rows[entries[0, entry]], image
            end, highest[tile] = last, max(highest[tile], bound + further - log_weight[tile])
        length[tile] = end - first
    return len(owner)


class Chunk(NamedTuple):
    """Successive tiles of one size, whose lists are padded to one length: a single batched product."""

    tiles: slice
    slots: slice
    size: int
    length: int
    is_remote: bool
    piece: int  # Entries at a time. Only a lone tile with a very long list has more than one piece.


class Plan:
    """Some chunks, on the device."""

    def __init__(
        self, listed: Listed, entries: Tensor, order: np.ndarray, tiles: np.ndarray, parts: list[Chunk], like: Tensor
    ) -> None:
        """`tiles` are those of the chunks, in turn. `like` has the points' width, precision and device."""
        self.chunks, self._entries = parts, entries
        width, count = len(like), listed.sizes[tiles]
        sizes = SIZES[np.searchsorted(SIZES, count)]
        tile = np.repeat(np.arange(len(tiles)), sizes)
        rank = np.arange(len(tile)) - (np.cumsum(sizes) - sizes)[tile]
        slot = np.flatnonzero(rank < count[tile])
        point = (np.cumsum(count) - count)[tile] + np.minimum(rank, count[tile] - 1)
        ends = np.cumsum(listed.length)[tiles]
        places = np.hstack([part[tiles, :width] for part in (listed.centre, listed.half, listed.origin)])
        table = upload(np.vstack([places.T, listed.log_weight[tiles]]), like.device, like.dtype)
        self.centre, self.half, self.origin = (table[part * width : (part + 1) * width] for part in range(3))
        self.log_weight = table[-1]
        # For each point: its row, its tile and its slot. Then each slot's point, and the ends of each tile's list.
        by_point = upload(
            np.stack([order[listed.start[tiles][tile[slot]] + rank[slot]], tile[slot], slot]), like.device
        )
        self.rows, self.tile, self.slot = by_point[0], by_point[1], by_point[2]
        self.point = upload(point, like.device)
        self._runs = upload(np.stack([ends - listed.length[tiles], ends - 1])[:, :, None], like.device)

    def pieces(self, chunk: Chunk) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The galaxies and the copies of the box (tiles x entries), and which (tiles, entries) are padding."""
        first, last = self._runs[0, chunk.tiles], self._runs[1, chunk.tiles]
        for skipped in range(0, chunk.length, chunk.piece):
            entry = first + torch.arange(skipped, min(skipped + chunk.piece, chunk.length), device=first.device)
            listed = self._entries.index_select(0, torch.minimum(entry, last).view(-1))
            yield listed[:, 0].long(), listed[:, 1].long(), entry > last
