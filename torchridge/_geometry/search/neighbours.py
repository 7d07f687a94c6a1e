"""The nearest of some rows, or all that lie within a radius."""

from collections.abc import Sequence

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._compute.quads import load
from torchridge._compute.threads import chunks, each
from torchridge._geometry.rows import wrap
from torchridge._geometry.search.tree import (
    FIRST,
    LAST,
    SECOND_CHILD,
    STACK,
    Tree,
    build_tree,
    padded,
    square_to_box,
    square_to_point,
)

_TASK_POINTS = 2**12
_USUAL_PAIRS = 24  # For each query. Room for more is made when it is needed.


class Neighbours:
    def __init__(self, targets: np.ndarray, periods: Sequence[float] = ()) -> None:
        """A period of zero marks an open axis."""
        self._targets, self._periods = targets, periods
        self._tree = build_tree(self._inside(targets), periods)

    def _inside(self, rows: np.ndarray) -> np.ndarray:
        return wrap(rows, self._periods) if any(self._periods) else rows

    def nearest(self, queries: np.ndarray, count: int = 1, reach: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices (n, count). Where none is within reach they are infinity and the number of targets."""
        distance = np.empty((len(queries), count))
        index = np.empty((len(queries), count), dtype=np.int64)

        def search(some: slice) -> None:
            stack = np.empty(STACK, dtype=np.int64)
            points = padded(self._inside(queries[some]))
            _nearest(self._tree, points, float(reach), distance[some], index[some], stack, np.empty(STACK))

        each(search, chunks(len(queries), _TASK_POINTS))
        return distance, index

    def within(self, queries: np.ndarray, radius: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each query, the number of targets within its radius; and those targets, end to end."""
        radii = np.zeros(len(queries)) + radius
        counts = np.empty(len(queries), dtype=np.int64)

        def search(some: slice) -> np.ndarray:
            stack = np.empty(STACK, dtype=np.int64)
            points = padded(self._inside(queries[some]))
            needed = _USUAL_PAIRS * len(points)
            while True:
                found = np.empty(needed, dtype=np.int64)
                needed = _within(self._tree, points, radii[some], counts[some], found, stack)
                if needed <= len(found):
                    return found[:needed]

        return counts, np.concatenate(each(search, chunks(len(queries), _TASK_POINTS)))

    def pairs(self, radius: float) -> np.ndarray:
        """(k, 2): each pair of targets within the radius, once, with the lower number first."""
        order = self._tree.rows  # Successive queries then walk the same nodes.
        counts, second = self.within(self._targets.take(order, 0), radius)
        first = np.repeat(order, counts)
        kept = np.flatnonzero(first < second)
        return np.column_stack([first[kept], second[kept]])


@kernel
def _nearest(
    tree: Tree,
    points: np.ndarray,
    reach: float,
    distance: np.ndarray,
    index: np.ndarray,
    stack: np.ndarray,
    squares: np.ndarray,
) -> None:
    count, periods = distance.shape[1], load(tree.periods)
    for query in range(len(points)):
        point, best, places = load(points[query]), distance[query], index[query]
        for rank in range(count):
            best[rank], places[rank] = reach**2, -1
        worst = reach**2
        top = 0
        stack[0], squares[0] = 0, 0.0
        while top >= 0:
            node, square = stack[top], squares[top]
            top -= 1
            while square < worst and tree.nodes[node, SECOND_CHILD]:  # Down the nearer child. The other waits.
                first, second = node + 1, tree.nodes[node, SECOND_CHILD]
                to_first, to_second = (
                    square_to_box(tree, first, point, periods),
                    square_to_box(tree, second, point, periods),
                )
                node = first if to_first <= to_second else second
                square = min(to_first, to_second)
                stack[top + 1], squares[top + 1] = first + second - node, max(to_first, to_second)
                top += squares[top + 1] < worst
            if square >= worst:
                continue
            for place in range(tree.nodes[node, FIRST], tree.nodes[node, LAST]):
                square = square_to_point(tree, place, point, periods, points[query])
                if square < worst:
                    rank = count - 1
                    while rank and best[rank - 1] > square:
                        best[rank], places[rank] = best[rank - 1], places[rank - 1]
                        rank -= 1
                    best[rank], places[rank] = square, place
                    worst = best[count - 1]
        for rank in range(count):
            is_found = places[rank] >= 0
            best[rank] = np.sqrt(best[rank]) if is_found else np.inf
            places[rank] = tree.rows[places[rank]] if is_found else len(tree.rows)


@kernel
def _within(
    tree: Tree, points: np.ndarray, radii: np.ndarray, counts: np.ndarray, found: np.ndarray, stack: np.ndarray
) -> int:
    """The number of all pairs. `found` holds as many of them as it has room for."""
    total, periods = 0, load(tree.periods)
    for query in range(len(points)):
        point, limit, before = load(points[query]), radii[query] ** 2, total
        top = 0
        stack[0] = 0
        while top >= 0:
            node = stack[top]
            top -= 1
            second = tree.nodes[node, SECOND_CHILD]
            if second:
                for child in (second, node + 1):
                    stack[top + 1] = child
                    top += square_to_box(tree, child, point, periods) <= limit
                continue
            for place in range(tree.nodes[node, FIRST], tree.nodes[node, LAST]):
                if total < len(found):
                    found[total] = tree.rows[place]
                total += square_to_point(tree, place, point, periods, points[query]) <= limit
        counts[query] = total - before
    return total
