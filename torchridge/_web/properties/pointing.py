"""Whether a web points at the observer, as one of fingers of God or of redshift errors does."""

import numpy as np

from torchridge._geometry.rows import dot, unit
from torchridge._web.findings import CurveSamples

_ALONG = 0.9  # A cosine with the line of sight. An isotropic web has a tenth of its length beyond it.
_TOO_MUCH, _SURE = 0.2, 4.0  # A share of the length; and the standard errors by which it must pass a tenth.


def pointing_share(curves: CurveSamples, placed: np.ndarray) -> float | None:
    """That of the significant length along the line of sight, if it is plainly too large. Edges are left out."""
    counted = curves.significant & ~curves.edge
    if curves.direction is None or not counted.any():
        return None
    share = float(np.mean(np.abs(dot(curves.direction[counted], unit(placed[counted]))) > _ALONG))
    error = np.sqrt(_ALONG * (1 - _ALONG) / len(np.unique(curves.filament[counted])))
    return share if share > max(_TOO_MUCH, 1 - _ALONG + _SURE * error) else None
