"""Knots."""

from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.rows import norm
from torchridge.sconce._model import rows_of

__all__ = ["DetectKnot"]


def DetectKnot(x: Any, r_in: float, r_out: float, fila_map: Any) -> str:
    """The annulus test for a junction of filaments.

    Args:
        x: (coordinates,), the point to test.
        r_in, r_out: The radii of the annulus about it, as straight distances.
        fila_map: The filaments' points, as rows (m, coordinates).

    Returns:
        'Knot' if those in the annulus form three clusters or more, and otherwise 'Non-Knot'.
    """
    points, centre = rows_of(fila_map, "fila_map"), rows_of(np.reshape(np.asarray(x), (1, -1)), "x")
    if centre.shape[1] != points.shape[1] or not (np.isfinite(centre).all() and 0 <= r_in < r_out):
        raise InputError("x must be one finite point like the rows of fila_map, and 0 <= r_in < r_out")
    from scipy.cluster.hierarchy import linkage  # One ring may hold thousands of points, unlike the recipe's.

    distance = norm(points - centre)
    ring = points[(distance >= r_in) & (distance <= r_out)]
    is_knot = len(ring) >= 3 and linkage(ring, "average")[-2, 2] >= (r_in + r_out) / 2
    return "Knot" if is_knot else "Non-Knot"
