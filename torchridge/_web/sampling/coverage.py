"""Which galaxies the randoms cover. Elsewhere the density over that of the randoms has no bound."""

from collections.abc import Sequence

import numpy as np

from torchridge._compute.threads import chunks
from torchridge._geometry.rows import norm, shortest
from torchridge._geometry.search.neighbours import Neighbours

# A point among randoms is further from the nearest than that is from its k-th neighbour with a chance of 0.4^k. So the
# first rank is a reason for doubt, and the second is proof.
_DOUBT, _PROOF = 4, 20
# Seen from a point, its nearest randoms lie in all directions. The mean of those is 0.5 to 0.64 long at a flat edge.
_ONE_SIDED = 0.72
_OUTERMOST = 20  # Randoms, whose span at either end of the distances says how far past them a galaxy may be by chance.
_CHUNK = 2**15


def is_among(randoms: np.ndarray, points: np.ndarray, periods: Sequence[float]) -> np.ndarray:
    """Whether each point has randoms around it, and not only to one side. Rows are in straight coordinates."""
    randoms = np.unique(randoms, axis=0) if not np.diff(np.sort(randoms[:, 0])).all() else randoms
    tree, count = Neighbours(randoms, periods), min(_PROOF + 1, len(randoms))
    gap, nearest = (part[:, 0] for part in tree.nearest(points))
    is_near = gap <= tree.nearest(randoms[nearest], min(_DOUBT + 1, count))[0][:, -1]
    doubtful = np.flatnonzero(~is_near)
    for rows in (doubtful[some] for some in chunks(len(doubtful), _CHUNK)):
        distance, near = tree.nearest(points[rows], count)
        directions = shortest(randoms[near] - points[rows, None], periods) / distance[:, :, None]
        is_far = gap[rows] > tree.nearest(randoms[nearest[rows]], count)[0][:, -1]
        is_near[rows] = (norm(directions.mean(1)) < _ONE_SIDED) & ~is_far
    return is_near


def is_in_range(randoms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each distance or redshift is within those of the randoms."""
    ordered, rank = np.sort(randoms), min(_OUTERMOST, len(randoms) - 1)
    return (values >= 2 * ordered[0] - ordered[rank]) & (values <= 2 * ordered[-1] - ordered[-1 - rank])
