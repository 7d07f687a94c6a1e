"""Filament widths, from the density's profile across each one.

A Gaussian filament of width sigma, seen through the kernel, has the variance 1 + sigma^2 in bandwidths. That
Gaussian, on a constant background, is fitted to the mean profile out to its first minimum.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchridge._compute.threads import chunks
from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.arrays import split, to_rows
from torchridge._geometry.chart import Chart
from torchridge._geometry.rows import norm
from torchridge._geometry.ruler import Ruler
from torchridge._web.field.climbing import points_at
from torchridge._web.field.contrast import FAINT_COUNT
from torchridge._web.network.curves import Curves

_OFFSETS = np.array([0, 0.7, 1.4, 2.1, 2.9, 3.8, 4.9, 6.2])  # Ever wider apart, as are the profiles that reach so far.
_FEWEST_OFFSETS = 4  # One more than the fit's parameters.
_TRIALS = np.linspace(0, 5, 251)
_FINEST = 0.2  # A filament so thin widens the kernel's own profile by 2%, which the fit cannot tell from nothing.
_STRIDE = 5  # Samples closer than a bandwidth repeat each other.
_BRIGHTEST = 0.2  # The log of the most that a cluster beside a filament counts, relative to the filament itself.
_CHUNK = 2**13


class Widths(NamedTuple):
    sigma: np.ndarray  # The root mean square over the normal directions, in the ruler's units.
    is_resolved: np.ndarray  # Otherwise the fit ended at a limit of what it can tell, and that limit is given.


class ProfileSums(NamedTuple):
    """Over some samples of each curve, so that those of a filament's pieces add up."""

    profile: np.ndarray  # (curves, normals, offsets)
    size: np.ndarray  # (curves, normals): a bandwidth, in the ruler's units.
    samples: np.ndarray


def widths(chart: Chart, ruler: Ruler, density: SmoothField, curves: Curves, tangent: np.ndarray) -> Widths:
    return fitted_widths(chart, profile_sums(chart, ruler, density, curves, tangent))


def profile_sums(chart: Chart, ruler: Ruler, density: SmoothField, curves: Curves, tangent: np.ndarray) -> ProfileSums:
    if curves.count == 0:
        return ProfileSums(
            np.zeros((0, chart.dim - 1, len(_OFFSETS))), np.zeros((0, chart.dim - 1)), np.zeros(0, dtype=np.int64)
        )
    rank = np.arange(len(curves.y)) - np.searchsorted(curves.owner, curves.owner)
    rows = np.flatnonzero((rank % _STRIDE == 1) & curves.continues)
    y, first = curves.y[rows], np.searchsorted(curves.owner[rows], np.arange(curves.count))
    normals, sizes = _normals(chart, ruler, y, tangent[rows])
    order = np.argsort(y[:, 0])  # Then each chunk needs only its own lists.
    profiles = [
        to_rows(_profiles(chart, density, y[order[some]], chart.tensor(normals[order[some]])).transpose(0, 1))
        for some in chunks(len(y), _CHUNK)
    ]
    profile = np.concatenate(profiles)[np.argsort(order)]
    return ProfileSums(np.add.reduceat(profile, first), np.add.reduceat(sizes, first), np.diff(first, append=len(rows)))


def fitted_widths(chart: Chart, sums: ProfileSums) -> Widths:
    if len(sums.samples) == 0:
        return Widths(np.zeros(0), np.zeros(0, dtype=bool))
    profile = (sums.profile / sums.samples[:, None, None]).reshape(-1, len(_OFFSETS))
    best = np.concatenate([_fit(chart, profile[some]) for some in chunks(len(profile), _CHUNK // 8)])
    scale = sums.size / sums.samples[:, None]
    fitted = _TRIALS[best].reshape(scale.shape)
    sigma, finest = (np.sqrt(np.mean((own * scale) ** 2, axis=1)) for own in (fitted, _FINEST))
    return Widths(np.maximum(sigma, finest), (sigma > finest) & (fitted < _TRIALS[-1]).all(1))


def _normals(chart: Chart, ruler: Ruler, y: np.ndarray, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals (n, dim - 1, D) and their lengths by the ruler. On the cone they are its principal axes."""
    frame = to_rows(chart.space.frame(chart.tensor(y)))
    along = np.einsum("nij,nj->ni", frame, tangent)
    normals = np.linalg.eigh(along[:, :, None] * along[:, None])[1][:, :, :-1].transpose(0, 2, 1) @ frame
    pushed = ruler.push(chart.native(y)[:, None], normals * chart.scale)
    turn = np.linalg.eigh(pushed @ pushed.transpose(0, 2, 1))[1].transpose(0, 2, 1)
    return turn @ normals, norm(turn @ pushed)


def _profiles(chart: Chart, density: SmoothField, y: np.ndarray, normals: Tensor) -> Tensor:
    """(normals, offsets, n): the density to both sides, over that on the filament."""
    space, centre, offsets = chart.space, chart.tensor(y), chart.space.tensor(np.outer([1, -1], _OFFSETS[1:]))
    probes = (centre[:, None, None, None] + normals[:, :, None, None] * offsets[:, :, None]).flatten(1)
    points = points_at(space, torch.cat([centre, space.wrap(space.retract(probes))], 1))
    middle, beside = split(density.moments(points, 0, floor=FAINT_COUNT).log_total, [len(y), probes.shape[1]])
    sides = (beside.view(-1, *offsets.shape, len(y)) - middle).clamp_(max=_BRIGHTEST).exp_().mean(1)
    return pad(sides, (0, 0, 1, 0), value=1.0)


def _fit(chart: Chart, profile: np.ndarray) -> np.ndarray:
    """The trial width whose least squares are least, for each profile."""
    rises = np.diff(profile, prepend=np.inf) > 0
    rises[:, :_FEWEST_OFFSETS] = False
    is_used = np.cumsum(rises, axis=1) == 0
    model = np.exp(-(_OFFSETS[:, None] ** 2) / (2 * (1 + _TRIALS**2)))
    used, values, shape = (chart.space.tensor(part) for part in (is_used, is_used * profile, model))
    count, total = used.sum(1, keepdim=True), values.sum(1, keepdim=True)
    linear, square, cross = used @ shape, used @ shape**2, values @ shape
    height = (count * cross - linear * total) / (count * square - linear**2)
    background = ((total - height * linear) / count).clamp_(min=0)
    height = (cross - background * linear) / square
    return (height * cross + background * total).argmax(1).cpu().numpy()
