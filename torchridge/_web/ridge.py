"""The sample's own ridge."""

from typing import NamedTuple

import numpy as np

from torchridge._estimation.acceleration import LOOSE
from torchridge._estimation.iterate import Progress
from torchridge._estimation.smooth_field import SmoothField
from torchridge._geometry.chart import Chart
from torchridge._web.field.climbing import Climb, Ends
from torchridge._web.sampling.region import Region

# A few starts in ten thousand take more steps than this. They are creeping along a ridge that is about to vanish, so
# rounding decides where they stop, and they may as well take longer moves.
_PATIENT_STEPS = 120


class Ridge(NamedTuple):
    ends: Ends
    start: np.ndarray  # Each one's row of the mesh.
    inside: Ends  # Those that lie in the region.
    converged: int  # Of all starts,
    on_ridge: int  # and of those.


def find_ridge(
    density: SmoothField,
    mesh: np.ndarray,
    rows: np.ndarray,
    climb: Climb,
    region: Region,
    chart: Chart,
    keeps_outside: bool,
    progress: Progress | None,
) -> Ridge:
    """From these rows of the mesh. Points that end outside the region are dropped, unless it `keeps_outside`."""
    ends = _climbed(density, mesh[rows], climb, progress)
    is_inside = region.contains(chart.native(ends.y))
    inside = ends.take(ends.on_ridge & is_inside)
    own = np.flatnonzero(ends.on_ridge & (is_inside | keeps_outside))
    kept = ends.take(own) if keeps_outside else inside
    return Ridge(kept, rows[own], inside, int(ends.converged.sum()), int(ends.on_ridge.sum()))


def _climbed(density: SmoothField, starts: np.ndarray, climb: Climb, progress: Progress | None) -> Ends:
    spare_steps = climb.stopping.max_iter - _PATIENT_STEPS
    if not climb.rule.tuned or spare_steps <= 0:
        return climb(density, starts, None, progress)
    early = climb.within(_PATIENT_STEPS)(density, starts, None, progress)
    if early.converged.all():
        return early
    late = climb.loosely(LOOSE).within(spare_steps)(density, early.y[~early.converged])
    return early.replaced(~early.converged, late._replace(iterations=late.iterations + _PATIENT_STEPS))
