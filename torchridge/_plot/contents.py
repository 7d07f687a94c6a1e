"""What of a result is shown, in a picture and on a page alike."""

from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.sampling import sample_of
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.file import Result
from torchridge._io.results.tables import underdense
from torchridge._parsing import interval

COLOURS = {
    "galaxies": "#3d4654",
    "significant": "#c4301c",
    "diffuse": "#e98a78",
    "weak": "#e0a030",
    "nodes": "#14284b",
    "voids": "#3c8fc4",
}
_MOST_ROWS = 10**6


def choose_shell(result: Result, shell: int | None) -> tuple[dict[str, Any], list[float], str]:
    """The tables to draw, their bandwidth, and the start of a caption."""
    if "shells" not in result.meta:
        if shell is not None:
            raise InputError("the result is no survey, so it has no shells; leave out --shell")
        what = (
            f"{result.meta['map']['known']:,} pixels"
            if "map" in result.meta
            else f"{result.meta['run']['galaxies']:,} galaxies"
        )
        return dict(result.tables), result.meta["bandwidth"], f"{what}, "
    shells = result.tables["SHELLS"]
    done = shells["SHELL"][~shells["SKIPPED"]].tolist()
    shell = int(np.argmax(shells["GALAXIES"])) if shell is None else shell
    if shell not in done:
        raise InputError(f"there is no finished shell {shell}; choose among {', '.join(map(str, done))}")
    tables = {
        name: table[table["SHELL"] == shell] if table.colnames else table for name, table in result.tables.items()
    }
    row = shells[shell]
    return (
        tables,
        [np.radians(row["BANDWIDTH"])],
        f"Shell {shell}, {row['Z_MIN']:.4f} ≤ z < {row['Z_MAX']:.4f}: {row['GALAXIES']:,} galaxies, ",
    )


def checked_slab(slab: Any, has_depth: bool) -> tuple[float, float] | None:
    if slab and not has_depth:
        raise InputError("a slab needs three dimensions; leave it out")
    try:
        return interval(slab) if slab else None
    except ValueError as error:
        raise InputError(f"slab must be {error}, not {slab!r}") from None


def used_rows(galaxies: Any) -> np.ndarray:
    return np.flatnonzero(galaxies["USED"]) if "USED" in galaxies.colnames else np.arange(len(galaxies))


def galaxy_places(galaxies: Any, coordinates: Coordinates, fingers: bool) -> tuple[Any, Any]:
    """Tables of the positions of up to a million: as observed, and with any fingers of God compressed."""
    if fingers and "CORRECTED_REDSHIFT" not in galaxies.colnames:
        raise InputError("no finger of God was compressed in this result; find it with --compress-fingers")
    wanted = ("RA", "DEC", "REDSHIFT", "D_MIN", "D_MAX", "VALUE", *coordinates.axes)
    names, rows = [name for name in wanted if name in galaxies.colnames], sample_of(used_rows(galaxies), _MOST_ROWS)
    observed = type(galaxies)({name: galaxies[name][rows] for name in names})
    moved = {name: galaxies[f"CORRECTED_{name}"][rows] for name in names if f"CORRECTED_{name}" in galaxies.colnames}
    return observed, type(galaxies)(dict(observed.columns) | moved)


def inner_voids(voids: Any) -> Any:
    return underdense(voids[~voids["EDGE"]]) if len(voids) else voids
