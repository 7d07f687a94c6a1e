"""Whole filaments from their pieces. Each is numbered and measured with the region in which it begins."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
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
from torchridge._web.regions.pieces import Graph
from torchridge._web.regions.tasks import Arrays, Kept, Tasks


class Fused(NamedTuple):
    paths: Paths  # One for each filament: region by region, and in each the longest first.
    is_strong: np.ndarray
    rates: Rates | None
    firsts: np.ndarray  # The first filament of each region, and then their number.


class _Batch(NamedTuple):
    """Some filaments. Their pieces are in the order in which regions keep them, since that is quickest to read."""

    samples: Arrays
    profiles: ProfileSums
    sizes: np.ndarray  # The number of samples in each piece.
    piece: np.ndarray  # Along the filaments: each piece's place in that order,
    owner: np.ndarray  # its filament,
    is_backwards: np.ndarray  # and its sense.
    ends: np.ndarray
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
    spurs = is_spur(len(graph.y), fused.paths)

    def batch(first: int, stop: int) -> _Batch:
        own, some = slice(first, stop), slice(*np.searchsorted(owner, [first, stop]))
        wanted, place = np.unique(piece[some], return_inverse=True)
        pieces = *_read(kept, graph.firsts, wanted), place, owner[some] - first, is_backwards[some]
        rates = fused.rates and Rates(fused.rates.random[own], fused.rates.local[own])
        return _Batch(*pieces, fused.paths.ends[own], spurs[own], fused.is_strong[own], rates, cut)

    bounds = [(first, stop) for first, stop in pairwise(fused.firsts) if first < stop] or [(0, 0)]
    measured = tasks.each("filaments", _measured, setting, [partial(batch, *own) for own in bounds])
    for (first, _), (filaments, curves) in zip(bounds, measured, strict=True):
        curves.filament = curves.filament + first
        yield filaments, curves


def _read(kept: list[Kept], firsts: np.ndarray, pieces: np.ndarray) -> tuple[Arrays, ProfileSums, np.ndarray]:
    """Of ascending pieces: their samples, their profiles, and the number of samples in each."""
    parts, bounds = [], np.searchsorted(pieces, firsts)
    for number in np.flatnonzero(np.diff(bounds)) if len(pieces) else [0]:
        region, own = kept[number], pieces[bounds[number] : bounds[number + 1]] - firsts[number]
        sizes = region["piece.samples"]
        rows = _runs((np.cumsum(sizes) - sizes)[own], sizes[own])
        part = {f"sample.{name}": region.rows(f"sample.{name}", rows) for name in region.names("sample.")}
        part |= {f"width.{name}": region.rows(f"width.{name}", own) for name in ProfileSums._fields}
        parts.append(part | {"sizes": sizes[own]})
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    samples = {name: whole[f"sample.{name}"] for name in kept[0].names("sample.")}
    return samples, ProfileSums(*(whole[f"width.{name}"] for name in ProfileSums._fields)), whole["sizes"]


def _runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """So many consecutive numbers from each start."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def _measured(setting: Setting, batch: _Batch) -> tuple[Filaments, CurveSamples]:
    # Each piece but a filament's first begins where the last one ended, so that sample is skipped.
    goes_on = np.diff(batch.owner, prepend=-1) == 0
    counts = batch.sizes[batch.piece] - goes_on
    piece, owner, is_backwards = (np.repeat(own, counts) for own in (batch.piece, batch.owner, batch.is_backwards))
    rank, stop = _runs(goes_on, counts), np.cumsum(batch.sizes)[piece]
    rows = np.where(is_backwards, stop - 1 - rank, stop - batch.sizes[piece] + rank)
    columns: dict[str, Any] = {name: values.take(rows, 0) for name, values in batch.samples.items()}
    columns["direction"][is_backwards] *= -1
    curves = Curves(columns["points"], owner, columns.pop("bridge"), batch.ends)
    filaments, samples = measure(
        setting.ruler, curves, RidgePlaces(**columns), batch.is_spur, batch.is_strong, batch.rates, batch.cut
    )
    profiles = ProfileSums(*(np.add.reduceat(part[batch.piece], np.flatnonzero(~goes_on)) for part in batch.profiles))
    chart = Chart(setting.ruler.geometry, setting.bandwidth, setting.origin[None], origin=setting.origin)
    filaments.width, filaments.is_resolved = fitted_widths(chart, profiles)
    return filaments, samples
