"""Results in other programs' formats."""

from pathlib import Path
from typing import Any, TextIO

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.rows import norm
from torchridge._io.atomic import atomic_text
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.file import Result

_POINT_DATA = ("DENSITY", "CONTRAST", "SIGNIFICANCE", "UNCERTAINTY")
_LINE_DATA = ("FILAMENT", "LENGTH", "WIDTH", "SIGNIFICANCE", "FALSE_RATE", "SIGNIFICANT", "SHELL")


def check_export(path: Path) -> None:
    if path.suffix.lower() not in (".ecsv", ".vtk"):
        raise InputError(f"{path} has no known suffix; end the name in .ecsv or .vtk")


def export_result(result: Result, path: Path, table: str | None, overwrite: bool) -> None:
    check_export(path)
    is_vtk = path.suffix.lower() == ".vtk"
    name = (table or ("CURVES" if is_vtk or result.tables["CURVES"].colnames else "RIDGE")).upper()
    chosen = result.table(name)
    if is_vtk and name != "CURVES":
        raise InputError("only the curves go to .vtk; export the other tables to .ecsv")
    with atomic_text(path, overwrite) as file:
        if is_vtk:
            _write_vtk(result, file)
        else:
            copy = chosen.copy(copy_data=False)
            copy.meta = {"table": name, "format": result.version, **result.meta}
            copy.write(file, format="ascii.ecsv")


def _write_vtk(result: Result, file: TextIO) -> None:
    """Legacy polylines. A filament is cut where it leaves a periodic box."""
    curves, coordinates = result.tables["CURVES"], Coordinates.from_meta(result.meta)
    ruler = coordinates.ruler
    points = ruler.place(coordinates.from_columns(curves))
    if points.shape[1] > 3:
        raise InputError(f"VTK has three dimensions, too few for {coordinates.geometry}; export to .ecsv")
    if "SHELL" in curves.colnames:
        points = points * np.asarray(curves["D_MIN"] + curves["D_MAX"])[:, None] / 2
    filament = np.asarray(curves["FILAMENT"])
    wrapped = norm(np.diff(points, axis=0) - ruler.gap(points[:-1], points[1:])) > 0
    lines = np.split(np.arange(len(points)), np.flatnonzero((np.diff(filament) != 0) | wrapped) + 1)
    lines = [line for line in lines if len(line) > 1]
    file.write(
        f"# vtk DataFile Version 3.0\ntorchridge filaments\nASCII\nDATASET POLYDATA\nPOINTS {len(points)} double\n"
    )
    np.savetxt(file, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), fmt="%.17g")
    file.write(f"LINES {len(lines)} {sum(len(line) + 1 for line in lines)}\n")
    file.writelines(" ".join(map(str, [len(line), *line])) + "\n" for line in lines)
    _write_fields(file, "CELL_DATA", result.tables["FILAMENTS"][filament[[line[0] for line in lines]]], _LINE_DATA)
    _write_fields(file, "POINT_DATA", curves, _POINT_DATA)


def _write_fields(file: TextIO, section: str, table: Any, names: tuple[str, ...]) -> None:
    present = [name for name in names if name in table.colnames]
    file.write(f"{section} {len(table)}\nFIELD FieldData {len(present)}\n")
    for name in present:
        file.write(f"{name} 1 {len(table)} {'double' if table[name].dtype.kind == 'f' else 'int'}\n")
        np.savetxt(file, np.asarray(table[name], dtype=float), fmt="%.10g")
