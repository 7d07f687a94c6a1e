"""Rows that repeat another's position, as a join with one row for each spectrum makes them."""

import numpy as np

_SAME_REDSHIFT = 0.002  # Two spectra of one galaxy agree to this. Rounded positions may put others at one place.


def find_repeats(axes: list[np.ndarray], redshift: np.ndarray | None) -> np.ndarray:
    """Whether each row is a repeat. Of each galaxy's rows, the first that has a redshift is none."""
    is_repeat = np.zeros(len(axes[0]), dtype=bool)
    # One sort of a mixture of the axes finds the few rows that are worth comparing.
    mixture = sum((axis * np.pi**-power for power, axis in enumerate(axes[1:], 1)), axes[0])
    ordered = np.sort(mixture)
    if not len(shared := np.unique(ordered[1:][ordered[1:] == ordered[:-1]])):
        return is_repeat
    rows = np.flatnonzero(shared[np.searchsorted(shared, mixture).clip(max=len(shared) - 1)] == mixture)
    depth = np.zeros(len(is_repeat)) if redshift is None else redshift
    rows = rows[np.lexsort([depth[rows], *(axis[rows] for axis in axes)])]
    is_new = np.any([np.diff(axis[rows]) != 0 for axis in axes], axis=0) | (np.diff(depth[rows]) > _SAME_REDSHIFT)
    firsts = np.flatnonzero(np.append(True, is_new))
    preference = rows + len(is_repeat) * np.isnan(depth[rows])
    is_repeat[rows] = True
    is_repeat[np.minimum.reduceat(preference, firsts) % len(is_repeat)] = False
    return is_repeat
