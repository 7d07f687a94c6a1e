"""One sample from its inputs to its result."""

from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.geometries import periods
from torchridge._geometry.neighbours import norm
from torchridge._io.catalog import Catalog
from torchridge._io.result import Result
from torchridge._io.tables import TABLES, make_table
from torchridge._limits import FEWEST_GALAXIES
from torchridge._survey.bandwidths import choose_bandwidth, in_mpc
from torchridge._survey.inputs import Inputs, infer_footprint, plain_options
from torchridge._version import __version__
from torchridge._web.recipe import run_recipe
from torchridge._web.region import ComovingRegion, ConeRegion, FootprintRegion, Region, unbounded
from torchridge._web.sample import Sample

_LEAST_BALL = 3.0  # Bandwidths. Narrower bays in the data are not taken for the survey's edge.


def run_single(inputs: Inputs, progress: bool) -> Result:
    """The result, whose GALAXIES holds only the rows that were used."""
    catalog, coordinates, options, notes = (inputs.catalog, inputs.coordinates, inputs.options, list(inputs.notes))
    if len(catalog) < FEWEST_GALAXIES:
        raise InputError(
            f"too few usable galaxies: {len(catalog)}, where ridges need {FEWEST_GALAXIES}; give a larger sample"
        )
    points = coordinates.points(catalog)
    sides = np.array(periods(coordinates.geometry))
    if ((sides > 0) & (np.ptp(points, axis=0) > 1.05 * sides)).any():
        notes.append("the positions span more than the box, and are wrapped into it; check --box")
    redshift = _typical_redshift(points[:, 3] if coordinates.kind == "cone" else catalog.redshift)
    bandwidth = choose_bandwidth(points, coordinates, options, redshift, notes)
    start = (
        points if options.start == "galaxies" else None if inputs.start is None else coordinates.points(inputs.start)
    )
    randoms = None if inputs.randoms is None else (coordinates.points(inputs.randoms), _weights(inputs.randoms))
    region = _region(inputs, points, bandwidth)
    sample = Sample(
        coordinates.geometry, points, _weights(catalog), bandwidth, coordinates.ruler, region, start, randoms
    )
    findings = run_recipe(sample, options, progress)

    arrays = findings.tables
    arrays["galaxies"]["row"] = catalog.row
    if start is not None:
        arrays["ridge"]["start"] = (catalog if inputs.start is None else inputs.start).row[arrays["ridge"]["start"]]
    mpc = in_mpc(bandwidth, coordinates, redshift)
    mpc_per_radian = mpc[0] / bandwidth[0] if mpc and coordinates.kind == "sphere" else None
    tables = {name: make_table(name, arrays.pop(name.lower(), {}), coordinates, mpc_per_radian) for name in TABLES}
    if mpc_per_radian and np.ptp(np.nanquantile(catalog.redshift, [0.1, 0.9])) > (redshift or 0) / 2:
        notes.append("the sample is deep, so its sizes in Mpc are rough; see --z-range, --geometry cone and 'survey'")
    own = {
        "bandwidth": list(bandwidth),
        "bandwidth_mpc": mpc,
        "redshift": redshift,
        "run": findings.facts,
        "notes": notes,
    }
    return Result(tables, common_meta(inputs) | own)


def common_meta(inputs: Inputs, *more_options: Any) -> dict[str, Any]:
    about = inputs.catalog._provenance
    return inputs.coordinates.to_meta() | {
        "version": __version__,
        "source": about.source,
        "rows": about.rows,
        "columns": about.columns,
        "weighted": inputs.catalog.weight is not None and bool(np.ptp(inputs.catalog.weight)),
        "dropped": inputs.catalog.dropped,
        "digests": inputs.digests,
        "notes": list(inputs.notes),
        "options": plain_options(about.options, inputs.options, *more_options),
    }


def _weights(catalog: Catalog) -> np.ndarray:
    return np.broadcast_to(1.0, len(catalog)) if catalog.weight is None else catalog.weight


def _typical_redshift(redshifts: np.ndarray | None) -> float | None:
    positive = () if redshifts is None else redshifts[redshifts > 0]
    return float(np.median(positive)) if len(positive) else None


def _region(inputs: Inputs, points: np.ndarray, bandwidth: tuple[float, ...]) -> Region:
    kind, footprint = inputs.coordinates.kind, inputs.footprint
    if footprint is None and inputs.options.footprint == "infer":
        across = bandwidth[0] / (float(np.median(norm(points))) if kind == "comoving" else 1.0)
        footprint = infer_footprint(inputs.catalog, inputs.coordinates, _LEAST_BALL * across)
    if footprint is None:
        return Region(None) if inputs.coordinates.on_sky else unbounded(inputs.coordinates.geometry)
    if kind == "cone":
        return ConeRegion(footprint, points, bandwidth)
    return (
        ComovingRegion(footprint, points, bandwidth[0])
        if kind == "comoving"
        else FootprintRegion(footprint, bandwidth[0])
    )
