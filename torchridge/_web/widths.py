"""Filament widths, from the density's profile across each one.

A Gaussian filament of width sigma, seen through the kernel, has the variance 1 + sigma^2 in bandwidths. That
Gaussian, on a constant background, is fitted to the mean profile out to its first minimum.
"""

import numpy as np

from torchridge._geometry.neighbours import norm
from torchridge._web.curves import Curves
from torchridge._web.sample import Run

_OFFSETS = np.array([0, 0.7, 1.4, 2.1, 2.9, 3.8, 4.9, 6.2])
_FEWEST_OFFSETS = 4
_TRIALS = np.linspace(0, 5, 251)
_STRIDE = 5
_CHUNK = 2**14


def widths(run: Run, curves: Curves, tangent: np.ndarray) -> np.ndarray:
    """The root mean square of sigma over the normal directions, in the ruler's units."""
    rank = np.arange(len(curves.y)) - np.searchsorted(curves.owner, curves.owner)
    rows = np.flatnonzero((rank % _STRIDE == 1) & curves.continues)
    y, owner = curves.y[rows], curves.owner[rows]
    normals, sizes = _normals(run, y, tangent[rows])
    profile = np.zeros((curves.count, normals.shape[1], len(_OFFSETS)))
    for start in range(0, len(y), _CHUNK):
        some = slice(start, start + _CHUNK)
        np.add.at(profile, owner[some], _profiles(run, y[some], normals[some]))
    scale = np.zeros(profile.shape[:2])
    np.add.at(scale, owner, sizes)
    samples = np.bincount(owner, minlength=curves.count)[:, None]
    sigma = _fit((profile / samples[:, :, None]).reshape(-1, len(_OFFSETS))).reshape(scale.shape)
    return np.sqrt(np.mean((sigma * scale / samples) ** 2, axis=1))


def _normals(run: Run, y: np.ndarray, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals (n, dim - 1, D) and their lengths by the ruler. On the cone they are its principal axes."""
    chart, frame = run.chart, run.chart.frame(y)
    along = np.einsum("nij,nj->ni", frame, tangent)
    normals = np.linalg.eigh(along[:, :, None] * along[:, None])[1][:, :, :-1].transpose(0, 2, 1) @ frame
    pushed = run.sample.ruler.push(chart.native(y)[:, None], normals * chart.scale)
    turn = np.linalg.eigh(pushed @ pushed.transpose(0, 2, 1))[1].transpose(0, 2, 1)
    return turn @ normals, norm(turn @ pushed)


def _profiles(run: Run, y: np.ndarray, normals: np.ndarray) -> np.ndarray:
    offsets = np.outer([1, -1], _OFFSETS[1:])[:, :, None]
    probes = run.chart.settle(y[:, None, None, None] + normals[:, :, None, None] * offsets)
    values = run.field.log_value(np.concatenate([y, probes.reshape(-1, y.shape[1])]))
    relative = values[len(y) :].reshape(probes.shape[:-1]) - values[: len(y), None, None, None]
    # A cluster beside the filament counts for no more than the filament itself.
    sides = np.exp(np.minimum(relative, 0.2)).mean(2)
    return np.concatenate([np.ones_like(sides[:, :, :1]), sides], axis=2)


def _fit(profile: np.ndarray) -> np.ndarray:
    rises = np.diff(profile, prepend=np.inf) > 0
    rises[:, :_FEWEST_OFFSETS] = False
    used = np.cumsum(rises, axis=1) == 0
    model = np.exp(-(_OFFSETS[:, None] ** 2) / (2 * (1 + _TRIALS**2)))
    count, total = used.sum(1, keepdims=True), (used * profile).sum(1, keepdims=True)
    linear, square, cross = used @ model, used @ model**2, (used * profile) @ model
    height = (count * cross - linear * total) / (count * square - linear**2)
    background = np.maximum((total - height * linear) / count, 0)
    height = (cross - background * linear) / square
    return _TRIALS[(height * cross + background * total).argmax(1)]
