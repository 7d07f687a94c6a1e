"""The one description of a sample's footprint, selection and randoms: where galaxies would lie if nothing clustered.

Their number and their weight have a density each. Groups are linked by the first, and contrasts are against the second.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._limits import FEWEST_GALAXIES
from torchridge._web.sampling.footprint import Footprint, InferredFootprint
from torchridge._web.sampling.randoms import Randoms
from torchridge._web.sampling.selection import Selection, estimate_selection

_LIKE_RANK = 0.02  # A group that is moved keeps its rank in distance to this, since richness changes with distance.
_Rows = np.ndarray | slice


class _Spread(NamedTuple):
    """Of the galaxies' number or weight in one field."""

    density: float  # Its share, over its area or volume.
    selection: Selection | None


class Targets(NamedTuple):
    placed: np.ndarray
    taken: np.ndarray = np.zeros(0, dtype=np.int64)  # The randoms whose places those are.


@dataclass(frozen=True, eq=False)
class Sampling:
    """Rows are in the ruler's coordinates. On the sky, the footprint is one of directions."""

    ruler: Ruler
    footprint: Footprint | None  # Only a periodic box has none.
    on_sky: bool
    _numbers: list[_Spread]  # For each field.
    _weights: list[_Spread]
    _depths: np.ndarray  # (fields, 2): the least and the greatest distance.
    _counted_randoms: Randoms | None = None  # They follow the galaxies' number,
    randoms: Randoms | None = None  # and these their weight.

    @staticmethod
    def of(
        ruler: Ruler,
        footprint: Footprint | None,
        on_sky: bool,
        placed: np.ndarray,
        weight: np.ndarray,
        randoms: Randoms | None = None,
        selection: Selection | None = None,
    ) -> "Sampling":
        """Of these galaxies. Unless a selection is given, each field's is estimated."""
        blank = Sampling(ruler, footprint, on_sky, [], [], np.zeros((0, 2)))
        numbers = blank._spreads(placed, np.ones(len(placed)))
        is_weighted = bool(np.ptp(weight))
        weights = blank._spreads(placed, weight) if is_weighted else numbers
        if selection:
            given = [_Spread(spread.density, selection) for spread in numbers]
            numbers, weights = given, _changed(given, weights, numbers)
        radii = [norm(placed[rows]) for rows in blank._sample_rows(placed)]
        depths = np.array([(own.min(), own.max()) for own in radii])
        # Weights that the galaxies lack can only say how likely a galaxy is to be seen.
        counted = replace(randoms, weight=np.ones(len(randoms.weight))) if randoms and is_weighted else randoms
        return Sampling(ruler, footprint, on_sky, numbers, weights, depths, counted, randoms)

    @property
    def has_depth(self) -> bool:
        return self.on_sky and not self.ruler.is_round

    @property
    def field_count(self) -> int:
        return self.footprint.fields.count if isinstance(self.footprint, InferredFootprint) else 1

    def number_density(self, placed: np.ndarray) -> np.ndarray:
        """The probability density of unclustered galaxies, for each steradian or unit of the ruler's volume."""
        return self._counted_randoms.density(placed) if self._counted_randoms else self._even(self._numbers, placed)

    def weighted_density(self, placed: np.ndarray) -> np.ndarray:
        """Likewise, of their weights."""
        return self.randoms.density(placed) if self.randoms else self.smooth_density(placed)

    def smooth_density(self, placed: np.ndarray) -> np.ndarray:
        """That of the weights, without any detail that only the randoms know."""
        return self._even(self._weights, placed)

    def reweighted(self, placed: np.ndarray, before: np.ndarray, after: np.ndarray) -> "Sampling":
        """Once the galaxies' weights have changed, in a way that may depend on their field and distance."""
        weights = _changed(self._weights, self._spreads(placed, after), self._spreads(placed, before))
        changed = replace(self, _weights=weights)
        if self.randoms is None:
            return changed
        factor = changed.smooth_density(self.randoms.placed) / self.smooth_density(self.randoms.placed)
        return replace(changed, randoms=replace(self.randoms, weight=self.randoms.weight * factor))

    def without_randoms(self) -> "Sampling":
        return replace(self, _counted_randoms=None, randoms=None)

    def without_strays(self) -> "Sampling":
        """It ends where each field's selection does."""
        ends = [spread.selection.radii[-1] if spread.selection else np.inf for spread in self._numbers]
        return replace(self, _depths=np.column_stack([self._depths[:, 0], np.minimum(self._depths[:, 1], ends)]))

    def depths(self, placed: np.ndarray) -> np.ndarray:
        """(2, n): the least and the greatest distance of each row's field."""
        limits = np.empty((len(placed), 2))
        for own, (_, rows) in zip(self._depths, self._fields(placed), strict=True):
            limits[rows] = own
        return limits.T

    def contains(self, placed: np.ndarray) -> np.ndarray:
        if self.footprint is None:
            return np.ones(len(placed), dtype=bool)
        if not self.has_depth:
            return self.footprint.contains(placed)
        is_inside = self.in_depth(placed)
        is_inside[is_inside] = self.footprint.contains(unit(placed[is_inside]))
        return is_inside

    def in_depth(self, placed: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Whether each row is between the nearest and the furthest distance of its field, if there are such."""
        if not self.has_depth:
            return np.ones(len(placed), dtype=bool)
        radii, (near, far) = norm(placed), self.depths(placed)
        return (radii >= near - slack) & (radii <= far + slack)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """About so many independent rows, which follow `smooth_density`."""
        fields = self.footprint.outlines if isinstance(self.footprint, InferredFootprint) else [self.footprint]
        parts = []
        for (density, selection), field in zip(self._weights, fields, strict=True):
            if field is None:
                return rng.random((count, len(self.ruler.periods))) * self.ruler.periods
            parts.append(field.draw(max(round(count * density * field.volume), 1), rng))
            if selection:
                parts[-1] *= selection.quantile(rng.random(len(parts[-1])))[:, None]
        return np.concatenate(parts)

    def is_clear(self, placed: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Whether each comoving row is so many Mpc from the edge of the footprint on the sky."""
        assert self.footprint is not None
        angle = np.minimum(margin / norm(placed), 1.0)
        return self.footprint.edge_distance(unit(placed), 2 * float(angle.max(initial=0)), angle) > angle

    def random_places(self, centres: np.ndarray, weight: np.ndarray, rng: np.random.Generator) -> Targets:
        """One for each of these weighted rows, such that their weights follow the mean density."""
        if self.randoms:
            taken = self.randoms.at_ranks(self._ranks(centres, weight, rng), self.has_depth)
            return Targets(self.randoms.placed[taken], taken)
        places = np.empty_like(centres)
        for spread, (field, rows) in zip(self._weights, self._fields(centres), strict=True):
            own = centres[rows]
            places[rows] = field.draw(len(own), rng) if field else rng.random(own.shape) * self.ruler.periods
            if spread.selection:
                places[rows] *= spread.selection.quantile(self._ranks(own, weight[rows], rng))[:, None]
        return Targets(places)

    def _ranks(self, centres: np.ndarray, weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Uniform from 0 to 1. Where there are distances they keep about their order, but no wall across the beam."""
        if not self.has_depth:
            return rng.random(len(centres))
        order, ranks = np.argsort(norm(centres)), np.empty(len(centres))
        ranks[order] = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
        shaken = ranks + rng.uniform(-_LIKE_RANK, _LIKE_RANK, len(ranks))
        return 1 - np.abs(1 - np.abs(shaken))

    def _fields(self, placed: np.ndarray) -> Iterator[tuple[Footprint | None, _Rows]]:
        """Each field, and which of these rows belong to it."""
        if isinstance(self.footprint, InferredFootprint) and self.field_count > 1:
            parts = self.footprint.fields.split(unit(placed) if self.on_sky else placed)
            yield from zip(self.footprint.outlines, parts, strict=True)
        else:
            yield self.footprint, slice(None)

    def _sample_rows(self, placed: np.ndarray) -> list[_Rows]:
        """The galaxies that show each field's depth. One that has next to none takes that of all."""
        return [rows if len(placed[rows]) >= FEWEST_GALAXIES else slice(None) for _, rows in self._fields(placed)]

    def _spreads(self, placed: np.ndarray, weight: np.ndarray) -> list[_Spread]:
        spreads = []
        for (field, own), rows in zip(self._fields(placed), self._sample_rows(placed), strict=True):
            share = max(weight[own].sum(), weight.mean()) / weight.sum()
            volume = field.volume if field else np.prod(self.ruler.periods)
            selection = estimate_selection(norm(placed[rows]), weight[rows]) if self.has_depth else None
            spreads.append(_Spread(share / volume, selection))
        return spreads

    def _even(self, spreads: list[_Spread], placed: np.ndarray) -> np.ndarray:
        density = np.empty(len(placed))
        for (mean, selection), (_, rows) in zip(spreads, self._fields(placed), strict=True):
            density[rows] = mean * (selection(norm(placed[rows])) if selection else 1)
        return density


def _changed(spreads: list[_Spread], after: list[_Spread], before: list[_Spread]) -> list[_Spread]:
    return [
        _Spread(
            own.density * new.density / old.density,
            own.selection and new.selection and old.selection and own.selection.times(new.selection, old.selection),
        )
        for own, new, old in zip(spreads, after, before, strict=True)
    ]
