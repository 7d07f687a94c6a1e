"""Knots by the annulus test (Zhang, de Souza & Chen 2022, appendix B4). Lengths are in bandwidths."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchridge._geometry.arrays import to_numpy
from torchridge._geometry.buckets import Candidates
from torchridge._geometry.chart import Chart
from torchridge._geometry.neighbours import link_groups

_INNER, _OUTER = 2 / 3, 4 / 3  # The paper's annulus.
_APART = (_INNER + _OUTER) / 2  # Clusters in it whose points are this far apart, on average, are branches.
_TIGHT = 0.75 * _APART  # Points this close to one of their own are one branch.
_SMALL_RING = 14  # Below this, padding costs less than another round of calls.
_MOST_ENTRIES = 2**20  # Of the matrices of distances that are clustered at a time.


def find_knots(chart: Chart, ridge: np.ndarray) -> np.ndarray:
    """One position for each group of evenly thinned ridge points that see three branches or more."""
    if len(ridge) == 0:
        return ridge
    passed = ridge[to_numpy(torch.cat(chart.neighbours(ridge).search(ridge, _OUTER, _sees_three)))]
    group, leaders = link_groups(passed, _APART, chart.periods, chart.device)
    offsets = np.zeros((len(leaders), ridge.shape[1]))
    np.add.at(offsets, group, chart.gap(passed[leaders][group], passed))
    return chart.settle(passed[leaders] + offsets / np.bincount(group)[:, None])


def _sees_three(found: Candidates) -> Tensor:
    found = found.within(_INNER, _OUTER)
    slots = found.slots()
    is_real, sees = slots < len(found.query), torch.zeros_like(found.crowded)
    rings = pad(found.offset.float(), (0, 1))[:, torch.where(is_real, slots, slots[:, :1])]
    # Along a lone filament the annulus is plainly two tight clusters, about any point and the one furthest from it.
    from_first = (rings - rings[:, :, :1]).square_().sum(0)
    furthest = rings.gather(2, from_first.argmax(1)[None, :, None].expand(len(rings), -1, 1))
    suspects = (torch.minimum(from_first, (rings - furthest).square_().sum(0)).amax(1) > _TIGHT**2).nonzero()[:, 0]
    ranked, order = is_real.sum(1)[suspects].sort(descending=True)
    first, sizes = 0, to_numpy(ranked)
    while first < len(sizes):  # Rings of about one size go together.
        size = int(sizes[first])
        count = min(
            max(1, _MOST_ENTRIES // size**2), int((sizes[first:] > (size // 2 if size > _SMALL_RING else 0)).sum())
        )
        some, first = suspects[order[first : first + count]], first + count
        sees[some] = count_clusters(rings[:, some, :size].permute(1, 2, 0), is_real[some, :size], _APART) >= 3
    return sees


def count_clusters(points: Tensor, is_real: Tensor, apart: float) -> Tensor:
    """For each set of points (sets, k, D), how many clusters average linkage leaves when it stops at `apart`.

    Two clusters that are each other's nearest will merge whatever the others do, so all such pairs merge at once.
    """
    slot = torch.arange(points.shape[1], device=points.device)
    sums, sizes = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist"), is_real.to(points.dtype)
    sums, itself = sums * sizes[:, None] * sizes[:, :, None], slot == slot[:, None]
    while True:
        mean = (
            ((sums + sums.mT) / (sizes[:, None] * sizes[:, :, None]))
            .nan_to_num_(math.inf)
            .masked_fill_(itself, math.inf)
        )
        least, partner = mean.min(2)
        merges = (partner.gather(1, partner) == slot) & (partner < slot) & (least < 2 * apart)
        if not bool(merges.any()):
            return sizes.count_nonzero(1)
        joins = (torch.where(merges, partner, slot)[:, None] == slot[:, None]).to(sums.dtype)
        sums, sizes = joins @ sums @ joins.mT.contiguous(), (joins * sizes[:, None]).sum(2)
