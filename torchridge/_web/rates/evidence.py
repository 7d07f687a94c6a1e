"""How strongly the groups, and not their galaxies, speak for each filament. Lengths are in bandwidths.

Along a filament the groups are both dense and concentrated towards its axis. The evidence at a place is the sum of the
logs of those two: the density, and its mean curvature across the filament, each over the mean density. Density alone
would pass the noise on a real filament's flank, and curvature alone is too noisy.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.device import each_on
from torchridge._compute.threads import chunks
from torchridge._estimation.density import Density
from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._web.field.climbing import points_at
from torchridge._web.field.contrast import Contrast
from torchridge._web.field.draws import Draw, density_of
from torchridge._web.field.noise import curvature_at
from torchridge._web.network.filaments import Skeleton
from torchridge._web.network.graph import split_faint_tails
from torchridge._web.network.paths import Paths

_FLOOR = 0.25  # Of the mean density, added under each log. Otherwise one empty stretch would outweigh all the rest.
_LEVEL_VERTICES, _MOST_LEVELS = 600, 16  # So many vertices are some 30 filaments, which give a mean to a fifth sigma.
_BORROWED = 1.5  # So far from its junction, a spur's density is still that of the filament which it leaves.
_CHUNK = 2**17  # Points whose Hessians are held at a time.
_RIVALS = 6  # The nearest groups, among which is the one that adds most to a place.


class Evidence(NamedTuple):
    """At each vertex of a skeleton."""

    skeleton: Skeleton
    value: np.ndarray
    height: np.ndarray  # The groups' density over its mean,
    log_count: np.ndarray  # and their weight under the kernel.
    sampling: np.ndarray  # Any quantity with which the noise changes from place to place, such as the distance.

    def along_paths(self) -> tuple[np.ndarray, np.ndarray]:
        """The sampling and the value at the vertices that are on paths."""
        used = self.skeleton.paths.vertex
        return self.sampling[used], self.value[used]


class Usual(NamedTuple):
    """The evidence along ridges that have no cause, at some levels of the sampling."""

    sampling: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray  # Over the typical one.


def usual_evidence(by_chance: list[Evidence]) -> Usual:
    sampling, value = (np.concatenate(part) for part in zip(*map(Evidence.along_paths, by_chance), strict=True))
    if len(value) == 0:
        return Usual(np.zeros(1), np.zeros(1), np.ones(1))
    levels = min(max(len(value) // _LEVEL_VERTICES, 1), _MOST_LEVELS) if np.ptp(sampling) else 1
    parts = np.array_split(np.argsort(sampling), levels)
    deviation = np.array([value[rows].std() + 1e-9 for rows in parts])
    middle, mean = (np.array([values[rows].mean() for rows in parts]) for values in (sampling, value))
    return Usual(middle, mean, deviation / deviation.mean())


class Scores(NamedTuple):
    """One for each path."""

    paths: Paths
    length: np.ndarray
    excess: np.ndarray  # The mean evidence above what is usual.
    score: np.ndarray


def weigh(
    chart: Chart, skeleton: Skeleton, groups: Draw, like: Density, contrast: Contrast, sampling: np.ndarray, rough: bool
) -> Evidence:
    """`groups` are weighted centres. Their density has the precision and the randoms of `like`."""
    count = len(skeleton.points.y)
    used = np.flatnonzero(skeleton.paths.degrees(count))
    value, height, log_count = np.zeros((3, count))
    density = density_of(chart, [groups], like.dtype, rough).over(like.randoms)

    def fill(some: slice) -> None:
        rows = used[some]
        y = skeleton.points.y.take(rows, 0)
        points = points_at(chart.space, y)
        log_value, curvature, frame = curvature_at(density, points)
        log_count[rows] = to_rows(
            log_value if like.randoms is None else density.over(None).moments(points, 0).log_total
        )
        along = (frame * chart.tensor(skeleton.points.tangents[rows, 0])[:, None]).sum(0)
        trace = sum(curvature[axis, axis] for axis in range(chart.dim))
        across = to_rows(trace - ((curvature * along).sum(1) * along).sum(0))
        height[rows] = own = 1 + contrast(y, log_count[rows])
        value[rows] = np.log(own + _FLOOR) + np.log(own * np.maximum(-across / (chart.dim - 1), 0) + _FLOOR)

    each_on(chart.device, fill, chunks(len(used), _CHUNK) if len(used) else ())
    return Evidence(skeleton, value, height, log_count, sampling)


def lone_paths(chart: Chart, evidence: Evidence, groups: Draw, paths: Paths) -> np.ndarray:
    """Those that are only the flank of one group: without the group that adds most, they are below the mean."""
    y = evidence.skeleton.points.y
    distance, near = chart.neighbours(groups.y).nearest(y, _RIVALS)
    largest = (np.append(groups.weight, 0)[near] * np.exp(-(distance**2) / 2)).max(1)
    others = evidence.height * np.maximum(1 - largest * np.exp(-evidence.log_count), 0)
    return paths.lengths(chart, y, np.log((others + _FLOOR) / (1 + _FLOOR))) < 0


def score(chart: Chart, evidence: Evidence, usual: Usual) -> Scores:
    """The mean evidence above what is `usual` by chance, over its noise, which falls as the root of the length."""
    mean, deviation = (np.interp(evidence.sampling, usual.sampling, values) for values in usual[1:])
    y, excess = evidence.skeleton.points.y, (evidence.value - mean) / deviation
    paths = split_faint_tails(chart, y, evidence.skeleton.paths, 1 + excess)
    steps, owner = paths.steps(chart, y), paths.edge_owner
    length = np.bincount(owner, steps, len(paths))
    along = np.cumsum(steps) - steps / 2 - (np.cumsum(length) - length)[owner]
    is_loose = (paths.degrees(len(y))[paths.ends] == 1)[owner]
    from_junction = np.where(is_loose[:, 0], length[owner] - along, along)
    own = steps * ((is_loose[:, 0] == is_loose[:, 1]) | (from_junction > _BORROWED))
    total, counted = (np.bincount(owner, part, len(paths)) for part in (own * excess[paths.edges].mean(1), own))
    return Scores(paths, length, total / np.maximum(counted, 1e-300), total / np.sqrt(np.maximum(counted, 1.0)))
