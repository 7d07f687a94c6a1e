"""One sample, made ready for the recipe."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchridge._estimation.finding import checked_stopping
from torchridge._estimation.ridges import check_ridge_dim
from torchridge._estimation.steps import StepRule
from torchridge._geometry.chart import Chart
from torchridge._geometry.geometries import Geometry
from torchridge._geometry.lattice import cells_near, flood, occupied
from torchridge._geometry.neighbours import nearest
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_of
from torchridge._options import RecipeOptions
from torchridge._sums.device import check_dtype, resolve_device
from torchridge._web.density import Density, Engine
from torchridge._web.region import Region

_MESH_TRIM = 0.15
_MOST_CELLS = 600_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Native rows and their positive weights."""

    geometry: Geometry
    points: np.ndarray
    weight: np.ndarray
    bandwidth: tuple[float, ...]
    ruler: Ruler
    region: Region
    start: np.ndarray | None = None
    randoms: tuple[np.ndarray, np.ndarray] | None = None


class Run:
    """A sample with its options: what each stage of the recipe needs."""

    def __init__(self, sample: Sample, options: RecipeOptions) -> None:
        check_ridge_dim(options.dim, sample.geometry)
        self.sample, self.options = sample, options
        self.chart = Chart(sample.geometry, sample.bandwidth, sample.points)
        device, dtype = resolve_device(options.device), getattr(torch, options.dtype)
        check_dtype(device, dtype)
        self.engine = Engine(self.chart, device, dtype)
        self.stopping = checked_stopping(options.tol, options.max_iter, dtype)
        tuned, native = dtype == torch.float32, options.metric == "native"
        self.rule = StepRule(self.engine.space, options.dim, tuned, options.log_density, native)
        self.y, self.weight = self.chart.scaled(sample.points), sample.weight / sample.weight.mean()
        self.spacing = options.mesh_spacing or (0.7 if self.chart.dim <= 2 else 1.2)
        self.trim = options.mesh_trim if options.mesh_trim is not None else _MESH_TRIM * (sample.start is None)

    def depth(self, y: np.ndarray) -> np.ndarray:
        return self.sample.region.depth(self.chart.native(y))

    def admits(self, y: np.ndarray) -> np.ndarray:
        """A footprint that was only inferred flags the ridge points of given starts, but drops none."""
        is_advisory = self.sample.start is not None and self.options.mask is None and self.sample.randoms is None
        return is_advisory | (self.depth(y) >= 0)

    @cached_property
    def galaxies(self) -> Density:
        """The weighted count of all galaxies, before denoising."""
        return self.engine.density(self.y, self.weight)

    @cached_property
    def randoms(self) -> Density | None:
        """The count that unclustered galaxies would give."""
        if self.sample.randoms is None:
            return None
        points, weight = self.sample.randoms
        return self.engine.density(self.chart.scaled(points), weight * (len(self.y) / weight.sum()))

    @cached_property
    def field(self) -> Density:
        """What the ridges belong to, before denoising."""
        return self.galaxies.over(self.randoms)

    @cached_property
    def mesh(self) -> np.ndarray:
        """The starts, before the low-density ones are dropped."""
        if self.sample.start is not None:
            return self.chart.scaled(self.sample.start)
        cells = cells_near(self.chart, self.y, self.spacing, 2.0 if self.chart.dim <= 2 else 1.5)
        inside = self.depth(cells) >= 0
        # A bandwidth wider than the field may leave no cell's centre inside it.
        return (
            cells[inside] if np.count_nonzero(inside) >= 4 else self.y[occupied(self.chart, self.y, self.spacing / 4)]
        )

    @cached_property
    def cells(self) -> tuple[np.ndarray, float]:
        """A lattice over the whole region, voids included, and its spacing."""
        chart, region = self.chart, self.sample.region
        spacing = 0.7 if chart.dim <= 2 else 1.2
        mean = region.mean_density(sample_of(self.sample.points, 1000))
        if mean is not None:
            volume = float(np.mean(1 / mean)) * np.exp(chart.space.log_normaliser) * (2 * np.pi) ** (chart.dim / 2)
            spacing = max(spacing, (volume / _MOST_CELLS) ** (1 / chart.dim))
        anchors = self.y[occupied(chart, self.y, spacing)]
        if mean is not None:
            return flood(chart, anchors, spacing, lambda cells: self.depth(cells) >= 0), spacing
        tree = chart.tree(anchors)
        return flood(chart, anchors, spacing, lambda cells: nearest(tree, cells, reach=4.0)[0][:, 0] < 4), spacing

    def log_density(self, log_count: np.ndarray) -> np.ndarray:
        """The log of the native probability density, from that of `galaxies`."""
        return log_count + self.chart.space.log_normaliser - np.log(len(self.y))

    def contrast(self, y: np.ndarray, log_count: np.ndarray) -> np.ndarray:
        """The density over its mean, less one."""
        if self.randoms is not None:
            return np.expm1(log_count - self.randoms.log_value(y))
        mean = self.sample.region.mean_density(self.chart.native(y))
        if mean is None:
            mean = np.exp(self.log_density(self.galaxies.log_value(self.cells[0]))).mean()
        return np.expm1(self.log_density(log_count) - np.log(mean))
