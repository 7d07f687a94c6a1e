"""The bootstrap: the recipe again on each replicate, at a fixed bandwidth."""

from dataclasses import replace

import numpy as np

from torchridge._errors import InputError
from torchridge._estimation.iterate import Progress
from torchridge._geometry.geometries import sample_kernel
from torchridge._web.density import hurried
from torchridge._web.sample import Run
from torchridge._web.scms import Draw, stacked, trace

_UNSTABLE_SIGMAS = 1.69
_GALAXY_BYTES, _START_BYTES = 120, 250  # The working memory of a replicate, for each row.
_TUNED_TOL = 1e-3  # Uncertainties are tenths of a bandwidth.


def replicate(run: Run, number: int) -> Draw:
    """Each replicate has a random stream of its own, so batching cannot change it."""
    rng, count = np.random.default_rng([run.options.seed, number]), len(run.y)
    picks = rng.integers(count, size=count)
    if run.options.bootstrap_kind == "smoothed":
        points = sample_kernel(run.sample.geometry, run.sample.points[picks], run.sample.bandwidth, rng)
        return Draw(run.chart.scaled(points), run.weight[picks], np.ones_like(picks))
    copies = np.bincount(picks, minlength=count)
    rows = np.flatnonzero(copies)
    return Draw(run.y[rows], run.weight[rows], copies[rows])


def uncertainty(run: Run, points: np.ndarray, progress: Progress | None) -> np.ndarray:
    """The root mean square distance from each native point to the replicates' ridges."""
    total, stopping = run.options.bootstrap, run.stopping
    if run.rule.tuned and run.options.tol is None:
        stopping = replace(stopping, tol=_TUNED_TOL)
    needed = _GALAXY_BYTES * len(run.y) + _START_BYTES * len(run.mesh)
    batch = run.options.bootstrap_batch or max(1, run.galaxies.sums.budget // needed)
    squares, counted = np.zeros(len(points)), 0
    for first in range(0, total, batch):
        draws = [replicate(run, number) for number in range(first, min(first + batch, total))]
        for traced in trace(run, draws, stacked(run, draws), hurried(run.rule), stopping, None)[0]:
            if traced.ends.on_ridge.any():
                ridge = run.chart.native(traced.ends.y[traced.ends.on_ridge])
                squares += run.sample.ruler.closest(ridge, points)[0] ** 2
                counted += 1
        if progress:
            progress(first + len(draws), total)
    if not counted:
        raise InputError("no bootstrap replicate has a ridge; raise --max-iter or the bandwidth")
    return np.sqrt(squares / counted)


def is_unstable(values: np.ndarray) -> np.ndarray:
    if len(values) == 0 or values.std() == 0:
        return np.zeros(len(values), dtype=bool)
    return values >= values.mean() + _UNSTABLE_SIGMAS * values.std()
