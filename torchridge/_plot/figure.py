"""The picture that suits a result: a sky map, a wedge or a slab."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchridge._errors import InputError
from torchridge._geometry.geometries import periods
from torchridge._io.atomic import atomic_file
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.file import Result
from torchridge._plot.backdrop import draw_map
from torchridge._plot.contents import checked_slab, choose_shell, galaxy_places
from torchridge._plot.layers import Projection, draw_galaxies, draw_layers, set_text_title
from torchridge._plot.sky import SkyMap

_WIDTH, _COLOUR_BAR = 9.0, 1.3  # Inches.
_SLAB, _MAP_SLAB = 5.0, 3.0  # Bandwidths.


class _View(NamedTuple):
    project: Projection
    caption: str


def check_picture(path: Path) -> None:
    if path.suffix[1:].lower() not in set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}:
        raise InputError(f"{path} has no picture's suffix; end the name in .png, .pdf or .svg, or for a web in .html")


def save(figure: Figure, path: Path, overwrite: bool) -> None:
    check_picture(path)
    with atomic_file(path, overwrite) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=200, bbox_inches="tight")


def draw(
    result: Result, shell: int | None, slab: tuple[float, float] | None, title: str | None, fingers: bool
) -> Figure:
    coordinates = Coordinates.from_meta(result.meta)
    tables, bandwidth, caption = choose_shell(result, shell)
    about = result.meta.get("map")
    observed, galaxies = galaxy_places(tables["MAP" if about else "GALAXIES"], coordinates, fingers)
    tables["GALAXIES"], slab = galaxies, checked_slab(slab, coordinates.geometry.dim >= 3)

    if about and coordinates.geometry.dim == 3:  # A cube's middle is furthest from its edges.
        middle, half = np.median(galaxies["Z"]), _MAP_SLAB / 2 * bandwidth[0]
        slab = slab or (middle - half, middle + half)

    figure = Figure(layout="compressed" if about else "constrained")
    *before, axes = figure.subplots(1, 1 + fingers, squeeze=False)[0]
    view = {"sky": _sky, "wedge": _wedge, "slab": _slab}[coordinates.picture](
        axes, galaxies, coordinates, bandwidth, slab
    )
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    entries = draw_layers(
        axes, tables, view.project, min(right - left, top - bottom) / 3, result.meta["options"].get("false_rate")
    )
    if about:
        draw_map(
            axes, tables["MAP"], view.project, np.degrees(about["block"]) if coordinates.on_sky else about["block"]
        )
        if not coordinates.on_sky and about["in_pixels"]:
            axes.set(xlabel="X [pixels]", ylabel="Y [pixels]")
    for panel in before:
        draw_galaxies(panel, observed, _wedge(panel, galaxies, coordinates, bandwidth, slab).project)
        set_text_title(panel, "As observed")
    shape = float(np.clip((top - bottom) / (right - left), 0.15, 1.3))
    figure.set_size_inches(
        (1 + fingers) * _WIDTH / max(1, shape / 0.8) + _COLOUR_BAR * bool(about), _WIDTH * min(shape, 0.8) + 0.9
    )
    figure.legend(
        handles=entries,
        loc="outside lower center",
        ncols=7,
        frameon=False,
        fontsize=9,
        handletextpad=0.4,
        columnspacing=1.2,
    )
    set_text_title(axes, caption + view.caption if title is None else title)
    return figure


def _sky(axes: Any, galaxies: Any, coordinates: Coordinates, bandwidth: list[float], slab: object) -> _View:
    sky = SkyMap(np.asarray(galaxies["RA"]), np.asarray(galaxies["DEC"]))
    sky.frame(axes)

    def project(table: Any) -> tuple[np.ndarray, np.ndarray]:
        return sky.place(np.asarray(table["RA"]), np.asarray(table["DEC"])), np.ones(len(table), dtype=bool)

    return _View(project, f"bandwidth {np.degrees(bandwidth[0]):.3g}°")


def _fullest(values: np.ndarray, thickness: float) -> tuple[float, float]:
    ordered = np.sort(values)
    low = ordered[(np.searchsorted(ordered, ordered + thickness) - np.arange(len(ordered))).argmax()]
    return float(low), float(low + thickness)


def _wedge(
    axes: Any, galaxies: Any, coordinates: Coordinates, bandwidth: list[float], slab: tuple[float, float] | None
) -> _View:
    """RA against comoving distance, for a range of Dec."""
    distances = coordinates.distances
    ra, dec, redshift = (np.asarray(galaxies[name]) for name in ("RA", "DEC", "REDSHIFT"))
    angle = coordinates.outline_bandwidth(coordinates.from_columns(galaxies), tuple(bandwidth))
    low, high = slab or _fullest(dec, _SLAB * np.degrees(angle))
    # The wedge begins after the widest gap in RA.
    ordered = np.sort(ra)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    first, span = ordered[(gaps.argmax() + 1) % len(gaps)], 360 - gaps.max()
    squeeze = np.cos(np.radians((low + high) / 2)) if span < 300 else 1.0

    def place(longitude: Any, z: Any) -> np.ndarray:
        turn = np.radians((longitude - first - span / 2 + 180) % 360 - 180) * squeeze
        return np.column_stack(
            np.broadcast_arrays(-np.sin(turn) * distances.comoving(z), np.cos(turn) * distances.comoving(z))
        )

    def project(table: Any) -> tuple[np.ndarray, np.ndarray]:
        return place(np.asarray(table["RA"]), np.asarray(table["REDSHIFT"])), np.asarray(
            (table["DEC"] >= low) & (table["DEC"] <= high)
        )

    sweep, near, far = np.linspace(first, first + span, 361), redshift.min(), redshift.max()
    outline = np.concatenate([place(sweep, far), place(sweep[::-1], near), place(first, far)])
    axes.plot(*outline.T, color="0.1", lw=0.8)
    for z in MaxNLocator(5).tick_values(near, far):
        if near < z <= far:
            axes.plot(*place(sweep, z).T, color="0.82", lw=0.45, zorder=0.5)
            axes.annotate(f"z = {z:.4g}", place(first, z)[0], (4, -4), textcoords="offset points", va="top", fontsize=8)
    for value in MaxNLocator(7, steps=[1, 1.5, 2, 3, 6, 10]).tick_values(first, first + span):
        if first <= value <= first + span:
            ray = place(value, np.array([near, far]))
            axes.plot(*ray.T, color="0.82", lw=0.45, zorder=0.5)
            axes.annotate(
                f"{value % 360:g}°",
                ray[1],
                12 * ray[1] / np.hypot(*ray[1]),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=8,
            )
    margin = 0.05 * np.ptp(outline, axis=0).max()
    axes.set(
        aspect="equal",
        xlim=np.quantile(outline[:, 0], [0, 1]) + np.array([-margin, margin]),
        ylim=np.quantile(outline[:, 1], [0, 1]) + np.array([-margin, margin]),
    )
    axes.set_axis_off()
    return _View(project, f"RA against redshift for {low:.1f}° ≤ Dec ≤ {high:.1f}°")


def _slab(
    axes: Any, galaxies: Any, coordinates: Coordinates, bandwidth: list[float], slab: tuple[float, float] | None
) -> _View:
    """The first two coordinates, for a range of the last."""
    names, points = coordinates.axes, coordinates.from_columns(galaxies)
    low, high = (
        (-np.inf, np.inf) if coordinates.geometry.dim < 3 else slab or _fullest(points[:, -1], _SLAB * bandwidth[-1])
    )

    def project(table: Any) -> tuple[np.ndarray, np.ndarray]:
        rows = coordinates.from_columns(table)
        return rows[:, :2], (rows[:, -1] >= low) & (rows[:, -1] <= high)

    limits = np.quantile(points[:, :2], [0, 1] if any(periods(coordinates.geometry)) else [0.001, 0.999], axis=0)
    limits += (
        np.array([[-1], [1]]) * np.ptp(limits, axis=0).max() * (0.0 if any(periods(coordinates.geometry)) else 0.03)
    )
    axes.set(aspect="equal", xlim=limits[:, 0], ylim=limits[:, 1])
    for label, name in zip((axes.set_xlabel, axes.set_ylabel), names, strict=False):
        label(name + f" [{coordinates.length_unit}]" * bool(coordinates.length_unit), parse_math=False, usetex=False)
    within = f", {low:.4g} ≤ {names[-1]} ≤ {high:.4g}" * bool(np.isfinite(low))
    return _View(project, f"bandwidth {', '.join(f'{width:.3g}' for width in bandwidth)}{within}")
