"""The bootstrap: the recipe again on each replicate, at a fixed bandwidth."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torchridge._compute.device import each_on, memory_budget
from torchridge._compute.threads import chunks
from torchridge._errors import InputError
from torchridge._estimation.acceleration import LOOSE
from torchridge._estimation.density import Density
from torchridge._estimation.iterate import Progress
from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.geometries import sample_kernel
from torchridge._options import RecipeOptions
from torchridge._web.field.climbing import Climb
from torchridge._web.field.denoising import Denoising, Trim, above, of_kept, trace_each, trim_mesh
from torchridge._web.field.draws import Draw, density_of
from torchridge._web.findings import RidgePlaces, RidgePoints
from torchridge._web.properties.proximity import closest
from torchridge._web.sample import Sample

_MANY_REPLICATES = 8  # Fewer do not repay a kernel that they share.
_ROUGH_TOL = 2e-3  # Uncertainties are tenths of a bandwidth.
_UNSTABLE_SIGMAS = 1.69  # As in the papers.
_GALAXY_BYTES, _START_BYTES = 240, 500  # The working memory of a replicate, for each row.
_HEIGHT_BYTES, _MOST_WAITING = 32, 64


class Replicates:
    """Each has a random stream of its own, so batching cannot change it."""

    def __init__(
        self, chart: Chart, sample: Sample, whole: Draw, density: Density, denoise: Denoising, options: RecipeOptions
    ) -> None:
        self.chart, self.sample, self._options = chart, sample, options
        self._whole, self._density, self._denoise = whole, density, denoise
        # Unless a tolerance was given, float32 is no more precise than an uncertainty needs.
        self._is_rough = density.dtype == torch.float32 and options.tol is None
        is_reweighted = (
            options.bootstrap_kind != "smoothed"
            and denoise.rule == "quantile"
            and density.randoms is None
            and not (sample.redraw or sample.is_levelled)
        )
        self._kernel = (
            density.backends.shared_kernel() if is_reweighted and options.bootstrap >= _MANY_REPLICATES else None
        )

    def batches(self, starts: int) -> list[range]:
        """Those that run together: as many as the options say, or as the memory budget holds."""
        count, needed = self._options.bootstrap, _GALAXY_BYTES * len(self._whole.y) + _START_BYTES * starts
        return [
            range(count)[some]
            for some in chunks(count, self._options.bootstrap_batch or memory_budget(self.chart.device) // needed)
        ]

    def rounds(self, batches: list[range]) -> list[list[range]]:
        """The batches whose heights are held together, and whose results wait to be added in their fixed order."""
        most = memory_budget(self.chart.device) // (_HEIGHT_BYTES * len(self._whole.y) * len(batches[0]))
        return [
            batches[some] for some in chunks(len(batches), min(most, _MOST_WAITING) if self._kernel else _MOST_WAITING)
        ]

    def heights(self, numbers: range) -> dict[int, np.ndarray]:
        """The log density of each replicate at all galaxies, if they share a kernel. One pass over it serves all."""
        if self._kernel is None:
            return {}
        copies = np.stack([self._copies(self._stream(number)) for number in numbers])
        return dict(zip(numbers, to_rows(self._kernel.log_totals(self.chart.tensor(copies))), strict=True))

    def ridges(
        self, mesh: np.ndarray, trim: Trim, climb: Climb, numbers: range, heights: dict[int, np.ndarray]
    ) -> list[np.ndarray]:
        # Given starts may lie far from any galaxy. There the longest moves settle on ridges that SCMS steps over.
        denoised, climb = (
            self._denoised(numbers, heights),
            climb.loosely(None if self._options.start is None else LOOSE),
        )
        if self._is_rough:
            climb = replace(climb, stopping=replace(climb.stopping, tol=_ROUGH_TOL))
        return trace_each(denoised, mesh, trim_mesh(denoised, mesh, trim), climb)

    def _stream(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self._options.seed, number])

    def _denoised(self, numbers: range, heights: dict[int, np.ndarray]) -> Density:
        chart, density, streams = self.chart, self._density, [self._stream(number) for number in numbers]
        copies = [None if self._options.bootstrap_kind == "smoothed" else self._copies(rng) for rng in streams]
        draws = [self._draw(own, rng) for own, rng in zip(copies, streams, strict=True)]
        if not heights:
            whole = density_of(chart, draws, density.dtype, self._is_rough).over(density.randoms)
            return self._denoise(chart, draws, whole, self._is_rough)[1]
        drawn = [heights[number][np.flatnonzero(np.asarray(own))] for number, own in zip(numbers, copies, strict=True)]
        return of_kept(chart, draws, above(drawn, self._denoise.quantiles(draws, drawn)), density, self._is_rough)

    def _copies(self, rng: np.random.Generator) -> np.ndarray:
        """How often each galaxy is drawn: by itself, or with its whole group."""
        grouping = self.sample.grouping if self._options.bootstrap_kind == "groups" else None
        count = len(grouping.groups.richness if grouping else self._whole.y)
        copies = np.bincount(rng.integers(count, size=count), minlength=count)
        return copies[grouping.groups.label] if grouping else copies

    def _draw(self, copies: np.ndarray | None, rng: np.random.Generator) -> Draw:
        """With so many copies of each galaxy, or else smoothed."""
        sample, count = self.sample, len(self._whole.y)
        if copies is not None and sample.redraw is None:
            return self._whole._replace(copies=copies).take(np.flatnonzero(copies))
        rows = rng.integers(count, size=count) if copies is None else np.repeat(np.arange(count), copies)
        points, factor = sample.redraw(sample.points[rows], rows, rng) if sample.redraw else (sample.points[rows], 1.0)
        if copies is None:
            points = sample_kernel(sample.ruler.geometry, points, sample.bandwidth, rng)
        return Draw(self.chart.scaled(points), self._whole.weight[rows] * factor, np.ones_like(rows))


def add_uncertainty(
    replicates: Replicates,
    mesh: np.ndarray,
    trim: Trim,
    climb: Climb,
    ridge: RidgePoints,
    curves: RidgePlaces | None,
    progress: Progress | None,
) -> None:
    """Give each of these points the root mean square distance to the replicates' ridges."""
    points = np.concatenate([ridge.points, curves.points]) if curves else ridge.points
    values = _uncertainty(replicates, points, mesh, trim, climb, progress) if len(points) else np.zeros(0)
    ridge.uncertainty = values[: len(ridge.points)]
    ridge.unstable = ridge.uncertainty >= unstable_from(ridge.uncertainty)
    if curves:
        curves.uncertainty = values[len(ridge.points) :]


def _uncertainty(
    replicates: Replicates, points: np.ndarray, mesh: np.ndarray, trim: Trim, climb: Climb, progress: Progress | None
) -> np.ndarray:
    chart, batches = replicates.chart, replicates.batches(len(mesh))
    done: list[int] = []

    def squares(heights: dict[int, np.ndarray], numbers: range) -> tuple[np.ndarray, int]:
        found, total = (
            [ridge for ridge in replicates.ridges(mesh, trim, climb, numbers, heights) if len(ridge)],
            np.zeros(len(points)),
        )
        for ridge in found:
            total += closest(replicates.sample.ruler, chart.native(ridge), points)[0] ** 2
        done.append(len(numbers))
        if progress:
            progress(sum(done), batches[-1].stop)
        return total, len(found)

    total, counted = np.zeros(len(points)), 0
    for some in replicates.rounds(batches):
        heights = replicates.heights(range(some[0].start, some[-1].stop))
        for part, count in each_on(chart.device, partial(squares, heights), some):
            total, counted = total + part, counted + count
    if not counted:
        raise InputError("no bootstrap replicate has a ridge; raise --max-iter or the bandwidth")
    return np.sqrt(total / counted)


def unstable_from(uncertainty: np.ndarray) -> float:
    if len(uncertainty) == 0 or uncertainty.std() == 0:
        return np.inf
    return float(uncertainty.mean() + _UNSTABLE_SIGMAS * uncertainty.std())
