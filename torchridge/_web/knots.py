"""Knots by the annulus test (Zhang, de Souza & Chen 2022, appendix B4). Lengths are in bandwidths."""

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.neighbours import link_groups, nearest, norm

_INNER, _OUTER = 2 / 3, 4 / 3
_SCREENED = 24
_CHUNK = 2**14


def count_branches(offsets: np.ndarray, inner: float, outer: float) -> int:
    """The number of clusters among those offsets (k, D) from a point that lie in the annulus about it."""
    from scipy.cluster.hierarchy import linkage

    distance = norm(offsets)
    ring = offsets[(distance >= inner) & (distance <= outer)]
    if len(ring) < 2:
        return len(ring)
    return 1 + int(np.count_nonzero(linkage(ring, "average")[:, 2] >= (inner + outer) / 2))


def find_knots(chart: Chart, ridge: np.ndarray) -> np.ndarray:
    """One position for each group of evenly thinned ridge points that see three branches or more."""
    tree = chart.tree(ridge)
    starts = range(0, len(ridge), _CHUNK)
    suspects = [
        start + index for start in starts for index in _screen(chart, tree, ridge, ridge[start : start + _CHUNK])
    ]
    rings = tree.query_ball_point(ridge[suspects], _OUTER) if suspects else []
    branches = [
        count_branches(chart.gap(ridge[index], ridge[ring]), _INNER, _OUTER)
        for index, ring in zip(suspects, rings, strict=True)
    ]
    passed = ridge[[index for index, count in zip(suspects, branches, strict=True) if count >= 3]]
    group, leaders = link_groups(passed, 1.0, chart.periods)
    offsets = np.zeros((len(leaders), ridge.shape[1]))
    np.add.at(offsets, group, chart.gap(passed[leaders][group], passed))
    return chart.settle(passed[leaders] + offsets / np.bincount(group)[:, None])


def _screen(chart: Chart, tree: object, ridge: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The centres whose annulus is not plainly two tight clusters, as it is along a lone filament."""
    distance, index = nearest(tree, centres, _SCREENED, _OUTER)
    ring = np.isfinite(distance) & (distance >= _INNER)
    offsets = chart.gap(centres[:, None], ridge[np.minimum(index, len(ridge) - 1)])
    rows = np.arange(len(centres))
    from_first = norm(offsets - offsets[rows, ring.argmax(1)][:, None]) * ring
    from_second = norm(offsets - offsets[rows, from_first.argmax(1)][:, None])
    stray = np.minimum(from_first, from_second).max(1) > 0.75 * (_INNER + _OUTER) / 2
    return np.flatnonzero(stray | np.isfinite(distance[:, -1]))
