"""The sample's own ridge.

The last of 50,000 starts can take hundreds of steps, each as dear as if thousands were moving. The graph needs none of
those few, since each stretch of ridge has many others. So they finish beside it.
"""

from typing import NamedTuple

import numpy as np

from torchridge._compute.threads import Beside
from torchridge._estimation.acceleration import LOOSE
from torchridge._estimation.iterate import Progress
from torchridge._estimation.smooth_field import SmoothField
from torchridge._web.field.climbing import Climb, Ends
from torchridge._web.field.places import Describer
from torchridge._web.findings import RidgePoints

_PROMPT_STEPS, _LATE_SHARE = 40, 0.012  # Typically under one start in a hundred takes more steps than this.
# A few starts in ten thousand take more than this. They are creeping along a ridge that is about to vanish, so rounding
# decides where they stop, and they may as well take longer moves.
_PATIENT_STEPS = 120


class WholeRidge(NamedTuple):
    y: np.ndarray
    points: RidgePoints
    converged: int  # Of all starts,
    on_ridge: int  # and of those.


class Ridge(NamedTuple):
    seeds: np.ndarray  # The ridge points that are there at once,
    inside: Ends  # and those of them that lie in the region.
    whole: Beside[WholeRidge]


def find_ridge(
    density: SmoothField,
    mesh: np.ndarray,
    rows: np.ndarray,
    climb: Climb,
    describe: Describer,
    keeps_outside: bool,
    progress: Progress | None,
) -> Ridge:
    """From these rows of the mesh. Points that end outside the region are dropped, unless it `keeps_outside`."""
    most, chart, region = climb.stopping.max_iter, describe.chart, describe.region
    early = climb.within(min(most, _PROMPT_STEPS) if climb.rule.tuned else most)(density, mesh[rows], None, progress)
    if np.count_nonzero(_is_slow(early, climb)) > _LATE_SHARE * len(rows):
        early = _finished(density, early, climb)
    is_inside = region.contains(chart.native(early.y))

    def whole() -> WholeRidge:
        ends, is_admitted = _finished(density, early, climb), is_inside | keeps_outside
        is_admitted[~early.converged] = region.contains(chart.native(ends.y[~early.converged])) | keeps_outside
        own = np.flatnonzero(ends.on_ridge & is_admitted)
        places = describe.ridge_places(y := ends.y[own], ends.tangents[own])
        points = RidgePoints(
            **vars(places), start=rows[own], iterations=ends.iterations[own], eigenvalues=ends.eigenvalues[own]
        )
        return WholeRidge(y, points, int(ends.converged.sum()), int(ends.on_ridge.sum()))

    inside = early.take(early.on_ridge & is_inside)
    return Ridge(early.y[early.on_ridge] if keeps_outside else inside.y, inside, Beside(whole))


def _is_slow(ends: Ends, climb: Climb) -> np.ndarray:
    return ~ends.converged & (ends.iterations < climb.stopping.max_iter)


def _finished(density: SmoothField, early: Ends, climb: Climb) -> Ends:
    if not (slow := _is_slow(early, climb)).any():
        return early
    late = _continued(density, early.take(slow), climb.within(min(climb.stopping.max_iter, _PATIENT_STEPS)))
    return early.replaced(slow, _continued(density, late, climb.loosely(LOOSE)))


def _continued(density: SmoothField, early: Ends, climb: Climb) -> Ends:
    """The same ends, once those that ran out of steps have had as many in all as this climb allows."""
    if not (slow := _is_slow(early, climb)).any():
        return early
    taken = int(early.iterations[slow].max())
    late = climb.within(climb.stopping.max_iter - taken)(density, early.y[slow])
    return early.replaced(slow, late._replace(iterations=late.iterations + taken))
