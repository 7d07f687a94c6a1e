"""The bandwidth that a sample's groups choose."""

import math

import numpy as np
import torch

from torchridge._compute.device import computing_on, resolve_device
from torchridge._geometry.geometries import Euclidean, Sphere
from torchridge._geometry.growth import GrowingRuler
from torchridge._geometry.ruler import Ruler
from torchridge._options import RecipeOptions
from torchridge._web.grouping.cross_validation import Curve, cross_validate
from torchridge._web.sample import Grouping
from torchridge._web.sampling.sampling import Sampling

# Mean separations. A narrower kernel sees only how groups were cut apart, and a wider one only the mean density.
_NARROWEST, _WIDEST = 0.3, 3.0
_HELD_OUT_LINKS = 1.25  # Linking lengths. A group is held out with its outskirts, which would otherwise predict it.
_WIDEST_ANGLE, _WIDEST_IN_BOX = 0.5, 0.2  # Radians, and sides: past these a kernel meets itself.


def bandwidth_curve(
    sampling: Sampling,
    grouping: Grouping,
    given: np.ndarray,
    ruler: Ruler,
    separation: float,
    distance: float,
    options: RecipeOptions,
) -> Curve:
    """In the ruler's units at the median `distance`, where galaxies have this mean `separation`.

    `given` holds their weights.
    """
    if ruler.distances:  # On the cone it is one length.
        ruler = GrowingRuler(Euclidean(3))
    per_length = ruler.native_bandwidth(1 / float(ruler.growth(distance))) if isinstance(ruler, GrowingRuler) else 1.0
    is_round = isinstance(ruler.geometry, Sphere)
    limit = _WIDEST_ANGLE / per_length if is_round else _WIDEST_IN_BOX * min(ruler.periods) or math.inf
    narrowest, widest = (per_length * min(share * separation, limit) for share in (_NARROWEST, _WIDEST))

    clumps = grouping.linker.clumps("held-out", sampling.ruler, grouping.groups, _HELD_OUT_LINKS * grouping.reach)
    centres, mean = ruler.native(clumps.centres), sampling.number_density(clumps.centres)
    weight = np.bincount(clumps.label, given) / clumps.richness
    if np.ptp(given):  # Only a weight's departure from the mean at its place says anything of structure.
        weight *= mean / sampling.weighted_density(clumps.centres)
    # The narrowest trials have no room for a raster.
    backend = "tensor" if options.backend == "raster" else options.backend or "auto"
    device = resolve_device(options.device)
    with torch.no_grad(), computing_on(device):
        native_mean = mean * ruler.volume(centres)
        curve = cross_validate(ruler.geometry, centres, weight, native_mean, (narrowest, widest), device, backend)
    return curve._replace(bandwidth=curve.bandwidth / per_length)


def bandwidth_from(curve: Curve, separation: float, notes: list[str]) -> float:
    if (bandwidth := curve.peak()) is None:
        notes.append("no bandwidth predicts held-out groups better than chance, so it is the mean separation")
        return min(separation, float(curve.bandwidth[-1]))
    if bandwidth in curve.bandwidth[[0, -1]]:
        side = "narrowest" if bandwidth == curve.bandwidth[0] else "widest"
        notes.append(f"cross-validation chose the {side} bandwidth that it tries; look at its curve")
    return bandwidth
