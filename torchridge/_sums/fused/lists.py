"""The list of the galaxies that matter anywhere in a cell. It is drawn up when a point first comes there.

Take the brightest kernel at the cell's centre: it lies at m from there, and has the weight w. A galaxy of weight w_j at
D from that kernel adds, at u from the centre, exp(e + u . D) times as much as it does, where

    e = log(w_j / w) - D . (m + D / 2).

So its share of the total is at most exp(e + h |D|), where h is the cell's half side and |D| adds up the axes.
A list holds e and D, which are small however far the point is from all galaxies. It depends on its cell alone, so
it makes no difference which query or thread asked for it.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner, outlined
from torchridge._compute.quads import Quad, floor, greater, lesser, load, quad, rounded, store, total
from torchridge._geometry.search.tree import AXES, FIRST, LAST, SECOND_CHILD, STACK
from torchridge._sums.fused.source import LOG_CROWD, LOG_TOTAL, Source, brightest, finite

LOG2E = float(1 / np.log(2))
ENTRY_BYTES = 4 * (AXES + 2)
NO_ROOM = -1
EXPONENT = AXES  # Its row among the entries.
RUN = 1024  # The most entries that are summed in float32, and at a time.
_LANES = 16  # Lists are padded to a multiple of this, so that no loop has a scalar tail.
_MOST_BITS = 60.0  # Only rounding, a billion bandwidths from all galaxies, could make an exponent higher.
_TAME = 45.0  # Past this exponent float32 loses digits. Each point of such a remote cell has a list of its own.
_ENTRIES_PER_SLOT = 64
_OWNER, _AGE, _START, _LENGTH = range(4)


class Lists(NamedTuple):
    """One thread's latest lists. New ones overwrite the oldest."""

    entries: np.ndarray  # (5, capacity) of float32: D, and e in bits.
    places: np.ndarray  # (capacity,): each entry's galaxy, in the tree's order.
    # A cell has one slot, which it shares with others far away. The last slot is for lists of single points.
    centres: np.ndarray  # (slots, 4)
    origins: np.ndarray  # (slots, 4): the brightest kernel's place,
    log_weights: np.ndarray  # and its weight.
    runs: np.ndarray  # (slots, 4): one more than the catalogue; all entries before; the start; the length or -1.
    written: np.ndarray  # (1,): all entries so far.
    weights: np.ndarray  # (RUN,): room for those at one point.
    stack: np.ndarray
    nodes: np.ndarray  # (2, nodes + 2): room for a walk through the tree.


def make_lists(source: Source, capacity: int) -> Lists:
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
        stack=np.empty(STACK, dtype=np.int64),
        nodes=np.empty((2, len(source.masses) + 2), dtype=np.uint32),
    )


@inner
def wrapped(source: Source, y: Quad) -> Quad:
    periods = load(source.tree.periods)
    return y - finite(periods) * floor(y * (1 / periods))


@inner
def find_list(source: Source, lists: Lists, catalogue: int, y: Quad) -> int:
    """The slot of the list for a point inside the box, or NO_ROOM."""
    cell = rounded(y * (1 / source.side))
    centre = cell * source.side
    slot = (int(total(cell * quad(1, 79, 1357, 7919))) + 613 * catalogue) & (len(lists.runs) - 2)
    is_kept = lists.runs[slot, _AGE] >= lists.written[0] - len(lists.places)
    is_own = lists.runs[slot, _OWNER] == catalogue + 1 and total(abs(load(lists.centres[slot]) - centre)) == 0
    half_side = source.side / 2
    for _ in range(2):
        if not (is_kept and is_own) and not _draw_up(source, lists, slot, catalogue, centre, half_side):
            return NO_ROOM
        if lists.runs[slot, _LENGTH] >= 0:
            break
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
    inside = wrapped(source, centre)
    origin, log_weight = brightest(source, catalogue, inside, lists.stack)
    origin = origin + (centre - inside)
    capacity = len(lists.places)
    while True:
        start = lists.written[0] % capacity
        end, highest = _gather(source, lists, start, catalogue, centre, half_side, origin, log_weight)
        if end != NO_ROOM:
            break
        lists.written[0] += capacity - start
        if start == 0:
            return False
    length = (end - start + _LANES) // _LANES * _LANES
    for entry in range(end, start + length):
        lists.places[entry] = lists.places[start]
        _write(lists.entries, np.uint64(entry), quad(0, 0, 0, 0), -1e4, source.width)
    store(lists.centres[slot], centre)
    store(lists.origins[slot], origin)
    lists.log_weights[slot] = log_weight
    lists.runs[slot, _OWNER], lists.runs[slot, _AGE], lists.runs[slot, _START] = catalogue + 1, lists.written[0], start
    lists.runs[slot, _LENGTH] = length if highest < _TAME or half_side == 0 else -1
    lists.written[0] += length
    return True


@inner
def _gather(
    source: Source,
    lists: Lists,
    end: int,
    catalogue: int,
    centre: Quad,
    half_side: float,
    origin: Quad,
    log_weight: float,
) -> tuple[int, float]:
    """Write the entries from `end` on. The results are the new end or NO_ROOM, and a bound on e + h |D|."""
    tree, root = source.tree, source.tree.roots[catalogue]
    lead, periods = origin - centre, load(tree.periods)
    distance = np.sqrt(total(lead * lead))
    # An error in a share counts in the covariance by D^2, which is larger in a void.
    cut = log_weight + source.log_cut - 2 * np.log(1 + distance / 4)
    # Copies of the box matter only as far as its whole weight can, and only a little beyond the nearest copy.
    reach = np.sqrt(2 * max(source.masses[root, LOG_TOTAL] - cut, 0.0))
    reach = lesser(periods * 0.5, distance + 2 * half_side) + (reach + 2 * half_side)
    first_copy = floor((centre - reach) / periods)
    copies = floor((centre + reach) / periods) - first_copy + 1
    highest = quad(0, 0, 0, 0)
    for number in range(np.int64(copies[0] * copies[1] * copies[2] * copies[3])):
        copy_origin = origin - finite(periods) * (first_copy + _digits(number, copies))
        begin, leaves = end, _bright_leaves(source, lists, root, copy_origin, lead, half_side, cut)
        for node in lists.nodes[1, :leaves]:
            first, last = tree.nodes[node, FIRST], tree.nodes[node, LAST]
            if end + last - first + _LANES >= len(lists.places):
                return NO_ROOM, 0.0
            least = cut - source.masses[node, LOG_CROWD]
            for place in range(np.uint64(first), np.uint64(last)):  # It has no branch to mispredict.
                offset = load(tree.points[place]) - copy_origin
                lists.places[np.uint64(end)] = place
                end += total(abs(offset) * half_side - offset * (lead + offset * 0.5)) > least
        for entry in range(np.uint64(begin), np.uint64(end)):
            offset = load(tree.points[lists.places[entry]]) - copy_origin
            exponent = source.log_weight[lists.places[entry]] - log_weight - total(offset * (lead + offset * 0.5))
            _write(lists.entries, entry, offset, min(exponent * LOG2E, _MOST_BITS), source.width)
            highest = greater(abs(offset) * half_side + exponent / AXES, highest)
    return end, total(highest)


@inner
def _bright_leaves(
    source: Source, lists: Lists, root: int, origin: Quad, lead: Quad, half_side: float, cut: float
) -> int:
    """List them, and count them. Breadth first and without a branch, a processor can test several nodes at once."""
    queue, leaves = lists.nodes[0], lists.nodes[1]
    queue[0] = root
    one, taken, waiting, found = np.uint64(1), np.uint64(0), np.uint64(1), np.uint64(0)
    while taken < waiting:
        node = queue[taken]
        second = source.tree.nodes[node, SECOND_CHILD]
        matters = source.masses[node, LOG_CROWD] + _box_bound(source.tree.boxes[node], origin, lead, half_side) > cut
        queue[waiting], queue[waiting + one], leaves[found] = node + one, second, node
        waiting += np.uint64(2 * (matters & (second > 0)))
        found += np.uint64(matters & (second == 0))
        taken += one
    return int(np.int64(found))


@inner
def _box_bound(box: np.ndarray, origin: Quad, lead: Quad, half_side: float) -> float:
    """The most of h |D| - D . (m + D / 2) in a box. Along each axis that has a peak on either side of zero."""
    middle, half = load(box[0]) - origin, load(box[1])
    low, high = middle - half, middle + half
    ahead, behind = half_side - lead, -half_side - lead
    upper, lower = lesser(greater(ahead, low), high), lesser(greater(behind, low), high)
    return total(greater(upper * (ahead - upper * 0.5), lower * (behind - lower * 0.5)))


@inner
def _digits(number: int, bases: Quad) -> Quad:
    if number == 0:
        return quad(0, 0, 0, 0)
    strides = quad(1, bases[0], bases[0] * bases[1], bases[0] * bases[1] * bases[2])
    whole = floor((number + 0.5) / strides)
    return whole - bases * floor((whole + 0.5) / bases)


@inner
def _write(entries: np.ndarray, entry: int | np.uint64, offset: Quad, bits: float, width: int) -> None:
    entries[0, entry], entries[1, entry], entries[2, entry] = offset[0], offset[1], offset[2]
    if width > 3:
        entries[3, entry] = offset[3]
    entries[EXPONENT, entry] = bits
