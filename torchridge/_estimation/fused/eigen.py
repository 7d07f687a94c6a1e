"""The closed forms of `_estimation/eigen.py`, for one symmetric matrix of three rows."""

import numpy as np

from torchridge._compute.compiled import inner, outlined
from torchridge._compute.quads import Quad, quad, total

Rows = tuple[Quad, Quad, Quad]
# The largest root is a cosine that is smooth in s = sqrt(2 + determinant). This polynomial in s gives it to 1e-10.
_ROOT = np.polynomial.Chebyshev.interpolate(lambda s: 2 * np.cos(2 / 3 * np.arccos(s / 2)), 11, domain=[0, 2])
_ROOT_TERMS = tuple(map(float, _ROOT.convert(kind=np.polynomial.Polynomial).coef.round(15)))


@inner
def times(matrix: Rows, vector: Quad) -> Quad:
    """The rows' sum, weighted by the vector."""
    return matrix[0] * vector[0] + matrix[1] * vector[1] + matrix[2] * vector[2]


@inner
def dots(matrix: Rows, vector: Quad) -> Quad:
    return quad(total(matrix[0] * vector), total(matrix[1] * vector), total(matrix[2] * vector), 0)


@inner
def less_diagonal(matrix: Rows, values: Quad) -> Rows:
    return (
        matrix[0] - values * quad(1, 0, 0, 0),
        matrix[1] - values * quad(0, 1, 0, 0),
        matrix[2] - values * quad(0, 0, 1, 0),
    )


@inner
def _cross(first: Quad, second: Quad) -> Quad:
    turned = quad(first[1], first[2], first[0], 0) * quad(second[2], second[0], second[1], 0)
    return turned - quad(first[2], first[0], first[1], 0) * quad(second[1], second[2], second[0], 0)


@inner
def _standard(matrix: Rows) -> tuple[Rows, float]:
    """Without its trace, and scaled to a square sum of 6; and its determinant then."""
    # Differences keep the trace zero even where only rounding is left of a nearly isotropic matrix.
    diagonal = quad(matrix[0][0], matrix[1][1], matrix[2][2], 0)
    ahead, behind = quad(diagonal[1], diagonal[2], diagonal[0], 0), quad(diagonal[2], diagonal[0], diagonal[1], 0)
    kept = ((diagonal - ahead) + (diagonal - behind)) * (1 / 3)
    rows = (
        quad(kept[0], matrix[0][1], matrix[0][2], 0),
        quad(matrix[1][0], kept[1], matrix[1][2], 0),
        quad(matrix[2][0], matrix[2][1], kept[2], 0),
    )
    factor = 1 / np.sqrt(max(total(rows[0] * rows[0] + rows[1] * rows[1] + rows[2] * rows[2]) * (1 / 6), 1e-60))
    determinant = total(_cross(rows[0], rows[1]) * rows[2]) * (factor * factor * factor)
    return (rows[0] * factor, rows[1] * factor, rows[2] * factor), determinant


@inner
def _largest_root(determinant: float) -> float:
    """Of x^3 - 3 x - determinant. The terms are paired, so that the processor need not take them in turn."""
    s = np.sqrt(max(2 + determinant, 0.0))
    square, c = s * s, _ROOT_TERMS
    fourth = square * square
    low = c[0] + s * c[1] + square * (c[2] + s * c[3])
    middle = c[4] + s * c[5] + square * (c[6] + s * c[7])
    return low + fourth * (middle + fourth * (c[8] + s * c[9] + square * (c[10] + s * c[11])))


@inner
def along_top_eigenvector(matrix: Rows, vector: Quad) -> Quad:
    rows, determinant = _standard(matrix)
    root = _largest_root(determinant)
    once = times(rows, vector)
    return (times(rows, once) + once * root + vector * (root * root - 3)) * (1 / max(3 * (root * root - 1), 1e-7))


@outlined
def decompose(matrix: Rows, dim: int) -> tuple[Quad, Rows]:
    """Eigenvalues, descending, and eigenvectors. In two dimensions the third axis is left as it is."""
    alone, first, second, is_top = quad(0, 0, 1, 0), quad(1, 0, 0, 0), quad(0, 1, 0, 0), False
    if dim == 3:
        alone, is_top = _isolated(matrix)
        first, second, _ = complement(alone, 2)
    upper, lower = total(first * times(matrix, first)), total(second * times(matrix, second))
    cross, half_gap = total(first * times(matrix, second)), (upper - lower) / 2
    radius = np.sqrt(half_gap**2 + cross**2)
    cosine, sine = 1.0, 0.0
    if radius > 0:  # Of half the angle of (half_gap, cross), from whichever does not cancel.
        larger = np.sqrt((radius + abs(half_gap)) / (2 * radius))
        smaller = abs(cross) / (2 * radius * larger)
        cosine, sine = (larger, smaller) if half_gap >= 0 else (smaller, larger)
        sine = np.copysign(sine, cross)
    first, second = first * cosine + second * sine, second * cosine - first * sine
    middle, value = (upper + lower) / 2, total(alone * times(matrix, alone))
    if is_top:
        return quad(value, middle + radius, middle - radius, 0), (alone, first, second)
    return quad(middle + radius, middle - radius, value, 0), (first, second, alone)


@inner
def _isolated(matrix: Rows) -> tuple[Quad, bool]:
    """The eigenvector whose eigenvalue is furthest from the others, and whether that is the largest."""
    rows, determinant = _standard(matrix)
    root = np.copysign(_largest_root(abs(determinant)), determinant)
    rows = less_diagonal(rows, quad(root, root, root, 0))
    first, second, third = _cross(rows[1], rows[2]), _cross(rows[2], rows[0]), _cross(rows[0], rows[1])
    column = first if first[0] >= second[1] else second
    column = column if max(first[0], second[1]) >= third[2] else third
    return column / np.sqrt(total(column * column)), root > 0


@inner
def axis_vector(axis: int) -> Quad:
    return quad(axis == 0, axis == 1, axis == 2, axis == 3)


@inner
def complement(unit: Quad, last: int) -> Rows:
    """The other axes, after the reflection that takes the `last` one to a unit vector, or to itself from zero."""
    mirror = (unit + axis_vector(last) * np.copysign(1.0, unit[last])) * (1 / (1 + abs(unit[last])))
    first, second, third = int(last <= 0), 1 + int(last <= 1), 2 + int(last <= 2)
    return (
        axis_vector(first) - mirror * unit[first],
        axis_vector(second) - mirror * unit[second],
        axis_vector(third) - mirror * unit[third],
    )
