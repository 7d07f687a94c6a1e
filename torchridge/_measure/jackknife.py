"""The one error estimate: a jackknife over compact patches, which keeps a group, or a swell of noise, together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchridge._geometry.rows import distinct, wrap
from torchridge._geometry.sampling import sample_of
from torchridge._geometry.search.neighbours import Neighbours

_PROBES = 30_000
_ROUNDS = 8


class Estimate(NamedTuple):
    value: np.ndarray
    covariance: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())

    def widened(self, factor: float) -> "Estimate":
        return Estimate(self.value, self.covariance * factor)

    def part(self, some: slice) -> "Estimate":
        return Estimate(self.value[some], self.covariance[some, some])


class Patches:
    """Each place belongs to the nearest of some centres."""

    def __init__(self, placed: np.ndarray, periods: list[float], count: int, grain: float) -> None:
        """They share out the cells of side `grain` that the rows occupy, so that a cluster attracts no border."""
        rows = wrap(sample_of(placed, _PROBES), periods)
        cells = np.floor((rows - rows.min(0)) / grain) @ np.pi ** -np.arange(rows.shape[1])
        anchors = rows[distinct(cells)[0]]
        anchors = anchors if len(anchors) >= count else np.unique(rows, axis=0)
        centres = np.array([part.mean(0) for part in _halved(anchors, min(count, len(anchors)))])
        for _ in range(_ROUNDS):  # Of Lloyd's method, which rounds them.
            home = Neighbours(centres).nearest(anchors)[1][:, 0]
            sizes = np.bincount(home, minlength=len(centres))
            sums = np.column_stack([np.bincount(home, axis, len(centres)) for axis in anchors.T])
            centres = sums[sizes > 0] / sizes[sizes > 0, None]
        self.count, self.centres, self._tree = len(centres), centres, Neighbours(centres, periods)

    def __call__(self, placed: np.ndarray) -> np.ndarray:
        return self._tree.nearest(placed)[1][:, 0]


def _halved(rows: np.ndarray, count: int) -> list[np.ndarray]:
    """So many equally full parts, each cut across its longest axis."""
    if count == 1:
        return [rows]
    ordered = rows[np.argsort(rows[:, rows.std(0).argmax()], kind="stable")]
    cut = len(rows) * (count // 2) // count
    return _halved(ordered[:cut], count // 2) + _halved(ordered[cut:], count - count // 2)


class Tally(NamedTuple):
    """Where each row counts."""

    patch: np.ndarray
    cell: np.ndarray
    shape: tuple[int, int]  # The numbers of patches and of cells.

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        index = self.patch * self.shape[1] + self.cell
        return np.bincount(index, values, self.shape[0] * self.shape[1]).reshape(self.shape).astype(float)


def jackknife(estimator: Callable[..., np.ndarray], *sums: np.ndarray) -> Estimate:
    """The estimator of the totals of these sums, whose first axis is the patch. Empty patches do not count."""
    totals = [each.sum(0) for each in sums]
    filled = [patch for patch in range(len(sums[0])) if any(each[patch].any() for each in sums)]

    with np.errstate(divide="ignore", invalid="ignore"):
        value = estimator(*totals)
        if len(filled) < 2:
            return Estimate(value, np.full((len(value), len(value)), np.nan))
        replicates = np.array(
            [estimator(*(total - each[patch] for total, each in zip(totals, sums, strict=True))) for patch in filled]
        )
        spread = replicates - replicates.mean(0)
        return Estimate(value, np.einsum("pi,pj->ij", spread, spread) * (1 - 1 / len(filled)))


def mean_of(tally: Tally, values: np.ndarray, weight: np.ndarray) -> Estimate:
    return jackknife(np.divide, tally.sums(values * weight), tally.sums(weight))
