"""How far a ridge stands above shot noise.

The density's second derivative across a ridge is a sum over galaxies, so its Poisson variance is another.
Both use all galaxies: denoising carves ridges out of pure noise.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchridge._estimation.eigen import decompose
from torchridge._geometry.neighbours import unit
from torchridge._web.sample import Run


class Strength(NamedTuple):
    log_count: np.ndarray  # Of `Run.galaxies`.
    sigmas: np.ndarray  # The weakest curvature across the ridge, over its shot noise.


class Gauge:
    def __init__(self, run: Run) -> None:
        self._run = run
        # Unclustered points pass these cuts along under 1% of their ridges; scripts/calibrate.py measures it.
        default = 3.0 if run.chart.dim - run.options.dim == 1 else 2.5
        self.cut = default if run.options.min_significance is None else run.options.min_significance
        uneven = run.weight.min() < run.weight.max()
        self._squares = run.engine.density(run.y, np.maximum(run.weight**2, 1e-300)) if uneven else None

    def __call__(self, y: np.ndarray, tangents: np.ndarray | None) -> Strength:
        """At rows (n, D) with unit tangents (n, d, D). Without tangents, the strongest curvature counts."""
        run, dim = self._run, self._run.chart.dim
        local = run.field.local(y)
        log_count = local.log_value if run.randoms is None else run.galaxies.log_value(y)
        curvature = local.hessian + local.gradient[:, :, None] * local.gradient[:, None]
        if tangents is not None:
            curvature = _across(curvature, tangents @ run.chart.frame(y).transpose(0, 2, 1))
        values = decompose(torch.from_numpy(curvature).permute(1, 2, 0), closed_form=True)[0].numpy()
        bend = -values[-1 if tangents is None else 0]

        log_squares = log_count if self._squares is None else self._squares.log_value(y)
        variance = 0.75 * 2 ** (-dim / 2)
        if run.sample.randoms is not None:
            weight = run.sample.randoms[1]
            variance *= 1 + (weight**2).sum() / weight.sum() ** 2 * len(run.y) / np.mean(run.weight**2)
        return Strength(log_count, bend * np.exp(log_count - log_squares / 2) / np.sqrt(variance))


def _across(curvature: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The same in the normal space, with the tangents' eigenvalues sunk below the others."""
    identity = across = np.eye(curvature.shape[1])
    for tangent in np.moveaxis(tangents, 1, 0):
        along = unit((across @ tangent[:, :, None])[:, :, 0])
        across = across - along[:, :, None] * along[:, None]
    return across @ curvature @ across - 100 * (identity - across)
