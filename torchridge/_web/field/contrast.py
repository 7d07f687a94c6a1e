"""From counts of galaxies under the kernel to densities and contrasts."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from torchridge._compute.threads import lazy
from torchridge._estimation.density import Density
from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.chart import Chart
from torchridge._web.field.climbing import log_values
from torchridge._web.field.mesh import Cells
from torchridge._web.sampling.region import Region

# Galaxies. Where only differences of counts matter, errors need only be small beside this, and not beside a void's.
FAINT_COUNT = 0.05


class Levels(Protocol):
    """What a result says of the smoothed field's values."""

    @property
    def smoothed(self) -> SmoothField: ...

    @property
    def randoms(self) -> Density | None: ...

    def density(self, log_count: np.ndarray) -> np.ndarray: ...

    def __call__(self, y: np.ndarray, log_count: np.ndarray) -> np.ndarray: ...


class Contrast:
    def __init__(
        self,
        chart: Chart,
        region: Region,
        galaxies: Density,
        count: int,
        randoms: Density | None,
        cells: Callable[[], Cells] | None,
    ) -> None:
        """The weights of `galaxies`, and those of `randoms`, add up to `count`.

        The cells are needed only where the region knows no mean density.
        """
        self.smoothed, self.randoms, self._chart, self._region, self._cells = galaxies, randoms, chart, region, cells
        self._log_per_count = chart.space.log_normaliser - np.log(count)

    def density(self, log_count: np.ndarray) -> np.ndarray:
        """The native probability density."""
        return np.exp(log_count + self._log_per_count)

    def __call__(self, y: np.ndarray, log_count: np.ndarray) -> np.ndarray:
        """The density over its mean, less one."""
        return np.expm1(log_count - self._log_mean_count(y))

    def mean_count(self, y: np.ndarray) -> np.ndarray:
        """Under the kernel, if the galaxies did not cluster."""
        return np.exp(self._log_mean_count(y)) + np.zeros(len(y))

    def _log_mean_count(self, y: np.ndarray) -> np.ndarray:
        if self.randoms is not None:
            return log_values(self.randoms, y)
        mean = self._region.mean_density(self._chart.native(y))
        return np.log(self._mean_of_cells if mean is None else mean) - self._log_per_count

    @lazy
    def _mean_of_cells(self) -> float:
        assert self._cells
        return float(self.density(log_values(self.smoothed, self._cells().centres, floor=FAINT_COUNT)).mean())
