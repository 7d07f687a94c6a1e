"""The recipe for galaxies: their density, its noise and its starts, from which the shared stages trace the web."""

from functools import cache

import numpy as np
import torch

from torchridge._display import progress_bar
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import norm
from torchridge._options import RecipeOptions
from torchridge._web.bootstrap import Replicates, add_uncertainty
from torchridge._web.field.climbing import Climb
from torchridge._web.field.contrast import Contrast
from torchridge._web.field.denoising import Denoising, Trim, trim_mesh
from torchridge._web.field.draws import density_of, scaled_sample
from torchridge._web.field.mesh import fill_region, lay_mesh
from torchridge._web.field.noise import ShotNoise, randoms_noise
from torchridge._web.field.places import Describer
from torchridge._web.findings import Findings, RidgePlaces, RidgePoints
from torchridge._web.grouping.grouped import is_grouped
from torchridge._web.grouping.linking import describe_groups
from torchridge._web.rates.calibration import Calibration
from torchridge._web.sample import Sample
from torchridge._web.tracing import MESH_TRIM, Ground, charted, significance_cut, trace_web

_MOST_TRIMMED = 2.0  # Times the mean density.


def run_recipe(sample: Sample, options: RecipeOptions, progress: bool) -> Findings:
    with charted(sample.ruler.geometry, sample.bandwidth, sample.points, options) as (chart, climb):
        return _stages(chart, climb, sample, options, progress)


def choose_trim(chart: Chart, sample: Sample, options: RecipeOptions) -> Trim:
    share = MESH_TRIM * (sample.start is None) if options.mesh_trim is None else options.mesh_trim
    if not sample.is_levelled:
        return Trim(share)
    # One far galaxy may weigh more than a near filament, which must keep its starts.
    mean = None if sample.randoms else sample.region.mean_density(sample.points[:1])
    level = 0.0 if mean is None else np.log(mean[0] * len(sample.points)) - chart.space.log_normaliser
    return Trim(share, float(np.log(_MOST_TRIMMED) + level))


def _stages(chart: Chart, climb: Climb, sample: Sample, options: RecipeOptions, progress: bool) -> Findings:
    count = len(sample.points)
    dtype = getattr(torch, options.dtype)
    galaxies = scaled_sample(chart, sample.points, sample.weights.total, count)
    randoms = sample.randoms and scaled_sample(chart, *sample.randoms, count)

    def distance(y: np.ndarray) -> np.ndarray:
        return norm(sample.ruler.place(chart.native(y)))

    # 1. The region; the density, denoised; and the mesh, trimmed.
    region = sample.region
    cells = cache(lambda: fill_region(chart, region, galaxies.y))
    density = density_of(chart, [galaxies], dtype).over(randoms and density_of(chart, [randoms], dtype))
    denoise = Denoising(options.denoise, options.denoise_fraction, cells, distance if sample.is_levelled else None)
    (kept,), denoised = denoise(chart, [galaxies], density)
    mesh = (
        lay_mesh(chart, region, galaxies.y, options.mesh_spacing)
        if sample.start is None
        else chart.scaled(sample.start)
    )
    contrast = Contrast(chart, region, density.over(None), count, density.randoms, cells)
    trim = choose_trim(chart, sample, options)
    (starts,) = trim_mesh(denoised, mesh, trim)

    # 2. How places and filaments are judged, and their uncertainties.
    noise = ShotNoise(chart, density, galaxies, randoms_noise(galaxies, randoms or None))
    describe = Describer(chart, sample.ruler, region, contrast, noise, significance_cut(chart, options))
    calibration = None
    if options.cut_on_false_rate and sample.grouping and sample.weighing:
        calibration = Calibration(
            sample,
            sample.grouping,
            sample.weighing,
            options,
            density,
            denoise,
            trim,
            climb,
            describe,
            contrast,
            progress,
        )

    def resample(ridge: RidgePoints, samples: RidgePlaces | None) -> None:
        replicates = Replicates(chart, sample, galaxies, density, denoise, options)
        with progress_bar(progress, "bootstrap", "replicate") as update:
            add_uncertainty(replicates, mesh, trim, climb, ridge, samples, update)

    # 3. The web. A footprint that was only inferred flags the ridge points of given starts, but drops none.
    ground = Ground(describe, density, denoised, mesh, starts, cells, sample.points, kept)._replace(
        keeps_outside=sample.start is not None and options.mask is None and randoms is None,
        judge=calibration.judge if calibration else None,
        add_uncertainty=resample if options.bootstrap else None,
    )
    found = trace_web(ground, climb, options, progress)
    found.is_grouped = not calibration and is_grouped(chart, galaxies.y, contrast)
    if options.groups and sample.grouping:
        found.groups = describe_groups(sample.ruler, sample.grouping.groups, sample.points)
        found.galaxies.group = sample.grouping.groups.label
    return found
