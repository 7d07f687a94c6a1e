"""Galaxies whose redshifts have Gaussian errors."""

from dataclasses import dataclass, replace

import numpy as np

from torchridge._geometry.cosmology import Distances
from torchridge._geometry.rows import norm
from torchridge._geometry.ruler import Ruler

REACH = 2.5  # Errors from a shell, beyond which a galaxy's chance of lying in it is under 0.7%.
_LEAST_CHANCE = 1e-6  # Weights must be positive.


def chance_within(redshift: np.ndarray, error: np.ndarray, shell: tuple[float, float]) -> np.ndarray:
    from scipy.special import ndtr

    low, high = (ndtr((edge - redshift) / np.maximum(error, 1e-12)) for edge in shell)
    exact = (redshift >= shell[0]) & (redshift < shell[1])
    return np.maximum(np.where(error > 0, high - low, exact), _LEAST_CHANCE)


@dataclass(frozen=True)
class Redrawing:
    """Gives a bootstrap replicate new redshifts: new weights in a shell, and otherwise new places."""

    redshift: np.ndarray
    error: np.ndarray
    shell: tuple[float, float] | None
    distances: Distances
    ruler: Ruler

    def take(self, rows: np.ndarray) -> "Redrawing":
        return replace(self, redshift=self.redshift[rows], error=self.error[rows])

    def __call__(self, points: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For the native `points` of these rows: where they are now, and the factors on their weights."""
        redshift, error = self.redshift[rows], self.error[rows]
        shift = error * rng.standard_normal(len(rows))
        if self.shell:
            return points, chance_within(redshift + shift, error, self.shell) / chance_within(
                redshift, error, self.shell
            )
        placed = self.ruler.place(points)
        radii = norm(placed)
        moved = np.abs(radii + shift * self.distances.mpc_per_redshift(redshift))
        return self.ruler.native(placed * (moved / radii)[:, None]), np.ones(len(rows))
