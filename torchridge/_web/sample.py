"""One sample, as the recipe takes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchridge._geometry.geometries import Geometry
from torchridge._geometry.ruler import Ruler
from torchridge._web.grouping.linking import Groups, find_clumps
from torchridge._web.sampling.region import Region
from torchridge._web.sampling.window import Window


class Grouping(NamedTuple):
    groups: Groups
    window: Window
    weight: np.ndarray  # Of each galaxy, before any allowance for its group's richness.
    separation: np.ndarray  # At each galaxy, in the ruler's units, if none clustered.
    linking_length: float  # In those separations.
    scattered: Groups  # What moves as one when a false-discovery rate is calibrated.

    def clumps(self, links: float) -> Groups:
        """At so many times the linking length."""
        return find_clumps(self.window.ruler, self.groups, links * self.linking_length * self.separation)

    def mean_weight(self, groups: Groups) -> np.ndarray:
        return np.bincount(groups.label, self.weight) / groups.richness


@dataclass(frozen=True, eq=False)
class Sample:
    """Native rows and their positive weights."""

    geometry: Geometry
    points: np.ndarray
    weight: np.ndarray
    bandwidth: tuple[float, ...]
    ruler: Ruler
    region: Callable[[], Region]
    start: np.ndarray | None = None
    randoms: tuple[np.ndarray, np.ndarray] | None = None
    grouping: Grouping | None = None
    is_levelled: bool = (
        False  # Whether weights or randoms undo a selection function, which leaves far galaxies noisier.
    )
    # From the native points of some rows, where a replicate has them, and the factors on their weights.
    redraw: Callable[[np.ndarray, np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]] | None = None
