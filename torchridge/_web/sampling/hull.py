"""The convex hull, as the footprint of an open volume that fills it.

An outline sinks into every void that touches a face, and so loses a tenth of a cube. That matters to a mean density.
"""

import numpy as np

from torchridge._compute.threads import chunks, each
from torchridge._geometry.rows import norm
from torchridge._geometry.sampling import extent
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.sampling.footprint import Footprint, InferredFootprint
from torchridge._web.sampling.outline import ON_THE_EDGE

_PROBES = 20_000
_EMPTIER = 1.5  # A bay that is so much emptier than the emptiest void was not observed.
_MOST_PRODUCTS = 2**18


class Hull:
    def __init__(self, points: np.ndarray, slack: float) -> None:
        from scipy.spatial import ConvexHull

        self._centre = points.mean(0)
        hull = ConvexHull(points - self._centre)
        self.volume, self.slack = float(hull.volume), slack
        self._normals, self._heights = hull.equations[:, :-1].T.copy(), -hull.equations[:, -1]
        self._simplices = hull.points[hull.simplices]

    def edge_distance(self, points: np.ndarray, reach: float, enough: float | np.ndarray) -> np.ndarray:
        offsets, distance = points - self._centre, np.full(len(points), float(reach))
        unsure = np.flatnonzero(self._heights.min() - norm(offsets) < reach)

        def fill(some: slice) -> None:
            distance[unsure[some]] = (self._heights - offsets[unsure[some]] @ self._normals).min(1, initial=reach)

        each(fill, chunks(len(unsure), _MOST_PRODUCTS // len(self._heights)))
        return distance

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.edge_distance(points, self.slack, self.slack) > ON_THE_EDGE * self.slack

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the simplices that join its facets to its centre."""
        sizes, dim = np.abs(np.linalg.det(self._simplices)), len(self._centre)
        corners = self._simplices[rng.choice(len(sizes), count, p=sizes / sizes.sum())]
        return self._centre + np.einsum("nc,nca->na", rng.dirichlet(np.ones(dim + 1), count)[:, :dim], corners)


def hull_if_filled(footprint: Footprint | None, points: np.ndarray) -> Footprint | None:
    """Of rows in open flat space, from which this footprint was inferred. Otherwise that stays."""
    from scipy.spatial import QhullError

    if not isinstance(footprint, InferredFootprint) or footprint.fields.count > 1:
        return footprint
    low, high = np.transpose([extent(axis, 0) for axis in points.T])
    try:
        hull = Hull(points[np.all((points >= low) & (points <= high), axis=1)], footprint.slack)  # Without far strays.
    except QhullError:  # They lie in a plane.
        return footprint
    probes = hull.draw(_PROBES, np.random.default_rng(0))
    clearance, is_inside = Neighbours(points).nearest(probes)[0][:, 0], footprint.contains(probes)
    usual = max(clearance[is_inside].max(initial=0), footprint.outlines[0].radius)
    return hull if clearance.max() <= _EMPTIER * usual else footprint
