"""Drawing a result's tables through a projection."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchridge._geometry.rows import norm
from torchridge._geometry.sampling import sample_of
from torchridge._io.results.tables import web_nodes
from torchridge._plot.contents import COLOURS, inner_voids

# From a table to its rows' places (n, 2) on the page, and which of them are in view.
Projection = Callable[[Any], tuple[np.ndarray, np.ndarray]]

_BAND = "#f7d2c4"
_MOST_GALAXIES = 150_000


def set_text_title(place: Any, text: str, size: float = 11) -> None:
    """Over axes or a figure. Whatever it holds, it is shown as it is."""
    shown = "".join(char if char.isprintable() else " " for char in text)
    (place.set_title if hasattr(place, "set_title") else place.suptitle)(
        shown, fontsize=size, parse_math=False, usetex=False
    )


def draw_galaxies(axes: Any, galaxies: Any, project: Projection) -> None:
    place, seen = project(galaxies)
    place = sample_of(place[seen], _MOST_GALAXIES)
    size = float(np.clip(18_000 / max(len(place), 1), 0.15, 7))
    axes.scatter(*place.T, s=size, color=COLOURS["galaxies"], alpha=0.55, linewidths=0, rasterized=True, zorder=2)


def _kinds(tables: dict[str, Any], lines: Any, rate: Any) -> list[tuple[np.ndarray, str, float, str]]:
    """Which rows each kind of line has, and its colour, width and label."""
    filaments, is_strong = tables["FILAMENTS"], np.asarray(lines["SIGNIFICANT"])
    # Without denoising most ridges are noise, and must not hide the web.
    faint = 0.3 if "FALSE_RATE" in filaments.colnames else 0.5 if len(tables["MAP"]) else 0.8
    if "LOCAL_FALSE_RATE" not in filaments.colnames:
        return [
            (is_strong, COLOURS["significant"], 1.3, "significant"),
            (~is_strong, COLOURS["weak"], faint, "not significant"),
        ]
    row = np.searchsorted(filaments["FILAMENT"], lines["FILAMENT"])
    passes, passes_locally = (np.asarray(filaments[name])[row] <= rate for name in ("FALSE_RATE", "LOCAL_FALSE_RATE"))
    return [
        (passes_locally, COLOURS["significant"], 1.4, "filaments, by both rates"),
        (passes & ~passes_locally, COLOURS["diffuse"], 1.1, "filaments, by the random null only"),
        (~passes, COLOURS["weak"], faint, "not significant"),
    ]


def draw_layers(axes: Any, tables: dict[str, Any], project: Projection, longest: float, rate: Any) -> list[Any]:
    """Draw everything, and return the legend's entries. Steps longer than `longest` cross a seam.

    `rate` is any cut on the false-discovery rates.
    """
    entries: list[Any] = []
    if not (is_map := len(tables["MAP"])):
        draw_galaxies(axes, tables["GALAXIES"], project)
        entries.append(Line2D([], [], marker="o", ms=2, ls="", color=COLOURS["galaxies"], label="galaxies"))

    lines = tables["CURVES"] if tables["CURVES"].colnames else tables["RIDGE"]
    place, seen = project(lines)
    for chosen, colour, width, label in _kinds(tables, lines, rate):
        shown = np.asarray(seen & chosen)
        if not shown.any():
            continue
        if lines is tables["CURVES"]:
            joined = (
                (np.diff(lines["FILAMENT"]) == 0) & shown[1:] & shown[:-1] & (norm(np.diff(place, axis=0)) < longest)
            )
            runs = [run for run in np.split(place, np.flatnonzero(~joined) + 1) if len(run) > 1]
            axes.add_collection(
                LineCollection(runs, colors=colour, linewidths=width, capstyle="round", zorder=3), autolim=False
            )
            entries.append(
                Line2D([], [], color=colour, lw=width, label="filaments" if label == "significant" else label)
            )
        else:
            axes.scatter(*place[shown].T, s=width**2, color=colour, linewidths=0, rasterized=True, zorder=3)
            entries.append(Line2D([], [], marker="o", ms=2, ls="", color=colour, label=f"ridge, {label}"))
    if "UNCERTAINTY" in lines.colnames:
        shown = np.asarray(seen & (lines["SIGNIFICANT"] | ~np.any(lines["SIGNIFICANT"])))
        across = 2 * np.asarray(lines["UNCERTAINTY"])[shown]
        band = EllipseCollection(
            across, across, 0 * across, units="xy", offsets=place[shown], offset_transform=axes.transData
        )
        band.set(facecolor=_BAND, linewidth=0, zorder=1, rasterized=True)
        axes.add_collection(band, autolim=False)
        entries.append(Patch(color=_BAND, label="bootstrap uncertainty"))

    nodes, voids = web_nodes(tables["NODES"]), [] if is_map else inner_voids(tables["VOIDS"])  # A map shows its own.
    for table, label, style in (
        (nodes, "nodes", {"marker": "o", "ms": 3.2, "mfc": "white", "mec": COLOURS["nodes"], "mew": 0.8}),
        (voids, "void centres", {"marker": "+", "ms": 5, "mec": COLOURS["voids"], "mew": 0.9}),
    ):
        if len(table):
            place, seen = project(table)
            entries += axes.plot(*place[seen].T, ls="", label=label, zorder=4, **style) if seen.any() else []
    return entries
