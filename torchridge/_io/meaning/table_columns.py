"""A raw table's columns: found by name, read once, and read together where possible."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from torchridge._errors import InputError, NoColumnError
from torchridge._io.formats import names
from torchridge._io.formats.raw import RawTable, Values

_LISTED = 12


class Columns:
    """Those that are derived from others are numbered after the table's own."""

    def __init__(self, table: RawTable) -> None:
        self.table = table
        self.keys = [names.split_name(table.bare_name(index))[0] for index in range(len(table.names))]
        self.expected: set[int] = set()  # Read with whatever is read first, which saves a pass through a text file.
        self._loaded: dict[int, Values] = {}
        self._derived: dict[int, tuple[list[int], Callable[[], Values]]] = {}
        self._hidden: np.ndarray | None = None
        self._first: tuple[int, int] | None = None  # A column that was read, and its length.

    def derive(self, name: str, key: str, parts: list[int], compute: Callable[[], Values]) -> int:
        """One more column, which needs the numbers of `parts`."""
        self.table.names.append(name)
        self.keys.append(key)
        self._derived[len(self.keys) - 1] = parts, compute
        return len(self.keys) - 1

    def is_derived(self, index: int) -> bool:
        return index in self._derived

    def fetch(self, indices: Iterable[int | None]) -> None:
        wanted = {index for index in indices if index is not None} - set(self._loaded)
        if not wanted:
            return
        parts = {part for index in wanted if index in self._derived for part in self._derived[index][0]}
        if plain := sorted((wanted | parts | self.expected) - set(self._derived) - set(self._loaded)):
            self._loaded |= zip(plain, self.table.load(plain), strict=True)
        self._loaded |= {index: self._derived[index][1]() for index in wanted if index in self._derived}
        for index in {*plain, *wanted}:
            self._check_length(index, len(self._loaded[index].numbers))

    def _check_length(self, index: int, length: int) -> None:
        self._first = self._first or (index, length)
        if length != self._first[1]:
            raise InputError(
                f"the columns {self.listing([self._first[0], index])} differ in length; give each one value a row"
            )

    def __getitem__(self, index: int) -> Values:
        self.fetch([index])
        values = self._loaded[index]
        return (
            values if self._hidden is None else values._replace(numbers=np.where(self._hidden, np.nan, values.numbers))
        )

    def stored(self, index: int) -> np.ndarray:
        column = self[index].numbers if index in self._derived else self.table.stored(index)
        self._check_length(index, len(column))
        return column

    def hide(self, rows: np.ndarray) -> None:
        """From now on these rows are missing, so that what a cut leaves out cannot raise an error."""
        self._hidden = rows

    def unit(self, index: int) -> str:
        return self.table.unit(index) or names.split_name(self.table.bare_name(index))[1]

    def label(self, index: int) -> str:
        return repr(self.table.names[index])

    def listing(self, indices: list[int] | None = None) -> str:
        shown = list(range(len(self.keys))) if indices is None else indices
        return ", ".join(map(self.label, shown[:_LISTED])) + (", ..." if len(shown) > _LISTED else "")

    def among(self, keys: frozenset[str] | set[str]) -> list[int]:
        return [index for index, key in enumerate(self.keys) if key in keys]

    def named(self, name: str) -> list[int]:
        """The columns of this name, or else of it in any case and without a unit, or else of this number."""
        table, every = self.table, range(len(self.keys))
        return (
            [index for index in every if name == table.names[index]]
            or [
                index for index in every if name.lower() in (table.names[index].lower(), table.bare_name(index).lower())
            ]
            or [index for index in every if name == str(index + 1)]
        )

    def given(self, name: str, option: str) -> int:
        if matches := self.named(name):
            return self.only(matches, option)
        import difflib

        by_lower = {each.lower(): index for index, each in enumerate(self.table.names)}
        close = [by_lower[each] for each in difflib.get_close_matches(name.lower(), by_lower, 3)]
        remedy = (
            f"did you mean {self.listing(close)}?"
            if close and len(self.keys) > _LISTED
            else f"give one of {self.listing()}"
        )
        raise NoColumnError(f"there is no column {name!r} for {option}; {remedy}")

    def vector(self, name: str, option: str) -> list[int]:
        """The column of this name, or all the parts of a vector column."""
        part = re.compile(rf"{re.escape(name)}\.\d+", re.IGNORECASE)
        parts = [index for index, each in enumerate(self.table.names) if part.fullmatch(each)]
        return parts if parts and not self.named(name) else [self.given(name, option)]

    def only(self, matches: list[int], option: str) -> int:
        # VizieR adds the same position in decimal degrees, under the name with a leading underscore.
        computed = [index for index in matches if self.table.names[index].startswith("_")]
        main = [index for index in matches if "main" in self.table.ucds.get(index, "").lower()]
        for chosen in (matches, computed, main):
            if len(chosen) == 1:
                return chosen[0]
        raise InputError(
            f"the columns {self.listing(matches)} are ambiguous; choose one with {option}, by name or number"
        )
