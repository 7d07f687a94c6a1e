"""The list of the galaxies that matter anywhere in a cell, which is drawn up when a point first comes there.

It holds the e and D of `_sums/source.py`. It depends on its cell alone, so it makes no difference which query or thread
asked for it.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner, outlined
from torchridge._compute.quads import Quad, load, quad, store, total
from torchridge._geometry.search.tree import AXES
from torchridge._sums.source import LOG2E, NO_ROOM, TAME, Source, Walk, brightest, choose, least_listed, make_walk

ENTRY_BYTES = 4 * (AXES + 2)
EXPONENT = AXES  # Its row among the entries.
RUN = 1024  # The most entries that are summed in float32, and at a time.
_LANES = 16  # Lists are padded to a multiple of this, so that no loop has a scalar tail.
_MOST_BITS = 60.0  # Only rounding, a billion bandwidths from all galaxies, could make an exponent higher.
_ENTRIES_PER_SLOT = 64
_OWNER, _AGE, _START, _LENGTH = range(4)


class Lists(NamedTuple):
    """One thread's latest lists. New ones overwrite the oldest."""

    entries: np.ndarray  # (5, capacity) of float32: D, and e in bits.
    places: np.ndarray  # (capacity,): each entry's galaxy, in the tree's order.
    # A cell has one slot, which it shares with others far away. The last slot is for lists of single points.
    centres: np.ndarray  # (slots, 4)
    origins: np.ndarray  # (slots, 4): the list's origin,
    log_weights: np.ndarray  # and its log weight.
    runs: np.ndarray  # (slots, 4): one more than the catalogue; all entries before; the start; the length or -1.
    written: np.ndarray  # (1,): all entries so far.
    weights: np.ndarray  # (RUN,): room for those at one point.
    walk: Walk
    side: float  # Of a cell.


class Task(NamedTuple):
    """Some points for one thread. A loop over them returns how many it did before the lists had no room."""

    rows: np.ndarray
    y: np.ndarray  # (n, 4)
    batch: np.ndarray


def make_lists(source: Source, side: float, capacity: int) -> Lists:
    """With room for about so many entries."""
    slots = 2 ** (capacity // _ENTRIES_PER_SLOT).bit_length() + 1
    capacity = capacity // 1024 * 1024 + 1024 + 3 * _LANES  # Rows a whole page apart would evict each other.
    return Lists(
        entries=np.empty((AXES + 1, capacity), dtype=np.float32),
        places=np.empty(capacity, dtype=np.uint32),
        centres=np.empty((slots, AXES)),
        origins=np.empty((slots, AXES)),
        log_weights=np.empty(slots),
        runs=np.zeros((slots, 4), dtype=np.int64),
        written=np.zeros(1, dtype=np.int64),
        weights=np.empty(RUN, dtype=np.float32),
        walk=make_walk(source),
        side=side,
    )


@inner
def wrapped(source: Source, y: Quad) -> Quad:
    periods = load(source.tree.periods)
    return y - np.minimum(periods, 1e300) * np.floor(y * (1 / periods))


@inner
def find_list(source: Source, lists: Lists, catalogue: int, y: Quad) -> int:
    """The slot of the list for a point inside the box, or NO_ROOM."""
    cell = np.rint(y * (1 / lists.side))
    centre = cell * lists.side
    slot = (int(total(cell * quad(1, 79, 1357, 7919))) + 613 * catalogue) & (len(lists.runs) - 2)
    is_kept = lists.runs[slot, _AGE] >= lists.written[0] - len(lists.places)
    is_own = lists.runs[slot, _OWNER] == catalogue + 1 and total(abs(load(lists.centres[slot]) - centre)) == 0
    half_side = lists.side / 2
    for _ in range(2):
        if not (is_kept and is_own) and not _draw_up(source, lists, slot, catalogue, centre, half_side):
            return NO_ROOM
        if lists.runs[slot, _LENGTH] >= 0:
            break
        # In so remote a cell float32 would lose digits, so each point has a list of its own.
        slot, centre, half_side, is_own = len(lists.runs) - 1, y, 0.0, False
    return slot


@inner
def run_of(lists: Lists, slot: int) -> tuple[int, int]:
    """Where a list begins among the entries, and where its padding ends."""
    start = lists.runs[slot, _START]
    return start, start + lists.runs[slot, _LENGTH]


@outlined
def _draw_up(source: Source, lists: Lists, slot: int, catalogue: int, centre: Quad, half_side: float) -> bool:
    """Whether there was room."""
    store(lists.centres[slot], centre)
    lists.runs[slot, _OWNER] = 0
    lists.log_weights[slot] = brightest(source, lists.walk, catalogue, lists.centres[slot], lists.origins[slot])
    capacity = len(lists.places)
    while True:
        start = lists.written[0] % capacity
        end, highest = _gather(source, lists, slot, catalogue, half_side, start)
        if end != NO_ROOM:
            break
        lists.written[0] += capacity - start
        if start == 0:
            return False
    length = (end - start + _LANES) // _LANES * _LANES
    for entry in range(end, start + length):
        lists.places[entry] = lists.places[start]
        _write(lists.entries, np.uint64(entry), quad(0, 0, 0, 0), -1e4, source.width)
    lists.runs[slot, _OWNER], lists.runs[slot, _AGE], lists.runs[slot, _START] = catalogue + 1, lists.written[0], start
    lists.runs[slot, _LENGTH] = length if highest < TAME or half_side == 0 else -1
    lists.written[0] += length
    return True


@inner
def _gather(source: Source, lists: Lists, slot: int, catalogue: int, half_side: float, end: int) -> tuple[int, float]:
    """Write the entries from `end` on. The results are the new end or NO_ROOM, and a bound on the exponents."""
    log_weight, lead = lists.log_weights[slot], load(lists.origins[slot]) - load(lists.centres[slot])
    least, half, highest = least_listed(source, lead, log_weight), quad(1, 1, 1, 1) * half_side, 0.0
    for image in range(len(source.images)):
        origin = load(lists.origins[slot]) - load(source.images[image])
        last, bound = choose(source, lists.walk, catalogue, origin, lead, half, least, lists.places[:-_LANES], end)
        if last == NO_ROOM:
            return NO_ROOM, highest
        for entry in range(np.uint64(end), np.uint64(last)):
            offset = load(source.tree.points[lists.places[entry]]) - origin
            exponent = source.log_weight[lists.places[entry]] - log_weight - total(offset * (lead + offset * 0.5))
            _write(lists.entries, entry, offset, min(exponent * LOG2E, _MOST_BITS), source.width)
        end, highest = last, max(highest, bound - log_weight)
    return end, highest


@inner
def _write(entries: np.ndarray, entry: int | np.uint64, offset: Quad, bits: float, width: int) -> None:
    entries[0, entry], entries[1, entry], entries[2, entry] = offset[0], offset[1], offset[2]
    if width > 3:
        entries[3, entry] = offset[3]
    entries[EXPONENT, entry] = bits
