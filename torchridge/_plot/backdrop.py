"""A map under its filaments."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm

from torchridge._geometry.search.neighbours import Neighbours
from torchridge._plot.layers import Projection

_ACROSS = 1000  # Dots of the picture into which a projected map is drawn.
_REACH = 1.2  # Sides of a block. Projections shear them, so their corners lie further than in a square.


def draw_map(axes: Any, blocks: Any, project: Projection, side: list[float] | float) -> None:
    """Blocks have these sides on the page: one for each axis on a grid, and otherwise roughly this one."""
    place, seen = project(blocks)
    place, values = place[seen], np.asarray(blocks["VALUE"])[seen]
    if not len(values):
        return
    limits = axes.get_xlim(), axes.get_ylim()
    dots, extent = (
        _on_grid(place, values, side[:2]) if isinstance(side, list) else _projected(place, values, side, limits)
    )
    low, middle, high = np.nanquantile(dots, [0.005, 0.5, 0.998])
    if not low < high:
        low, high = np.nanmin(dots), np.nanmax(dots)
    # The median is drawn no paler than a quarter of the way to black, so that a skewed map shows more than its peaks.
    power = np.clip(np.log(0.25) / np.log(np.clip((middle - low) / (high - low or 1), 1e-3, 0.9)), 0.45, 1)
    shown = axes.imshow(dots.T, "Greys", PowerNorm(power, low, high), origin="lower", extent=extent, zorder=0)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.figure.colorbar(shown, cax=axes.inset_axes([1.02, 0.1, 0.022, 0.8]), label="map value", extend="both")


def _on_grid(place: np.ndarray, values: np.ndarray, side: list[float]) -> tuple[np.ndarray, Any]:
    """A cube's slab is the mean through its depth."""
    index = np.round((place - place.min(0)) / side).astype(np.int64)
    shape = index.max(0) + 1
    sums, counts = (np.bincount(np.ravel_multi_index(index.T, shape), each, shape.prod()) for each in (values, None))
    ends = place.min(0)[:, None] + np.array(side)[:, None] * np.column_stack([0 * shape - 0.5, shape - 0.5])
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(shape), ends.ravel()


def _projected(place: np.ndarray, values: np.ndarray, side: float, limits: Any) -> tuple[np.ndarray, Any]:
    # The planes of a cube fall on each other, and their mean is shown.
    keys, first, same = np.unique(place @ [1, 1j], return_index=True, return_inverse=True)
    place, values = place[first], np.bincount(same, values, len(keys)) / np.bincount(same)
    step = np.ptp(limits, axis=1).max() / _ACROSS
    grid = np.stack(np.meshgrid(*(np.arange(low + step / 2, high, step) for low, high in limits), indexing="ij"), -1)
    nearest = Neighbours(place).nearest(grid.reshape(-1, 2), reach=_REACH * side)[1][:, 0]
    ends = np.array(limits)[:, :1] + step * np.array([[0, count] for count in grid.shape[:2]])
    return np.append(values, np.nan)[nearest].reshape(grid.shape[:2]), ends.ravel()
