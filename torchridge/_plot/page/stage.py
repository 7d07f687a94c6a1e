"""Where a result's rows stand in the page's three dimensions, with the guides around them and the camera."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchridge._geometry.rows import norm
from torchridge._geometry.sky import rotation_to, sky_angles, unit_vectors
from torchridge._io.coordinates import Coordinates

_GLOBE = 75.0  # Degrees from the centre of the footprint. A wider sky would show through itself.
_FAR = 100  # Times the extent of the data.
_THIN = 0.3  # Of its width.
_STEPS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 45])  # Degrees between guides.


class Stage(NamedTuple):
    place: Callable[[Any], np.ndarray]  # From a table to its rows (n, 3).
    axes: list[str]  # Their titles, or none to hide them.
    eye: list[float]  # The direction from which it is first seen.
    up: list[float]
    guides: list[np.ndarray]  # Lines, each (n, 3).
    labels: list[tuple[str, list[float]]]
    has_globe: bool = False


def set_stage(coordinates: Coordinates, galaxies: Any, in_shells: bool) -> Stage:
    if coordinates.picture == "sky" and not in_shells:
        return _sky(coordinates, galaxies)

    def absolute(table: Any) -> np.ndarray:
        rows = coordinates.ruler.place(coordinates.from_columns(table))[:, :3]
        if in_shells:
            return rows * np.asarray(table["D_MIN"] + table["D_MAX"])[:, None] / 2
        return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))

    origin = _origin(points := absolute(galaxies))

    def place(table: Any) -> np.ndarray:
        return absolute(table) - origin

    length_unit = "Mpc" if in_shells else coordinates.length_unit
    axes = [
        name + f" {-shift:+.15g}" * bool(shift) + f" [{length_unit}]" * bool(length_unit)
        for name, shift in zip(coordinates.axes, origin, strict=False)
    ]
    if len(axes) < 3:
        return Stage(place, axes, [0, 0, 1], [0, 1, 0], [], [])
    extent = np.ptp(points, axis=0)
    # A box or a cone is seen from its side, and a thin slab from above.
    is_thin = extent[2] < _THIN * extent.max()
    azimuth = (
        sky_angles(points.mean(0))[0] + (180 if is_thin else 125) if coordinates.on_sky else -90 if is_thin else -60
    )
    eye = unit_vectors(np.array(azimuth), np.array(65 if is_thin else 20)).tolist()
    is_near = coordinates.on_sky and norm(points).min() < 0.5 * extent.max()
    return Stage(place, axes, eye, [0, 0, 1], [], [("observer", (-origin).tolist())] if is_near else [])


def _origin(points: np.ndarray) -> np.ndarray:
    """Zero, or a round number near data that lie so far from it that the page's float32 would blur them."""
    low, middle, high = np.quantile(points, [0.01, 0.5, 0.99], axis=0)
    size = (high - low).max() or 1.0
    return np.where(np.abs(middle) > _FAR * size, np.round(middle, -int(np.log10(size))), 0.0)


def _sky(coordinates: Coordinates, galaxies: Any) -> Stage:
    """The footprint faces the camera with north up. It is mirrored, so that from outside east is to the left."""
    directions = coordinates.from_columns(galaxies)
    centre = tuple(map(float, sky_angles(directions.mean(0))))
    turn = rotation_to(*centre)[:, ::-1] * [1, -1, -1]
    ra, dec = sky_angles(directions)
    offsets = (ra - centre[0] + 180) % 360 - 180
    has_globe = bool(np.quantile(directions @ turn[:, 0], 0.002) < np.cos(np.radians(_GLOBE)))
    ra_span, dec_span = centre[0] + np.quantile(offsets, [0.0005, 0.9995]), np.quantile(dec, [0.0005, 0.9995])
    if has_globe:
        ra_span, dec_span = np.array([0, 359.9]), np.array([-89.9, 89.9])
    meridians, parallels = _ticks(*ra_span), _ticks(*dec_span)
    along_ra, along_dec = (np.linspace(low, high, 91) for low, high in (ra_span, dec_span))
    origin = np.array([0 if has_globe else 1, 0, 0])  # A small field keeps its digits about its own centre.

    def at(ra: Any, dec: Any) -> np.ndarray:
        return unit_vectors(*np.broadcast_arrays(ra, dec)) @ turn - origin

    guides = [at(value, along_dec) for value in meridians] + [at(along_ra, value) for value in parallels]
    # Each is named at the end of its line, or on a globe where it meets the equator or the central meridian.
    at_dec, at_ra = (0.0, centre[0]) if has_globe else (dec_span[np.abs(dec_span).argmin()], ra_span[1])
    named = [(f"RA {value % 360:g}°", value, at_dec) for value in meridians]
    named += [(f"Dec {value + 0:g}°", at_ra, value) for value in parallels]
    labels = [(text, at(x, y).tolist()) for text, x, y in named]
    return Stage(
        lambda table: coordinates.from_columns(table) @ turn - origin,
        [],
        [1, 0, 0],
        [0, 0, 1],
        guides,
        labels,
        has_globe,
    )


def _ticks(low: float, high: float) -> np.ndarray:
    step = _STEPS[np.searchsorted(_STEPS, (high - low) / 8)]
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
