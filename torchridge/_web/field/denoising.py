"""Denoising and trimming the mesh, as published, for one sample or a batch of replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._estimation.density import Density
from torchridge._geometry.chart import Chart
from torchridge._web.field.climbing import Climb, log_values
from torchridge._web.field.contrast import FAINT_COUNT
from torchridge._web.field.draws import Draw, as_batch, density_of
from torchridge._web.field.mesh import Cells

_SHELL_GALAXIES, _MOST_SHELLS = 200, 24  # So many galaxies place a quantile to 3%.


class Trim(NamedTuple):
    share: float
    ceiling: float = np.inf  # A log density above which no start is dropped.


class Starts(NamedTuple):
    rows: np.ndarray  # Of the mesh.
    floor: float  # The log density below which the others were dropped.


@dataclass(frozen=True)
class Denoising:
    rule: str
    fraction: float
    cells: Callable[[], Cells] | None  # Over which the density's standard deviation is taken.
    distance: Callable[[np.ndarray], np.ndarray] | None = None  # Of scaled rows, if the same share goes at each.

    def __call__(
        self, chart: Chart, draws: list[Draw], density: Density, rough: bool = False
    ) -> tuple[list[np.ndarray], Density]:
        """The rows of each draw that are kept, and their density. `density` is that of the whole draws."""
        if self.rule == "none":
            return [np.ones(len(draw.y), dtype=bool) for draw in draws], density
        heights = _heights(density, [draw.y for draw in draws])
        kept = self.kept(
            draws, heights, lambda: _heights(density, [self.cells().centres] * len(draws)) if self.cells else []
        )
        return kept, of_kept(chart, draws, kept, density, rough)

    def kept(
        self, draws: list[Draw], heights: list[np.ndarray], at_cells: Callable[[], list[np.ndarray]]
    ) -> list[np.ndarray]:
        """From the log density of each draw at its galaxies, and at the cells."""
        if self.distance and self.rule == "quantile":
            heights = [self._less_trend(self.distance(draw.y), own) for draw, own in zip(draws, heights, strict=True)]
        cuts = self.quantiles(draws, heights)
        if self.rule != "quantile":
            spreads = np.log([max(np.exp(height).std(), 1e-300) for height in at_cells()])
            cuts = spreads if self.rule == "std" else np.minimum(spreads, cuts)
        return above(heights, cuts)

    def _less_trend(self, radii: np.ndarray, heights: np.ndarray) -> np.ndarray:
        shells = np.array_split(np.argsort(radii), min(max(len(radii) // _SHELL_GALAXIES, 1), _MOST_SHELLS))
        cuts = [np.quantile(heights[rows], self.fraction) for rows in shells]
        return heights - np.interp(radii, [np.median(radii[rows]) for rows in shells], cuts)

    def quantiles(self, draws: list[Draw], heights: list[np.ndarray]) -> np.ndarray:
        return np.array(
            [
                np.quantile(np.repeat(height, draw.copies), self.fraction)
                for height, draw in zip(heights, draws, strict=True)
            ]
        )


def above(heights: list[np.ndarray], cuts: np.ndarray) -> list[np.ndarray]:
    """The rows of each draw that reach its cut."""
    kept = [height >= cut for height, cut in zip(heights, cuts, strict=True)]
    if not all(rows.any() for rows in kept):
        raise InputError("denoising dropped every galaxy; use --denoise quantile")
    return kept


def of_kept(chart: Chart, draws: list[Draw], kept: list[np.ndarray], like: Density, rough: bool) -> Density:
    """The density of those rows, in the precision and over the randoms of `like`."""
    denoised = [draw.take(rows) for draw, rows in zip(draws, kept, strict=True)]
    return density_of(chart, denoised, like.dtype, rough).over(like.randoms)


def trim_mesh(density: Density, mesh: np.ndarray, trim: Trim) -> list[Starts]:
    """For each catalogue, the mesh less its share of lowest density."""
    share = trim.share
    # Of the faintest it is enough to know that they are, so long as they are all dropped.
    for least in (FAINT_COUNT / 10, 0.0) if share and density.randoms is None else (0.0,):
        heights = _heights(density, [mesh] * density.batch_size, least)
        floors = [min(float(np.quantile(height, share)), trim.ceiling) for height in heights]
        if np.exp(min(floors)) > least:
            break
    return [Starts(np.flatnonzero(height >= floor), floor) for height, floor in zip(heights, floors, strict=True)]


def trace_each(density: Density, mesh: np.ndarray, starts: list[Starts], climb: Climb) -> list[np.ndarray]:
    """The ridge points of each catalogue."""
    ends = climb(density, *as_batch([mesh[own.rows] for own in starts]))
    parts = (slice(*bounds) for bounds in pairwise(accumulate((len(own.rows) for own in starts), initial=0)))
    return [ends.y[some][ends.on_ridge[some]] for some in parts]


def _heights(density: Density, queries: list[np.ndarray], floor: float = 0.0) -> list[np.ndarray]:
    return np.split(log_values(density, *as_batch(queries), floor), np.cumsum([len(query) for query in queries])[:-1])
