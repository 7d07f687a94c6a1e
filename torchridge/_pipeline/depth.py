"""Whether a sample on the sky is deep enough, and its redshifts precise enough, for three dimensions."""

from typing import NamedTuple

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
_SURE = 4.0  # Standard errors.
_REMEDY = "use 'survey' with --redshift-error, in shells about as thick as the errors"
_UNPROVEN = (
    "neighbours on the sky are no closer in redshift than strangers are, so nothing shows that the redshifts are "
    f"precise; if they are photometric, {_REMEDY}"
)


class Depth(NamedTuple):
    suits: bool  # Three dimensions.
    note: str | None = None  # Why a deep sample does not, or may not.


def judge_depth(catalog: Catalog, distances: Distances) -> Depth:
    if catalog.ra is None or catalog.redshift is None or np.mean(catalog.redshift > 0) < 0.5:
        return Depth(False)
    rows = sample_of(np.flatnonzero(catalog.redshift > 0), _ROWS)
    radii = distances.comoving(catalog.redshift[rows])
    if np.ptp(np.quantile(radii, [0.05, 0.95])) < _DEEP:
        return Depth(False)
    if fault := _stated_fault(catalog, distances):
        return _refused(fault)
    if catalog.redshift_error is not None or (is_sharp := _look_sharp(directions(catalog)[rows], radii)):
        return Depth(True)
    if is_sharp is False:
        return _refused(
            "neighbours on the sky are far apart in redshift, as with photometric ones, which are too rough"
        )
    if (precision := catalog._provenance.precision) and precision.error_column:
        return Depth(True)
    if precision and precision.is_photometric:
        return _refused(f"the column {precision.column} is named as photometric redshifts, which are too rough")
    return Depth(True, _UNPROVEN)


def _refused(fault: str) -> Depth:
    return Depth(False, f"{fault} for three dimensions, so the whole depth is seen on the sphere; {_REMEDY}")


def doubts_of_depth(catalog: Catalog, distances: Distances) -> list[str]:
    """Warnings from the table's own columns, where the options ask for three dimensions."""
    if (precision := catalog._provenance.precision) is None:
        return []
    if fault := _stated_fault(catalog, distances):
        return [f"{fault} for three dimensions, so the web will point at the observer; {_REMEDY}"]
    if precision.is_photometric and not precision.error_column:
        return [f"the column {precision.column} is named as photometric redshifts; unless they are precise, {_REMEDY}"]
    return []


def check_errors(catalog: Catalog, distances: Distances, bandwidth: float) -> None:
    """Refuse errors that blur more than the kernel does. `bandwidth` is along the line of sight, in Mpc, or zero."""
    if catalog.redshift_error is None:
        return
    blur, apart = _blur_and_spacing(catalog, distances, catalog.redshift_error)
    if blur > (limit := max(_VELOCITY_BLUR, 2 * bandwidth, apart)):
        raise InputError(
            f"redshift errors of {blur:.3g} Mpc, where {limit:.3g} could be borne, are too large for three dimensions; "
            f"{_REMEDY}, or else --geometry sphere"
        )


def _stated_fault(catalog: Catalog, distances: Distances) -> str | None:
    """From the errors, whether an option named their column or not. Being sparse excuses none that hide all walls."""
    precision, errors, source = catalog._provenance.precision, catalog.redshift_error, ""
    if errors is None and precision and precision.error_column:
        errors, source = np.full(len(catalog), precision.error), f" in {precision.error_column}"
    if errors is None:
        return None
    blur, apart = _blur_and_spacing(catalog, distances, errors)
    if blur <= (limit := float(np.clip(apart, _VELOCITY_BLUR, _CLOSE))):
        return None
    return f"photometric errors of {blur:.3g} Mpc{source}, where {limit:.3g} could be borne, are too large"


def _blur_and_spacing(catalog: Catalog, distances: Distances, errors: np.ndarray) -> tuple[float, float]:
    """In Mpc: the median error, and the distance to the fourth neighbour."""
    usable = np.flatnonzero((catalog.redshift > 0) & np.isfinite(errors))
    if len(rows := sample_of(usable, _ROWS)) < 2:
        return 0.0, 0.0
    redshift = catalog.redshift[rows]
    blur = float(np.median(errors[rows] * distances.mpc_per_redshift(redshift)))
    placed = directions(catalog)[rows] * distances.comoving(redshift)[:, None]
    # A ball of one mean separation holds four galaxies, and the bandwidths that suit a sample are half of that.
    apart = np.median(Neighbours(placed).nearest(sample_of(placed, 2000), min(5, len(rows)))[0][:, -1])
    return blur, float(apart * np.cbrt(len(rows) / len(usable)))


def _look_sharp(sky: np.ndarray, radii: np.ndarray) -> bool | None:
    """Whether most neighbours on the sky that are more than chance lie close in distance. None if there are none."""
    probes = sample_rows(len(radii), _PROBES)
    near = Neighbours(sky).nearest(sky[probes], min(1 + _NEIGHBOURS, len(radii)))[1][:, 1:]
    strangers = np.random.default_rng(0).integers(len(radii), size=near.shape)
    limits = np.geomspace(_CLOSE, _WIDE, 5)
    own, chance = (
        (np.abs(radii[others] - radii[probes, None])[..., None] < limits).mean((0, 1)) for others in (near, strangers)
    )
    excess = own - chance
    if excess.max() > _SURE / np.sqrt(len(probes)):
        return bool(excess[0] >= 0.6 * excess.max())
    # Close pairs are rare by chance, so a sparse sample may still show them. Pairs that are mutual count twice.
    return True if excess[0] > _SURE * np.sqrt((2 * own[0] + chance[0]) / near.size) else None
