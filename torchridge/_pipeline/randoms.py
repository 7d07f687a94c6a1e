"""Matching a catalogue to its randoms."""

from collections.abc import Sequence

import numpy as np

from torchridge._compute.threads import task_threads
from torchridge._errors import InputError
from torchridge._geometry.rows import norm
from torchridge._geometry.sampling import sample_of
from torchridge._io.catalog import Catalog, select
from torchridge._web.sampling.coverage import is_among, is_in_range

_MOST_RANDOMS = 2_000_000


def covered(
    catalog: Catalog, placed: np.ndarray, randoms: np.ndarray, periods: Sequence[float], has_depth: bool
) -> Catalog:
    """The galaxies, at these places, that lie among the randoms. The others are dropped and counted."""
    with task_threads():
        is_covered = is_among(sample_of(randoms, _MOST_RANDOMS), placed, periods)
    return keeping(catalog, is_covered & is_in_range(norm(randoms), norm(placed)) if has_depth else is_covered)


def keeping(catalog: Catalog, is_covered: np.ndarray) -> Catalog:
    kept = select(catalog, is_covered, "no randoms nearby")
    if len(kept) < kept.dropped.get("no randoms nearby", 0):
        raise InputError(
            "the randoms cover less than half of the galaxies; give randoms of the same area, frame and redshifts"
        )
    return kept
