"""Samples of a catalogue's rows, for estimates that need not see them all."""

import numpy as np


def sample_rows(count: int, wanted: int) -> np.ndarray:
    """Ascending rows, at least `wanted` if there are so many, and always the same ones.

    One is drawn from each run of rows. A fixed stride could see only one of two interleaved populations.
    """
    stride = max(1, count // wanted)
    firsts = np.arange(0, count - stride + 1, stride)
    return firsts if stride == 1 else firsts + np.random.default_rng(0).integers(stride, size=len(firsts))


def sample_of(rows: np.ndarray, wanted: int) -> np.ndarray:
    return rows if len(rows) < 2 * wanted else rows[sample_rows(len(rows), wanted)]
