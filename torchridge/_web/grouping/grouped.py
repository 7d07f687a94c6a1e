"""A quick test of whether galaxies come in groups, for which significance against shot noise makes no allowance."""

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import ball_volume
from torchridge._geometry.sampling import sample_of
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._web.field.contrast import Contrast

_CLOSE = 0.2  # Mean separations: the usual linking length.
_MOST_GALAXIES, _PROBES = 30_000, 1000
_GROUPED = 0.15  # The share, beyond chance, of galaxies with a close neighbour. Real samples have 0.3 to 0.7.


def is_grouped(chart: Chart, y: np.ndarray, contrast: Contrast) -> bool:
    probes = sample_of(y, _PROBES)
    # Only galaxies near the probes matter, so in a large sample a slab serves, where thinning would part the pairs.
    if len(y) > 2 * _MOST_GALAXIES:
        axis = int(np.ptp(probes, axis=0).argmax())
        low, high = np.quantile(probes[:, axis], 0.5 + np.array([-0.5, 0.5]) * _MOST_GALAXIES / len(y))
        y = y[(y[:, axis] >= low) & (y[:, axis] <= high)]
        probes = sample_of(y, _PROBES)
    if len(y) < 2:
        return False
    separation = (contrast.mean_count(probes) / (2 * np.pi) ** (chart.dim / 2)) ** (-1 / chart.dim)
    share = np.mean(Neighbours(y, chart.periods).nearest(probes, 2)[0][:, 1] < _CLOSE * separation)
    by_chance = -np.expm1(-ball_volume(chart.dim) * _CLOSE**chart.dim)
    return bool(share > by_chance + _GROUPED + 2 / np.sqrt(len(probes)))
