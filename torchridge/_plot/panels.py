"""One panel of a picture, and the plainest kinds: a map of the sky, and a slab of flat space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchridge._geometry.geometries import periods
from torchridge._geometry.sky import unit_vectors
from torchridge._io.coordinates import Coordinates
from torchridge._plot.layers import Projection
from torchridge._plot.sky import SkyMap
from torchridge._web.sampling.fields import Fields

Slab = tuple[float, float] | None

SLAB_BANDWIDTHS = 5.0
_MOST_FIELDS = 12
_SPARSE = 0.5  # Fields whose own frames fill less of their common one get a panel each.


class Panel(NamedTuple):
    frame: Callable[[Any], None]  # Sets the limits, the grid and the labels of some axes.
    project: Projection
    label: str = ""  # Its own title, where a picture has several.
    is_strip: bool = False


class View(NamedTuple):
    panels: list[Panel]
    caption: str


class Field(NamedTuple):
    galaxies: Any
    holds: Callable[[Any], np.ndarray]  # Whether each row of a table belongs to it.
    label: str


def separate_fields(galaxies: Any) -> tuple[list[Field], str]:
    """The largest, by right ascension, or else all as one; and what a caption must say of any that are left out."""
    ra, dec = np.asarray(galaxies["RA"]), np.asarray(galaxies["DEC"])
    whole = [Field(galaxies, lambda table: np.ones(len(table), dtype=bool), "")]
    if (fields := Fields(directions := unit_vectors(ra, dec))).count == 1:
        return whole, ""
    parts = fields.split(directions)
    maps = [SkyMap(ra[rows], dec[rows]) for rows in parts]
    if sum(own.area for own in maps) > _SPARSE * SkyMap(ra, dec).area:
        return whole, ""

    def field(number: int) -> Field:
        def holds(table: Any) -> np.ndarray:
            return fields(unit_vectors(np.asarray(table["RA"]), np.asarray(table["DEC"]))) == number

        own = galaxies[parts[number]]
        return Field(own, holds, f"{maps[number].name}: {len(own):,} galaxies")

    largest = np.argsort([-len(ra[rows]) for rows in parts], kind="stable")[:_MOST_FIELDS]
    shown = [field(number) for number in sorted(largest, key=lambda number: maps[number].centre)]
    return shown, f"; the {len(shown)} largest of {fields.count} fields" * (len(shown) < fields.count)


def sky_view(galaxies: Any, bandwidth: list[float], redshifts: Slab = None, is_map: bool = False) -> View:
    """`redshifts` is the range of a spectral cube that is shown."""

    def panel(field: Field) -> Panel:
        sky = SkyMap(np.asarray(field.galaxies["RA"]), np.asarray(field.galaxies["DEC"]))

        def project(table: Any) -> tuple[np.ndarray, np.ndarray]:
            is_shown = field.holds(table) & (within(table["REDSHIFT"], redshifts) if redshifts else True)
            return sky.place(np.asarray(table["RA"]), np.asarray(table["DEC"])), is_shown

        return Panel(sky.frame, project, field.label.partition(":")[0] if is_map else field.label)

    fields, remark = separate_fields(galaxies)
    depth = f", {redshifts[0]:.5g} ≤ z ≤ {redshifts[1]:.5g}" if redshifts else ""
    return View(list(map(panel, fields)), f"bandwidth {np.degrees(bandwidth[0]):.3g}°{depth}{remark}")


def slab_view(galaxies: Any, coordinates: Coordinates, bandwidth: list[float], slab: Slab) -> View:
    """The first two coordinates, for a range of the last."""
    names, points = coordinates.axes, coordinates.from_columns(galaxies)
    is_deep, is_periodic = coordinates.geometry.dim >= 3, any(periods(coordinates.geometry))
    low, high = slab or fullest(points[:, -1], SLAB_BANDWIDTHS * bandwidth[-1]) if is_deep else (-np.inf, np.inf)

    def project(table: Any) -> tuple[np.ndarray, np.ndarray]:
        rows = coordinates.from_columns(table)
        return rows[:, :2], within(rows[:, -1], (low, high))

    def frame(axes: Any) -> None:
        limits = np.quantile(points[:, :2], [0, 1] if is_periodic else [0.001, 0.999], axis=0)
        limits += np.array([[-1], [1]]) * np.ptp(limits, axis=0).max() * (0.0 if is_periodic else 0.03)
        axes.set(aspect="equal", xlim=limits[:, 0], ylim=limits[:, 1])
        for label, name in zip((axes.set_xlabel, axes.set_ylabel), names, strict=False):
            label(
                name + f" [{coordinates.length_unit}]" * bool(coordinates.length_unit), parse_math=False, usetex=False
            )

    depth = f", {low:.4g} ≤ {names[-1]} ≤ {high:.4g}" * is_deep
    return View([Panel(frame, project)], f"bandwidth {', '.join(f'{width:.3g}' for width in bandwidth)}{depth}")


def within(values: Any, limits: tuple[float, float]) -> np.ndarray:
    return np.asarray((values >= limits[0]) & (values <= limits[1]))


def fullest(values: np.ndarray, thickness: float) -> tuple[float, float]:
    ordered = np.sort(values)
    low = ordered[(np.searchsorted(ordered, ordered + thickness) - np.arange(len(ordered))).argmax()]
    return float(low), float(low + thickness)
