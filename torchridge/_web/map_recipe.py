"""The recipe for a map: its smoothed field, its edges and its noise, from which the shared stages trace the web."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchridge._errors import InputError
from torchridge._estimation.map_fields import MapField, map_field
from torchridge._estimation.native import map_corners
from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.lattice import check_mesh_count
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_of
from torchridge._maps.map import Map
from torchridge._options import RecipeOptions
from torchridge._sums.interface import Points
from torchridge._web.field.climbing import log_values, points_at
from torchridge._web.field.denoising import Starts
from torchridge._web.field.map_noise import MapNoise
from torchridge._web.field.mesh import fill_region, lay_mesh, usual_spacing
from torchridge._web.field.places import Describer
from torchridge._web.findings import Findings, Places
from torchridge._web.sampling.region import EDGE, Region, unbounded
from torchridge._web.tracing import MESH_TRIM, Ground, charted, significance_cut, trace_web

_PROBES = 20_000  # They give the noise to about 1%.
_EMPTY = 0.01  # Of the mean height. Lower places hold only the tails of kernels.
_FEW_LEVEL = 0.002  # Of the map. So much of it may be level by chance.
_FULLEST = 0.9938  # The coverage 2.5 bandwidths from a straight edge, beyond which no distance matters.


class MapFindings(NamedTuple):
    found: Findings
    floor: float
    pixels: int  # Those with data.
    level_share: float


class _CoveredRegion(Region):
    """Where over half of the kernel falls on data. At a straight edge, that share is the normal law of the distance."""

    def __init__(self, chart: Chart, field: MapField, probes: np.ndarray, volume: float) -> None:
        super().__init__(volume)
        self._chart, self._field = chart, field
        # Under the usual coverage, not under one: scattered holes make no edge.
        self._usual = float(np.quantile(to_rows(field.coverage(points_at(chart.space, probes))), 0.9))

    def coverage(self, points: Points) -> Tensor:
        return self._field.coverage(points).clamp(max=1)

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        from scipy.special import ndtri

        share = to_rows(self.coverage(points_at(self._chart.space, self._chart.scaled(points)))) / self._usual
        return ndtri(share.clip(1e-9, _FULLEST))


class _VariedRegion(Region):
    """Another region without its level parts, which hold no ridge but are no edge."""

    def __init__(self, chart: Chart, region: Region, noise: MapNoise) -> None:
        super().__init__(region.volume)
        self._chart, self._region, self._noise = chart, region, noise

    def edge_distance(self, points: np.ndarray, enough: float = EDGE) -> np.ndarray:
        return self._region.edge_distance(points, enough)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self._region.contains(points) & ~self._noise.is_level(self._chart.scaled(points))


class _Heights:
    """A map's `Levels`: heights above its floor."""

    randoms = None

    def __init__(self, field: MapField) -> None:
        self.smoothed, self.mean = field, float(field.totals.mean[0] - field.floor[0])

    def density(self, log_count: np.ndarray) -> np.ndarray:
        return np.exp(log_count)

    def __call__(self, y: np.ndarray, log_count: np.ndarray) -> np.ndarray:
        return np.exp(log_count) / self.mean - 1


def run_map_recipe(
    image: Map, ruler: Ruler, bandwidth: tuple[float, ...], options: RecipeOptions, progress: bool
) -> MapFindings:
    pixels, dim = image._pixels, image.geometry.dim
    if all(ruler.periods):
        spacing = bandwidth[0] * (options.mesh_spacing or usual_spacing(dim))
        check_mesh_count(np.prod(pixels.shape, dtype=float) * pixels.volume / spacing**dim)
    with charted(image.geometry, bandwidth, map_corners(image), options) as (chart, climb):
        field = map_field(image, chart.space, getattr(torch, options.dtype), chart.backend)
        if not float(field.totals.lowest[0]) < float(field.totals.highest[0]):
            raise InputError("all of the map's pixels have one value, so it has no ridge; check that it is the map")
        places, count, heights = field.places(), int(field.totals.count[0]), _Heights(field)
        probes = sample_of(places, _PROBES)
        covered, whole = _CoveredRegion(chart, field, probes, count * pixels.volume), unbounded(image.geometry)
        is_whole = count == np.prod(pixels.shape) and np.isclose(whole.volume or 0, count * pixels.volume)
        region, depth = whole if is_whole else covered, covered.edge_distance(chart.native(probes))
        coverage = (lambda points: torch.ones_like(points.y[0])) if is_whole else covered.coverage
        noise = MapNoise(chart, image, field, coverage, probes[depth >= min(EDGE, np.median(depth))])
        varied = _VariedRegion(chart, region, noise) if noise.level_share > _FEW_LEVEL else region
        describe = Describer(chart, ruler, varied, heights, noise, significance_cut(chart, options))

        mesh = lay_mesh(chart, varied, places, options.mesh_spacing)
        levels = log_values(field, mesh)
        share = MESH_TRIM if options.mesh_trim is None else options.mesh_trim
        least = max(float(np.quantile(levels, share)), np.log(_EMPTY * heights.mean))
        starts, cells = (
            Starts(np.flatnonzero(levels >= least), least),
            cache(lambda: fill_region(chart, region, places)),
        )
        ground = Ground(describe, field, field, mesh, starts, cells, places[:0], np.zeros(0, dtype=bool))
        found, floor = trace_web(ground, climb, options, progress), float(field.floor[0])
    for part in (found.ridge, found.nodes, found.filaments, found.curves):
        if isinstance(part, Places):
            part.density = part.density + floor
    return MapFindings(found, floor, count, noise.level_share)
