"""The columns of a result: their names, order and units."""

import warnings
from typing import Any

import numpy as np

from torchridge._geometry.neighbours import dot
from torchridge._geometry.sky import east_north, sky_angles
from torchridge._io.coordinates import Coordinates

TABLES = ("RIDGE", "NODES", "FILAMENTS", "CURVES", "GALAXIES", "VOIDS", "SHELLS")
NUMBERED = {"NODES": "NODE", "FILAMENTS": "FILAMENT", "VOIDS": "VOID"}
# Columns that hold a row number of another table, or -1.
REFERENCES = {
    "NODE": "NODES",
    "NODE_A": "NODES",
    "NODE_B": "NODES",
    "BASIN": "NODES",
    "FILAMENT": "FILAMENTS",
    "VOID": "VOIDS",
}
_LENGTHS = {"length", "width", "uncertainty", "distance", "node_distance", "arc", "radius"}
_LEADING = (
    "row",
    "filament",
    "points",
    "length",
    "angular_length",
    "width",
    "radius",
    "depth",
    "distance",
    "arc",
    "density",
    "uncertainty",
    "unstable",
)


def make_table(name: str, arrays: dict[str, np.ndarray], coordinates: Coordinates, mpc_per_radian: float | None) -> Any:
    """An astropy table from the recipe's arrays. `mpc_per_radian` gives each angular length a twin in Mpc."""
    from astropy.table import Table

    columns: dict[str, tuple[np.ndarray, Any]] = {}
    if name in NUMBERED and arrays:
        columns[NUMBERED[name]] = (np.arange(len(arrays["points"])), "")
    for key in sorted(arrays, key=lambda key: _LEADING.index(key) if key in _LEADING else len(_LEADING)):
        values = arrays[key]
        if key == "points":
            columns |= coordinates.to_columns(values)
        elif key in ("direction", "normal"):
            columns |= _directions(key, values, arrays["points"], coordinates)
        elif key in _LENGTHS:
            columns[key.upper()] = (values * coordinates.length_factor, coordinates.length_unit)
            if mpc_per_radian is not None and key != "arc":
                columns[f"{key.upper()}_MPC"] = (values * mpc_per_radian, "Mpc")
        elif key == "angular_length":
            columns["ANGULAR_LENGTH"] = (np.degrees(values), "deg")
        elif key == "curvature":
            columns["CURVATURE"] = (values / coordinates.length_factor, _power(coordinates.length_unit, -1))
        elif key == "density":
            per_volume = _power(coordinates.length_unit, -coordinates.geometry.dim)
            columns["DENSITY"] = (values, "sr-1" if coordinates.kind in ("sphere", "cone") else per_volume)
        else:
            columns[key.upper()] = (values, "")
    table = Table({label: values for label, (values, _) in columns.items()}, copy=False)
    for label, (_, unit) in columns.items():
        table[label].unit = _power(unit, 1) if isinstance(unit, str) else unit
    return table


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


def _directions(
    key: str, vectors: np.ndarray, points: np.ndarray, coordinates: Coordinates
) -> dict[str, tuple[np.ndarray, str]]:
    columns = {}
    if key == "direction" and coordinates.on_sky:
        angle = np.empty(len(points), vectors.dtype)
        for start in range(0, len(points), 2**18):
            some = slice(start, start + 2**18)
            east, north = (dot(axis, vectors[some]) for axis in east_north(*sky_angles(points[some])))
            angle[some] = np.degrees(np.arctan2(east, north)) % 180
        columns["POSITION_ANGLE"] = (angle, "deg")
    if coordinates.kind != "sphere":
        columns |= {
            f"{key[0].upper()}{axis}": (values, "") for axis, values in zip(coordinates.axes, vectors.T, strict=True)
        }
    return columns


def _power(unit: str, exponent: int) -> Any:
    """The astropy unit, or None if FITS has no way to write it. Mpc/h is such a one."""
    from astropy import units

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            parsed = units.Unit(unit, format="fits") if unit and "h" not in unit.lower() else None
            return None if parsed is None else parsed**exponent
        except ValueError:
            return None
