"""Connectivity: how often filaments cross a sphere about each centre."""

from collections.abc import Iterator

import numpy as np

from torchridge._compute.threads import chunks
from torchridge._errors import InputError
from torchridge._geometry.rows import distinct, dot, norm
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_of
from torchridge._geometry.search.buckets import Buckets
from torchridge._web.findings import Crossings
from torchridge._web.properties.proximity import Samples

_MOST_PAIRS = 2**22  # Of a centre and a segment, held at a time.
_PROBES = 64


def count_crossings(ruler: Ruler, samples: Samples, centres: np.ndarray, radius: np.ndarray) -> Crossings:
    """About native centres, with radii in the ruler's units. A filament that passes through crosses twice."""
    most = np.pi if ruler.is_round else min((side / 2 for side in ruler.periods if side), default=np.inf)
    if (radius >= most).any():
        whole = "the sky" if ruler.is_round else "the periodic box"
        raise InputError(f"a radius reaches half way around {whole} or further; check its unit")
    crossings, filaments = np.zeros((2, len(centres)), dtype=np.int64)
    first = np.flatnonzero((samples.filament[1:] == samples.filament[:-1]) & samples.counted[1:])
    if len(first) and len(centres):
        placed, here, chord = ruler.place(samples.points), ruler.place(centres), ruler.chord(radius)
        start, end, owner = placed[first], placed[first + 1], samples.filament[first]
        for some, centre, segment in _pairs(ruler, start, here, chord + norm(ruler.gap(start, end)).max()):
            near, far = (ruler.gap(here[some][centre], side[segment]) for side in (start, end))
            count = _crossings(near, far, ruler.gap(start[segment], end[segment]), chord[some][centre])
            crossings[some] = np.bincount(centre, count, len(here[some]))
            centre, crossed = centre[count > 0], owner[segment[count > 0]]
            firsts = distinct(centre * (int(owner.max()) + 1) + crossed)[0]
            filaments[some] = np.bincount(centre[firsts], minlength=len(here[some]))
    return Crossings(centres, radius, crossings, filaments)


def _pairs(
    ruler: Ruler, points: np.ndarray, centres: np.ndarray, reach: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some centres at a time, with pairs of one of those and a point that include all within its reach."""
    size = np.ceil(2 * np.log2(reach))
    for rows in (np.flatnonzero(size == each) for each in np.unique(size)):
        radius = float(reach[rows].max())
        around = Buckets(points, ruler.periods, radius)
        usual = around.within(centres[sample_of(rows, _PROBES)], radius)[0].mean()
        for some in chunks(len(rows), _MOST_PAIRS // max(1, int(usual))):
            counts, found = around.within(centres[rows[some]], radius)
            yield rows[some], np.repeat(np.arange(len(counts)), counts), found


def _crossings(start: np.ndarray, end: np.ndarray, span: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Of each segment, whose ends are given from the centre."""
    begins_inside, ends_inside = norm(start) < radius, norm(end) < radius
    share = np.clip(-dot(start, span) / np.maximum(dot(span, span), 1e-300), 0, 1)
    dips_in = (norm(start + share[:, None] * span) < radius) & ~begins_inside & ~ends_inside
    return (begins_inside != ends_inside) + 2 * dips_in
