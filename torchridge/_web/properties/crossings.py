"""Connectivity: how often filaments cross a sphere about each centre."""

import numpy as np

from torchridge._compute.threads import chunks
from torchridge._errors import InputError
from torchridge._geometry.rows import distinct, dot, norm
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sampling import sample_rows
from torchridge._geometry.search.neighbours import Neighbours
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
        tree, reach = Neighbours(start, ruler.periods), chord + norm(ruler.gap(start, end)).max()
        probes = sample_rows(len(here), _PROBES)
        usual_pairs = tree.within(here[probes], reach[probes])[0].mean()
        for some in chunks(len(here), _MOST_PAIRS // max(1, int(usual_pairs))):
            pairs, segment = tree.within(here[some], reach[some])
            centre = np.repeat(np.arange(len(pairs)), pairs)
            near, far = (ruler.gap(here[some][centre], side[segment]) for side in (start, end))
            count = _crossings(near, far, ruler.gap(start[segment], end[segment]), chord[some][centre])
            crossings[some] = np.bincount(centre, count, len(here[some]))
            centre, crossed = centre[count > 0], owner[segment[count > 0]]
            firsts = distinct(centre * (int(owner.max()) + 1) + crossed)[0]
            filaments[some] = np.bincount(centre[firsts], minlength=len(here[some]))
    return Crossings(centres, radius, crossings, filaments)


def _crossings(start: np.ndarray, end: np.ndarray, span: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Of each segment, whose ends are given from the centre."""
    begins_inside, ends_inside = norm(start) < radius, norm(end) < radius
    share = np.clip(-dot(start, span) / np.maximum(dot(span, span), 1e-300), 0, 1)
    dips_in = (norm(start + share[:, None] * span) < radius) & ~begins_inside & ~ends_inside
    return (begins_inside != ends_inside) + 2 * dips_in
