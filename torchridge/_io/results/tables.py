"""A result's tables, from what the recipe found."""

from typing import Any

import numpy as np

from torchridge._io.coordinates import Columns
from torchridge._io.results.columns import COLUMNS, Setting
from torchridge._web.findings import Findings

TABLES = ("RIDGE", "NODES", "FILAMENTS", "CURVES", "GALAXIES", "VOIDS", "SHELLS", "GROUPS", "MAP")
WINDOW_TABLES = ("MASK", "RANDOMS")  # They say where the survey looked, and are no part of the web.
# Columns that hold a row number of another table, or -1.
REFERENCES = {
    "NODE": "NODES",
    "NODE_A": "NODES",
    "NODE_B": "NODES",
    "BASIN": "NODES",
    "FILAMENT": "FILAMENTS",
    "VOID": "VOIDS",
    "GROUP": "GROUPS",
}


def make_table(name: str, found: Any, setting: Setting) -> Any:
    """An astropy table of one part of the findings, which has no columns if that is None."""
    from astropy.table import Column, Table

    columns: Columns = {}
    for column in COLUMNS[name] if found else ():
        if (values := getattr(found, column.finding)) is not None:
            columns |= column.form(column.name, values, setting._replace(points=found.points))
    return Table(
        [Column(values, label, unit=unit, copy=False) for label, (values, unit) in columns.items()], copy=False
    )


def parts_of(found: Findings) -> dict[str, Any]:
    """By the names of their tables."""
    parts = (
        found.ridge,
        found.nodes,
        found.filaments,
        found.curves,
        found.galaxies,
        found.voids,
        None,
        found.groups,
        None,
    )
    return dict(zip(TABLES, parts, strict=True))


def make_tables(found: Findings, setting: Setting) -> dict[str, Any]:
    return {name: make_table(name, part, setting) for name, part in parts_of(found).items()}


def underdense(voids: Any) -> Any:
    """The rows that count as voids. Files of earlier releases lack the flag, but have the contrast."""
    return voids[voids["CONTRAST"] < 0] if len(voids) else voids


def web_nodes(nodes: Any) -> Any:
    """The junctions of significant filaments, and the modes on them."""
    if "SIGNIFICANT_CONNECTIVITY" not in nodes.colnames:
        return nodes
    return nodes[(nodes["SIGNIFICANT_CONNECTIVITY"] > 2) | (nodes["MODE"] & (nodes["SIGNIFICANT_CONNECTIVITY"] > 0))]


def with_every_row(galaxies: Any, rows: int) -> Any:
    """The table spread over all of the source's rows. Those not used hold NaN, -1 and False."""
    from astropy.table import Column, Table

    if len(galaxies) == rows and bool(np.all(np.diff(galaxies["ROW"]) > 0)):
        galaxies.add_column(np.ones(rows, dtype=bool), name="USED", index=1)
        return galaxies
    used = np.asarray(galaxies["ROW"])
    whole = Table({"ROW": np.arange(rows), "USED": np.isin(np.arange(rows), used, kind="table")}, copy=False)
    for name in galaxies.colnames[1:]:
        column = galaxies[name]
        values = np.full(rows, {"f": np.nan, "i": -1, "b": False}[column.dtype.kind], column.dtype)
        values[used] = column
        whole.add_column(Column(values, name=name, unit=column.unit, copy=False), copy=False)
    return whole
