"""What a task knows of its region: the galaxies within a margin of it, and their density. Lengths are in bandwidths."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchridge._compute.threads import lazy
from torchridge._estimation.density import Density
from torchridge._geometry.chart import Chart
from torchridge._geometry.ruler import Ruler
from torchridge._options import RecipeOptions
from torchridge._web.field.climbing import Climb, log_values
from torchridge._web.field.contrast import Contrast
from torchridge._web.field.draws import Draw, density_of
from torchridge._web.field.mesh import MESH_REACH, lay_mesh
from torchridge._web.rates.part import Part
from torchridge._web.regions.tasks import Arrays
from torchridge._web.regions.tiling import Box
from torchridge._web.sampling.region import Region
from torchridge._web.tracing import charted

TRACED = 4.0  # Ridges are traced so far beyond a region: further than any bridge, spur or small loop reaches.
MARGIN = 9.0  # Galaxies are needed so far: a kernel's reach beyond that, and beyond the profiles that give widths.
_SKETCH = 20_001  # Quantiles that stand for the heights of a region's mesh.


class Setting(NamedTuple):
    """What all tasks share."""

    ruler: Ruler
    bandwidth: tuple[float, ...]
    origin: np.ndarray
    options: RecipeOptions
    region: Region
    count: int  # type: ignore[assignment]  # Of the whole sample, to which all weights add up.
    randoms_noise: float  # The randoms' share of the variance, over the galaxies'.


class Job(NamedTuple):
    box: Box
    galaxies: Draw
    randoms: Draw | None
    is_rough: bool = False
    part: Part | None = None  # Of the volume, if a scattering is traced only there.
    kept: np.ndarray | None = None  # By denoising.
    start: np.ndarray | None = None  # In place of a mesh.
    floor: float = -np.inf  # The log density below which starts are dropped.
    evidence: dict[str, np.ndarray] = {}  # noqa: RUF012  # For each null, the galaxies' weights in its evidence.
    cells: np.ndarray | None = None  # Those of the whole sample's lattice that lie in the box.


class _Traced(Region):
    """The part of another region that lies near a box."""

    def __init__(self, chart: Chart, region: Region, box: Box) -> None:
        super().__init__(None)
        self._chart, self._region, self._box = chart, region, box

    def contains(self, points: np.ndarray) -> np.ndarray:
        is_inside = self._box.distance(self._chart.scaled(points)) < TRACED
        is_inside[is_inside] = self._region.contains(points[is_inside])
        return is_inside


@dataclass(eq=False)
class Local:
    setting: Setting
    job: Job
    chart: Chart
    climb: Climb

    @property
    def dtype(self) -> torch.dtype:
        return getattr(torch, self.setting.options.dtype)

    @lazy
    def traced(self) -> Region:
        return _Traced(self.chart, self.job.part or self.setting.region, self.job.box)

    @lazy
    def randoms(self) -> Density | None:
        return self.job.randoms and density_of(self.chart, [self.job.randoms], self.dtype, self.job.is_rough)

    @lazy
    def density(self) -> Density:
        return density_of(self.chart, [self.job.galaxies], self.dtype, self.job.is_rough).over(self.randoms)

    @lazy
    def denoised(self) -> Density:
        if self.job.kept is None or self.job.kept.all():
            return self.density
        # Where a whole region is dropped, its one galaxy makes no ridge, as the kept ones far away would not.
        kept = self.job.kept | (np.arange(len(self.job.kept)) == 0) & ~self.job.kept.any()
        return density_of(self.chart, [self.job.galaxies.take(kept)], self.dtype, self.job.is_rough).over(self.randoms)

    @lazy
    def contrast(self) -> Contrast:
        return Contrast(
            self.chart, self.setting.region, self.density.over(None), self.setting.count, self.randoms, None
        )

    @lazy
    def mesh(self) -> np.ndarray:
        """The whole sample's, near the box."""
        if self.job.start is not None:
            return self.job.start
        y = self.job.galaxies.y[self.job.box.distance(self.job.galaxies.y) < TRACED + 2 * MESH_REACH]
        y = y[self.job.part.is_near(y, MESH_REACH)] if self.job.part else y
        if not len(y):
            return y
        mesh = lay_mesh(self.chart, self.job.part or self.setting.region, y, self.setting.options.mesh_spacing)
        return mesh[self.job.box.distance(mesh) < TRACED]


@contextlib.contextmanager
def working(setting: Setting, job: Job) -> Iterator[Local]:
    geometry, origin = setting.ruler.geometry, setting.origin
    with charted(geometry, setting.bandwidth, origin[None], setting.options, origin) as (chart, climb):
        yield Local(setting, job, chart, climb)


def heights_of_galaxies(setting: Setting, job: Job) -> Arrays:
    """The log density at those in the box, and at any cells."""
    with working(setting, job) as local:
        cells = job.galaxies.y[:0] if job.cells is None else job.cells
        own = job.galaxies.y[job.box.holds(job.galaxies.y)]
        return {"galaxies": log_values(local.density, own), "cells": log_values(local.density, cells)}


def heights_of_mesh(setting: Setting, job: Job) -> Arrays:
    """Even quantiles of the denoised log density at the starts in the box, and the number of those."""
    with working(setting, job) as local:
        heights = np.sort(log_values(local.denoised, local.mesh[job.box.holds(local.mesh)]))
    ranks = np.linspace(0, len(heights) - 1, min(len(heights), _SKETCH)).round().astype(np.int64)
    return {"sketch": heights[ranks], "count": np.array(len(heights))}
