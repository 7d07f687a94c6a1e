"""The stated limits. Input past them is refused before any long work."""

from torchridge._errors import InputError

MOST_ROWS = 200_000_000
MOST_PIXELS = 2**30
MOST_BINS = 2000
MOST_CELLS = 2**28
MOST_MESH_POINTS = 20_000_000
MOST_REPLICATES = 100_000
MOST_SCATTERINGS = 1000
MOST_REGIONS = 10_000
MOST_SHELLS = 10_000
FEWEST_GALAXIES = 10


def check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"the catalogue is over the limit of {MOST_ROWS:,} rows; split it by redshift or by area")


def check_pixels(count: int) -> None:
    if count > MOST_PIXELS:
        raise InputError(
            f"the map's {count:,} pixels are over the limit of {MOST_PIXELS:,}; bin it, or give a part of it"
        )


def check_cells(count: float) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"the tidal field needs {count:.3g} cells, over the limit of {MOST_CELLS:,}; "
            "check the scale's unit, widen it, or give a smaller volume"
        )
