"""Bins of distance, and of a second column."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.fits_units import fits_unit
from torchridge._limits import MOST_BINS

_USUAL_BY_BINS = 3
_TEXT = re.compile(r"(.*[\d.]|.*inf)\s*([^\d,.][^,]*)?")


@dataclass(frozen=True)
class Wanted:
    """Edges, or else a number of equally full bins."""

    edges: np.ndarray | None
    count: int
    unit: str = ""

    @staticmethod
    def of(bins: Any, name: str = "bins") -> "Wanted":
        """Text is as "8", or as "0,1,2,4Mpc"."""
        unit, fault = (
            str(getattr(bins, "unit", None) or ""),
            f"{name} must be a positive count, or two or more ascending edges",
        )
        try:
            if isinstance(bins, str) and (match := _TEXT.fullmatch(bins.strip())):
                bins, unit = int(match[1]) if match[1].isdigit() else match[1].split(","), match[2] or ""
            edges = None if isinstance(bins, numbers.Integral) else np.atleast_1d(np.asarray(bins, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(fault) from error
        count = int(bins) if edges is None else len(edges) - 1
        if count < 1 or (edges is not None and (edges.ndim > 1 or not np.all(np.diff(edges) > 0))):
            raise InputError(fault)
        return Wanted(edges, count, unit)

    @property
    def reach(self) -> float:
        return np.inf if self.edges is None else float(self.edges[-1])

    def for_values(self, values: np.ndarray) -> np.ndarray:
        if self.edges is not None:
            return self.edges
        edges = np.unique(np.quantile(values, np.linspace(0, 1, self.count + 1)))
        if len(edges) < 2:
            raise InputError("the rows all have one value, so they fill no bins; give their edges")
        return edges


@dataclass(frozen=True)
class Cells:
    """Every bin of distance, for each bin of the second column in turn."""

    edges: np.ndarray
    unit: str
    by_edges: np.ndarray | None = None
    by_unit: str = ""

    def __post_init__(self) -> None:
        if self.count > MOST_BINS:
            raise InputError(f"{self.count:,} bins are over the limit of {MOST_BINS:,}; give fewer")

    @staticmethod
    def of(wanted: Wanted, unit: str, distance: np.ndarray, by: Any = None, by_bins: Any = None) -> "Cells":
        """For these rows. `by` is a column of them."""
        if by is None:
            if by_bins is not None:
                raise InputError("--by-bins needs --by; give that, or leave it out")
            return Cells(wanted.for_values(distance), unit)
        if hasattr(by_bins, "to_value") and by.unit:
            by_bins = by_bins.to_value(by.unit)
        classes, kinds = Wanted.of(_USUAL_BY_BINS if by_bins is None else by_bins, "--by-bins"), np.unique(by.values)
        if classes.edges is None and len(kinds) <= classes.count:  # Such as flags: each value has a bin.
            classes = Wanted(np.append(kinds, np.nextafter(kinds[-1], np.inf)), len(kinds))
        return Cells(wanted.for_values(distance), unit, classes.for_values(by.values), by.unit)

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    @property
    def classes(self) -> int:
        return 1 if self.by_edges is None else len(self.by_edges) - 1

    @property
    def count(self) -> int:
        return self.bins * self.classes

    def bin_of(self, distance: np.ndarray) -> np.ndarray:
        return _place(self.edges, distance)

    def class_of(self, by: Any, count: int) -> np.ndarray:
        return np.zeros(count, dtype=np.int64) if self.by_edges is None else _place(self.by_edges, by.values)

    def cell_of(self, distance: np.ndarray, by: Any = None) -> np.ndarray:
        """-1 for a row in none."""
        near, kind = self.bin_of(distance), self.class_of(by, len(distance))
        return np.where((near >= 0) & (kind >= 0), kind * self.bins + near, -1)

    def columns(self, cell: np.ndarray, distance: np.ndarray) -> dict[str, tuple[np.ndarray, Any]]:
        """Those that every measurement begins with, from the rows that are in a cell."""
        count, unit = np.bincount(cell, minlength=self.count), fits_unit(self.unit)
        columns = {}
        if self.by_edges is not None:
            for name, edges in (("BY_LOW", self.by_edges[:-1]), ("BY_HIGH", self.by_edges[1:])):
                columns[name] = np.repeat(edges, self.bins), fits_unit(self.by_unit)
        return columns | {
            "LOW": (np.tile(self.edges[:-1], self.classes), unit),
            "HIGH": (np.tile(self.edges[1:], self.classes), unit),
            "DISTANCE": (np.bincount(cell, distance, self.count) / np.where(count > 0, count, np.nan), unit),
            "COUNT": (count, None),
        }


def _place(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The last bin holds its upper edge too."""
    place = np.searchsorted(edges[1:-1], values, side="right")
    return np.where((values >= edges[0]) & (values <= edges[-1]) & np.isfinite(values), place, -1)
