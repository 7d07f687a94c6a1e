"""The nearest of some rows."""

from collections.abc import Sequence

import numpy as np

from torchridge._compute.compiled import inner, kernel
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
    square_between,
    square_to_box,
)

_TASK_POINTS = 2**12


class Neighbours:
    def __init__(self, targets: np.ndarray, periods: Sequence[float] = ()) -> None:
        """A period of zero marks an open axis."""
        self._periods = periods
        self._tree = build_tree(self._inside(targets), periods)

    def _inside(self, rows: np.ndarray) -> np.ndarray:
        return wrap(rows, self._periods) if any(self._periods) else rows

    def in_order(self, targets: np.ndarray) -> np.ndarray:
        """These distinct numbers of targets, in the order in which they are quickest as queries."""
        is_wanted = np.zeros(len(self._tree.rows), dtype=bool)
        is_wanted[targets] = True
        return self._tree.rows[is_wanted[self._tree.rows]]

    def nearest(
        self, queries: np.ndarray, count: int = 1, reach: float | np.ndarray = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices (n, count). Where none is within reach they are infinity and the number of targets."""
        distance = np.empty((len(queries), count))
        index = np.empty((len(queries), count), dtype=np.int64)
        reaches = np.zeros(len(queries)) + reach

        def search(some: slice) -> None:
            stack = np.empty(STACK, dtype=np.int64)
            points = padded(self._inside(queries[some]))
            _nearest(self._tree, points, reaches[some], distance[some], index[some], stack, np.empty(STACK))

        each(search, chunks(len(queries), _TASK_POINTS))
        return distance, index


@kernel
def _nearest(
    tree: Tree,
    points: np.ndarray,
    reach: np.ndarray,
    distance: np.ndarray,
    index: np.ndarray,
    stack: np.ndarray,
    squares: np.ndarray,
) -> None:
    """While a query is searched, its rows hold a heap of squares and places, with the worst first."""
    count, periods = distance.shape[1], load(tree.periods)
    last_best = 0
    for query in range(len(points)):
        row, point, best, places = points[query], load(points[query]), distance[query], index[query]
        worst = reach[query] ** 2
        if count == 1 and len(tree.points):  # The last query's nearest is seldom far.
            worst = min(
                worst, square_between(tree.points[last_best], row, point, periods, tree.periods) * 1.001 + 1e-300
            )
        for rank in range(count):
            best[rank], places[rank] = worst, -1
        top = 0
        stack[0], squares[0] = 0, 0.0
        while top >= 0:
            node, square = stack[top], squares[top]
            top -= 1
            while square < worst and tree.nodes[node, SECOND_CHILD]:  # Down the nearer child. The other waits.
                first, second = node + 1, tree.nodes[node, SECOND_CHILD]
                to_first = square_to_box(tree, first, point, periods)
                to_second = square_to_box(tree, second, point, periods)
                node = first if to_first <= to_second else second
                square = min(to_first, to_second)
                stack[top + 1], squares[top + 1] = first + second - node, max(to_first, to_second)
                top += squares[top + 1] < worst
            if square >= worst:
                continue
            for place in range(np.uint64(tree.nodes[node, FIRST]), np.uint64(tree.nodes[node, LAST])):
                square = square_between(tree.points[place], row, point, periods, tree.periods)
                if square < worst:
                    _replace_worst(best, places, count, square, int(np.int64(place)))
                    worst = best[0]
        last_best = max(places[0], 0)
        for rank in range(count - 1, -1, -1):
            square, place = best[0], places[0]
            _replace_worst(best, places, rank, best[rank], places[rank])
            best[rank] = np.sqrt(square) if place >= 0 else np.inf
            places[rank] = tree.rows[place] if place >= 0 else len(tree.rows)


@inner
def _replace_worst(squares: np.ndarray, places: np.ndarray, size: int, square: float, place: int) -> None:
    slot = 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        child += squares[min(child + 1, size - 1)] > squares[child]
        if squares[child] <= square:
            break
        squares[slot], places[slot] = squares[child], places[child]
        slot = child
    squares[slot], places[slot] = square, place
