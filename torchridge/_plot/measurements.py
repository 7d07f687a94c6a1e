"""A measurement against the distance to the web, with its errors and with what chance would give."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from torchridge._errors import InputError
from torchridge._plot.contents import COLOURS
from torchridge._plot.layers import set_text_title

_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_STEEP = 30  # A contrast that spans more is drawn on a log scale.


class _Series(NamedTuple):
    column: str
    error: str
    label: str
    chance: str | float | None  # A column, or a level.


_PANELS = {
    "profile": [_Series("MEAN", "JACKKNIFE_ERROR", "mean", None)],
    "density": [_Series("CONTRAST", "ERROR", "density contrast", 0.0)],
    "alignment": [_Series("MEAN_COS", "ERROR", "mean |cos| with the filament", "EXPECTED")],
    "angles": [_Series("MEAN_ANGLE", "ANGLE_ERROR", "mean angle to the filament", "EXPECTED_ANGLE")],
    "stack": [_Series("MEAN", "ERROR", "mean of the map", "EXPECTED")],
    "flow": [
        _Series("RADIAL", "RADIAL_ERROR", "towards the spine", 0.0),
        _Series("ALONG", "ALONG_ERROR", "towards the denser end", 0.0),
        _Series("ROTATION", "ROTATION_ERROR", "around the spine", 0.0),
    ],
}


def draw_measurement(table: Any, title: str | None) -> Figure:
    if (kind := "angles" if "MEAN_ANGLE" in table.colnames else table.meta.get("KIND")) not in _PANELS:
        raise InputError("the table no longer says what it measures; draw the one that the call returned")
    panels = [series for series in _PANELS[kind] if series.column in table.colnames]
    figure = Figure((2 + 3.8 * len(panels), 4.2), layout="constrained")
    classes = np.unique(table["BY_LOW"]) if "BY_LOW" in table.colnames else [None]
    colours = (
        colormaps["viridis"](np.linspace(0.05, 0.8, len(classes))) if len(classes) > 1 else [COLOURS["significant"]]
    )
    for axes, series in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for number, (low, colour) in enumerate(zip(classes, colours, strict=True)):
            rows = table if low is None else table[table["BY_LOW"] == low]
            _draw_series(axes, rows, series, colour, is_first=number == 0)
        if kind == "density" and np.nanmax(np.append(table["CONTRAST"], 0)) > _STEEP:
            axes.set_yscale("symlog", linthresh=1, linscale=0.6)
            axes.set_ylim(-1.1, 2 * np.nanmax(table["CONTRAST"]))
        unit, length = table[series.column].unit, table.meta["UNIT"]
        axes.set_xlabel("distance to the web" + f" [{length}]" * bool(length), **_TEXT)
        axes.set_ylabel(series.label + f" [{unit}]" * bool(unit and str(unit)), **_TEXT)
        axes.set_xlim(left=0)
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.axes[0].legend(frameon=False, fontsize=9)
    usual = f"Errors are from a jackknife over {table.meta['PATCHES']} patches"
    set_text_title(figure, usual if title is None else title)
    return figure


def _draw_series(axes: Any, rows: Any, series: _Series, colour: Any, is_first: bool) -> None:
    distance, label = np.asarray(rows["DISTANCE"]), None
    if "BY_LOW" in rows.colnames:
        low, high = (f"{rows[name][0]:.4g}" for name in ("BY_LOW", "BY_HIGH"))
        label = low if low == high else f"{low} to {high}"
    values, errors = np.asarray(rows[series.column]), np.asarray(rows[series.error])
    axes.errorbar(distance, values, errors, fmt="o-", ms=4, lw=1.2, capsize=2, color=colour, label=label)
    style = {"color": "0.45", "ls": "--", "lw": 1, "zorder": 1, "label": "by chance" if is_first else None}
    if isinstance(series.chance, str):
        axes.plot(distance, np.asarray(rows[series.chance]), **style | ({"color": colour} if label else {}))
    elif series.chance is not None and is_first:
        axes.axhline(series.chance, **style)
