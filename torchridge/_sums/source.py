"""The galaxies in a tree on the host, which lists those that matter anywhere in a box of points.

Take the brightest kernel at the box's centre, the list's origin: it lies at m from there, and has the weight w.
A galaxy of weight w_j at D from the origin adds, at u from the centre, exp(e + u . D) times as much, where

    e = log(w_j / w) - D . (m + D / 2).

So its share of the total is at most exp(e + h . |D|), where h holds the box's half sides. The sums need only e and D,
which are small however far the points are from all galaxies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._compute.compiled import inner, kernel, outlined
from torchridge._compute.quads import Quad, load, quad, store, total
from torchridge._compute.threads import lazy
from torchridge._geometry.arrays import to_numpy, to_rows
from torchridge._geometry.search.tree import (
    AXES,
    FIRST,
    LAST,
    SECOND_CHILD,
    STACK,
    Tree,
    build_tree,
    padded,
    square_between,
    square_to_box,
)
from torchridge._geometry.space import Space
from torchridge._sums.interface import Points

LOG2E = float(1 / np.log(2))
NO_ROOM = -1
CUT, ROUGH_CUT = (
    1e-5,
    4e-3,
)  # On the share of a galaxy's leaf or crowd. The bound is loose: typical errors are 1% of these.
TAME = 45.0  # Past this exponent, float32 loses digits.
_LOG_TOTAL, _LOG_AT_MEAN, _LOG_CROWD = range(3)
_LEAF = 32
_CROWD_RADIUS = 1.0  # Bandwidths. Many light leaves in such a spot matter as their sum does.
_LEAST_LOG_WEIGHT = -700.0  # Its exponential is not yet zero.
_NEARLY_BEST = 1.0  # The log of the factor by which the brightest kernel may be missed.
_COPIES_REACH = 13.0  # Bandwidths: float64's cut, a box's half side and a margin.


class Source(NamedTuple):
    tree: Tree
    log_weight: np.ndarray  # In the tree's order.
    means: np.ndarray  # (nodes, 4)
    # (nodes, 3): logs of the node's weight; of the least that it adds at its mean; and of the weight of its crowd.
    masses: np.ndarray
    images: np.ndarray  # The shifts to the copies of a periodic box.
    width: int
    log_cut: float = 0.0
    lightest: float = -np.inf  # Lighter crowds are listed as if they had this log weight.


class Walk(NamedTuple):
    """Room for one thread's way through the tree."""

    stack: np.ndarray
    queue: np.ndarray
    leaves: np.ndarray


def make_walk(source: Source) -> Walk:
    return Walk(np.empty(STACK, dtype=np.int64), *np.empty((2, len(source.masses) + 2), dtype=np.uint32))


@dataclass(eq=False)
class Galaxies:
    """Those of one density, which all of its back ends share. The largest log weight of each catalogue is zero."""

    space: Space
    batch_size: int
    data: Points
    log_weight: Tensor

    @lazy
    def images(self) -> Tensor:
        with torch.inference_mode(False):  # A gradient may need them later.
            return self.space.tensor(self.space.images(_COPIES_REACH))

    @lazy
    def source(self) -> Source:
        """It is made on first use, which may never come behind a raster."""
        ends = np.searchsorted(to_numpy(self.data.batch), np.arange(self.batch_size + 1))
        tree = build_tree(to_numpy(self.data.y).T, self.space.periods, ends, _LEAF)
        log_weight = np.maximum(to_rows(self.log_weight).take(tree.rows), _LEAST_LOG_WEIGHT)
        count, images = len(tree.nodes), padded(self.space.images(_COPIES_REACH))
        source = Source(tree, log_weight, np.empty((count, AXES)), np.empty((count, 3)), images, self.space.ambient_dim)
        _weigh_nodes(source, np.exp(log_weight), np.empty(count), np.empty(count))
        return source


@kernel
def _weigh_nodes(source: Source, weight: np.ndarray, mass: np.ndarray, variance: np.ndarray) -> None:
    tree, means, masses = source.tree, source.means, source.masses
    for node in range(len(tree.nodes) - 1, -1, -1):
        first, second = node + 1, tree.nodes[node, SECOND_CHILD]
        if second:
            mass[node] = mass[first] + mass[second]
            share = mass[second] / mass[node]
            gap = load(means[second]) - load(means[first])
            store(means[node], load(means[first]) + gap * share)
            variance[node] = (1 - share) * (variance[first] + share * total(gap * gap)) + share * variance[second]
        else:
            centre = load(tree.boxes[node, 0])
            own, moment, square = 0.0, quad(0, 0, 0, 0), quad(0, 0, 0, 0)
            for place in range(tree.nodes[node, FIRST], tree.nodes[node, LAST]):
                gap = load(tree.points[place]) - centre
                own += weight[place]
                moment = moment + gap * weight[place]
                square = square + gap * gap * weight[place]
            gap = moment / own
            store(means[node], centre + gap)
            mass[node] = own
            # The last term covers the rounding of a leaf that holds a far outlier.
            variance[node] = total(square / own * (1 + 1e-14) - gap * gap)
        masses[node, _LOG_TOTAL] = masses[node, _LOG_CROWD] = np.log(mass[node])
        masses[node, _LOG_AT_MEAN] = masses[node, _LOG_TOTAL] - variance[node] / 2
    for node in range(len(tree.nodes)):
        second, half = tree.nodes[node, SECOND_CHILD], load(tree.boxes[node, 1])
        if second and total(half * half) < _CROWD_RADIUS**2:
            masses[node + 1, _LOG_CROWD] = masses[second, _LOG_CROWD] = masses[node, _LOG_CROWD]


@inner
def brightest(source: Source, walk: Walk, catalogue: int, row: np.ndarray, origin: np.ndarray) -> float:
    """The log weight of about the one kernel that adds most at a point. Its nearest copy's place goes into `origin`.

    By Jensen's inequality, a whole node adds anywhere at least what one kernel at its mean does. So it may be that one.
    """
    tree, stack, point, periods = source.tree, walk.stack, load(row), load(source.tree.periods)
    best, place, log_weight = -np.inf, tree.points[0], 0.0
    stack[0], top = tree.roots[catalogue], 0
    while top >= 0:
        node = stack[top]
        top -= 1
        if source.masses[node, _LOG_TOTAL] - square_to_box(tree, node, point, periods) / 2 < best + _NEARLY_BEST:
            continue
        first, second = node + 1, tree.nodes[node, SECOND_CHILD]
        if len(row) == AXES:
            mean, own = source.means[node], source.masses[node, _LOG_AT_MEAN]
            exponent = own - square_between(mean, row, point, periods, tree.periods) / 2
            best, place, log_weight = (exponent, mean, own) if exponent > best else (best, place, log_weight)
        if second:
            is_first = square_to_box(tree, first, point, periods) < square_to_box(tree, second, point, periods)
            stack[top + 1], stack[top + 2] = (second, first) if is_first else (first, second)
            top += 2
            continue
        for galaxy in range(tree.nodes[node, FIRST], tree.nodes[node, LAST]):
            own = source.log_weight[galaxy]
            exponent = own - square_between(tree.points[galaxy], row, point, periods, tree.periods) / 2
            if exponent > best:
                best, place, log_weight = exponent, tree.points[galaxy], own
    for axis, period in enumerate(tree.periods):
        origin[axis] = place[axis] - min(period, 1e300) * np.rint((place[axis] - row[axis]) / period)
    return log_weight


@inner
def least_listed(source: Source, lead: Quad, log_weight: float) -> float:
    """On log w_j + e + h . |D|. An error in a share counts in the covariance by D^2, which is larger in a void."""
    return log_weight + source.log_cut - 2 * np.log(1 + np.sqrt(total(lead * lead)) / 4)


@outlined
def choose(
    source: Source,
    walk: Walk,
    catalogue: int,
    origin: Quad,
    lead: Quad,
    half: Quad,
    least: float,
    places: np.ndarray,
    end: int,
) -> tuple[int, float]:
    """Put the galaxies that matter into `places`, from `end` on. `lead` is m.

    The results are the new end or NO_ROOM, and the highest bound on the log of what any adds, over the origin's kernel
    at unit weight. No inner loop has a branch, so that a processor can test several nodes or galaxies at once.
    """
    tree, queue, one = source.tree, walk.queue, np.uint64(1)
    queue[0] = tree.roots[catalogue]
    taken, waiting, found = np.uint64(0), one, np.uint64(0)
    while taken < waiting:
        node = queue[taken]
        second, crowd = tree.nodes[node, SECOND_CHILD], max(source.masses[node, _LOG_CROWD], source.lightest)
        matters = crowd + _box_bound(tree.boxes[node], origin, lead, half) > least
        queue[waiting], queue[waiting + one], walk.leaves[found] = node + one, second, node
        waiting += np.uint64(2 * (matters & (second > 0)))
        found += np.uint64(matters & (second == 0))
        taken += one
    highest = -np.inf
    for node in walk.leaves[:found]:
        first, last = tree.nodes[node, FIRST], tree.nodes[node, LAST]
        if end + last - first >= len(places):
            return NO_ROOM, highest
        crowd, most = max(source.masses[node, _LOG_CROWD], source.lightest), -np.inf
        for place in range(np.uint64(first), np.uint64(last)):
            offset = load(tree.points[place]) - origin
            bound = total(abs(offset) * half - offset * (lead + offset * 0.5))
            places[np.uint64(end)] = place
            end += bound > least - crowd
            most = bound if bound > most else most
        highest = max(highest, crowd + most)
    return end, highest


@inner
def _box_bound(box: np.ndarray, origin: Quad, lead: Quad, half: Quad) -> float:
    """The most of h . |D| - D . (m + D / 2) in a node's box. Along each axis that has a peak on either side of zero."""
    middle = load(box[0]) - origin
    low, high = middle - load(box[1]), middle + load(box[1])
    ahead, behind = half - lead, 0 - half - lead
    upper, lower = np.minimum(np.maximum(ahead, low), high), np.minimum(np.maximum(behind, low), high)
    return total(np.maximum(upper * (ahead - upper * 0.5), lower * (behind - lower * 0.5)))
