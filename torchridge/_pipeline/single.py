"""One sample from its inputs to its result."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._geometry.growth import GrowingRuler
from torchridge._geometry.ruler import Ruler
from torchridge._io.results.columns import Setting
from torchridge._io.results.file import Result
from torchridge._io.results.tables import make_table, parts_of
from torchridge._limits import FEWEST_GALAXIES
from torchridge._pipeline.inputs import Inputs, plain_options
from torchridge._pipeline.preparation import Remarks, prepare
from torchridge._version import __version__
from torchridge._web.findings import Findings, Places
from torchridge._web.grouping.linking import Linker
from torchridge._web.properties.pointing import Pointing
from torchridge._web.recipe import run_recipe
from torchridge._web.sample import Sample


class Run:
    """A sample that is ready for the recipe, and the way from what that finds to a result."""

    def __init__(self, inputs: Inputs, linker: Linker | None = None) -> None:
        self._inputs, catalog, coordinates = inputs, inputs.catalog, inputs.coordinates
        self._points, self._remarks = coordinates.points(catalog), Remarks([*inputs.notes, *inputs.alerts])
        _check_sample(self._points)
        self._redshift = _typical_redshift(coordinates.redshifts(catalog, self._points), inputs.shell)
        self.sample, self._bandwidth = prepare(inputs, self._points, self._redshift, self._remarks, linker or Linker())
        self.notes, self._pointing = self._remarks.notes, Pointing()
        self._setting = Setting(coordinates, coordinates.mpc_per_length(self._redshift), _local_bandwidth(self.sample))

    def table(self, name: str, part: Any) -> Any:
        """Of one part of the findings, or of some of its rows. The part is changed to the result's coordinates."""
        inputs, ruler = self._inputs, self._inputs.coordinates.ruler
        if part is not None:
            _to_result_coordinates(part, self.sample, ruler)
        if name == "GALAXIES":
            part.row, part.corrected = inputs.catalog.row, part.points if inputs.options.compress_fingers else None
            part.points = self._points
        elif name == "RIDGE" and self.sample.start is not None:
            part.start = (inputs.catalog if inputs.start is None else inputs.start).row[part.start]
        elif name == "CURVES" and part and inputs.coordinates.has_depth:
            self._pointing.add(part, ruler.place(part.points))
        return make_table(name, part, self._setting)

    def result(self, found: Findings, made: Mapping[str, Any] = {}) -> Result:
        """Its GALAXIES holds only the rows that were used. Some tables may have been `made` already."""
        inputs, redshift, remarks = self._inputs, self._redshift, self._remarks
        tables = {
            name: made[name] if name in made else self.table(name, part) for name, part in parts_of(found).items()
        }
        is_projected = self._setting.mpc_per_length and not inputs.shell
        if is_projected and np.ptp(np.nanquantile(inputs.catalog.redshift, [0.1, 0.9])) > (redshift or 0) / 2:
            self.notes.append(
                "the sample is deep, so its sizes in Mpc are rough; see --z-range, --geometry cone and 'survey'"
            )
        remarks.facts |= _pointing(self._pointing.share, bool(inputs.options.compress_fingers))
        mpc_per_unit = inputs.coordinates.mpc_per_unit(redshift)
        own = {
            "bandwidth": list(self._bandwidth),
            "bandwidth_mpc": None if mpc_per_unit is None else (mpc_per_unit * self._bandwidth).tolist(),
            "redshift": redshift,
            "run": dict(vars(found.tally)),
            "notes": self.notes,
        }
        own |= {
            name: value for name, value in (("scatterings", found.scatterings), ("grouped", found.is_grouped)) if value
        }
        return Result(tables, common_meta(inputs) | remarks.facts | own)


def run_single(inputs: Inputs, progress: bool) -> Result:
    run = Run(inputs)
    return run.result(run_recipe(run.sample, inputs.options, progress))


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


def _pointing(share: float | None, is_compressed: bool) -> dict[str, str]:
    if share is None:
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


def _to_result_coordinates(part: Any, sample: Sample, wanted: Ruler) -> None:
    """The recipe may have worked in others, and on weights that hide the selection function."""
    own, weighing = sample.ruler, sample.weighing
    if weighing is None or (own == wanted and not weighing.has_level):
        return
    placed, volume = own.place(part.points), own.volume(part.points)
    part.points = part.points if own == wanted else wanted.native(placed)
    if isinstance(part, Places):
        density = (
            (1 + part.contrast) * weighing.sampling.number_density(placed)
            if weighing.has_level
            else part.density / volume
        )
        part.density = density * wanted.volume(part.points)
