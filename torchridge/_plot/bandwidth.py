"""The curve by which cross-validation chose a bandwidth."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from torchridge._plot.contents import COLOURS
from torchridge._plot.layers import set_text_title


def draw_curve(curve: Any, chosen: float, unit: str, title: str | None) -> Figure:
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", ylabel="log likelihood gained by each held-out group")
    axes.errorbar(np.asarray(curve["BANDWIDTH"]), curve["SCORE"], curve["ERROR"], fmt="o-", ms=4, color="0.2")
    axes.axvline(chosen, color=COLOURS["significant"], label=f"chosen: {chosen:.3g}")
    axes.axhline(0, color="0.7", lw=0.8, ls="--", label="unclustered groups")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5, 7)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.set_xlabel("bandwidth" + f" [{unit}]" * bool(unit), parse_math=False, usetex=False)
    set_text_title(axes, "Cross-validation that holds out whole groups" if title is None else title)
    axes.legend(frameon=False)
    return figure
