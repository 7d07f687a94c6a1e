"""A k-d tree, as plain arrays that compiled loops can walk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner, kernel
from torchridge._compute.quads import Quad, load, quad, store, total

AXES = 4  # Rows are padded with zeros to at least so many, and any further axes are never cut.
STACK = 128  # More than a tree is deep.
FIRST, LAST, SECOND_CHILD = range(3)
_DEEPEST_CUT = 80  # Below this depth nodes are halved by count, which bounds the depth for any points.


class Tree(NamedTuple):
    """A node's first child is the node after it. There is one tree for each catalogue of a batch."""

    points: np.ndarray  # (n, width), in the tree's order.
    rows: np.ndarray  # The number that each of those had.
    nodes: np.ndarray  # (nodes, 3): the run of points from FIRST to before LAST, and SECOND_CHILD or zero in a leaf.
    boxes: np.ndarray  # (nodes, 2, AXES): the centre and the half sides.
    roots: np.ndarray
    periods: np.ndarray  # (width,): infinite on open axes.


def padded(rows: np.ndarray) -> np.ndarray:
    """Rows (n, D) in contiguous float64, at least AXES wide."""
    if rows.shape[1] >= AXES:
        return np.require(rows, float, ["C", "W"])
    wide = np.zeros((len(rows), AXES))
    for axis, values in enumerate(rows.T):  # Numpy copies short rows slowly.
        wide[:, axis] = values
    return wide


def sides_of(periods: Sequence[float], width: int) -> np.ndarray:
    """The periods of so many axes, with infinity for the open ones."""
    sides = np.full(width, np.inf)
    sides[: len(periods)] = [period or np.inf for period in periods]
    return sides


def build_tree(points: np.ndarray, periods: Sequence[float], ends: np.ndarray | None = None, leaf: int = 16) -> Tree:
    """Of rows inside their box. The catalogues of a batch, none of them empty, lie between successive `ends`."""
    points = padded(points)
    count, width = points.shape
    ends = np.array([0, count]) if ends is None else ends
    nodes = np.empty((2 * count + 1, 3), dtype=np.int64)
    roots = np.zeros(len(ends) - 1, dtype=np.int64)
    tree = Tree(points, np.arange(count), nodes, np.empty((0, 2, AXES)), roots, sides_of(periods, width))
    used = _split(tree, ends, leaf, np.empty((STACK, 4), dtype=np.int64), np.empty((STACK, 2, AXES)))
    tree = tree._replace(nodes=nodes[:used].copy(), boxes=np.zeros((used, 2, AXES)))
    if count:
        _fit_boxes(tree)
    return tree._replace(points=points.take(tree.rows, 0))


@kernel
def _split(tree: Tree, ends: np.ndarray, leaf: int, stack: np.ndarray, bounds: np.ndarray) -> int:
    """Cut each node across the middle of its longest side. The result is the number of nodes."""
    used = 0
    for catalogue in range(len(tree.roots)):
        tree.roots[catalogue] = used
        _push(stack[0], ends[catalogue], ends[catalogue + 1], -1, 0)
        store(bounds[0, 0], quad(0, 0, 0, 0))  # These cut nothing, so the true ones are found.
        store(bounds[0, 1], quad(0, 0, 0, 0))
        top = 0
        while top >= 0:
            first, last, parent, depth = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
            tree.nodes[used, FIRST], tree.nodes[used, LAST], tree.nodes[used, SECOND_CHILD] = first, last, 0
            if parent >= 0:
                tree.nodes[parent, SECOND_CHILD] = used
            if last - first <= leaf:
                top -= 1
            else:
                middle = (first + last) // 2
                if depth < _DEEPEST_CUT:
                    middle = first + _halve(tree.points, tree.rows[first:last], bounds[top], bounds[top + 1])
                _push(stack[top], middle, last, used, depth + 1)
                _push(stack[top + 1], first, middle, -1, depth + 1)
                top += 1
            used += 1
    return used


@inner
def _push(entry: np.ndarray, first: int, last: int, parent: int, depth: int) -> None:
    entry[0], entry[1], entry[2], entry[3] = first, last, parent, depth


@inner
def _halve(points: np.ndarray, rows: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> int:
    """Put the rows of the lower part first, and count them. `upper` comes in with the corners of the whole."""
    low, high = load(upper[0]), load(upper[1])
    for attempt in range(2):
        if attempt:  # The corners were loose, or else the points coincide.
            low, high = _corners(points, rows)
        for corners in (lower, upper):
            store(corners[0], low)
            store(corners[1], high)
        sides, longest = high - low, 0
        for axis in range(1, AXES):
            longest = axis if sides[axis] > sides[longest] else longest
        cut, values = low[longest] + sides[longest] / 2, points[:, longest]
        below = np.uint64(0)
        for place in range(len(rows) if sides[longest] > 0 else 0):  # It has no branch to mispredict.
            row = rows[place]
            rows[place], rows[below] = rows[below], row
            below += np.uint64(values[np.uint64(row)] < cut)
        if 0 < below < len(rows):
            lower[1, longest] = upper[0, longest] = cut
            return int(np.int64(below))
    return len(rows) // 2


@inner
def _corners(points: np.ndarray, rows: np.ndarray) -> tuple[Quad, Quad]:
    low = high = load(points[rows[0]])
    for place in range(1, len(rows)):
        point = load(points[rows[place]])
        low, high = np.minimum(low, point), np.maximum(high, point)
    return low, high


@kernel
def _fit_boxes(tree: Tree) -> None:
    boxes = tree.boxes  # Until the second loop, they hold corners.
    for node in range(len(boxes) - 1, -1, -1):
        second = tree.nodes[node, SECOND_CHILD]
        if second:
            low = np.minimum(load(boxes[node + 1, 0]), load(boxes[second, 0]))
            high = np.maximum(load(boxes[node + 1, 1]), load(boxes[second, 1]))
        else:
            low, high = _corners(tree.points, tree.rows[tree.nodes[node, FIRST] : tree.nodes[node, LAST]])
        store(boxes[node, 0], low)
        store(boxes[node, 1], high)
    for node in range(len(boxes)):
        low, high = load(boxes[node, 0]), load(boxes[node, 1])
        store(boxes[node, 0], (low + high) * 0.5)
        store(boxes[node, 1], (high - low) * 0.5 + (abs(low) + abs(high)) * 1e-15)  # So rounding leaves no point out.


@inner
def square_to_box(tree: Tree, node: int, point: Quad, periods: Quad) -> float:
    """The squared distance from a point inside the periodic box to the nearest copy of a node's box."""
    gap = abs(load(tree.boxes[node, 0]) - point)
    gap = np.maximum(np.minimum(gap, periods - gap) - load(tree.boxes[node, 1]), 0.0)
    return total(gap * gap)


@inner
def square_between(other: np.ndarray, row: np.ndarray, point: Quad, periods: Quad, all_periods: np.ndarray) -> float:
    """Of two rows inside the box. The quads hold the leading axes of `row` and of `all_periods`."""
    gap = abs(load(other) - point)
    gap = np.minimum(gap, periods - gap)
    square = total(gap * gap)
    for axis in range(AXES, len(row)):
        apart = abs(other[axis] - row[axis])
        square += min(apart, all_periods[axis] - apart) ** 2
    return square
