"""The sample's own ridge."""

from typing import NamedTuple

import numpy as np

from torchridge._estimation.acceleration import LOOSE
from torchridge._estimation.iterate import Progress
from torchridge._estimation.smooth_field import SmoothField
from torchridge._web.field.climbing import Climb, Ends
from torchridge._web.field.places import Describer
from torchridge._web.findings import RidgePoints

# A few starts in ten thousand take more steps than this. They are creeping along a ridge that is about to vanish, so
# rounding decides where they stop, and they may as well take longer moves.
_PATIENT_STEPS = 120


class Ridge(NamedTuple):
    y: np.ndarray
    points: RidgePoints
    inside: Ends  # Those that lie in the region.
    converged: int  # Of all starts,
    on_ridge: int  # and of those.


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
    ends = _climbed(density, mesh[rows], climb, progress)
    is_inside = describe.region.contains(describe.chart.native(ends.y))
    inside = ends.take(ends.on_ridge & is_inside)
    own = np.flatnonzero(ends.on_ridge & (is_inside | keeps_outside))
    kept = ends.take(own) if keeps_outside else inside
    places = describe.ridge_places(kept.y, kept.tangents)
    points = RidgePoints(**vars(places), start=rows[own], iterations=kept.iterations, eigenvalues=kept.eigenvalues)
    return Ridge(kept.y, points, inside, int(ends.converged.sum()), int(ends.on_ridge.sum()))


def _climbed(density: SmoothField, starts: np.ndarray, climb: Climb, progress: Progress | None) -> Ends:
    spare_steps = climb.stopping.max_iter - _PATIENT_STEPS
    if not climb.rule.tuned or spare_steps <= 0:
        return climb(density, starts, None, progress)
    early = climb.within(_PATIENT_STEPS)(density, starts, None, progress)
    if early.converged.all():
        return early
    late = climb.loosely(LOOSE).within(spare_steps)(density, early.y[~early.converged])
    return early.replaced(~early.converged, late._replace(iterations=late.iterations + _PATIENT_STEPS))
