"""Denoise, trim the mesh and iterate: the published recipe, for one sample or a batch of replicates."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._estimation.iterate import Progress, Stopping
from torchridge._estimation.steps import StepRule
from torchridge._web.density import Density, Ends
from torchridge._web.sample import Run


class Draw(NamedTuple):
    """The sample itself, or a replicate of it."""

    y: np.ndarray
    weight: np.ndarray
    copies: np.ndarray  # How many galaxies each row stands for.


class Traced(NamedTuple):
    kept: np.ndarray  # The rows of its draw that denoising kept.
    started: np.ndarray  # The rows of the mesh that were iterated.
    ends: Ends
    floor: float  # The log density below which starts were dropped.


def trace(
    run: Run, draws: list[Draw], field: Density, rule: StepRule, stopping: Stopping, progress: Progress | None
) -> tuple[list[Traced], Density]:
    """Each draw's ridge, and the denoised density of all of them. `field` is their density before that."""
    kept = _denoise(run, draws, field)
    if run.options.denoise != "none":
        field = stacked(run, [Draw(*(part[rows] for part in draw)) for draw, rows in zip(draws, kept, strict=True)])
    heights = _each(field, [run.mesh] * len(draws))
    floors = [float(np.quantile(height, run.trim)) for height in heights]
    started = [np.flatnonzero(height >= floor) for height, floor in zip(heights, floors, strict=True)]
    member = _members(started)
    ends = field.climb(run.mesh[np.concatenate(started)], rule, stopping, member, progress)
    bounds = np.searchsorted(member, np.arange(len(draws) + 1))
    parts = (ends.take(np.arange(first, last)) for first, last in pairwise(bounds))
    return [Traced(*each) for each in zip(kept, started, parts, floors, strict=True)], field


def stacked(run: Run, draws: list[Draw]) -> Density:
    y, weight = _join([draw.y for draw in draws]), _join([draw.weight * draw.copies for draw in draws])
    return run.engine.density(y, weight, _members([draw.weight for draw in draws])).over(run.randoms)


def _denoise(run: Run, draws: list[Draw], field: Density) -> list[np.ndarray]:
    rule, fraction = run.options.denoise, run.options.denoise_fraction
    if rule == "none":
        return [np.ones(len(draw.y), dtype=bool) for draw in draws]
    heights = _each(field, [draw.y for draw in draws])
    cuts = np.array(
        [np.quantile(np.repeat(height, draw.copies), fraction) for height, draw in zip(heights, draws, strict=True)]
    )
    if rule != "quantile":
        spreads = np.log([max(np.exp(height).std(), 1e-300) for height in _each(field, [run.cells[0]] * len(draws))])
        cuts = spreads if rule == "std" else np.minimum(spreads, cuts)
    kept = [height >= cut for height, cut in zip(heights, cuts, strict=True)]
    if not all(rows.any() for rows in kept):
        raise InputError("denoising dropped every galaxy; use --denoise quantile")
    return kept


def _each(field: Density, queries: list[np.ndarray]) -> list[np.ndarray]:
    values = field.log_value(_join(queries), _members(queries))
    return np.split(values, np.cumsum([len(query) for query in queries])[:-1])


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _members(parts: list[np.ndarray]) -> np.ndarray:
    return np.repeat(np.arange(len(parts)), [len(part) for part in parts])
