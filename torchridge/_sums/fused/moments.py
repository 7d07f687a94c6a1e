"""The total, the mean and the covariance at one point, from its cell's list."""

import numpy as np

from torchridge._compute.compiled import inner, kernel, vectorised
from torchridge._compute.quads import Quad, load, quad, store, total
from torchridge._sums.fused.lists import EXPONENT, RUN, Lists, Task, find_list, run_of, wrapped
from torchridge._sums.source import LOG2E, NO_ROOM, Source

Matrix = tuple[Quad, Quad, Quad, Quad]  # Symmetric, by rows.
COLUMNS = (1, 5, 21)  # Of a row of results, by order: the log total, then the shift, then the covariance.
_ROUNDER = np.float32(1.5 * 2**23)  # Adding this leaves the nearest whole number in the lowest bits.
_LEAST_BITS = np.float32(-58)  # Products stay clear of subnormal numbers.
# 2^x from -1/2 to 1/2, to 1e-7: the polynomial that meets it at Chebyshev's points.
_TERMS = tuple(map(np.float32, (1.00000008, 0.69314719, 0.24022107, 0.05550357, 0.00967603, 0.00133909)))


@inner
def weight_of(bits: np.float32) -> np.float32:
    """2^bits. The library's own exponential is a call, which no vector loop can hold."""
    bits = bits if bits > _LEAST_BITS else _LEAST_BITS
    shifted = bits + _ROUNDER
    x = bits - (shifted - _ROUNDER)
    power = _TERMS[0] + x * (_TERMS[1] + x * (_TERMS[2] + x * (_TERMS[3] + x * (_TERMS[4] + x * _TERMS[5]))))
    return np.int32(np.float32(power).view(np.int32) + (np.float32(shifted).view(np.int32) << 23)).view(np.float32)


@vectorised
def weigh_run(entries: np.ndarray, start: int, slopes: Quad, is_wide: bool, weights: np.ndarray) -> float:
    """Fill in the weights of as many entries as there is room for, and add them up."""
    xs, ys, zs, exponents = entries[0, start:], entries[1, start:], entries[2, start:], entries[EXPONENT, start:]
    ts = entries[3 if is_wide else 0, start:]  # Without a fourth axis its slope is zero, so any row serves.
    ux, uy, uz, ut = np.float32(slopes[0]), np.float32(slopes[1]), np.float32(slopes[2]), np.float32(slopes[3])
    weight = np.float32(0)
    for j in range(len(weights)):
        weights[j] = weight_of(exponents[j] + ux * xs[j] + uy * ys[j] + uz * zs[j] + ut * ts[j])
        weight += weights[j]
    return float(weight)


@vectorised
def _sum_run(entries: np.ndarray, start: int, is_wide: bool, weights: np.ndarray) -> tuple[Quad, Matrix]:
    """The weighted sums of D and of D D. Each loop has no more sums than a processor has registers."""
    xs, ys, zs, ts = entries[0, start:], entries[1, start:], entries[2, start:], entries[3, start:]
    x = y = z = t = xx = xy = xz = xt = yy = yz = yt = zz = zt = tt = np.float32(0)
    for j in range(len(weights)):
        wx, wy, wz = weights[j] * xs[j], weights[j] * ys[j], weights[j] * zs[j]
        x, y, z = x + wx, y + wy, z + wz
        xx, xy, xz = xx + wx * xs[j], xy + wx * ys[j], xz + wx * zs[j]
        yy, yz, zz = yy + wy * ys[j], yz + wy * zs[j], zz + wz * zs[j]
    for j in range(len(weights) if is_wide else 0):
        wt = weights[j] * ts[j]
        t, xt, yt, zt, tt = t + wt, xt + wt * xs[j], yt + wt * ys[j], zt + wt * zs[j], tt + wt * ts[j]
    return quad(x, y, z, t), (quad(xx, xy, xz, xt), quad(xy, yy, yz, yt), quad(xz, yz, zz, zt), quad(xt, yt, zt, tt))


@inner
def moments_at(source: Source, lists: Lists, slot: int, y: Quad, order: int) -> tuple[float, Quad, Matrix]:
    """The log total, the shift and the covariance at a point inside the box, from the list in its slot."""
    start, end = run_of(lists, slot)
    slopes = (y - load(lists.centres[slot])) * LOG2E
    weight = 0.0
    mean = xs = ys = zs = ts = quad(0, 0, 0, 0)
    for first in range(start, end, RUN):
        weights = lists.weights[: end - first]
        weight += weigh_run(lists.entries, first, slopes, source.width > 3, weights)
        if order:
            sums, rows = _sum_run(lists.entries, first, source.width > 3, weights)
            mean, xs, ys, zs, ts = mean + sums, xs + rows[0], ys + rows[1], zs + rows[2], ts + rows[3]
    share, lead = 1 / weight, load(lists.origins[slot]) - y
    mean = mean * share
    covariance = (
        xs * share - mean * mean[0],
        ys * share - mean * mean[1],
        zs * share - mean * mean[2],
        ts * share - mean * mean[3],
    )
    return np.log(weight) + lists.log_weights[slot] - total(lead * lead) / 2, lead + mean, covariance


@inner
def applied(matrix: Matrix, vector: Quad) -> Quad:
    return matrix[0] * vector[0] + matrix[1] * vector[1] + matrix[2] * vector[2] + matrix[3] * vector[3]


@inner
def store_moments(row: np.ndarray, log_total: float, shift: Quad, covariance: Matrix) -> None:
    """As many as the row has room for."""
    row[0] = log_total
    if len(row) >= COLUMNS[1]:
        store(row[1:], shift)
    if len(row) >= COLUMNS[2]:
        for axis in range(4):
            store(row[COLUMNS[1] + 4 * axis :], covariance[axis])


@kernel
def fill_moments(sources: tuple[Source], all_lists: tuple[Lists], task: Task, out: np.ndarray) -> int:
    source, lists = sources[0], all_lists[0]
    for done, row in enumerate(task.rows):
        point = wrapped(source, load(task.y[row]))
        slot = find_list(source, lists, task.batch[row], point)
        if slot == NO_ROOM:
            return done
        store_moments(out[row], *moments_at(source, lists, slot, point, out.shape[1] - 1))
    return len(task.rows)
