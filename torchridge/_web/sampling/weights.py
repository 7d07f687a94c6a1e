"""All that the recipe does to weights. A galaxy's is the product of three factors.

One is given. One is a power of its crowding, so that clusters do not outshine the web. One undoes the selection.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchridge._geometry.ruler import Ruler
from torchridge._web.sampling.sampling import Sampling


class Weights(NamedTuple):
    given: np.ndarray
    crowding: np.ndarray | float = 1.0
    power: float = 1.0  # A compact group of N galaxies weighs as N to this power.
    level: np.ndarray | float = 1.0

    @property
    def unlevelled(self) -> np.ndarray:
        return self.given * self.crowding ** (self.power - 1)

    @property
    def total(self) -> np.ndarray:
        return self.unlevelled * self.level


@dataclass(frozen=True, eq=False)
class Weighing:
    sampling: Sampling  # Its weighted density is that of the unlevelled weights.
    ruler: Ruler  # That of the coordinates in which the recipe works.
    is_levelled: bool

    @property
    def has_level(self) -> bool:
        """Whether weights do the levelling. Randoms do it by dividing the density."""
        return self.is_levelled and self.sampling.randoms is None

    def level(self, placed: np.ndarray) -> np.ndarray | float:
        """The factors that make the mean density the same throughout the recipe's coordinates."""
        if not self.has_level:
            return 1.0
        return 1 / (self.sampling.smooth_density(placed) * self.ruler.volume(self.ruler.native(placed)))
