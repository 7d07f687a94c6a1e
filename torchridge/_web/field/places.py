"""What a result says of any place: its density, contrast and nearness to an edge, and on a ridge its strength."""

from dataclasses import dataclass

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import unit
from torchridge._geometry.ruler import Ruler
from torchridge._web.field.climbing import log_values
from torchridge._web.field.contrast import Levels
from torchridge._web.field.noise import Noise
from torchridge._web.findings import Places, RidgePlaces
from torchridge._web.sampling.region import EDGE, Region


@dataclass(frozen=True)
class Describer:
    chart: Chart
    ruler: Ruler
    region: Region
    contrast: Levels
    noise: Noise
    cut: float  # On significance.

    def places(self, y: np.ndarray, log_count: np.ndarray | None = None) -> Places:
        points, log_count = (
            self.chart.native(y),
            log_values(self.contrast.smoothed, y) if log_count is None else log_count,
        )
        edge = self.region.edge_distance(points) < EDGE
        return Places(
            points=points, density=self.contrast.density(log_count), contrast=self.contrast(y, log_count), edge=edge
        )

    def ridge_places(self, y: np.ndarray, tangents: np.ndarray) -> RidgePlaces:
        """At rows (n, D) with unit tangents (n, d, D)."""
        log_count, sigmas = self.noise.strength(y, tangents)
        found = RidgePlaces(**vars(self.places(y, log_count)), significance=sigmas, significant=sigmas >= self.cut)
        pushed = unit(self.ruler.push(found.points[:, None], tangents * self.chart.scale))
        if tangents.shape[1] == 1:
            found.direction = pushed[:, 0]
        elif pushed.shape[1:] == (2, 3):
            found.normal = unit(np.cross(pushed[:, 0], pushed[:, 1]))
        return found
