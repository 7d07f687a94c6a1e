"""Ordered, evenly sampled curves, laid end to end in flat arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchridge._compute.threads import lazy
from torchridge._geometry.arrays import to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import norm, unit
from torchridge._web.field.climbing import Ends
from torchridge._web.network.paths import Paths

_STEP = 0.25  # Bandwidths between samples.
_LARGEST_CORRECTION = 0.1  # A chord sags far less. A sample that moves further has left its own ridge.


@dataclass(frozen=True, eq=False)
class Curves:
    y: np.ndarray
    owner: np.ndarray  # Each sample's filament, ascending. A closed one repeats its first sample.
    is_bridge: np.ndarray  # Off the ridge, in a gap that the curve spans.
    ends: np.ndarray  # (filaments, 2): the graph's vertices

    @property
    def count(self) -> int:
        return len(self.ends)

    @lazy
    def continues(self) -> np.ndarray:
        """Whether the next sample belongs to the same filament."""
        return np.append(self.owner[1:], -1)[: len(self.owner)] == self.owner

    def steps(
        self, gaps: Callable[[np.ndarray, np.ndarray], np.ndarray], rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the previous sample and to the next: zero at the ends."""
        onward = gaps(rows, np.roll(rows, -1, axis=0))
        onward[~self.continues] = 0
        return np.roll(onward, 1, axis=0), onward

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, values, self.count)


def resample(chart: Chart, y: np.ndarray, paths: Paths, project: Callable[[np.ndarray], Ends]) -> Curves:
    """Even samples of each path, moved from its chords back onto the ridge."""
    edges, spans = paths.edges, paths.spans(chart, y)
    sizes = norm(spans)
    lengths = np.bincount(paths.edge_owner, sizes, len(paths))
    reached = np.cumsum(sizes)
    pieces = np.maximum(2, np.round(lengths / _STEP)).astype(np.int64)
    owner = np.repeat(np.arange(len(paths)), pieces + 1)
    rank = np.arange(len(owner)) - (np.cumsum(pieces + 1) - pieces - 1)[owner]
    along = (np.cumsum(lengths) - lengths)[owner] + lengths[owner] * rank / pieces[owner]
    edge = np.minimum(np.searchsorted(reached, along), len(edges) - 1)
    samples = chart.settle(y[edges[edge, 1]] - ((reached[edge] - along) / sizes[edge])[:, None] * spans[edge])

    landed = project(samples)
    on_ridge = landed.on_ridge & (norm(chart.gap(samples, landed.y)) < _LARGEST_CORRECTION)
    samples[on_ridge] = landed.y[on_ridge]
    for side, is_end in enumerate((rank == 0, rank == pieces[owner])):
        samples[is_end], on_ridge[is_end] = y[paths.ends[:, side]], True
    return Curves(samples, owner, ~on_ridge, paths.ends)


def headings(chart: Chart, curves: Curves) -> np.ndarray:
    """Unit tangents along the samples' order, in bandwidths."""
    frame, chord = chart.space.frame(chart.tensor(curves.y)), chart.tensor(np.add(*curves.steps(chart.gap, curves.y)))
    return unit(to_rows(chart.space.embed(frame, (frame * chord[:, None]).sum(0))))
