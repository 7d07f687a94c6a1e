"""A skeleton cut at a region's faces, and the pieces of all regions joined again. Lengths are in bandwidths.

An edge belongs to the region that holds its middle. Neighbours trace the same vertices in their margins, but for
rounding, so the ends of their pieces meet. The gatherer's graph has those ends, and one vertex for each piece.
"""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import distinct
from torchridge._geometry.search.groups import components
from torchridge._web.field.climbing import Ends
from torchridge._web.network.graph import SHORTEST_LOOP, SHORTEST_SPUR
from torchridge._web.network.paths import Paths, paths_of
from torchridge._web.regions.tasks import Arrays, Kept, packed
from torchridge._web.regions.tiling import Box

_SAME_VERTEX = 0.05
_MENDED_GAP = 1.0  # Where rounding made two regions trace a ridge differently, ends so near are still joined.
_CANDIDATES = 4


def cut_pieces(chart: Chart, box: Box, points: Ends, paths: Paths) -> tuple[Paths, Arrays]:
    """The runs of edges that the box holds, and what the gatherer needs of each."""
    y, owner = points.y, paths.edge_owner
    is_own = box.holds(chart.settle(y[paths.edges[:, 0]] + paths.spans(chart, y) / 2))
    goes_on = is_own[1:] & is_own[:-1] & (owner[1:] == owner[:-1])
    first, last = (
        np.flatnonzero(is_own & ~linked[: len(is_own)])
        for linked in (np.append(False, goes_on), np.append(goes_on, False))
    )
    parent, offset = owner[first], paths.first_edge[owner[first]]
    pieces, degree = paths.take(parent, first - offset, last - offset + 1), paths.degrees(len(y))
    is_ring = (paths.ends[:, 0] == paths.ends[:, 1]) & (degree[paths.ends[:, 0]] == 2)
    is_cut = np.column_stack([first > offset, last - offset + 2 < paths.sizes[parent]]) | is_ring[parent, None]
    about = {
        "ends": pieces.ends,
        "end_y": y[pieces.ends],
        "end_level": points.log_value[pieces.ends],
        "is_cut": is_cut,
        "is_shared": (degree > pieces.degrees(len(y)))[pieces.ends],
        "middle": y[pieces.vertex[pieces.start + pieces.sizes // 2]],
        "lowest": np.minimum.reduceat(points.log_value[pieces.vertex], pieces.start) if pieces else np.zeros(0),
        "length": pieces.lengths(chart, y),
    }
    return pieces, packed("piece.", about.items())


class Graph(NamedTuple):
    """Its paths run through the ends of pieces and, between those, through one vertex for each piece."""

    y: np.ndarray
    level: np.ndarray  # The log density; for a piece, its lowest.
    paths: Paths
    ends: np.ndarray  # (pieces, 2)
    length: np.ndarray
    firsts: np.ndarray  # The number of each region's first piece, and then that of all.

    def pieces_of(self, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In order along these paths: each piece, its path, and whether it runs backwards."""
        entry = np.flatnonzero(paths.rank % 2 == 1)
        piece = paths.vertex[entry] - (len(self.y) - len(self.length))
        return piece, paths.owner[entry], paths.vertex[entry - 1] != self.ends[piece, 0]

    def total(self, values: np.ndarray, paths: Paths | None = None) -> np.ndarray:
        """Of a value of each piece, along each path."""
        paths = self.paths if paths is None else paths
        piece, owner, _ = self.pieces_of(paths)
        return np.bincount(owner, values[piece], len(paths))


def joined(kept: list[Kept], name: str) -> np.ndarray:
    return np.concatenate([own[name] for own in kept])


def stitch(chart: Chart, kept: list[Kept]) -> Graph:
    length, counts = joined(kept, "piece.length"), [len(own["piece.length"]) for own in kept]
    region, is_cut = np.repeat(np.arange(len(kept)), 2 * np.array(counts)), joined(kept, "piece.is_cut")
    first, end = distinct(region * 2**32 + joined(kept, "piece.ends").ravel())
    y = joined(kept, "piece.end_y").reshape(len(end), len(chart.origin))[first]
    is_shared = joined(kept, "piece.is_shared").ravel()[first]
    vertex, is_met = _matched(chart, y, region[first], is_shared, np.bincount(end, minlength=len(y)) == 1)
    ends = vertex[end].reshape(-1, 2)
    # What only one side saw of a ridge at a face is no filament.
    is_stub = (is_shared & ~is_met)[end].reshape(-1, 2).any(1) & (length < SHORTEST_SPUR)
    used = np.flatnonzero(~is_stub & ((ends[:, 0] != ends[:, 1]) | (length >= SHORTEST_LOOP)))
    edges = np.column_stack([ends[used, 0], len(y) + used, len(y) + used, ends[used, 1]]).reshape(-1, 2)
    # A path may end at a vertex of two branches, as a faint tail does, but not where a face has cut it.
    stops = np.append(np.bincount(ends[used].ravel(), minlength=len(y)) == 2, np.zeros(len(length), dtype=bool))
    stops[ends[is_cut]] = False
    stops[np.delete(ends, used, axis=0)] = False
    level = np.append(joined(kept, "piece.end_level").ravel()[first], joined(kept, "piece.lowest"))
    paths = paths_of(len(level), edges, stops)
    return Graph(np.concatenate([y, joined(kept, "piece.middle")]), level, paths, ends, length, np.cumsum([0, *counts]))


def _matched(
    chart: Chart, y: np.ndarray, region: np.ndarray, is_shared: np.ndarray, is_lone: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vertex that each end becomes, and whether it has met one of another region."""

    def pairs(asking: np.ndarray, offered: np.ndarray, reach: float, takes_all: bool) -> np.ndarray:
        index = chart.neighbours(y[offered]).nearest(y[asking], _CANDIDATES, reach)[1]
        other = np.append(offered, -1)[index]
        is_foreign = (other >= 0) & (region[other] != region[asking, None])
        row, rank = np.nonzero(is_foreign if takes_all else is_foreign & (np.cumsum(is_foreign, axis=1) == 1))
        return np.column_stack([asking[row], other[row, rank]])

    is_met, shared = np.zeros(len(y), dtype=bool), np.flatnonzero(is_shared)
    exact = pairs(shared, shared, _SAME_VERTEX, takes_all=True)
    is_met[exact] = True
    unmet, free = np.flatnonzero(is_shared & ~is_met), np.flatnonzero((is_shared | is_lone) & ~is_met)
    mended = pairs(unmet, free, _MENDED_GAP, takes_all=False)
    is_met[mended] = True
    return components(len(y), np.concatenate([exact, mended])), is_met
