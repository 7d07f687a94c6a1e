"""What every measurement shares: the chosen filaments, the room kept about nodes, the bins and the patches."""

from typing import Any, NamedTuple

import numpy as np

from torchridge._api.measuring.bins import Cells, Wanted
from torchridge._api.measuring.rows import Rows
from torchridge._api.tables import Measurement
from torchridge._errors import InputError
from torchridge._geometry.search.neighbours import Neighbours
from torchridge._io.coordinates import Columns, Coordinates
from torchridge._io.formats.memory import from_table
from torchridge._io.lengths import Lengths, in_ruler_units
from torchridge._io.meaning.expressions import Expression
from torchridge._io.meaning.table_columns import Columns as NamedColumns
from torchridge._io.results.file import Result
from torchridge._io.results.tables import web_nodes
from torchridge._measure.jackknife import Estimate, Patches, Tally
from torchridge._measure.spines import Offsets, Spines
from torchridge._options import MeasureOptions, ReadOptions
from torchridge._parsing import split_measure
from torchridge._pipeline.windows import typical_bandwidth
from torchridge._web.properties.proximity import counted
from torchridge._web.sampling.window import Window


class Request(NamedTuple):
    result: Result
    window: Window | None
    bins: Wanted
    options: MeasureOptions
    reading: ReadOptions

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates.from_meta(self.result.meta)

    @property
    def unit(self) -> str:
        """That of the bins."""
        return self.bins.unit or self.coordinates.length_unit

    def patches(self, placed: np.ndarray) -> Patches:
        return Patches(placed, self.coordinates.ruler.periods, self.options.patches, typical_bandwidth(self.result))


class Layer(NamedTuple):
    """A whole web, or one shell of a survey."""

    shell: int
    redshift: float | None
    spines: Spines
    nodes: np.ndarray
    room: float  # That is kept about them, in the ruler's units.

    def is_clear(self, placed: np.ndarray) -> np.ndarray:
        ruler = self.spines.ruler
        if not (self.room and len(self.nodes)):
            return np.ones(len(placed), dtype=bool)
        return np.isinf(
            Neighbours(self.nodes, ruler.periods).nearest(placed, reach=float(ruler.chord(np.array(self.room))))[0][
                :, 0
            ]
        )

    def locate(self, placed: np.ndarray, request: Request, reach: float = np.inf) -> Offsets:
        """Distances are in the unit of the bins, and infinite near a node."""
        length = self.length(request)
        found = self.spines.locate(placed, reach * length)
        return found._replace(distance=np.where(self.is_clear(placed), found.distance / length, np.inf))

    def length(self, request: Request) -> float:
        """The unit of the bins, in the ruler's."""
        return float(in_ruler_units(Lengths(np.array(1.0), request.unit), request.coordinates, self.redshift))


def layers_of(request: Request) -> list[Layer]:
    result, coordinates = request.result, request.coordinates
    curves, nodes, filaments = result.table("CURVES"), web_nodes(result.table("NODES")), result.table("FILAMENTS")
    curves = curves[np.isin(curves["FILAMENT"], filaments["FILAMENT"][_chosen(filaments, request.options.filaments)])]
    if not len(curves):
        raise InputError("no filament is chosen, as the web has no significant one or none passes; see --filaments")

    def layer(shell: int, redshift: float | None, curves: Any, nodes: Any) -> Layer:
        placed, ends = (coordinates.ruler.place(coordinates.from_columns(table)) for table in (curves, nodes))
        spines = Spines(coordinates.ruler, placed, np.asarray(curves["FILAMENT"]), np.asarray(curves["CONTRAST"]))
        size, unit = split_measure(request.options.avoid_nodes) if request.options.avoid_nodes else (0.0, "")
        return Layer(
            shell, redshift, spines, ends, float(in_ruler_units(Lengths(np.array(size), unit), coordinates, redshift))
        )

    if "shells" not in result.meta:
        return [layer(0, result.meta["redshift"], curves, nodes)]
    return [
        layer(
            shell,
            float(result.tables["SHELLS"]["REDSHIFT"][shell]),
            curves[curves["SHELL"] == shell],
            nodes[nodes["SHELL"] == shell],
        )
        for shell in np.unique(curves["SHELL"]).tolist()
    ]


def _chosen(filaments: Any, choice: Any) -> np.ndarray:
    """Whether each is."""
    usual = counted(np.asarray(filaments["SIGNIFICANT"]), "FALSE_RATE" in filaments.colnames)
    if isinstance(choice, str):
        if choice.strip().lower() in ("all", "significant"):
            return usual | (choice.strip().lower() == "all")
        if not choice.replace(",", "").replace(" ", "").isdigit():
            test = Expression(choice, NamedColumns(from_table(filaments)), "--filaments")
            if not test.is_test:
                raise InputError(f"--filaments must compare something, as 'LENGTH > 10' does, and {choice!r} does not")
            return usual & (np.abs(test(())) > 0)
        choice = [int(number) for number in choice.replace(",", " ").split()]
    if choice is None:
        return usual
    given = np.atleast_1d(choice["FILAMENT"] if hasattr(choice, "colnames") else choice)
    if given.dtype.kind == "b" and given.shape == usual.shape:
        return given
    if given.dtype.kind not in "iu" or not np.isin(given, filaments["FILAMENT"]).all():
        raise InputError(
            f"--filaments must be a flag for each of the {len(filaments)} filaments, their numbers, or a test"
        )
    return np.isin(filaments["FILAMENT"], given)


def locate(request: Request, layers: list[Layer], rows: Rows, reach: float = np.inf) -> Offsets:
    """Each row in its own shell."""
    if "shells" not in request.result.meta:
        return layers[0].locate(rows.placed, request, reach)
    found = Offsets.blank(*rows.placed.shape)
    for layer in layers:
        own = np.flatnonzero(rows.shell == layer.shell)
        for whole, part in zip(found, layer.locate(rows.placed[own], request, reach), strict=True):
            whole[own] = part
    return found


class Binned(NamedTuple):
    """The rows that lie in a bin."""

    rows: Rows
    offsets: Offsets
    cells: Cells
    cell: np.ndarray

    def tally(self, request: Request, anchors: np.ndarray | None = None) -> Tally:
        """Each counts in the patch of its anchor, which by default is its own place."""
        patches = request.patches(anchors := self.rows.placed if anchors is None else anchors)
        return Tally(patches(anchors), self.cell, (patches.count, self.cells.count))

    def columns(self) -> Columns:
        return self.cells.columns(self.cell, self.offsets.distance)


def in_bins(request: Request, rows: Rows, offsets: Offsets, may_be_empty: bool = False) -> Binned:
    by, is_near = rows.columns.get("by"), np.isfinite(offsets.distance)
    if request.bins.edges is None and not is_near.any():
        raise InputError("no row has a distance to the web away from its nodes; check --avoid-nodes and --filaments")
    cells = Cells.of(request.bins, request.unit, offsets.distance[is_near], by, request.options.by_bins)
    cell = cells.cell_of(offsets.distance, by)
    if not (len(kept := np.flatnonzero(cell >= 0)) or may_be_empty):
        raise InputError(
            f"no row lies in the bins, whose edges are in {request.unit or 'the unit of the positions'}; check them"
        )
    return Binned(rows.take(kept), offsets.take(kept), cells, cell[kept])


def as_table(kind: str, unit: str, columns: Columns, estimates: dict[str, Estimate], patches: int) -> Measurement:
    """`unit` is that of the distances, which FITS may have no way to write."""
    table = Measurement(
        {name: values for name, (values, _) in columns.items()}, meta={"KIND": kind, "UNIT": unit, "PATCHES": patches}
    )
    for name, (_, own) in columns.items():
        table[name].unit = own
    table._extras = {"covariances": {name: estimate.covariance for name, estimate in estimates.items()}}
    return table
