"""The one small interface behind which every format hides."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._io.cells import parse_cells

_UNIT_IN_NAME = re.compile(r"(.*?\S)[\s_]*[(\[]\s*(.*?)\s*[)\]]\s*")


class Values(NamedTuple):
    numbers: np.ndarray  # float64, with NaN where masked or blank
    notation: str = ""  # For sexagesimal text: "hours", "degrees", or "sexagesimal" if it does not say.


@dataclass
class RawTable:
    names: list[str]
    load: Callable[[Sequence[int]], list[Values]]  # Reads those columns, and no others.
    units: dict[int, str] = field(default_factory=dict)
    named: bool = True  # False when the names are only numbers.
    frame: str | None = None  # What the file says of its equatorial columns.
    notes: list[str] = field(default_factory=list)

    def bare_name(self, index: int) -> str:
        match = _UNIT_IN_NAME.fullmatch(self.names[index])
        return match[1] if match else self.names[index]

    def unit(self, index: int) -> str:
        match = _UNIT_IN_NAME.fullmatch(self.names[index])
        return self.units.get(index, "").strip() or (match[2] if match else "")


def as_values(column: Any, name: str) -> Values:
    """A column of any array type, numeric or text, masked or not."""
    if hasattr(column, "detach"):
        column = column.detach().cpu().double().numpy()
    elif hasattr(column, "isna"):
        column = np.ma.array(column.to_numpy(), mask=column.isna().to_numpy())
    mask = np.asarray(getattr(column, "mask", False))
    data = np.asarray(getattr(column, "unmasked", column))
    if data.ndim != 1:
        raise InputError(f"column {name!r} must hold one number a row, not the shape {data.shape}; choose another")
    if data.dtype.kind in "fiub":
        return Values(np.where(mask, np.nan, data.astype(np.float64, copy=False)))
    texts = [
        cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)
        for cell in np.where(mask, "", data.astype(object))
    ]
    return Values(*parse_cells(texts, None, lambda row: f"row {row} of column {name!r}"))


def from_columns(columns: Mapping[str, tuple[Callable[[], Any], int, str]]) -> RawTable:
    """From name -> (reader, width, unit). A vector column `pos` becomes `pos.1`, `pos.2` and so on."""
    entries = [
        (f"{name}.{axis + 1}" if width else name, name, axis if width else None)
        for name, (_, width, _) in columns.items()
        for axis in range(min(width, 16) or 1)
    ]

    def read(name: str) -> Any:
        values = columns[name][0]()
        # Astropy writes a masked column to HDF5 and Parquet as two.
        return np.ma.array(values, mask=columns[f"{name}.mask"][0]()) if f"{name}.mask" in columns else values

    def load(indices: Sequence[int]) -> list[Values]:
        wanted = [entries[index] for index in indices]
        arrays = {name: read(name) for name in {name for _, name, _ in wanted}}
        values = [
            as_values(arrays[name] if axis is None else arrays[name][:, axis], label) for label, name, axis in wanted
        ]
        if len({len(part.numbers) for part in values}) > 1:
            raise InputError(
                f"the columns {', '.join(label for label, *_ in wanted)} differ in length; give each one value a row"
            )
        return values

    units = {index: columns[name][2] for index, (_, name, _) in enumerate(entries)}
    return RawTable([label for label, *_ in entries], load, units)
