"""Separate fields: parts of a catalogue with far more room between them than chance could leave empty."""

import numpy as np

from torchridge._geometry.sampling import sample_of
from torchridge._geometry.search.buckets import close_pairs
from torchridge._geometry.search.groups import components, thin
from torchridge._geometry.search.neighbours import Neighbours

_PROBES = 4000
_CROWD = 16  # A ball that would hold this many points in the sparsest places is not empty by chance.
_GAP = 7.5  # Radii of that ball: the diameter of the least hole that an outline does not take for a void.
_FEWEST_GALAXIES = 100  # Of a field. Fewer are strays, or a cluster, and could not show a web.
_IN_FIELDS = 0.9  # The least share of the galaxies.


class Fields:
    """Each place belongs to the nearest field. Most catalogues are one."""

    def __init__(self, points: np.ndarray) -> None:
        """Of directions, or of rows in open flat space."""
        probes = sample_of(points, _PROBES)
        self.count = 1
        if len(points) < 2 * _FEWEST_GALAXIES or not (radius := crowded_radius(Neighbours(probes), probes)):
            return
        periods = [0.0] * points.shape[1]
        anchors = probes[thin(probes, radius, periods)]
        part = components(len(anchors), close_pairs(anchors, periods, _GAP * radius))
        if not part.any():
            return
        shares = np.bincount(part[Neighbours(anchors).nearest(probes)[1][:, 0]], minlength=len(part)) / len(probes)
        is_field = shares * len(points) >= _FEWEST_GALAXIES
        if shares[is_field].sum() >= _IN_FIELDS:
            self.count = int(is_field.sum())
            self._anchors = Neighbours(anchors[is_field[part]])
            self._field = (np.cumsum(is_field) - 1)[part[is_field[part]]]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The number of each row's field."""
        if self.count == 1:
            return np.zeros(len(points), dtype=np.int64)
        return self._field[self._anchors.nearest(points)[1][:, 0]]

    def split(self, points: np.ndarray) -> list[np.ndarray | slice]:
        """The rows of each field."""
        if self.count == 1:
            return [slice(None)]
        field = self(points)
        return [*np.split(np.argsort(field, kind="stable"), np.cumsum(np.bincount(field, minlength=self.count))[:-1])]


def crowded_radius(tree: Neighbours, probes: np.ndarray) -> float:
    """That of a ball which holds a crowd of the tree's points about nearly every probe."""
    return float(np.quantile(tree.nearest(probes, min(_CROWD + 1, len(probes)))[0][:, -1], 0.95))
