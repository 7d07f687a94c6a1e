"""One sample from its inputs to its result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.growth import GrowingRuler
from torchridge._geometry.ruler import Ruler
from torchridge._io.results.columns import Setting
from torchridge._io.results.file import Result
from torchridge._io.results.tables import make_tables
from torchridge._limits import FEWEST_GALAXIES
from torchridge._pipeline.inputs import Inputs, plain_options
from torchridge._pipeline.preparation import Remarks, prepare
from torchridge._version import __version__
from torchridge._web.findings import CurveSamples, Findings, Places
from torchridge._web.properties.pointing import pointing_share
from torchridge._web.recipe import run_recipe
from torchridge._web.sample import Sample


def run_single(inputs: Inputs, progress: bool) -> Result:
    """The result, whose GALAXIES holds only the rows that were used."""
    catalog, coordinates, options = inputs.catalog, inputs.coordinates, inputs.options
    points, remarks = coordinates.points(catalog), Remarks([*inputs.notes, *inputs.alerts])
    _check_sample(points)
    redshift = _typical_redshift(coordinates.redshifts(catalog, points), inputs.shell)
    prepared = prepare(inputs, points, redshift, remarks)
    found = run_recipe(prepared.sample, options, progress)

    _in_result_coordinates(found, prepared.sample, coordinates.ruler)
    found.galaxies.row = catalog.row
    if options.compress_fingers:
        found.galaxies.corrected = found.galaxies.points
    found.galaxies.points = points
    if prepared.sample.start is not None:
        found.ridge.start = (catalog if inputs.start is None else inputs.start).row[found.ridge.start]
    mpc_per_unit, mpc_per_length = coordinates.mpc_per_unit(redshift), coordinates.mpc_per_length(redshift)
    tables = make_tables(found, Setting(coordinates, mpc_per_length, _local_bandwidth(prepared.sample)))
    if (
        mpc_per_length
        and np.ptp(np.nanquantile(catalog.redshift, [0.1, 0.9])) > (redshift or 0) / 2
        and not inputs.shell
    ):
        remarks.notes.append(
            "the sample is deep, so its sizes in Mpc are rough; see --z-range, --geometry cone and 'survey'"
        )
    if coordinates.has_depth and found.curves:
        remarks.facts |= _pointing(found.curves, coordinates.ruler, bool(options.compress_fingers))
    own = {
        "bandwidth": list(prepared.bandwidth),
        "bandwidth_mpc": None if mpc_per_unit is None else (mpc_per_unit * prepared.bandwidth).tolist(),
        "redshift": redshift,
        "run": dict(vars(found.tally)),
        "notes": remarks.notes,
    }
    own |= {name: value for name, value in (("scatterings", found.scatterings), ("grouped", found.is_grouped)) if value}
    return Result(tables, common_meta(inputs) | remarks.facts | own)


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
        "notes": [*inputs.notes, *inputs.alerts],
        "options": plain_options(about.options, inputs.options, *more_options),
    }


def _check_sample(points: np.ndarray) -> None:
    if len(points) < FEWEST_GALAXIES:
        raise InputError(
            f"too few usable galaxies: {len(points)}, where ridges need {FEWEST_GALAXIES}; give a larger sample"
        )
    if not np.ptp(points, axis=0).any():
        raise InputError(f"all {len(points)} points are identical, so they have no ridge; check the columns")


def _typical_redshift(redshifts: np.ndarray | None, shell: tuple[float, float] | None) -> float | None:
    if redshifts is None or not (redshifts > 0).any():
        return None
    positive = redshifts[redshifts > 0]
    inside = positive[(positive >= shell[0]) & (positive < shell[1])] if shell else positive
    return float(np.median(inside) if len(inside) else np.mean(shell or positive))


def _pointing(curves: CurveSamples, ruler: Ruler, is_compressed: bool) -> dict[str, str]:
    if (share := pointing_share(curves, ruler.place(curves.points))) is None:
        return {}
    remedy = "check the redshifts' errors, or use 'survey'" if is_compressed else "give --compress-fingers"
    return {
        "pointing": f"the web points at the observer: {share:.0%} of it lies along the line of sight, not 10%; {remedy}"
    }


def _local_bandwidth(sample: Sample) -> Callable[[np.ndarray], np.ndarray] | None:
    """In Mpc, at distances from the observer, if it may grow."""
    if not isinstance(sample.ruler, GrowingRuler):
        return None
    return lambda radii: sample.ruler.kernel_size(radii, sample.bandwidth)[1]


def _in_result_coordinates(found: Findings, sample: Sample, wanted: Ruler) -> None:
    """The recipe may have worked in others, and on weights that hide the selection function."""
    own, weighing = sample.ruler, sample.weighing
    if weighing is None or (own == wanted and not weighing.has_level):
        return
    for part in (found.ridge, found.nodes, found.filaments, found.curves, found.galaxies, found.voids, found.groups):
        if part is not None:
            placed, volume = own.place(part.points), own.volume(part.points)
            part.points = part.points if own == wanted else wanted.native(placed)
            if isinstance(part, Places):
                density = part.density / volume
                if weighing.has_level:
                    density = (1 + part.contrast) * weighing.sampling.number_density(placed)
                part.density = density * wanted.volume(part.points)
