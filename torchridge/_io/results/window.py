"""What a result keeps of its mask and its randoms. A footprint that was inferred is inferred again from GALAXIES."""

from typing import Any

import numpy as np

from torchridge._geometry.sampling import sample_rows
from torchridge._io.catalog import Catalog, weights_of
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.columns import Setting
from torchridge._io.results.tables import make_table
from torchridge._web.findings import WeightedPlaces
from torchridge._web.sampling.footprint import PixelFootprint

_KEPT_RANDOMS = 200_000  # Or up to twice as many. They outline a survey, and give its mean density to a few percent.


def mask_table(footprint: PixelFootprint) -> tuple[Any, dict[str, Any]]:
    """The runs of pixels that are inside, and what the header says of them."""
    from astropy.table import Table

    ends = np.flatnonzero(np.diff(footprint.inside, prepend=False, append=False)).astype(np.int32)
    about = {"pixels": len(footprint.inside), "nested": footprint.is_nested, "rotation": footprint.rotation.tolist()}
    return Table({"FIRST": ends[::2], "STOP": ends[1::2]}), about


def stored_mask(table: Any, about: dict[str, Any]) -> PixelFootprint:
    ends = np.concatenate([[0], np.column_stack([table["FIRST"], table["STOP"]]).ravel(), [about["pixels"]]])
    inside = np.repeat(np.arange(len(ends) - 1) % 2 == 1, np.diff(ends))
    return PixelFootprint(inside, about["nested"], np.array(about["rotation"]))


def randoms_table(randoms: Catalog, coordinates: Coordinates, in_shells: bool) -> Any:
    rows = sample_rows(len(randoms), _KEPT_RANDOMS)
    kept = WeightedPlaces(coordinates.points(randoms)[rows], np.array(weights_of(randoms)[rows]))
    table = make_table("RANDOMS", kept, Setting(coordinates, None))
    if in_shells and randoms.redshift is not None:
        table["REDSHIFT"] = randoms.redshift[rows]
    return table
