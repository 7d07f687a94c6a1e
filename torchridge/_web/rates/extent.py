"""A web must lead somewhere. Ridges that stay within a round clump or two are those of the clumps' own noise.

A clump too diffuse to link as one group is a swarm of small ones, and scattering those apart takes it for a web. So
clumps are linked once more, with a longer length. Lengths are in bandwidths.
"""

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import distinct
from torchridge._geometry.search.groups import components
from torchridge._web.network.paths import Paths

_MOST_IN_TWO = 0.75  # The share of a connected web's length that its two main clumps may hold.
_LIKE = 0.25  # The quantile, among the paths that pass, of the mean evidence that a gap between them needs.
_LEVELS = 48  # Cuts on the score, each of which keeps a fixed factor more filaments than the last.


def extended_scores(chart: Chart, y: np.ndarray, paths: Paths, score: np.ndarray, clump: np.ndarray) -> np.ndarray:
    """Each path's score, lowered to the highest cut at which the connected web that holds it leaves its clumps.

    `clump` is the one in which each vertex lies. A path whose web never does has minus infinity.
    """
    width, order = int(clump.max()) + 1, np.argsort(-score)
    first, place = distinct(paths.edge_owner * width + clump[paths.edges[:, 0]])
    piece_path, piece_clump = paths.edge_owner[first], clump[paths.edges[first, 0]]
    piece_length = np.bincount(place, paths.steps(chart, y))
    ends, extended = distinct(paths.ends.ravel())[1].reshape(-1, 2), np.full(len(paths), -np.inf)
    above = np.inf
    for count in np.unique(np.geomspace(1, len(paths), _LEVELS).round().astype(np.int64)):
        is_kept, cut = score >= score[order[count - 1]], score[order[count - 1]]
        web, pieces = components(int(ends.max()) + 1, ends[is_kept])[ends[:, 0]], is_kept[piece_path]
        share = _share_of_main_two(web[piece_path[pieces]], piece_clump[pieces], piece_length[pieces], width)
        is_new = is_kept & np.isinf(extended) & (share[np.where(is_kept, web, 0)] <= _MOST_IN_TWO)
        # One that joins a web which had already left its clumps keeps its own score.
        was_out = np.isin(web, web[np.isfinite(extended)])
        extended[is_new] = np.where(was_out, np.minimum(score, above), cut)[is_new]
        above = cut
    return extended


def closed_gaps(paths: Paths, excess: np.ndarray, passes: np.ndarray) -> np.ndarray:
    """The paths that fail only for being short: they lead from one that passes to another, with as much evidence.

    Ridges of noise join a strong filament all along it, and cut it into such pieces.
    """
    if not passes.any():
        return passes
    ends, is_gap = (
        distinct(paths.ends.ravel())[1].reshape(-1, 2),
        ~passes & (excess >= np.quantile(excess[passes], _LIKE)),
    )
    count = int(ends.max()) + 1
    while (dangles := is_gap & (np.bincount(ends[is_gap | passes].ravel(), minlength=count)[ends].min(1) < 2)).any():
        is_gap &= ~dangles
    web = components(count, ends[is_gap | passes])[ends[:, 0]]
    return is_gap & np.isin(web, web[passes])


def _share_of_main_two(web: np.ndarray, clump: np.ndarray, length: np.ndarray, clumps: int) -> np.ndarray:
    first, place = distinct(web * clumps + clump)
    web, length = web[first], np.bincount(place, length)
    order = np.lexsort([-length, web])
    web, length = web[order], length[order]
    is_main = np.arange(len(web)) - np.searchsorted(web, web) < 2
    return np.bincount(web, length * is_main) / np.maximum(np.bincount(web, length), 1e-300)
