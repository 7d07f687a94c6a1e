"""The distance from any point to the curves themselves, between their samples, and to the nodes."""

from typing import NamedTuple

import numpy as np

from torchridge._compute.device import HOST
from torchridge._compute.threads import chunks, each
from torchridge._geometry.arrays import columns, length, to_numpy, to_rows, unstack, upload
from torchridge._geometry.rows import unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.findings import Surroundings

_CANDIDATES = 3  # Samples, each with the segments on either side.
_TIE_BREAK = 1e-9
_CHUNK = 2**13


class Samples(NamedTuple):
    """Native samples in order along each filament."""

    points: np.ndarray
    filament: np.ndarray
    arc: np.ndarray  # The length up to each.
    counted: np.ndarray  # Whether distances are measured to it.


def counted(significant: np.ndarray, has_false_rates: bool) -> np.ndarray:
    """The significant samples. If there are none, a web judged by shot noise has only all of them to offer."""
    return significant | (not has_false_rates and not significant.any())


def surroundings(ruler: Ruler, samples: Samples, nodes: np.ndarray, points: np.ndarray) -> Surroundings:
    """Each native point's nearest filament and node: -1, infinitely far, if there is none."""
    count, chosen = len(points), samples.counted
    filament, distance, arc = np.full(count, -1, np.int32), np.full(count, np.inf), np.full(count, np.nan, np.float32)
    direction = np.full((count, len(ruler.periods)), np.nan, np.float32)
    if chosen.any() and count:
        segments = Segments(ruler, Samples(*(part[chosen] for part in samples)))

        def fill(some: slice) -> None:
            filament[some], distance[some], direction[some], arc[some], _ = segments.closest(ruler.place(points[some]))

        each(fill, chunks(count, _CHUNK))
    node_distance, node = closest(ruler, nodes, points)
    return Surroundings(points, distance, node.astype(np.int32), node_distance, filament, arc, direction)


def closest(ruler: Ruler, targets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each native point, the distance to the nearest target and that target's index; or infinity and -1."""
    chord, index = Neighbours(ruler.place(targets), ruler.periods).nearest(ruler.place(points))
    return (ruler.arc(chord[:, 0]), index[:, 0]) if len(targets) else (chord[:, 0], index[:, 0] - 1)


class Segments:
    def __init__(self, ruler: Ruler, samples: Samples) -> None:
        first, placed = np.flatnonzero(samples.filament[1:] == samples.filament[:-1]), ruler.place(samples.points)
        span = ruler.gap(placed[first], placed[first + 1])
        self._ruler, self._filament, self._direction = ruler, samples.filament[first], unit(span)
        self._arc, self._length = samples.arc[first], samples.arc[first + 1] - samples.arc[first]
        self._table = upload(np.hstack([placed[first], span]).T, HOST)
        # Filaments' ends coincide at a junction. Nudged inwards, the one that leads towards a query is nearest.
        sample, nudged = np.arange(len(placed)), placed.copy()
        nudged[first] += 1e-3 * span
        nudged[first + 1] -= 1e-3 * span
        self._samples = Neighbours(nudged, ruler.periods)
        self._beside = upload(
            np.searchsorted(first, np.column_stack([sample - 1, sample])).clip(max=len(first) - 1), HOST
        )

    def closest(self, placed: np.ndarray) -> tuple[np.ndarray, ...]:
        """The filament, the distance to it, its direction there, the length along it, and the offset from it."""
        near = upload(self._samples.nearest(placed, _CANDIDATES)[1].ravel(), HOST)
        rivals, here = (self._beside.index_select(0, near).view(len(placed), -1).T.contiguous(), upload(placed.T, HOST))
        start, span = unstack(columns(self._table, rivals.view(-1)).view(2, len(here), *rivals.shape))
        offset = here[:, None] - start
        for axis, period in enumerate(self._ruler.periods):
            if period:
                offset[axis].sub_((offset[axis] / period).round_(), alpha=period)
        size = length(span).clamp_(min=1e-150)
        ahead = (offset * span).sum(0) / size
        share = (ahead / size).clamp_(0, 1)
        offset.addcmul_(share, span, value=-1)
        # Two segments are equally near at a bend. The one that is more nearly abreast wins, and not rounding.
        chords, overshoot = length(offset), ahead.addcmul_(share, size, value=-1).abs_()
        best = chords.add(overshoot, alpha=_TIE_BREAK).min(0, keepdim=True).indices
        chord, away = chords.gather(0, best), offset.gather(1, best.expand(len(here), 1, -1))[:, 0]
        if self._ruler.is_round:  # A segment's middle sags below the sphere.
            foot = here - away
            chord = length(foot / length(foot) - here / length(here))[None]
        segment, along = to_numpy(rivals.gather(0, best)[0]), to_rows(share.gather(0, best)[0])
        arc = self._arc[segment] + along * self._length[segment]
        return (
            self._filament[segment],
            self._ruler.arc(to_rows(chord[0])),
            self._direction[segment],
            arc,
            to_numpy(away).T,
        )
