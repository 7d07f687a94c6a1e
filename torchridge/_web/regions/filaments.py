"""Whole filaments from their pieces. Each is numbered and measured with the region in which it begins."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._web.findings import CurveSamples, Filaments, RidgePlaces
from torchridge._web.network.curves import Curves
from torchridge._web.network.filaments import Rates, Verdict, is_spur, measure
from torchridge._web.network.graph import first_parts, fuse
from torchridge._web.network.paths import Paths
from torchridge._web.properties.widths import ProfileSums, fitted_widths
from torchridge._web.regions.local import Setting
from torchridge._web.regions.pieces import Graph, joined
from torchridge._web.regions.tasks import Kept, Tasks


class Fused(NamedTuple):
    paths: Paths  # One for each filament: region by region, and in each the longest first.
    is_strong: np.ndarray
    rates: Rates | None
    firsts: np.ndarray  # The first filament of each region, and then their number.


class _Batch(NamedTuple):
    curves: Curves
    samples: RidgePlaces
    profiles: ProfileSums
    is_spur: np.ndarray
    is_strong: np.ndarray
    rates: Rates | None
    cut: float


def fuse_pieces(graph: Graph, verdict: Verdict) -> Fused:
    count = len(graph.y)
    paths = fuse(count, verdict.paths, verdict.is_strong, verdict.rates or ())
    piece, owner, _ = graph.pieces_of(paths)
    home = np.searchsorted(graph.firsts, piece[np.searchsorted(owner, np.arange(len(paths)))], side="right") - 1
    paths = paths.take(np.lexsort([-graph.total(graph.length, paths), home]))
    part = first_parts(count, paths, verdict.paths)
    rates = verdict.rates and Rates(verdict.rates.random[part], verdict.rates.local[part])
    return Fused(paths, verdict.is_strong[part], rates, np.searchsorted(np.sort(home), np.arange(len(graph.firsts))))


def measure_filaments(
    tasks: Tasks, setting: Setting, graph: Graph, fused: Fused, kept: list[Kept], cut: float
) -> Iterator[tuple[Filaments, CurveSamples]]:
    """Those of each region in turn."""
    piece, owner, is_backwards = graph.pieces_of(fused.paths)
    sizes, spurs = joined(kept, "piece.samples"), is_spur(len(graph.y), fused.paths)
    region = np.repeat(np.arange(len(kept)), np.diff(graph.firsts))
    start = np.cumsum(sizes) - sizes
    start -= np.append(start, 0)[graph.firsts[:-1]][region]  # Within its own region.

    def gathered(name: str, regions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        values = kept[0].rows(name, rows[:0])
        values = np.empty((len(rows), *values.shape[1:]), values.dtype)
        for number in np.unique(regions):
            values[regions == number] = kept[number].rows(name, rows[regions == number])
        return values

    def batch(first: int, stop: int) -> _Batch:
        some = slice(*np.searchsorted(owner, [first, stop]))
        pieces, filament, backwards = piece[some], owner[some] - first, is_backwards[some]
        # Each piece but a filament's first begins where the last one ended.
        skipped = np.append(False, filament[1:] == filament[:-1])[: len(pieces)]
        which = np.repeat(np.arange(len(pieces)), counts := sizes[pieces] - skipped)
        rank = np.arange(len(which)) - (np.cumsum(counts) - counts)[which] + skipped[which]
        rows = start[pieces][which] + np.where(backwards[which], sizes[pieces][which] - 1 - rank, rank)
        columns: dict[str, Any] = {
            name: gathered(f"sample.{name}", region[pieces][which], rows) for name in kept[0].names("sample.")
        }
        columns["direction"][backwards[which]] *= -1
        curves = Curves(columns["points"], filament[which], columns.pop("bridge"), fused.paths.ends[first:stop])
        own = (
            gathered(f"width.{name}", region[pieces], pieces - graph.firsts[region[pieces]])
            for name in ProfileSums._fields
        )
        profiles = ProfileSums(
            *(np.add.reduceat(part, np.flatnonzero(~skipped)) if len(part) else part for part in own)
        )
        rates = fused.rates and Rates(*(part[first:stop] for part in fused.rates))
        return _Batch(
            curves, RidgePlaces(**columns), profiles, spurs[first:stop], fused.is_strong[first:stop], rates, cut
        )

    bounds = [(first, stop) for first, stop in zip(fused.firsts, fused.firsts[1:], strict=False) if first < stop] or [
        (0, 0)
    ]
    measured = tasks.each("filaments", _measured, setting, [partial(batch, *own) for own in bounds])
    for (first, _), (filaments, curves) in zip(bounds, measured, strict=True):
        curves.filament = curves.filament + first
        yield filaments, curves


def _measured(setting: Setting, batch: _Batch) -> tuple[Filaments, CurveSamples]:
    filaments, curves = measure(
        setting.ruler, batch.curves, batch.samples, batch.is_spur, batch.is_strong, batch.rates, batch.cut
    )
    chart = Chart(setting.ruler.geometry, setting.bandwidth, setting.origin[None], origin=setting.origin)
    filaments.width, filaments.is_resolved = fitted_widths(chart, batch.profiles)
    return filaments, curves
