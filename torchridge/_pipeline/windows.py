"""A result's footprint and depth: kept when it is found, and restored for later questions."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchridge._geometry.cosmology import HIGHEST_REDSHIFT
from torchridge._geometry.geometries import Sphere
from torchridge._geometry.rows import norm, unit
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.file import Result
from torchridge._io.results.window import mask_table, randoms_table, stored_mask
from torchridge._pipeline.inputs import Inputs
from torchridge._pipeline.sampling import LEAST_BALL
from torchridge._web.sampling.footprint import Footprint, InferredFootprint, PixelFootprint, SharedFootprint
from torchridge._web.sampling.hull import hull_if_filled
from torchridge._web.sampling.randoms import Randoms
from torchridge._web.sampling.region import DEPTH_SLACK
from torchridge._web.sampling.sampling import Sampling
from torchridge._web.sampling.window import Seen, Window


def with_window(result: Result, inputs: Inputs) -> Result:
    """With all that cannot be told from its galaxies' places."""
    tables, about = {}, dict[str, Any]()
    mask = inputs.footprint.mask if isinstance(inputs.footprint, SharedFootprint) else inputs.footprint
    if isinstance(mask, PixelFootprint):
        tables["MASK"], about["MASK"] = mask_table(mask)
    if inputs.randoms is not None:
        tables["RANDOMS"] = randoms_table(inputs.randoms, inputs.coordinates, "shells" in result.meta)
        about["RANDOMS"] = {"bound": not isinstance(inputs.footprint, PixelFootprint), "rows": len(inputs.randoms)}
    meta, redshift = result.meta | ({"window": about} if about else {}), inputs.catalog.redshift
    if (frame := inputs.catalog._provenance.frame) not in ("", "icrs"):
        meta["frame"] = frame
    is_projected = inputs.coordinates.picture == "sky" and "shells" not in result.meta
    if is_projected and redshift is not None and np.isfinite(redshift).any():
        meta["redshift_range"] = [float(np.nanmin(redshift)), float(np.nanmax(redshift))]
    return replace(result, meta=meta, window=tables)


def restore_window(result: Result) -> Window | None:
    """None where a geometry has edges that nothing can show."""
    coordinates = Coordinates.from_meta(result.meta)
    ruler, points = coordinates.ruler, tracers_of(result)
    placed, randoms = ruler.place(points), stored_randoms(result)
    footprint = None if all(ruler.periods) else _footprint(result, coordinates, points, randoms)
    if footprint is None and not all(ruler.periods):
        return None
    return Window(Sampling.of(ruler, footprint, coordinates.on_sky, placed, np.ones(len(placed)), randoms))


def tracers_of(result: Result) -> np.ndarray:
    """The native rows of the galaxies that were used, or of a map's blocks."""
    table = result.tables["MAP" if "map" in result.meta else "GALAXIES"]
    points = Coordinates.from_meta(result.meta).from_columns(table)
    return points[np.asarray(table["USED"])] if "USED" in table.colnames else points


def own_places(result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the galaxies that were used: their rows, their native points, and where the web took them to be."""
    coordinates, table = Coordinates.from_meta(result.meta), result.table("GALAXIES")
    row = np.flatnonzero(table["USED"]) if "USED" in table.colnames else np.arange(len(table))
    moved = {name: table[f"CORRECTED_{name}"] for name in table.colnames if f"CORRECTED_{name}" in table.colnames}
    corrected = coordinates.from_columns(dict(table.columns) | moved)[row]
    return row, coordinates.from_columns(table)[row], coordinates.ruler.place(corrected)


def stored_randoms(result: Result) -> Randoms | None:
    if (table := result.window.get("RANDOMS")) is None:
        return None
    coordinates = Coordinates.from_meta(result.meta)
    return Randoms(
        coordinates.ruler, coordinates.ruler.place(coordinates.from_columns(table)), np.asarray(table["WEIGHT"])
    )


def kernel_lengths(result: Result, placed: np.ndarray) -> np.ndarray:
    """(2, n): the bandwidth across and along the line of sight, in the ruler's units. Of shells, it is the widest."""
    coordinates, galaxies = Coordinates.from_meta(result.meta), result.tables["GALAXIES"]
    if "shells" in result.meta:
        return np.full((2, len(placed)), np.radians(np.nanmax(result.tables["SHELLS"]["BANDWIDTH"])))
    if not coordinates.has_depth:
        return np.full((2, len(placed)), max(result.meta["bandwidth"]))
    radii = norm(placed)
    if "BANDWIDTH" in galaxies.colnames:  # It grows with distance.
        known = np.flatnonzero(np.isfinite(galaxies["BANDWIDTH"]))
        own = norm(coordinates.ruler.place(coordinates.from_columns(galaxies)[known]))
        order = np.argsort(own)
        return np.tile(np.interp(radii, own[order], np.asarray(galaxies["BANDWIDTH"])[known[order]]), (2, 1))
    angle, depth = coordinates.ruler.kernel_size(radii, tuple(result.meta["bandwidth"]))
    return np.array([angle * radii, depth])


def typical_bandwidth(result: Result) -> float:
    """In the ruler's units."""
    if "shells" in result.meta:
        return float(np.radians(np.nanmedian(result.tables["SHELLS"]["BANDWIDTH"])))
    return max(result.meta["bandwidth_mpc"] if result.meta["geometry"] == "cone" else result.meta["bandwidth"])


def within_slice(result: Result, redshift: np.ndarray | None, count: int) -> Seen:
    """Whether rows lie at the depth of a web that was found on the sphere. Those without a redshift may."""
    coordinates = Coordinates.from_meta(result.meta)
    limits = result.meta.get("redshift_range") or result.meta["options"].get("z_range")  # Older files have only that.
    if coordinates.picture != "sky" or redshift is None or not limits:
        return Seen(np.ones(count, dtype=bool), np.zeros(count, dtype=bool))
    radii, (near, far) = (
        coordinates.distances.comoving(redshift),
        coordinates.distances.comoving(np.clip(limits, -0.9, HIGHEST_REDSHIFT)),
    )
    beyond = np.maximum(near - radii, radii - far)
    slack = DEPTH_SLACK * (result.meta["bandwidth_mpc"] or [0.0])[0]
    return Seen(~(beyond > slack), beyond > 0)


def _footprint(
    result: Result, coordinates: Coordinates, points: np.ndarray, randoms: Randoms | None
) -> Footprint | None:
    about, geometry = result.meta.get("window", {}), Sphere() if coordinates.on_sky else coordinates.geometry
    if not coordinates.on_sky and (
        coordinates.option != "flat" or geometry.dim not in (2, 3) or any(coordinates.ruler.periods)
    ):
        return None
    mask = stored_mask(result.window["MASK"], about["MASK"]) if "MASK" in about else None
    if mask and not (randoms and about["RANDOMS"]["bound"]):
        return mask
    rows, bay = points if randoms is None else randoms.placed, 0.0
    if randoms is None and "shells" not in result.meta and "map" not in result.meta:
        bay = LEAST_BALL * coordinates.outline_bandwidth(points, tuple(result.meta["bandwidth"]))
    outline = InferredFootprint(geometry, unit(rows[:, :3]) if coordinates.on_sky else rows, bay)
    if not coordinates.on_sky:
        return hull_if_filled(outline, rows)
    return SharedFootprint(mask, outline) if mask else outline
