"""One sample, as the recipe takes it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from torchridge._geometry.ruler import Ruler
from torchridge._web.grouping.linking import Groups, Linker
from torchridge._web.sampling.region import Region
from torchridge._web.sampling.weights import Weighing, Weights


class Redraw(Protocol):
    def __call__(self, points: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """From the native points of some rows, where a replicate has them, and the factors on their weights."""

    def take(self, rows: np.ndarray) -> "Redraw": ...


class Grouping(NamedTuple):
    groups: Groups
    reach: np.ndarray  # The linking length at each galaxy, in the ruler's units.
    linker: Linker = Linker()


@dataclass(frozen=True, eq=False)
class Sample:
    """Native rows, in the geometry of their ruler."""

    ruler: Ruler
    points: np.ndarray
    weights: Weights
    bandwidth: tuple[float, ...]
    region: Region
    weighing: Weighing | None = None  # It is None only where the mean density is not known.
    start: np.ndarray | None = None
    randoms: tuple[np.ndarray, np.ndarray] | None = None
    grouping: Grouping | None = None
    redraw: Redraw | None = None

    @property
    def is_levelled(self) -> bool:
        """Whether weights or randoms undo a selection function, which leaves far galaxies noisier."""
        return self.weighing is not None and self.weighing.is_levelled
