"""The picture that suits a result: maps of the sky, wedges, strips or a slab."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from torchridge._errors import InputError
from torchridge._io.atomic import atomic_file
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.file import Result
from torchridge._plot.backdrop import draw_map
from torchridge._plot.contents import checked_slab, choose_shell, galaxy_places
from torchridge._plot.layers import draw_galaxies, draw_layers, set_text_title
from torchridge._plot.panels import Panel, Slab, View, sky_view, slab_view
from torchridge._plot.wedges import wedge_view

_WIDTH, _COLOUR_BAR = 9.0, 1.3  # Inches.
_MAP_SLAB = 3.0  # Bandwidths.


def check_picture(path: Path) -> None:
    if path.suffix[1:].lower() not in set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}:
        raise InputError(f"{path} has no picture's suffix; end the name in .png, .pdf or .svg, or for a web in .html")


def save(figure: Figure, path: Path, overwrite: bool) -> None:
    check_picture(path)
    with atomic_file(path, overwrite) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=200, bbox_inches="tight")


def draw(result: Result, shell: int | None, slab: Slab, title: str | None, fingers: bool) -> Figure:
    coordinates = Coordinates.from_meta(result.meta)
    tables, bandwidth, caption = choose_shell(result, shell)
    about = result.meta.get("map")
    observed, galaxies = galaxy_places(tables["MAP" if about else "GALAXIES"], coordinates, fingers)
    tables["GALAXIES"] = galaxies
    view = choose_view(galaxies, coordinates, bandwidth, slab, bool(about))
    if about and coordinates.has_depth and not slab and len(curves := tables["CURVES"]) and curves["SIGNIFICANT"].any():
        tables["CURVES"] = curves[curves["SIGNIFICANT"]]  # The noise of all a cube's planes would hide its web.

    figure = Figure(layout="compressed" if about else "constrained")
    rows = lay_out(figure, view.panels, 1 + fingers, _COLOUR_BAR * bool(about))
    entries: dict[str, Any] = {}
    for panel, (*before, axes) in zip(view.panels, rows, strict=True):
        longest = min(np.ptp(axes.get_xlim()), np.inf if panel.is_strip else np.ptp(axes.get_ylim())) / 3
        drawn = draw_layers(axes, tables, panel.project, longest, result.meta["options"].get("false_rate"))
        entries |= {entry.get_label(): entry for entry in drawn}
        if about:
            draw_map(
                axes, tables["MAP"], panel.project, np.degrees(about["block"]) if coordinates.on_sky else about["block"]
            )
            if not coordinates.on_sky and about["in_pixels"]:
                axes.set(xlabel="X [pixels]", ylabel="Y [pixels]")
        for beside in before:
            draw_galaxies(beside, observed, panel.project)
    if fingers:
        set_text_title(rows[0][0], "As observed")
    finish(figure, rows[0][-1], list(entries.values()), caption + view.caption if title is None else title, view)
    return figure


def choose_view(galaxies: Any, coordinates: Coordinates, bandwidth: list[float], slab: Any, is_map: bool) -> View:
    slab = checked_slab(slab, coordinates.geometry.dim >= 3)
    if coordinates.picture == "sky" or (is_map and coordinates.on_sky):
        return sky_view(galaxies, bandwidth, slab, is_map)
    if coordinates.picture == "wedge":
        return wedge_view(galaxies, coordinates, bandwidth, slab)
    if is_map and coordinates.geometry.dim == 3:  # A cube's middle is furthest from its edges.
        middle, half = np.median(galaxies["Z"]), _MAP_SLAB / 2 * bandwidth[0]
        slab = slab or (middle - half, middle + half)
    return slab_view(galaxies, coordinates, bandwidth, slab)


def lay_out(figure: Figure, panels: list[Panel], copies: int = 1, spare_width: float = 0.0) -> list[list[Any]]:
    """Size the figure, and return so many framed axes for each panel, side by side."""
    is_stacked = copies > 1 or any(panel.is_strip for panel in panels)
    across = 1 if is_stacked else min(math.ceil(math.sqrt(len(panels))), 3)
    grid = figure.add_gridspec(math.ceil(len(panels) / across), across * copies)
    rows = [
        [figure.add_subplot(grid[copies * number + copy]) for copy in range(copies)] for number in range(len(panels))
    ]
    for panel, own in zip(panels, rows, strict=True):
        for axes in own:
            panel.frame(axes)
        if panel.label:
            set_text_title(own[-1], panel.label, 9)
    shapes = np.array([float(own[0].get_aspect()) * own[0].get_data_ratio() for own in rows])
    if len(panels) == 1:
        shape = float(np.clip(shapes[0], 0.15, 1.3))
        figure.set_size_inches(copies * _WIDTH / max(1, shape / 0.8) + spare_width, _WIDTH * min(shape, 0.8) + 0.9)
        return rows
    width = _WIDTH / across * (1 if is_stacked else 1.3)
    heights = [
        min(own.max(), 0.8 if is_stacked else 1.3) * width
        for own in np.split(shapes, range(across, len(shapes), across))
    ]
    grid.set_height_ratios(heights)
    figure.set_size_inches(copies * across * (width + spare_width), sum(heights) + 0.6 * len(heights) + 0.9)
    return rows


def finish(figure: Figure, first: Any, entries: list[Any], title: str, view: View) -> None:
    """Add the legend, and the title: over the first axes if they are the only panel."""
    style = {"frameon": False, "fontsize": 9, "handletextpad": 0.4, "columnspacing": 1.2}
    figure.legend(handles=entries, loc="outside lower center", ncols=7, **style)
    set_text_title(first if len(view.panels) == 1 else figure, title)
