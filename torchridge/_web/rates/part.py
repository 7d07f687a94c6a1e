"""A part of a large volume, which holds as many false filaments as a rate needs. Lengths are in bandwidths.

It is a slab or, on the sky, a wedge with its edge through the observer, so that it has its share of every distance.
"""

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import unit
from torchridge._web.sampling.region import Region

_MARGIN = 3.0  # Ridges are traced so far beyond the part, so that few of its filaments are cut short.


class Part(Region):
    """As a region, it includes its margin."""

    def __init__(self, chart: Chart, region: Region, on_sky: bool, y: np.ndarray, share: float) -> None:
        """It holds this share of these scaled rows, which fill the region as unclustered ones would."""
        super().__init__(None)
        self._chart, self._region, self._on_sky = chart, region, on_sky
        self._axis = int(np.ptp(y, axis=0).argmax())
        self._turn = 2 * np.pi if on_sky else chart.periods[self._axis] or np.inf
        if on_sky:  # The wedge opens along the sky's longest side.
            directions = unit(self._from_observer(y))
            _, side, middle = np.linalg.eigh(directions.T @ directions)[1].T
            self._plane = np.column_stack([side, middle * np.copysign(1, (directions @ middle).sum())])
        low, high = np.quantile(self._place(y)[0], [0, share])
        self._middle, self._half_width = (low + high) / 2, (high - low) / 2

    def distance(self, y: np.ndarray) -> np.ndarray:
        """From the part, and zero within it."""
        place, stretch = self._place(y)
        apart = np.abs(place - self._middle)
        return np.maximum(np.minimum(apart, self._turn - apart) - self._half_width, 0) * stretch

    def is_near(self, y: np.ndarray, reach: float = 0.0) -> np.ndarray:
        """Whether each is within this reach of the margin."""
        return self.distance(y) < _MARGIN + reach

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.is_near(self._chart.scaled(points)) & self._region.contains(points)

    def _from_observer(self, y: np.ndarray) -> np.ndarray:
        """In every chart of the sky, the first three coordinates point along the line of sight."""
        return y[:, :3] + (self._chart.origin / self._chart.scale)[:3]

    def _place(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The coordinate that the part spans, and the length of a unit of it."""
        if not self._on_sky:
            return y[:, self._axis], 1.0
        across, ahead = (self._from_observer(y) @ self._plane).T
        return np.arctan2(across, ahead), np.hypot(across, ahead)
