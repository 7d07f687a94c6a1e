"""A sample's window and groups, and the bandwidth that they choose."""

import math

import numpy as np
import torch

from torchridge._compute.device import computing_on, resolve_device
from torchridge._errors import InputError
from torchridge._geometry.geometries import Sphere
from torchridge._geometry.rows import norm
from torchridge._geometry.ruler import Ruler
from torchridge._io.catalog import weights_of
from torchridge._options import RecipeOptions
from torchridge._pipeline.inputs import Inputs, infer_footprint
from torchridge._web.grouping.cross_validation import Curve, cross_validate
from torchridge._web.grouping.linking import find_groups
from torchridge._web.sample import Grouping
from torchridge._web.sampling.selection import Selection, estimate_selection, given_selection
from torchridge._web.sampling.window import EvenWindow, RandomsWindow, Window

# Mean separations. A narrower kernel sees only how groups were cut apart, and a wider one only the mean density.
_NARROWEST, _WIDEST = 0.3, 3.0
# Linking lengths. A group is held out with its outskirts, which would otherwise predict it.
_HELD_OUT_LINKS = 1.25
_WIDEST_ANGLE, _WIDEST_IN_BOX = 0.5, 0.2  # Radians, and sides: past these a kernel meets itself.


def make_window(inputs: Inputs, points: np.ndarray, notes: list[str]) -> Window:
    coordinates, footprint, ruler = inputs.coordinates, inputs.footprint, inputs.coordinates.ruler
    if footprint is None and not all(ruler.periods):  # Even under --footprint none, groups need somewhere to go.
        footprint = infer_footprint(inputs.catalog, coordinates, 0.0)
        if footprint is None:
            raise InputError(
                f"groups need a mean density, which is not known on {coordinates}; use the sky, a periodic box or flat "
                "space of 2 or 3 dimensions, or else the published recipe with a bandwidth"
            )
    if inputs.randoms is not None:
        randoms = coordinates.points(inputs.randoms)
        return RandomsWindow(ruler, footprint, coordinates.on_sky, randoms, weights_of(inputs.randoms))
    selection = _selection(inputs, norm(ruler.place(points)), notes) if coordinates.has_depth else None
    return EvenWindow(ruler, footprint, coordinates.on_sky, selection)


def _selection(inputs: Inputs, radii: np.ndarray, notes: list[str]) -> Selection:
    if inputs.distribution is None:
        return estimate_selection(radii)
    distances, (redshift, value) = inputs.coordinates.distances, inputs.distribution.T
    values = np.array([value, value / distances.mpc_per_redshift(redshift)])
    selection, is_count = given_selection(distances.comoving(redshift), values, radii)
    meaning = "galaxies for each unit of redshift" if is_count else "a comoving number density"
    notes.append(f"the n(z) of --selection is read as {meaning}, which fits the galaxies better")
    return selection


def separations(window: Window, placed: np.ndarray) -> np.ndarray:
    """The mean one at each of the sample's rows, if none clustered."""
    return (len(placed) * window.density(placed)) ** (-1 / window.ruler.geometry.dim)


def link_galaxies(window: Window, points: np.ndarray, weight: np.ndarray, linking_length: float) -> Grouping:
    ruler, placed = window.ruler, window.ruler.place(points)
    separation = separations(window, placed)
    groups = find_groups(ruler, placed, linking_length * separation)
    return Grouping(groups, window, weight, separation, linking_length, groups)


def cross_validated(
    grouping: Grouping, ruler: Ruler, per_length: float, options: RecipeOptions
) -> tuple[Grouping, Curve]:
    """The grouping with what the curve shows, and the curve in the ruler's units of `per_length` native ones."""
    clumps, separation = grouping.clumps(_HELD_OUT_LINKS), float(np.median(grouping.separation))
    widest = (
        _WIDEST_ANGLE / per_length
        if isinstance(ruler.geometry, Sphere)
        else _WIDEST_IN_BOX * min(ruler.periods) or math.inf
    )
    narrowest, widest = (per_length * min(share * separation, widest) for share in (_NARROWEST, _WIDEST))
    centres, chosen = ruler.native(clumps.centres), resolve_device(options.device)
    mean = grouping.window.density(clumps.centres) * ruler.volume(centres)
    # The narrowest trials have no room for a raster.
    backend = "tensor" if options.backend == "raster" else options.backend or "auto"
    with torch.no_grad(), computing_on(chosen):
        curve = cross_validate(
            ruler.geometry, centres, grouping.mean_weight(clumps), mean, (narrowest, widest), chosen, backend
        )
    curve = curve._replace(bandwidth=curve.bandwidth / per_length)
    # If the clumps lie at random, all that groups cluster is within them, and must not pass for a web.
    return grouping if curve.peak() else grouping._replace(scattered=clumps), curve


def bandwidth_from(curve: Curve, grouping: Grouping, notes: list[str]) -> float:
    if (bandwidth := curve.peak()) is None:
        notes.append("no bandwidth predicts held-out groups better than chance, so it is the mean separation")
        return min(float(np.median(grouping.separation)), float(curve.bandwidth[-1]))
    if bandwidth in curve.bandwidth[[0, -1]]:
        side = "narrowest" if bandwidth == curve.bandwidth[0] else "widest"
        notes.append(f"cross-validation chose the {side} bandwidth that it tries; look at its curve")
    return bandwidth
