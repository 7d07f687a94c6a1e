"""Whether a sample on the sky is deep enough, and its redshifts precise enough, for three dimensions."""

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.sampling import sample_of, sample_rows
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._io.catalog import Catalog
from torchridge._io.coordinates import directions

_DEEP = 40.0  # Mpc between the 5% and 95% distances: two of a survey's shells.
_VELOCITY_BLUR = 5.0  # Mpc, by which peculiar velocities blur even exact redshifts.
_ROWS, _PROBES, _NEIGHBOURS = 200_000, 20_000, 3
_CLOSE, _WIDE = 15.0, 150.0  # Mpc along the line of sight. Companions on the sky are nearly all within the first.
_REMEDY = "use 'survey' with --redshift-error, in shells about as thick as the errors"


def suits_three_dimensions(catalog: Catalog, distances: Distances, notes: list[str]) -> bool:
    """If a deep sample does not, a note says why."""
    if catalog.ra is None or catalog.redshift is None or np.mean(catalog.redshift > 0) < 0.5:
        return False
    rows = sample_of(np.flatnonzero(catalog.redshift > 0), _ROWS)
    radii = distances.comoving(catalog.redshift[rows])
    if np.ptp(np.quantile(radii, [0.05, 0.95])) < _DEEP:
        return False
    if catalog.redshift_error is not None:
        fault = _error_fault(catalog, distances, 0.0)
    elif _looks_blurred(directions(catalog)[rows], radii):
        fault = "neighbours on the sky are far apart in redshift, as with photometric ones, which are too rough"
    else:
        return True
    if fault:
        notes.append(f"{fault} for three dimensions, so the whole depth is seen on the sphere; {_REMEDY}")
    return not fault


def check_errors(catalog: Catalog, distances: Distances, bandwidth: float) -> None:
    """Refuse errors that blur more than the kernel does. `bandwidth` is along the line of sight, in Mpc, or zero."""
    if fault := _error_fault(catalog, distances, bandwidth):
        raise InputError(f"{fault} for three dimensions; {_REMEDY}, or else --geometry sphere")


def _error_fault(catalog: Catalog, distances: Distances, bandwidth: float) -> str | None:
    if catalog.redshift_error is None:
        return None
    usable = np.flatnonzero((catalog.redshift > 0) & np.isfinite(catalog.redshift_error))
    if len(rows := sample_of(usable, _ROWS)) < 2:
        return None
    redshift = catalog.redshift[rows]
    blur = float(np.median(catalog.redshift_error[rows] * distances.mpc_per_redshift(redshift)))
    placed = directions(catalog)[rows] * distances.comoving(redshift)[:, None]
    # A ball of one mean separation holds four galaxies, and the bandwidths that suit a sample are half of that.
    apart = np.median(Neighbours(placed).nearest(sample_of(placed, 2000), min(5, len(rows)))[0][:, -1])
    limit = max(_VELOCITY_BLUR, 2 * bandwidth, apart * np.cbrt(len(rows) / len(usable)))
    return (
        f"redshift errors of {blur:.3g} Mpc, where {limit:.3g} could be borne, are too large" if blur > limit else None
    )


def _looks_blurred(sky: np.ndarray, radii: np.ndarray) -> bool:
    """Whether most of the neighbours on the sky that are more than chance lie far apart along the line of sight."""
    probes = sample_rows(len(radii), _PROBES)
    near = Neighbours(sky).nearest(sky[probes], min(1 + _NEIGHBOURS, len(radii)))[1][:, 1:]
    strangers = np.random.default_rng(0).integers(len(radii), size=near.shape)
    own, chance = (np.abs(radii[others] - radii[probes, None]) for others in (near, strangers))
    limits = np.geomspace(_CLOSE, _WIDE, 5)
    excess = np.array([np.mean(own < limit) - np.mean(chance < limit) for limit in limits])
    return bool(excess.max() > 4 / np.sqrt(len(probes)) and excess[0] < 0.6 * excess.max())
