"""The distance from any point to the curves themselves, between their samples."""

from typing import NamedTuple

import numpy as np

from torchridge._geometry.neighbours import dot, kd_tree, nearest, unit
from torchridge._geometry.ruler import Ruler

_CANDIDATES = 3  # Samples, each with the segments on either side.
_CHUNK = 2**16


class Foot(NamedTuple):
    """The closest point on the curves, for each query."""

    filament: np.ndarray
    distance: np.ndarray
    direction: np.ndarray  # A unit vector in the ruler's coordinates.
    arc: np.ndarray  # Along the filament, from its start.


class Segments:
    def __init__(self, ruler: Ruler, points: np.ndarray, filament: np.ndarray, arc: np.ndarray) -> None:
        """Native samples in order along each filament, with the length up to each."""
        first, placed = np.flatnonzero(filament[1:] == filament[:-1]), ruler.place(points)
        self._ruler, self._filament, self._start = ruler, filament[first], placed[first]
        self._span = ruler.gap(self._start, placed[first + 1])
        self._square = np.maximum(dot(self._span, self._span), 1e-300)
        self._arc, self._length = arc[first], arc[first + 1] - arc[first]
        # Filaments' ends coincide at a junction. Nudged inwards, the one that leads towards a query is nearest.
        sample, nudged = np.arange(len(placed)), placed.copy()
        nudged[first] += 1e-3 * self._span
        nudged[first + 1] -= 1e-3 * self._span
        self._tree = kd_tree(nudged, ruler.periods)
        self._beside = np.searchsorted(first, np.column_stack([sample - 1, sample])).clip(max=len(first) - 1)

    def closest(self, points: np.ndarray) -> Foot:
        count, width = len(points), self._span.shape[1]
        result = Foot(
            np.empty(count, np.int32),
            np.empty(count),
            np.empty((count, width), np.float32),
            np.empty(count, np.float32),
        )
        for start in range(0, count, _CHUNK):
            for whole, part in zip(
                result, self._closest(self._ruler.place(points[start : start + _CHUNK])), strict=True
            ):
                whole[start : start + _CHUNK] = part
        return result

    def _closest(self, placed: np.ndarray) -> Foot:
        rivals = self._beside[nearest(self._tree, placed, _CANDIDATES)[1]].reshape(len(placed), -1)
        offset, span = self._ruler.gap(self._start[rivals], placed[:, None]), self._span[rivals]
        share = np.clip(dot(offset, span) / self._square[rivals], 0, 1)
        offset -= share[:, :, None] * span
        best = np.arange(len(placed)), dot(offset, offset).argmin(1)
        segment = rivals[best]
        distance = self._ruler.between(placed, placed - offset[best])
        return Foot(
            self._filament[segment],
            distance,
            unit(span[best]),
            self._arc[segment] + share[best] * self._length[segment],
        )


def neighbourhood(
    ruler: Ruler, segments: Segments | None, nodes: np.ndarray, points: np.ndarray
) -> dict[str, np.ndarray]:
    """Each native point's nearest filament and node: -1, infinitely far, if there is none."""
    count = len(points)
    if segments is None:
        unknown = np.full((count, len(ruler.periods)), np.nan, np.float32)
        foot = Foot(np.full(count, -1, np.int32), np.full(count, np.inf), unknown, unknown[:, 0])
    else:
        foot = segments.closest(points)
    distance, node = ruler.closest(nodes, points) if len(nodes) else (np.full(count, np.inf), np.full(count, -1))
    return foot._asdict() | {"node": node.astype(np.int32), "node_distance": distance}


def reference_segments(ruler: Ruler, samples: dict[str, np.ndarray]) -> Segments | None:
    """The significant filaments or, if there are none, all of them."""
    chosen = samples["significant"] | ~samples["significant"].any()
    return Segments(ruler, *(samples[name][chosen] for name in ("points", "filament", "arc"))) if chosen.any() else None
