"""From ridge points to separate filaments, and what is measured of each."""

from typing import NamedTuple

import numpy as np

from torchridge._estimation.iterate import Stopping
from torchridge._geometry.neighbours import dot, norm, thin, unit
from torchridge._web.curves import Curves, resample
from torchridge._web.density import Density, Ends, hurried
from torchridge._web.graph import fuse, make_graph
from torchridge._web.sample import Run
from torchridge._web.significance import Gauge
from torchridge._web.strands import SPACING, make_strands, path_lengths

_PROJECTION = Stopping(tol=1e-3, max_iter=16)  # Guesses start close to the ridge, or else are not on it.


class Network(NamedTuple):
    vertices: np.ndarray
    paths: list[np.ndarray]  # Of vertices, one for each filament, longest first.
    curves: Curves


def make_network(
    run: Run, field: Density, ridge: Ends, modes: np.ndarray, floor: float, gauge: Gauge
) -> Network:
    """`floor` is the log density below which ridges are not followed."""
    chart = run.chart

    def land(y: np.ndarray) -> Ends:
        return field.climb(y, hurried(run.rule), _PROJECTION)

    def valid(ends: Ends) -> Ends:
        return ends.take(ends.on_ridge & (ends.log_value >= floor) & (run.depth(ends.y) >= 0))

    peaks = valid(land(modes))
    points = Ends(
        *(np.concatenate(pair) for pair in zip(peaks, ridge.take(ridge.log_value >= floor), strict=True))
    )
    chosen = thin(points.y, SPACING, chart.periods, favoured=len(peaks.y))
    strands = make_strands(chart, points.take(chosen), lambda y: valid(land(y)))
    vertices = strands.points.y
    paths = make_graph(chart, strands, int(np.count_nonzero(chosen < len(peaks.y))))
    sigmas = gauge(vertices, strands.points.tangents).sigmas
    strong = path_lengths(chart, vertices, paths, sigmas) >= gauge.cut * path_lengths(chart, vertices, paths)
    paths = fuse(len(vertices), paths, strong)
    paths = [paths[number] for number in np.argsort(-path_lengths(chart, vertices, paths), kind="stable")]
    return Network(vertices, paths, resample(chart, vertices, paths, land))


def measure(
    run: Run, curves: Curves, samples: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each filament's columns from those of its samples, and the length along it up to each sample."""
    ruler, placed = run.sample.ruler, run.sample.ruler.place(samples["points"])
    before, after = curves.steps(ruler.gap, placed)
    step = ruler.arc(norm(after))
    length, share = curves.total(step), (step + np.roll(step, 1)) / 2

    def mean(values: np.ndarray) -> np.ndarray:
        return curves.total(share * values) / length

    first = np.searchsorted(curves.owner, np.arange(curves.count))
    arc = np.cumsum(step) - step
    arc -= arc[first][curves.owner]
    middle = first + curves.total(arc < length[curves.owner] / 2).astype(np.int64) - 1

    bend = unit(after) - unit(before)
    if ruler.is_round:  # A great circle is straight.
        bend -= dot(bend, placed)[:, None] * placed
    inner = curves.continues & np.roll(curves.continues, 1)
    turning = curves.total(inner * 2 * np.arcsin(np.minimum(norm(bend) / 2, 1)))

    direction = samples["direction"]
    scatter = np.zeros((curves.count, direction.shape[1], direction.shape[1]))
    np.add.at(scatter, curves.owner, share[:, None, None] * direction[:, :, None] * direction[:, None])
    if ruler.is_round:
        flatten = np.eye(placed.shape[1]) - placed[middle, :, None] * placed[middle, None]
        scatter = flatten @ scatter @ flatten
    axis = np.linalg.eigh(scatter)[1][:, :, -1]
    columns = {
        "points": samples["points"][middle],
        "direction": axis * np.where(dot(axis, direction[middle]) < 0, -1, 1)[:, None],
        "length": length,
        "curvature": turning / curves.total(inner * share),
        "closed": curves.ends[:, 0] == curves.ends[:, 1],
        "edge": mean(samples["edge"]) > 0.5,
    }
    if ruler.distances:
        sky = curves.steps(ruler.gap, samples["points"][:, :3])[1]
        columns["angular_length"] = curves.total(2 * np.arcsin(norm(sky) / 2))
    return columns | {
        name: mean(samples[name])
        for name in ("density", "contrast", "significance", "uncertainty")
        if name in samples
    }, arc
