"""The chosen filaments' curves, and how any rows lie to them."""

from typing import NamedTuple

import numpy as np

from torchridge._compute.threads import chunks, each
from torchridge._geometry.geometries import Euclidean
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.properties.proximity import Samples, Segments

_CHUNK = 2**13


class Offsets(NamedTuple):
    """Of rows from their nearest filament. Those beyond reach have -1 and an infinite distance."""

    filament: np.ndarray
    distance: np.ndarray
    direction: np.ndarray  # The filament's there, towards its denser end.
    offset: np.ndarray  # From the spine to the row.
    arc: np.ndarray

    @staticmethod
    def blank(count: int, width: int) -> "Offsets":
        direction, offset = np.zeros((2, count, width), np.float32)
        return Offsets(np.full(count, -1), np.full(count, np.inf), direction, offset, np.zeros(count))

    def take(self, rows: np.ndarray) -> "Offsets":
        return Offsets(*(part[rows] for part in self))


class Spines:
    """Rows and lengths are the ruler's."""

    def __init__(self, ruler: Ruler, placed: np.ndarray, filament: np.ndarray, contrast: np.ndarray) -> None:
        """Of samples in order along each filament."""
        self.ruler, self.placed, self.filament = ruler, placed, filament
        self.firsts = np.flatnonzero(np.diff(filament, prepend=-1))
        self.lasts = np.append(self.firsts[1:], len(filament)) - 1
        self.numbers = filament[self.firsts]
        self.owner = np.searchsorted(self.numbers, filament)
        self.steps = ruler.gap(placed, np.roll(placed, -1, axis=0))
        self.steps[self.lasts] = 0
        along = np.cumsum(norm(self.steps)) - norm(self.steps)
        self.arc = along - along[self.firsts][self.owner]
        self.lengths = self.arc[self.lasts]
        self._sense = np.where(contrast[self.lasts] >= contrast[self.firsts], 1, -1)
        straight = Ruler(ruler.geometry) if ruler.distances is None else Ruler(Euclidean(3))
        self._segments = Segments(straight, Samples(placed, self.owner, self.arc, np.ones(len(placed), dtype=bool)))
        self._samples = Neighbours(placed, ruler.periods)

    def is_within(self, placed: np.ndarray, reach: float) -> np.ndarray:
        """True for all rows within reach, and for a few more."""
        chord = self.ruler.chord(np.minimum(reach, np.pi)) if self.ruler.is_round else reach
        return np.isfinite(self._samples.nearest(placed, reach=float(chord + norm(self.steps).max()))[0][:, 0])

    def locate(self, placed: np.ndarray, reach: float = np.inf) -> Offsets:
        found = Offsets.blank(*placed.shape)
        rows = np.flatnonzero(self.is_within(placed, reach)) if np.isfinite(reach) else np.arange(len(placed))

        def fill(some: slice) -> None:
            own = rows[some]
            owner, found.distance[own], direction, found.arc[own], found.offset[own] = self._segments.closest(
                placed[own]
            )
            found.filament[own], found.direction[own] = self.numbers[owner], direction * self._sense[owner, None]

        each(fill, chunks(len(rows), _CHUNK) if len(rows) else [])
        return found

    def at(self, owner: np.ndarray, arc: np.ndarray) -> np.ndarray:
        """The places so far along these filaments, which are counted among the chosen ones."""
        starts = np.cumsum(self.lengths + 1) - (self.lengths + 1)
        sample = np.searchsorted(starts[self.owner] + self.arc, starts[owner] + arc, side="right") - 1
        places = self.placed[sample] + unit(self.steps[sample]) * (arc - self.arc[sample])[:, None]
        return unit(places) if self.ruler.is_round else places

    def evenly(self, spacing: float) -> np.ndarray:
        """Places no further apart than this along each filament, from end to end."""
        counts = np.ceil(self.lengths / spacing).astype(np.int64).clip(1) + 1
        owner = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        return self.at(owner, rank / (counts[owner] - 1) * self.lengths[owner])

    @property
    def middles(self) -> np.ndarray:
        return self.at(np.arange(len(self.numbers)), self.lengths / 2)
