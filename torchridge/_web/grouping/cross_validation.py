"""A bandwidth by likelihood cross-validation that holds out whole groups.

Held out one at a time, galaxies are best predicted by their own groups, and would choose a group's size. Here each
group is one point, and is predicted from all the others: by their density at a trial bandwidth, mixed with the share of
unclustered groups that suits that bandwidth best. Without that share, the loneliest groups would decide.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.geometries import Geometry
from torchridge._geometry.sampling import sample_rows
from torchridge._web.field.climbing import points_at
from torchridge._web.field.draws import density_of, scaled_sample

# So many groups place the peak to about 1.5%. A large sample can afford more, and its web is precise enough to need it.
_FEWEST_HELD_OUT, _MOST_HELD_OUT, _HELD_OUT_SHARE = 4000, 64_000, 0.03
_STEP = 2 ** (1 / 3)  # Between trials.
_PAST_THE_PEAK = 3  # Trials.
_FINENESS = 6  # Parts of a step to which the peak is rounded, so that the last digits of the sums do not show in it.
_UNCLUSTERED = np.linspace(0.07, 1, 32) ** 2  # Shares that are tried.
_SURE = 4.0  # Standard errors by which a peak must stand above zero. Below that, noise chooses it.


class Curve(NamedTuple):
    bandwidth: np.ndarray
    score: np.ndarray  # The mean log likelihood of a held-out group, less that if groups did not cluster.
    error: np.ndarray

    def peak(self) -> float | None:
        """Through the best three trials; or None if no bandwidth predicts groups better than chance does."""
        best = int(self.score.argmax())
        if self.score[best] <= _SURE * self.error[best]:
            return None
        if not 0 < best < len(self.score) - 1:
            return float(self.bandwidth[best])
        before, top, after = self.score[best - 1 : best + 2]
        steps = (before - after) / (2 * min(before - 2 * top + after, -1e-300))
        return float(self.bandwidth[best] * _STEP ** (round(steps * _FINENESS) / _FINENESS))


def cross_validate(
    geometry: Geometry,
    centres: np.ndarray,
    weight: np.ndarray,
    mean_density: np.ndarray,
    limits: tuple[float, float],
    device: torch.device,
    backend: str = "auto",
) -> Curve:
    """Of weighted native centres, at each of which unclustered ones would have the probability density given."""
    held_out = int(np.clip(_HELD_OUT_SHARE * len(centres), _FEWEST_HELD_OUT, _MOST_HELD_OUT))
    rows, trials = sample_rows(len(centres), held_out), list[tuple[float, float, float]]()
    share = weight[rows] / weight[rows].sum()
    for bandwidth in limits[0] * _STEP ** np.arange(1 + int(np.log(limits[1] / limits[0]) / np.log(_STEP) + 1e-6)):
        chart = Chart(geometry, (bandwidth,), centres, device, backend)
        groups = scaled_sample(chart, centres, weight, 1)
        total = density_of(chart, [groups], torch.float32).moments(points_at(chart.space, groups.y[rows]), 0, len(rows))
        others = np.maximum(np.exp(to_rows(total.log_total)) - groups.weight[rows], 0)
        contrast = others / np.maximum(1 - groups.weight[rows], 1e-300) * np.exp(chart.space.log_normaliser)
        gains = np.log(_UNCLUSTERED[:, None] + (1 - _UNCLUSTERED[:, None]) * contrast / mean_density[rows])
        gain = gains[(gains @ share).argmax()]
        trials.append((bandwidth, gain @ share, np.sqrt(((gain - gain @ share) * share) ** 2 @ np.ones(len(rows)))))
        curve = Curve(*np.array(trials).T)
        if curve.peak() and len(trials) > curve.score.argmax() + _PAST_THE_PEAK:
            break
    return curve
