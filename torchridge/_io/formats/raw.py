"""The one small interface behind which every format hides."""

import importlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.celestial import Frame
from torchridge._io.formats.cells import parse_cells

_UNIT_IN_NAME = re.compile(r"(.*?\S)[\s_]*[(\[]\s*(.*?)\s*[)\]]\s*")
_WIDEST_VECTOR = 16
_LISTED_TABLES = 12


class Values(NamedTuple):
    numbers: np.ndarray  # float64, with NaN where masked or blank
    notation: str = ""  # For sexagesimal text: "hours", "degrees", or "sexagesimal" if it does not say.


@dataclass
class RawTable:
    names: list[str]
    load: Callable[[Sequence[int]], list[Values]]  # Reads those columns, and no others.
    stored: Callable[[int], np.ndarray]  # One column in its own type, perhaps masked. A text file's is text.
    units: dict[int, str] = field(default_factory=dict)
    named: bool = True  # False when the names are only numbers.
    frame: Frame | None = None  # What the file says of its equatorial columns,
    frames: dict[int, Frame] = field(default_factory=dict)  # and of single columns.
    ucds: dict[int, str] = field(default_factory=dict)  # What they hold, in the IVOA's words.
    descriptions: dict[int, str] = field(default_factory=dict)  # And in the authors'.
    cosmology: str | None = None  # A simulation's, as `resolve_cosmology` takes it.
    box: tuple[float, ...] | None = None  # A simulation's periodic side or sides,
    length_unit: str = ""  # and the unit of its positions.
    notes: list[str] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)  # Notes that are also warnings.

    def bare_name(self, index: int) -> str:
        match = _UNIT_IN_NAME.fullmatch(self.names[index])
        return match[1] if match else self.names[index]

    def unit(self, index: int) -> str:
        match = _UNIT_IN_NAME.fullmatch(self.names[index])
        return self.units.get(index, "").strip() or (match[2] if match else "")

    def state(
        self, frames: Mapping[str, Frame], ucds: Mapping[str, str], descriptions: Mapping[str, str]
    ) -> "RawTable":
        """With these, which are given by the columns' names."""
        for index, name in enumerate(self.names):
            self.frames |= {index: frames[name]} if name in frames else {}
            self.ucds |= {index: str(ucds[name])} if ucds.get(name) else {}
            self.descriptions |= {index: str(descriptions[name])} if descriptions.get(name) else {}
        return self


def as_array(column: Any, name: str) -> np.ndarray:
    """A column of any array type, as a numpy array that is masked if it need be."""
    if hasattr(column, "detach"):
        column = (column.double() if column.is_floating_point() else column).detach().cpu().numpy()
    elif hasattr(column, "isna"):
        kind = getattr(column.dtype, "numpy_dtype", None)  # Nullable integers would otherwise become floats.
        data = column.to_numpy(kind, na_value=0) if kind is not None and kind.kind in "iub" else column.to_numpy()
        column = np.ma.array(data, mask=column.isna().to_numpy())
    mask = np.asarray(getattr(column, "mask", False))
    data = np.asarray(getattr(column, "unmasked", column))
    if data.ndim != 1:
        raise InputError(f"column {name!r} must hold one number a row, not the shape {data.shape}; choose another")
    return np.ma.array(data, mask=mask) if mask.any() else data


def as_texts(column: np.ndarray) -> list[str]:
    cells = np.where(np.ma.getmaskarray(column), "", np.asarray(column).astype(object))
    return [cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell) for cell in cells]


def as_values(column: Any, name: str) -> Values:
    """A column of any array type, numeric or text, masked or not."""
    column = as_array(column, name)
    if column.dtype.kind in "fiub":
        return Values(np.ma.filled(column.astype(np.float64), np.nan))
    return Values(*parse_cells(as_texts(column), None, lambda row: f"row {row} of column {name!r}"))


def from_columns(columns: Mapping[str, tuple[Callable[[], Any], int, str]]) -> RawTable:
    """From name -> (reader, width, unit). A vector column `pos` becomes `pos.1`, `pos.2` and so on."""
    entries = [
        (f"{name}.{axis + 1}" if width else name, name, axis if width else None)
        for name, (_, width, _) in columns.items()
        for axis in range(min(width, _WIDEST_VECTOR) or 1)
    ]

    def read(name: str) -> Any:
        values = columns[name][0]()
        # Astropy writes a masked column to HDF5 and Parquet as two.
        return np.ma.array(values, mask=columns[f"{name}.mask"][0]()) if f"{name}.mask" in columns else values

    def load(indices: Sequence[int]) -> list[Values]:
        wanted = [entries[index] for index in indices]
        arrays = {name: read(name) for name in {name for _, name, _ in wanted}}
        return [
            as_values(arrays[name] if axis is None else arrays[name][:, axis], label) for label, name, axis in wanted
        ]

    def stored(index: int) -> np.ndarray:
        label, name, axis = entries[index]
        return as_array(read(name) if axis is None else read(name)[:, axis], label)

    units = {index: columns[name][2] for index, (_, name, _) in enumerate(entries)}
    return RawTable([label for label, *_ in entries], load, stored, units)


def choose_table(tables: dict[str, str], choice: str | None, default: str | None = None) -> tuple[str, list[str]]:
    """The number of the chosen table, or else of the default or the first; and a note if there are others."""
    if not tables:
        raise InputError(
            "it holds no table; give a catalogue with one row for each galaxy, or a map to 'find' or read_map"
        )
    wanted = (choice or default or next(iter(tables))).lower()
    matches = [number for number, name in tables.items() if wanted.strip("/") in (number, name.lower().strip("/"))]

    def listing(numbers: list[str]) -> str:
        more = ", ..." * (len(numbers) > _LISTED_TABLES)
        return ", ".join(f"{number} {tables[number]!r}" for number in numbers[:_LISTED_TABLES]) + more

    if not matches:
        raise InputError(f"it has no table {choice!r}; give --table one of {listing(list(tables))}")
    others = [number for number in tables if number != matches[0]]
    return matches[0], [f"read the table {listing(matches[:1])}, and not {listing(others)}; see --table"] * bool(others)


def optional(module: str, extra: str, purpose: str = "reading it") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(f"{purpose} needs {package}; install that, or torchridge's extra '{extra}'") from error
