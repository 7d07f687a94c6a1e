"""A survey in depth: a wedge of right ascension against distance or, for a narrow beam, strips along it."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from torchridge._geometry.cosmology import Distances
from torchridge._geometry.rows import norm
from torchridge._geometry.sky import east_north, sky_angles, unit_vectors
from torchridge._io.coordinates import Coordinates
from torchridge._plot.panels import SLAB_BANDWIDTHS, Field, Panel, Slab, View, fullest, separate_fields, within

_NARROW = 0.3  # A beam's width over its length, under which a wedge would be a needle.
_STRAYS = 0.01  # So many galaxies at either end do not set the scale, if they lie far from the rest.
_MOST_STRIPS, _MOST_PANELS = 6, 12
_LONGEST_STRIP = 10.0  # Times its height on the page.
_GRID = {"color": "0.82", "lw": 0.45, "zorder": 0.5}


def wedge_view(galaxies: Any, coordinates: Coordinates, bandwidth: list[float], slab: Slab) -> View:
    """Each field is shown for a range of Dec."""
    (fields, remark), panels, texts = separate_fields(galaxies), [], []
    for field in fields:
        angle = coordinates.outline_bandwidth(coordinates.from_columns(field.galaxies), tuple(bandwidth))
        dec = slab or fullest(np.asarray(field.galaxies["DEC"]), SLAB_BANDWIDTHS * np.degrees(angle))
        shown = np.clip(dec, *np.quantile(field.galaxies["DEC"], [0, 1])) if slab is None else dec
        digits = int(np.clip(1 - np.log10(np.ptp(shown) or 1), 1, 4))
        texts.append(f"{shown[0]:.{digits}f}° ≤ Dec ≤ {shown[1]:.{digits}f}°")
        most = int(np.clip(_MOST_PANELS // len(fields), 1, _MOST_STRIPS))
        own = _strips(field, coordinates.distances, dec, most) or [_wedge(field, coordinates.distances, dec)]
        panels += [own[0]._replace(label=field.label and f"{field.label}, {texts[-1]}"), *own[1:]]
    kind = "along the line of sight" if panels[0].is_strip else "RA against redshift"
    return View(panels, kind + (f" for {texts[0]}" if len(fields) == 1 else remark))


def _bulk(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [_STRAYS, 1 - _STRAYS])
    near = values[within(values, (low - (high - low) / 8, high + (high - low) / 8))]
    return float(near.min()), float(near.max())


def _strips(field: Field, distances: Distances, dec: tuple[float, float], most: int) -> list[Panel]:
    """None, unless the field is a narrow beam."""

    def directions(table: Any) -> np.ndarray:
        return unit_vectors(np.asarray(table["RA"]), np.asarray(table["DEC"]))

    centre = directions(field.galaxies).mean(0)
    east = east_north(*sky_angles(centre))[0]

    def place(table: Any) -> np.ndarray:
        radii = distances.comoving(np.asarray(table["REDSHIFT"]))
        return np.column_stack([radii, radii * (directions(table) @ east)])

    near, far = _bulk(place(field.galaxies)[:, 0])
    sides = np.array(_bulk(directions(field.galaxies) @ east))
    if not 0 < far * np.ptp(sides) < _NARROW * (far - near) or norm(centre) < 0.5:
        return []
    count = int(np.clip(round(np.sqrt(0.6 * (far - near) / (far * np.ptp(sides)))), 1, most))
    ends = np.linspace(near, far, count + 1)
    heights = far * (sides + np.array([-0.06, 0.06]) * np.ptp(sides))
    stretch = np.ceil((ends[1] - ends[0]) / np.ptp(heights) / _LONGEST_STRIP)

    def frame(number: int, axes: Any) -> None:
        limits = ends[number : number + 2]
        axes.set(xlim=limits, ylim=heights, aspect=stretch)
        axes.set_ylabel("east [Mpc]" + f",\nstretched {stretch:g}\u00d7" * bool(stretch > 1), fontsize=8)
        axes.set_xlabel("Comoving distance [Mpc]" * (number == count - 1), fontsize=9)
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(labelsize=8)
        for side in sides:
            axes.plot(limits, side * limits, color="0.1", lw=0.6, zorder=0.5)
        low, high = distances.redshift(limits)
        marks = [z for z in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high) if low < z < high]
        above = axes.secondary_xaxis("top")
        above.set_xticks(distances.comoving(np.array(marks)), [f"z = {z:.4g}" for z in marks], fontsize=8)

    def project(number: int, table: Any) -> tuple[np.ndarray, np.ndarray]:
        places, spare = place(table), 0.05 * (ends[1] - ends[0])  # So that lines run to the frame.
        is_near = within(places[:, 0], (ends[number] - spare, ends[number + 1] + spare))
        return places, is_near & within(table["DEC"], dec) & field.holds(table)

    return [Panel(partial(frame, number), partial(project, number), is_strip=True) for number in range(count)]


def _wedge(field: Field, distances: Distances, dec: tuple[float, float]) -> Panel:
    # The wedge begins after the widest gap in RA.
    ordered = np.sort(np.asarray(field.galaxies["RA"]))
    gaps = np.diff(ordered, append=ordered[0] + 360)
    first, span = ordered[(gaps.argmax() + 1) % len(gaps)], 360 - gaps.max()
    squeeze = (
        np.cos(np.radians(np.clip(np.mean(dec), *np.quantile(field.galaxies["DEC"], [0, 1])))) if span < 300 else 1.0
    )

    def place(longitude: Any, z: Any) -> np.ndarray:
        turn, radii = np.radians((longitude - first - span / 2 + 180) % 360 - 180) * squeeze, distances.comoving(z)
        return np.column_stack(np.broadcast_arrays(-np.sin(turn) * radii, np.cos(turn) * radii))

    def project(table: Any) -> tuple[np.ndarray, np.ndarray]:
        is_shown = within(table["DEC"], dec) & field.holds(table)
        return place(np.asarray(table["RA"]), np.asarray(table["REDSHIFT"])), is_shown

    def frame(axes: Any) -> None:
        sweep, (near, far) = np.linspace(first, first + span, 361), _bulk(np.asarray(field.galaxies["REDSHIFT"]))
        outline = np.concatenate([place(sweep, far), place(sweep[::-1], near), place(first, far)])
        axes.plot(*outline.T, color="0.1", lw=0.8)
        for z in MaxNLocator(5).tick_values(near, far):
            if near < z <= far:
                axes.plot(*place(sweep, z).T, **_GRID)
                axes.annotate(
                    f"z = {z:.4g}", place(first, z)[0], (4, -4), textcoords="offset points", va="top", fontsize=8
                )
        size, arc = np.ptp(outline, axis=0).max(), np.radians(span) * squeeze * distances.comoving(far)
        ticks = MaxNLocator(int(np.clip(8 * arc / size, 2, 7)), steps=[1, 1.5, 2, 3, 6, 10]).tick_values(
            first, first + span
        )
        for value in (value for value in ticks if first <= value <= first + span):
            ray = place(value, np.array([near, far]))
            axes.plot(*ray.T, **_GRID)
            outwards = 12 * ray[1] / np.hypot(*ray[1])
            axes.annotate(
                f"{value % 360:g}°", ray[1], outwards, textcoords="offset points", ha="center", va="center", fontsize=8
            )
        limits = np.quantile(outline, [0, 1], axis=0) + np.array([[-0.05], [0.05]]) * size
        axes.set(aspect="equal", xlim=limits[:, 0], ylim=limits[:, 1])
        axes.set_axis_off()

    return Panel(frame, project)
