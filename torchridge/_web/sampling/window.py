"""Where the survey of a finished web looked, for whoever asks about other places."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._web.sampling.footprint import Footprint
from torchridge._web.sampling.sampling import Sampling

_WIDEST = 2.0  # Radians.


class Seen(NamedTuple):
    inside: np.ndarray
    edge: np.ndarray


@dataclass(frozen=True, eq=False)
class Window:
    """Rows and margins are in the ruler's coordinates."""

    sampling: Sampling

    @property
    def ruler(self) -> Ruler:
        return self.sampling.ruler

    def sees(self, placed: np.ndarray, margin: np.ndarray, slack: np.ndarray | float = 0.0) -> Seen:
        """Whether each row is inside, and whether it is within its margin of an edge.

        Margins are (n,), or (2, n) across and along the line of sight.
        The survey may reach past its nearest and furthest galaxies by `slack`.
        """
        footprint = self.sampling.footprint
        if footprint is None or len(placed) == 0:
            return Seen(np.ones(len(placed), dtype=bool), np.zeros(len(placed), dtype=bool))
        across, along = np.broadcast_to(margin, (2, len(placed)))
        if not self.sampling.has_depth:
            return _within(footprint, placed, np.minimum(across, _WIDEST) if self.ruler.is_round else across)
        radii = norm(placed)
        aside = _within(footprint, unit(placed), np.arcsin(across / np.maximum(radii, across)))
        near, far = self.sampling.depths(placed)
        bulk = self.sampling.without_strays().depths(placed)[1]
        is_inside = aside.inside & (radii >= near - slack) & (radii <= far + slack)
        return Seen(is_inside, aside.edge | (np.minimum(radii - near, bulk - radii) < along))


def _within(footprint: Footprint, points: np.ndarray, margin: np.ndarray) -> Seen:
    distance = footprint.edge_distance(points, 1.25 * float(margin.max()), margin)
    return Seen(distance >= -footprint.slack, distance < margin)
