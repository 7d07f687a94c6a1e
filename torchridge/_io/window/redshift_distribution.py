"""A survey's n(z), as users give it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.cosmology import HIGHEST_REDSHIFT
from torchridge._io.formats import names
from torchridge._io.formats.memory import from_object
from torchridge._io.formats.raw import RawTable
from torchridge._io.formats.sources import open_table, reading
from torchridge._io.meaning.table_columns import Columns
from torchridge._options import ReadOptions

_REDSHIFTS = names.REDSHIFT | {"zmid", "zcen", "zcenter", "zcentre", "zmean"}
_VALUES = frozenset(("n", "nz", "nofz", "nbar", "nbarz", "dndz", "density", "count", "counts", "pz", "selection"))


def read_distribution(source: Any) -> np.ndarray:
    """Rows of an ascending redshift and a value, from a file, a table, rows, or a pair of arrays."""
    if isinstance(source, str | os.PathLike):
        with reading(Path(source)) as path:
            return _checked(open_table(path, Path(source), ReadOptions()))
    if isinstance(source, tuple | list) and len(source) == 2:
        source = {"z": source[0], "n": source[1]}
    return _checked(from_object(source))


def _checked(table: RawTable) -> np.ndarray:
    columns = Columns(table)
    found = (
        [[0], [1]] if len(table.names) == 2 and not table.named else [columns.among(_REDSHIFTS), columns.among(_VALUES)]
    )
    if len(table.names) == 2 and found[0] and not found[1]:
        found[1] = [1 - found[0][0]]
    if not all(found):
        raise InputError(f"--selection needs a column z and a column n, not {columns.listing()}; name them so")
    rows = np.column_stack([columns[matches[0]].numbers for matches in found])
    rows = rows[np.argsort(rows[:, 0])]
    redshift, value = rows.T
    is_sound = len(rows) >= 2 and np.isfinite(rows).all() and (np.diff(redshift) > 0).all()
    if not (is_sound and redshift[0] >= 0 and redshift[-1] <= HIGHEST_REDSHIFT and value.min() >= 0 < value.max()):
        raise InputError(
            "--selection needs two or more distinct redshifts from 0 up, each with a finite n of 0 or more, and not "
            "all 0; mend its rows"
        )
    return rows
