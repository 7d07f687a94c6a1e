"""From ridge points to separate filaments, and what is measured of each."""

from typing import NamedTuple

import numpy as np

from torchridge._estimation.iterate import Stopping
from torchridge._geometry.neighbours import dot, norm, thin, unit
from torchridge._web.curves import Curves, resample
from torchridge._web.density import Density, Ends, hurried
from torchridge._web.graph import degrees, fuse, make_graph, split_faint_tails
from torchridge._web.sample import Run
from torchridge._web.significance import Gauge
from torchridge._web.strands import SPACING, make_strands, path_lengths

_BELOW_THE_MESH = 0.75  # A filament's end has half its density, and must not be lost with the trimmed starts.
_PROJECTION = Stopping(tol=1e-3, max_iter=16)  # Guesses start close to the ridge, or else are not on it.


class Network(NamedTuple):
    vertices: np.ndarray
    paths: list[np.ndarray]  # Of vertices, one for each filament, longest first.
    curves: Curves


def make_network(run: Run, field: Density, ridge: Ends, modes: np.ndarray, floor: float, gauge: Gauge) -> Network:
    """`floor` is the log density below which the mesh was trimmed."""
    chart, floor = run.chart, floor - _BELOW_THE_MESH

    def land(y: np.ndarray) -> Ends:
        return field.climb(y, hurried(run.rule), _PROJECTION)

    def valid(ends: Ends) -> Ends:
        return ends.take(ends.on_ridge & (ends.log_value >= floor) & (run.depth(ends.y) >= 0))

    peaks = valid(land(modes))
    points = Ends(*(np.concatenate(pair) for pair in zip(peaks, valid(ridge), strict=True)))
    chosen = thin(points.y, SPACING, chart.periods, favoured=len(peaks.y))
    strands = make_strands(chart, points.take(chosen), lambda y: valid(land(y)))
    vertices = strands.points.y
    paths = make_graph(chart, strands, int(np.count_nonzero(chosen < len(peaks.y))))
    log_count, sigmas = gauge(vertices, strands.points.tangents)
    paths = split_faint_tails(chart, vertices, paths, sigmas / gauge.cut if gauge.cut > 0 else np.ones_like(sigmas))
    link, spur = (
        path_lengths(chart, vertices, paths, (sigmas - gauge.cut) * weight)
        for weight in (np.exp(-log_count / 2), np.exp(-log_count))
    )
    strong = np.where(_is_spur(len(vertices), paths), spur, link) >= 0
    paths = fuse(len(vertices), paths, strong)
    paths = [paths[number] for number in np.argsort(-path_lengths(chart, vertices, paths), kind="stable")]
    return Network(vertices, paths, resample(chart, vertices, paths, land))


def _is_spur(count: int, paths: list[np.ndarray]) -> np.ndarray:
    """Paths from a junction to a loose end. Any cluster's flank has some, so they are judged more strictly."""
    ends = np.array([path[[0, -1]] for path in paths], dtype=np.int64).reshape(-1, 2)
    return (degrees(count, paths)[ends] == 1).sum(1) == 1


def measure(run: Run, network: Network, samples: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each filament's columns from those of its samples, and the length along it up to each sample."""
    curves = network.curves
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
    # Faint stretches have more say, or a noise ridge would borrow the significance of the nodes that it joins.
    say = samples["density"] ** np.where(_is_spur(len(network.vertices), network.paths), -1.0, -0.5)[curves.owner]
    columns = {
        "points": samples["points"][middle],
        "direction": axis * np.where(dot(axis, direction[middle]) < 0, -1, 1)[:, None],
        "length": length,
        "curvature": turning / curves.total(inner * share),
        "significance": mean(samples["significance"] * say) / mean(say),
        "closed": curves.ends[:, 0] == curves.ends[:, 1],
        "edge": mean(samples["edge"]) > 0.5,
    }
    if ruler.distances:
        sky = curves.steps(ruler.gap, samples["points"][:, :3])[1]
        columns["angular_length"] = curves.total(2 * np.arcsin(norm(sky) / 2))
    return columns | {
        name: mean(samples[name]) for name in ("density", "contrast", "uncertainty") if name in samples
    }, arc
