"""Whether a web points at the observer, as one of fingers of God or of redshift errors does."""

from dataclasses import dataclass

import numpy as np

from torchridge._geometry.rows import dot, unit
from torchridge._web.findings import CurveSamples

_ALONG = 0.9  # A cosine with the line of sight. An isotropic web has a tenth of its length beyond it.
_TOO_MUCH, _SURE = 0.2, 4.0  # A share of the length; and the standard errors by which it must pass a tenth.


@dataclass
class Pointing:
    """A count of significant samples, away from edges. A filament's samples come all at once."""

    samples: int = 0
    along: int = 0
    filaments: int = 0

    def add(self, curves: CurveSamples, placed: np.ndarray) -> None:
        counted = curves.significant & ~curves.edge
        if curves.direction is not None:
            self.samples += int(counted.sum())
            cosine = np.abs(dot(curves.direction[counted], unit(placed[counted])))
            self.along += int(np.count_nonzero(cosine > _ALONG))
            self.filaments += len(np.unique(curves.filament[counted]))

    @property
    def share(self) -> float | None:
        """That of the length along the line of sight, if it is plainly too large."""
        if not self.samples:
            return None
        share, error = self.along / self.samples, np.sqrt(_ALONG * (1 - _ALONG) / self.filaments)
        return share if share > max(_TOO_MUCH, 1 - _ALONG + _SURE * error) else None
