"""How crowded each galaxy is: the count of galaxies under a narrow Gaussian about it, itself included.

In a compact group that is the group's richness. In a cluster that is wider than the Gaussian it follows the density. So
weights that are a power of it, above -1, flatten the density but keep its peaks and their order.
"""

from collections.abc import Sequence

import numpy as np

from torchridge._compute.compiled import kernel
from torchridge._compute.quads import load, total
from torchridge._compute.threads import chunks, each
from torchridge._geometry.rows import wrap
from torchridge._geometry.search.tree import (
    FIRST,
    LAST,
    SECOND_CHILD,
    STACK,
    Tree,
    build_tree,
    square_between,
    square_to_box,
)

_REACH = 3.5  # Sigmas.
# A node of the tree with so small a radius in sigmas, and so many galaxies, counts as if all were at its centre.
_POINTLIKE, _MANY = 0.1, 256
_TASK_POINTS = 2**12


def crowding(placed: np.ndarray, sigma: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Of rows in straight coordinates, given the Gaussian's sigma at each."""
    tree, counts = build_tree(wrap(placed, periods), periods), np.empty(len(placed))

    def count(some: slice) -> None:
        rows = tree.rows[some]
        found = np.empty(len(rows))
        _count(tree, tree.points[some], sigma[rows], found, np.empty(STACK, dtype=np.int64))
        counts[rows] = found

    each(count, chunks(len(placed), _TASK_POINTS))
    return np.maximum(counts, 1)


@kernel
def _count(tree: Tree, points: np.ndarray, sigma: np.ndarray, counts: np.ndarray, stack: np.ndarray) -> None:
    periods = load(tree.periods)
    for query in range(len(points)):
        row = points[query]
        point, variance = load(row), sigma[query] ** 2
        count, top, stack[0] = 0.0, 0, 0
        while top >= 0:
            node = stack[top]
            top -= 1
            if square_to_box(tree, node, point, periods) > _REACH**2 * variance:
                continue
            first, last, half = tree.nodes[node, FIRST], tree.nodes[node, LAST], load(tree.boxes[node, 1])
            if last - first > _MANY and total(half * half) < _POINTLIKE**2 * variance:
                square = square_between(tree.boxes[node, 0], row, point, periods, tree.periods)
                count += (last - first) * np.exp(-square / (2 * variance))
            elif tree.nodes[node, SECOND_CHILD]:
                stack[top + 1], stack[top + 2] = node + 1, tree.nodes[node, SECOND_CHILD]
                top += 2
            else:
                for place in range(first, last):
                    square = square_between(tree.points[place], row, point, periods, tree.periods)
                    if square < _REACH**2 * variance:
                        count += np.exp(-square / (2 * variance))
        counts[query] = count
