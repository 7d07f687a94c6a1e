"""The galaxies in a tree, whose nodes know their weight and so bound what they add to a total."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._compute.quads import Quad, lesser, load, quad, rounded, store, total
from torchridge._geometry.search.tree import AXES, FIRST, LAST, SECOND_CHILD, Tree, build_tree, square_to_box

LOG_TOTAL, LOG_AT_MEAN, LOG_CROWD = range(3)
_LEAF = 32
_CROWD_RADIUS = 1.0  # Bandwidths. Many light leaves in such a spot matter as their sum does.
_LEAST_LOG_WEIGHT = -700.0  # Its exponential is not yet zero.
_NEARLY_BEST = 1.0  # The log of the factor by which the brightest source may be missed.


class Source(NamedTuple):
    tree: Tree
    log_weight: np.ndarray  # In the tree's order.
    means: np.ndarray  # (nodes, 4)
    # (nodes, 3): logs of the node's weight; of the least that it adds at its mean; and of the weight of its crowd.
    masses: np.ndarray
    side: float  # Of the cells that share a list.
    log_cut: float  # A galaxy is listed if the share of its leaf or crowd may be above this.
    width: int


def make_source(
    y: np.ndarray, log_weight: np.ndarray, ends: np.ndarray, periods: Sequence[float], side: float, cut: float
) -> Source:
    """Of rows (n, D), with the catalogues of a batch between successive `ends`."""
    tree = build_tree(y, periods, ends, _LEAF)
    log_weight = np.maximum(log_weight.take(tree.rows), _LEAST_LOG_WEIGHT)
    count = len(tree.nodes)
    source = Source(
        tree, log_weight, np.empty((count, AXES)), np.empty((count, 3)), side, float(np.log(cut)), y.shape[1]
    )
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
        masses[node, LOG_TOTAL] = masses[node, LOG_CROWD] = np.log(mass[node])
        masses[node, LOG_AT_MEAN] = masses[node, LOG_TOTAL] - variance[node] / 2
    for node in range(len(tree.nodes)):
        second, half = tree.nodes[node, SECOND_CHILD], load(tree.boxes[node, 1])
        if second and total(half * half) < _CROWD_RADIUS**2:
            masses[node + 1, LOG_CROWD] = masses[second, LOG_CROWD] = masses[node, LOG_CROWD]


@inner
def brightest(source: Source, catalogue: int, point: Quad, stack: np.ndarray) -> tuple[Quad, float]:
    """The place and the log weight of about the one kernel that adds most at a point inside the box.

    By Jensen's inequality, a whole node adds anywhere at least what one kernel at its mean does. So it may be that one.
    """
    tree, periods = source.tree, load(source.tree.periods)
    best, best_place, best_log_weight = -np.inf, point, 0.0
    stack[0], top = tree.roots[catalogue], 0
    while top >= 0:
        node = stack[top]
        top -= 1
        if source.masses[node, LOG_TOTAL] - square_to_box(tree, node, point, periods) / 2 < best + _NEARLY_BEST:
            continue
        mean, log_weight = load(source.means[node]), source.masses[node, LOG_AT_MEAN]
        exponent = log_weight - _square(mean, point, periods) / 2
        if exponent > best:
            best, best_place, best_log_weight = exponent, mean, log_weight
        first, second = node + 1, tree.nodes[node, SECOND_CHILD]
        if second:
            is_first = square_to_box(tree, first, point, periods) < square_to_box(tree, second, point, periods)
            stack[top + 1] = second if is_first else first
            stack[top + 2] = first if is_first else second
            top += 2
            continue
        for place in range(tree.nodes[node, FIRST], tree.nodes[node, LAST]):
            exponent = source.log_weight[place] - _square(load(tree.points[place]), point, periods) / 2
            if exponent > best:
                best, best_place, best_log_weight = exponent, load(tree.points[place]), source.log_weight[place]
    return best_place - finite(periods) * rounded((best_place - point) / periods), best_log_weight


@inner
def _square(first: Quad, second: Quad, periods: Quad) -> float:
    gap = abs(first - second)
    gap = lesser(gap, periods - gap)
    return total(gap * gap)


@inner
def finite(periods: Quad) -> Quad:
    """An open axis's period as a number that can be multiplied by zero."""
    return lesser(periods, 1e300)
