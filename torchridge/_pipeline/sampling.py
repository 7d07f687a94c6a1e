"""A run's sampling, from its mask, randoms and selection or else from its galaxies."""

from dataclasses import replace

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.rows import norm
from torchridge._io.catalog import weights_of
from torchridge._pipeline.inputs import Inputs, infer_footprint
from torchridge._web.sampling.footprint import InferredFootprint
from torchridge._web.sampling.randoms import Randoms
from torchridge._web.sampling.sampling import Sampling
from torchridge._web.sampling.selection import Selection, given_selection

LEAST_BALL = 3.0  # Bandwidths. Narrower bays in the data are not taken for the survey's edge.


def find_sampling(
    inputs: Inputs, points: np.ndarray, weight: np.ndarray, bandwidth: tuple[float, ...], notes: list[str]
) -> Sampling | None:
    """Of the catalogue's native rows. It is None if the mean density is neither known nor needed."""
    coordinates, options, footprint = inputs.coordinates, inputs.options, inputs.footprint
    ruler = coordinates.ruler
    if footprint is None and not all(ruler.periods):
        if options.needs_mean_density:  # Groups come before the bandwidth, and need it even under --footprint none.
            footprint = infer_footprint(inputs.catalog, coordinates, 0.0)
        elif options.footprint != "none":
            footprint = infer_footprint(inputs.catalog, coordinates, _least_radius(inputs, points, bandwidth))
        if footprint is None and options.needs_mean_density:
            raise InputError(
                f"groups need a mean density, which is not known on {coordinates}; use the sky, a periodic box or flat "
                "space of 2 or 3 dimensions, or else the published recipe with a bandwidth"
            )
        if footprint is None:
            return None
    placed, randoms = ruler.place(points), None
    if inputs.randoms is not None:
        randoms = Randoms(ruler, ruler.place(coordinates.points(inputs.randoms)), weights_of(inputs.randoms))
    selection = selection_of(inputs, norm(placed), notes)
    sampling = Sampling.of(ruler, footprint, coordinates.on_sky, placed, weight, randoms, selection)
    if sampling.field_count > 1 and randoms is None:
        notes.append(f"the galaxies lie in {sampling.field_count} separate fields, each with a mean density of its own")
    return sampling


def at_bandwidth(sampling: Sampling, inputs: Inputs, points: np.ndarray, bandwidth: tuple[float, ...]) -> Sampling:
    """With an inferred edge that is no more detailed than the kernel."""
    if inputs.footprint is not None or not isinstance(sampling.footprint, InferredFootprint):
        return sampling
    if sampling.footprint.allows(radius := _least_radius(inputs, points, bandwidth)):
        return sampling
    return replace(sampling, footprint=infer_footprint(inputs.catalog, inputs.coordinates, radius))


def _least_radius(inputs: Inputs, points: np.ndarray, bandwidth: tuple[float, ...]) -> float:
    return LEAST_BALL * inputs.coordinates.outline_bandwidth(points, bandwidth)


def selection_of(inputs: Inputs, radii: np.ndarray, notes: list[str]) -> Selection | None:
    if inputs.distribution is None:
        return None
    distances, (redshift, value) = inputs.coordinates.distances, inputs.distribution.T
    values = np.array([value, value / distances.mpc_per_redshift(redshift)])
    selection, is_count = given_selection(distances.comoving(redshift), values, radii)
    meaning = "galaxies for each unit of redshift" if is_count else "a comoving number density"
    notes.append(f"the n(z) of --selection is read as {meaning}, which fits the galaxies better")
    return selection
