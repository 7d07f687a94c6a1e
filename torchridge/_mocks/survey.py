"""A redshift survey of a periodic box."""

import itertools
import math
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.arrays import as_float_tensor, to_numpy
from torchridge._geometry.celestial import Frame
from torchridge._geometry.cosmology import LIGHT_SPEED, Distances, describe_cosmology, resolve_cosmology
from torchridge._geometry.geometries import Euclidean, check_points, periods
from torchridge._geometry.rows import distinct, norm, shortest, unit, wrap
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sky import in_ra_range, sky_angles
from torchridge._io.window.masks import read_mask
from torchridge._limits import check_rows
from torchridge._web.grouping.linking import find_groups

# The Schechter function of SDSS in the r band, in units of h: M* - 5 log h, the faint slope, and phi* in (Mpc/h)^-3.
_KNEE, _FAINT_SLOPE, _ABUNDANCE = -20.44, -1.05, 0.0149
_LINKING_LENGTH = 0.2


def survey_of_box(
    points: Any,
    box: Any,
    redshifts: tuple[float, float],
    *,
    groups: Any = None,
    observer: Any = None,
    ra: tuple[float, float] = (0.0, 360.0),
    dec: tuple[float, float] = (-90.0, 90.0),
    mask: Any = None,
    velocities: float = 1.0,
    magnitude_limit: float | None = None,
    redshift_errors: float | tuple[float, float] = 0.0,
    cosmology: Any = "Planck18",
    seed: int = 0,
) -> Any:
    """What an observer sees of a periodic box, which is repeated as far as the survey reaches.

    Args:
        points: Rows (n, 3), in comoving Mpc/h.
        box: Its side, or one for each axis, in Mpc/h.
        redshifts: The range of observed redshifts.
        groups: Each row's halo, as any labels. By default they are found by linking.
        observer: A position in the box. By default, its corner.
        ra, dec: The ranges that are seen, in degrees.
        mask: Where the sky is seen: anything that the option `mask` takes.
        velocities: Times the virial velocities within groups, whose masses are in proportion to their richness.
            Groups as a whole are at rest.
        magnitude_limit: The faintest apparent magnitude. Each galaxy has a luminosity at random from the SDSS r band's
            Schechter function, down to where that has the box's number density. None keeps all galaxies.
        redshift_errors: The Gaussian sigma over (1 + z), or a range in whose log each galaxy's own is uniform.
        cosmology: An astropy name or model.
        seed: One seed gives the same galaxies the same luminosities, velocities and errors, whatever their scale.

    Returns:
        An astropy table that `find_filaments` takes. It has `RA` and `DEC` in degrees, `REDSHIFT`, `REDSHIFT_ERROR`,
        `MAGNITUDE`, and the truth: `COSMOLOGICAL_REDSHIFT`, the `SOURCE` row, and a `GROUP` that differs between copies
        of the box.
    """
    from astropy.table import Table

    geometry, rows = Euclidean(3, box), as_float_tensor(points, "points")
    check_points(geometry, rows, "points")
    errors = np.broadcast_to(np.asarray(redshift_errors, dtype=float), 2)
    if not (0 <= redshifts[0] < redshifts[1] <= 10 and 0 <= velocities < math.inf and 0 <= errors[0] <= errors[1] < 1):
        raise InputError(
            "redshifts must ascend within 0 to 10, velocities be 0 or more, and errors ascend within 0 to 1"
        )
    name = cosmology if isinstance(cosmology, str) else describe_cosmology(cosmology)
    distances, sides = Distances(name), np.array(periods(geometry))
    placed, label = _in_groups(to_numpy(rows).astype(float), sides, groups)
    placed, separation = (
        placed - (0 if observer is None else wrap(observer, sides.tolist())),
        np.cbrt(sides.prod() / len(placed)),
    )
    richness = np.bincount(label)[label]
    # At 200 times the critical density, the dispersion along one axis is 10 H R / sqrt(2).
    radius = separation * np.cbrt(richness * resolve_cosmology(name).Om0 / (200 * 4 * np.pi / 3))
    dispersion = velocities * np.sqrt(50) * 100 * radius * (richness > 1)
    reach = distances.comoving(redshifts[1] + (1 + redshifts[1]) * 4 * (errors[1] + dispersion.max() / LIGHT_SPEED))
    footprint, parts = None if mask is None else read_mask(mask), []
    for number, corner in enumerate(_copies(sides, float(reach) * distances.little_h, len(placed))):
        rng = np.random.default_rng([seed, *(corner / sides + 2**20).round().astype(int)])
        position = (placed + corner) / distances.little_h
        longitude, latitude = sky_angles(position)
        true, (speed, noise), (spread, rank) = (
            distances.redshift(norm(position)),
            *(draw((2, len(placed))) for draw in (rng.standard_normal, rng.random)),
        )
        speed -= (np.bincount(label, speed) / np.bincount(label))[label]
        error = (1 + true) * errors[0] ** (1 - spread) * errors[1] ** spread
        observed = true + (1 + true) * dispersion * speed / LIGHT_SPEED + error * noise
        modulus = 5 * np.log10(np.maximum((1 + true) * norm(placed + corner), 1e-5)) + 25
        magnitude = _absolute_magnitude(rank / separation**3) + modulus
        is_seen = (observed > redshifts[0]) & (observed < redshifts[1]) & (magnitude <= (magnitude_limit or np.inf))
        is_seen &= in_ra_range(longitude, *ra) & (latitude >= dec[0]) & (latitude <= dec[1])
        if footprint is not None:
            is_seen[is_seen] = footprint.contains(
                unit(position[is_seen]) @ Frame(footprint.frame or "icrs").rotation().T
            )
        columns = (
            longitude,
            latitude,
            observed,
            error,
            magnitude,
            true,
            np.arange(len(placed)),
            label + number * len(placed),
        )
        parts.append([column[is_seen] for column in columns])
    names = ("RA", "DEC", "REDSHIFT", "REDSHIFT_ERROR", "MAGNITUDE", "COSMOLOGICAL_REDSHIFT", "SOURCE", "GROUP")
    return Table(
        [np.concatenate(part) for part in zip(*parts, strict=True)], names=names, units={"RA": "deg", "DEC": "deg"}
    )


def _in_groups(points: np.ndarray, sides: np.ndarray, groups: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the box, but with no group parted by its faces; and each one's group, counted from zero."""
    points = wrap(points, sides.tolist())
    if groups is None:
        reach = np.full(len(points), _LINKING_LENGTH * np.cbrt(sides.prod() / len(points)))
        groups = find_groups(Ruler(Euclidean(3, sides.tolist())), points, reach).label
    if np.shape(groups) != (len(points),):
        raise InputError(f"groups has the shape {np.shape(groups)} for {len(points)} rows; give one label a row")
    first, label = distinct(np.asarray(groups))
    return points[first][label] + shortest(points - points[first][label], sides.tolist()), label


def _copies(sides: np.ndarray, reach: float, rows: int) -> list[np.ndarray]:
    """The shifts of the copies that may come within reach of the observer."""
    most = np.ceil(reach / sides).astype(int) + 1
    check_rows(int(np.prod(2 * most - 1.0) * rows / 2))
    shifts = np.array(list(itertools.product(*(range(-each, each + 1) for each in most)))) * sides
    return list(shifts[norm(np.maximum(np.abs(shifts) - 1.1 * sides, 0)) < reach])


def _absolute_magnitude(brighter: np.ndarray) -> np.ndarray:
    """Less 5 log h, of the galaxy than which so many in each (Mpc/h)^3 are brighter."""
    log_luminosity = np.linspace(3.5, -40, 4000)
    above = _ABUNDANCE * np.cumsum(np.exp((_FAINT_SLOPE + 1) * log_luminosity - np.exp(log_luminosity))) * 43.5 / 3999
    return _KNEE - 2.5 / np.log(10) * np.interp(brighter, above, log_luminosity)
