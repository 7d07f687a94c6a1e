"""The longer moves of `_estimation/acceleration.py`, which explains them, for one point."""

from typing import NamedTuple

import numpy as np

from torchridge._compute.compiled import inner
from torchridge._compute.quads import Quad, quad, total
from torchridge._estimation.acceleration import FREE_MOVE, LONGEST_MOVE, MOST_STEPS, UNSEEN_BOW, WORTHWHILE


class Past(NamedTuple):
    """Of the last step."""

    heading: Quad
    size: float
    factor: float  # The plain steps that its move stood for.
    bend: Quad  # The path's curvature.
    slope: float  # The rate at which steps shrank along the move before,
    back: float  # that move's signed length, or zero if there was none,
    bow: float  # and the quadratic term.


@inner
def plain(step: Quad, size: float) -> Past:
    """After a step with nothing known before it."""
    return Past(step / size, size, 1.0, quad(0, 0, 0, 0), 0.0, 0.0, 0.0)


@inner
def along_path(step: Quad, size: float, past: Past, sideways: float, phase: float) -> tuple[Quad, Past]:
    heading = step * (1 / size)
    cosine = total(heading * past.heading)
    sign = np.copysign(1.0, cosine)
    back = past.factor * past.size * sign
    bend = (heading - past.heading * cosine) * (1 / back)
    slope = (past.size * sign - size) / back
    bow, doubt, span = 0.0, 1.0, back + past.back * sign
    if past.back != 0 and span != 0:
        bow = (past.slope - slope) / span
        doubt = abs(bow - past.bow * sign)
    rate, gain = slope - bow * back, bow * size
    if not rate < 2:  # Steps overshoot and grow.
        return step, Past(heading, size, 1.0, bend, slope, back, bow)

    arc = size * size / (2 - rate)
    error = np.sqrt(total((bend - past.bend) * (bend - past.bend))) * arc
    most = min(np.sqrt(0.25 + sideways / error) + 0.5, LONGEST_MOVE / size)
    if abs(rate) * rate > 8 * (max(bow, 0.0) + doubt + UNSEEN_BOW) * size and most > WORTHWHILE:
        factor = min(1 / (rate - gain / rate), most)
    else:
        factor = _whole_steps(min(most, MOST_STEPS), phase / ((doubt + 0.1 * abs(bow)) * size), size, rate, gain)
    return step * factor + bend * ((factor - 1) * factor * arc), Past(heading, size, factor, bend, slope, back, bow)


@inner
def _whole_steps(most: float, cube: float, size: float, rate: float, gain: float) -> float:
    """The length, in steps of today's size, of as many plain steps as keep the phase."""
    count = 1
    while count + 1 <= most and ((count + 0.5) ** 3 <= cube or (count + 1) * size <= FREE_MOVE):
        count += 1
    ratio, length = 1 + 2 / 3 * gain * (count - 0.5) - rate, 1.0
    for _ in range(count - 1):
        length = 1 + ratio * length
    return length if ratio > 0 and length < 2 * count else 1.0


@inner
def by_secant(step: Quad, size: float, past: Past) -> tuple[Quad, Past]:
    change = past.heading * past.size - step
    factor = past.factor * past.size / np.sqrt(total(change * change))
    factor = min(factor, max(min(LONGEST_MOVE / size, MOST_STEPS), 1.0))
    return step * factor, Past(step / size, size, factor, past.bend, 0.0, 0.0, 0.0)
