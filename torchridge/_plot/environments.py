"""Galaxies in the colours of their tidal classes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchridge._geometry.sampling import sample_of
from torchridge._io.coordinates import Coordinates
from torchridge._plot.contents import used_rows
from torchridge._plot.figure import choose_view, finish, lay_out
from torchridge._plot.panels import SLAB_BANDWIDTHS

COLOURS = ("#56b4e9", "#009e73", "#e69f00", "#b2182b")  # They differ for the colour-blind too.
_PAGE = 520  # Points, a little more than the axes are wide.
_SLAB = 2.0  # Scales.
_MOST_ROWS, _MOST_DOTS = 2 * 10**6, 150_000


def draw_environments(
    table: Any, coordinates: Coordinates, names: tuple[str, ...], slab: Any, title: str | None, is_grid: bool
) -> Figure:
    rows, scale = table[sample_of(used_rows(table), _MOST_ROWS)], table.meta["SCALE"]
    width = _SLAB / SLAB_BANDWIDTHS * scale
    if coordinates.is_angular:
        width /= float(coordinates.distances.comoving(np.median(rows["REDSHIFT"])))
    view, figure = choose_view(rows, coordinates, [width], slab, False), Figure(layout="constrained")
    grid = lay_out(figure, view.panels)
    for panel, (axes,) in zip(view.panels, grid, strict=True):
        place, is_shown = panel.project(rows)
        shown = sample_of(np.flatnonzero(is_shown), _MOST_DOTS)
        colours = np.array(COLOURS)[np.asarray(rows["ENVIRONMENT"])[shown]]
        size = float(np.clip(30_000 / max(len(shown), 1), 0.4, 12))
        if is_grid:  # Of the pixels that lie behind each other, the last is seen, so they must fill their place.
            size = (_PAGE / len(np.unique(place[shown, 0]))) ** 2
        axes.scatter(
            *place[shown].T, s=size, c=colours, marker="s" if is_grid else "o", linewidths=0, rasterized=True, zorder=2
        )
    entries = [
        Line2D([], [], marker="o", ms=4, ls="", color=own, label=name) for own, name in zip(COLOURS, names, strict=True)
    ]
    where = view.caption if coordinates.on_sky else view.caption.partition(", ")[2]
    caption = f"Tidal classes at {scale:.3g} {coordinates.length_unit}".rstrip() + f", {where}"
    finish(figure, grid[0][0], entries, caption if title is None else title, view)
    return figure
