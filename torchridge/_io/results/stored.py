"""Tables of plain numbers as FITS stores them: written a block at a time, and read only when they are wanted."""

import threading
import weakref
from collections import UserDict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, BinaryIO

import numpy as np

LARGE = 2**25  # Bytes. A smaller table is simply held.
_BLOCK, _RECORD = 2**20, 2880


def is_plain(table: Any) -> bool:
    """Whether it has only floats, signed integers and flags, none of which is masked."""
    return bool(table.colnames) and all(
        (
            column.dtype.kind == "b"
            or (column.dtype.kind in "fi" and column.dtype.itemsize >= (4 if column.dtype.kind == "f" else 2))
        )
        and not hasattr(column, "mask")
        for column in table.itercols()
    )


def _layout(table: Any) -> np.dtype:
    return np.dtype(
        [
            (own.name, "u1" if own.dtype.kind == "b" else own.dtype.newbyteorder(">"), own.shape[1:])
            for own in table.itercols()
        ]
    )


def _blocks(table: Any, layout: np.dtype) -> Iterator[memoryview]:
    columns = {column.name: np.asarray(column) for column in table.itercols()}
    step = max(_BLOCK // layout.itemsize, 1)
    for first in range(0, len(table), step):
        rows = np.empty(min(step, len(table) - first), layout)
        for name, values in columns.items():
            own = values[first : first + step]
            rows[name] = np.where(own, np.uint8(ord("T")), np.uint8(ord("F"))) if own.dtype.kind == "b" else own
        yield rows.view(np.uint8).data


class StoredTable:
    """Its rows lie in an open file, which it closes when it is no longer needed."""

    def __init__(self, template: Any, file: BinaryIO, offset: int = 0, count: int = 0) -> None:
        """`template` has its columns, and no rows."""
        self.template, self._file, self._offset, self._count = template, file, offset, count
        self._layout, self._lock = _layout(template), threading.Lock()
        weakref.finalize(self, file.close)

    def __len__(self) -> int:
        return self._count

    @property
    def colnames(self) -> list[str]:
        return self.template.colnames

    @property
    def size(self) -> int:
        return self._count * self._layout.itemsize

    def append(self, table: Any) -> None:
        self._file.seek(self._offset + self.size)
        self._file.writelines(_blocks(table, self._layout))
        self._count += len(table)

    def blocks(self) -> Iterator[bytes]:
        step = max(_BLOCK // self._layout.itemsize, 1) * self._layout.itemsize
        for first in range(0, self.size, step):
            with self._lock:
                self._file.seek(self._offset + first)
                block = self._file.read(wanted := min(step, self.size - first))
            if len(block) < wanted:
                raise OSError("the result's file has been cut short since it was opened; read it again")
            yield block

    def __getitem__(self, name: str) -> Any:
        return self.load([name])[name]

    def load(self, names: list[str] | None = None) -> Any:
        from astropy.table import Column, Table

        wanted, first = [self.template[name] for name in names or self.colnames], 0
        arrays = [np.empty((self._count, *own.shape[1:]), own.dtype) for own in wanted]
        for block in self.blocks():
            rows = np.frombuffer(block, self._layout)
            for own, values in zip(wanted, arrays, strict=True):
                values[first : first + len(rows)] = (
                    rows[own.name] == ord("T") if own.dtype.kind == "b" else rows[own.name]
                )
            first += len(rows)
        return Table(
            [Column(values, own.name, unit=own.unit, copy=False) for own, values in zip(wanted, arrays, strict=True)],
            copy=False,
        )


class Tables(UserDict[str, Any]):
    """A stored one is read when it is first asked for."""

    def __getitem__(self, name: str) -> Any:
        if isinstance(table := self.data[name], StoredTable):
            self.data[name] = table = table.load()
        return table

    def __reduce__(self) -> Any:
        return Tables, (dict(self.items()),)


def write_table(file: Any, name: str, table: Any) -> None:
    """A stored or a plain table, as an extension."""
    template = table.template if isinstance(table, StoredTable) else table
    columns = tuple((own.name, own.dtype.str, own.shape[1:], own.unit) for own in template.itercols())
    before, after = _header(name, columns)
    file.write(before + f"{len(table):20d}".encode() + after)
    for block in table.blocks() if isinstance(table, StoredTable) else _blocks(table, _layout(table)):
        file.write(block)
    file.write(bytes(-len(table) * _layout(template).itemsize % _RECORD))


@lru_cache(maxsize=64)
def _header(name: str, columns: tuple[Any, ...]) -> tuple[bytes, bytes]:
    """Astropy's, on either side of the number of rows. Making one takes longer than writing a small table does."""
    from astropy.io import fits
    from astropy.table import Column, Table

    hdu = fits.table_to_hdu(
        Table([Column(np.zeros((1, *shape), dtype), label, unit=unit) for label, dtype, shape, unit in columns])
    )
    hdu.name = name
    before, mark, after = hdu.header.tostring().encode().partition(b"NAXIS2  = ")
    return before + mark, after[20:]
