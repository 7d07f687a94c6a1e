"""Tidal classes in one call."""

import math
import os
from typing import Any, Unpack

import numpy as np
import torch

from torchridge._api.queries import read_queries
from torchridge._api.tables import CLASS_NAMES, Environments
from torchridge._api.web import Web, read_web
from torchridge._display import Lines
from torchridge._errors import InputError
from torchridge._geometry.arrays import to_numpy, upload
from torchridge._io.catalog import alert, warn_of_missing
from torchridge._io.maps import catalogue_or_map, open_map
from torchridge._io.meaning.carried import Carried, add_carried
from torchridge._io.results.columns import Setting
from torchridge._io.results.file import is_result
from torchridge._io.results.tables import make_table, with_every_row
from torchridge._keywords import ClassifyingKeywords
from torchridge._maps.map import Map
from torchridge._measure.tidal.field import count_above, principal_axes
from torchridge._options import CLASSIFY_GROUPS, ClassifyOptions, MapOptions, ReadOptions, build, check_names
from torchridge._parsing import measure, number
from torchridge._pipeline.classifying import Solved, Tracers, solve_catalogue, solve_cube, solve_web
from torchridge._pipeline.loading import load_any
from torchridge._pipeline.maps import alike
from torchridge._signatures import takes_options
from torchridge._web.findings import TidalPlaces

_MOST_PIXEL_ROWS = 2**24
_UNSEEN = "a place outside the footprint"


@takes_options(*CLASSIFY_GROUPS)
def classify(
    catalog: Any,
    scale: Any,
    threshold: float = 0.2,
    at: Any = None,
    *,
    weights: Any = None,
    **options: Unpack[ClassifyingKeywords],
) -> Environments:
    """Give each galaxy its tidal (T-web) class: the number of the tidal tensor's eigenvalues above a threshold.

    The keywords are the flags of `torchridge classify`, and None stands for the default.

    Args:
        catalog: Galaxies in three dimensions, as `find_filaments` takes them; a `Web` of such galaxies, or its file; or
            a cube of density or of contrast, as a `Map`, an array or a file.
        scale: The sigma of the Gaussian that smooths the density. A bare number has the positions' unit, which for a
            survey is comoving Mpc; text such as "3Mpc/h" or "4pix" has its own.
        threshold: Of the eigenvalues, whose sum is the density contrast.
        at: Other places to classify: a catalogue, or plain rows as for `Web.nearest`. By default the galaxies
            themselves, or the pixels of a cube in the order of its flattened array.
        weights: (n,), one for each row, in place of a column. A tensor may require gradients.

    Returns:
        `Environments`: a table with one row for each galaxy or place, which also holds the shares of each class, the
        classes as a cube, and the eigenvalues as a tensor.

    Example:
        >>> mock = tr.mocks.voronoi_box(5000, cells=8)
        >>> found = tr.classify(mock.points, scale=4, box=100, at=mock.cells)
        >>> found["ENVIRONMENT"].tolist()
        [0, 0, 0, 0, 0, 0, 0, 0]
    """
    check_names(options, *CLASSIFY_GROUPS)
    reading, own = build(ReadOptions, options), build(ClassifyOptions, options)
    try:
        scale, threshold = measure(scale), number(threshold)
    except ValueError as error:
        raise InputError(
            "the scale must be a positive length, such as 3 or 3Mpc, and the threshold a number"
        ) from error
    notes, alerts = list[str](), list[str]()
    solved, source = _solved(catalog, weights, scale, reading, own, notes, alerts)
    if at is not None:
        places = read_queries(solved.coordinates, at, ReadOptions())
        points = solved.coordinates.points(places)
        rows = Tracers(points, solved.coordinates.ruler.place(points), places.row, places._provenance.rows, points[:0])
        warn_of_missing(places.dropped, places._provenance.source)
    else:
        rows = solved.tracers or _pixels(source.image)
    table = _table(solved, rows, threshold)
    shares = _shares(solved, table if at is None else None, threshold)
    unseen = (
        {_UNSEEN: count}
        if (count := len(rows.row) - int(table["USED"].sum())) and (solved.tracers or at is not None)
        else {}
    )
    warn_of_missing(source.dropped | unseen, source.name)
    alert(alerts, source.name)
    add_carried(table, source.carried if at is None else places._provenance.carried)
    table.meta.update(SCALE=solved.scale, THRESH=threshold)
    lines = _lines(solved, table, shares, source.dropped | unseen) + [("note", note) for note in (*notes, *alerts)]
    assert table._extras is not None
    table._extras |= shares | {
        "coordinates": solved.coordinates,
        "lines": lines,
        "is_grid": at is None and not solved.tracers,
    }
    return table


class _Source:
    """What is said of the input."""

    def __init__(self, name: str, image: Any = None) -> None:
        self.name, self.image = name, image
        self.dropped: dict[str, int] = {}
        self.carried: dict[str, Carried] = {}


def _solved(
    given: Any,
    weights: Any,
    scale: str,
    reading: ReadOptions,
    options: ClassifyOptions,
    notes: list[str],
    alerts: list[str],
) -> tuple[Solved, _Source]:
    if isinstance(given, Web) or (isinstance(given, str | os.PathLike) and is_result(given)):
        if reading != ReadOptions():
            raise InputError("a result is already read; leave out the options that read a catalogue")
        web = given if isinstance(given, Web) else read_web(given)
        return solve_web(web._result, weights, scale, options, notes), _Source(web.meta["source"])
    as_map = MapOptions(map=True if getattr(given, "ndim", 0) == 3 else options.map)
    if (
        catalog := catalogue_or_map(
            given, reading, as_map, lambda: load_any(given, reading, isinstance(options.box, tuple))
        )
    ) is None:
        if weights is not None:
            raise InputError("a cube takes no weights; multiply its pixels by them")
        image = open_map(given, reading, as_map)
        image = image._with(options.box, alike(options.mask, image, "--mask"))
        return solve_cube(image, scale, options, notes), _Source(image._source, image)
    solved, used = solve_catalogue(catalog, weights, scale, options, notes, alerts)
    source = _Source(used._provenance.source)
    source.dropped, source.carried = used.dropped, used._provenance.carried
    return solved, source


def _pixels(image: Map) -> Tracers:
    if (count := math.prod(image._pixels.shape)) > _MOST_PIXEL_ROWS:
        raise InputError(
            f"a row for each of {count:,} pixels is over the limit of {_MOST_PIXEL_ROWS:,}; "
            "give some places with --at, and take the classes of all from the cube"
        )
    centres = image._pixels.blocks(np.arange(count), 1)[0]
    return Tracers(centres, centres, np.arange(count), count, centres[:0])


def _table(solved: Solved, rows: Tracers, threshold: float) -> Environments:
    is_inside, is_edge = solved.sees(rows.placed)
    if not is_inside.any():
        raise InputError("none of the places lies inside the footprint; check their columns and their unit")
    placed, row = rows.placed[is_inside], rows.row[is_inside]
    eigenvalues, slowest = principal_axes(solved.field.at(placed))
    values = to_numpy(eigenvalues)
    found = TidalPlaces(
        rows.points[is_inside],
        row,
        (values > threshold).sum(1).astype(np.int16),
        values,
        to_numpy(slowest),
        is_edge[is_inside],
        solved.noise(placed).astype(values.dtype) if solved.noise else None,
    )
    own = with_every_row(make_table("ENVIRONMENTS", found, Setting(solved.coordinates, None)), rows.total)
    table = Environments(own, copy=False)
    every = eigenvalues.new_full((rows.total, 3), math.nan).index_copy(
        0, upload(row, eigenvalues.device, torch.int64), eigenvalues
    )
    table._extras = {"eigenvalues": every}
    return table


def _shares(solved: Solved, own: Any, threshold: float) -> dict[str, Any]:
    """`own` is the table of the galaxies themselves, if it has been made."""

    def shares(classes: np.ndarray) -> np.ndarray:
        counts = np.array([np.count_nonzero(classes == number) for number in range(4)])
        return counts / max(counts.sum(), 1)

    mesh, classes, galaxies = solved.field.mesh, solved.field.classes(threshold), None
    if solved.tracers and own is not None:
        galaxies = shares(np.asarray(own["ENVIRONMENT"]))
    elif solved.tracers:
        placed = solved.tracers.placed[solved.sees(solved.tracers.placed).inside]
        with torch.no_grad():
            galaxies = shares(to_numpy(count_above(solved.field.at(placed), threshold)))
    box = mesh.spacing * mesh.inner if mesh.is_periodic else None
    cube = Map(classes, pixel=mesh.spacing, origin=mesh.first, box=box, unit=solved.coordinates.length_unit)
    return {"cube": cube, "volume_shares": shares(classes), "galaxy_shares": galaxies}


def _lines(solved: Solved, table: Any, shares: dict[str, Any], dropped: dict[str, int]) -> Lines:
    unit = solved.coordinates.bandwidth_suffix if solved.coordinates.name != "cone" else " Mpc"
    lines = [
        ("rows", f"{table['USED'].sum():,} of {len(table):,} classified; {table['EDGE'].sum():,} are near an edge")
    ]
    lines += [("dropped", f"{count:,} rows: {reason}") for reason, count in dropped.items()]
    lines.append(("scale", f"{solved.scale:.4g}{unit}, with a threshold of {table.meta['THRESH']:g}"))
    lines.append(("mesh", str(shares["cube"]._pixels)))
    for label, own in (("volume", shares["volume_shares"]), ("galaxies", shares["galaxy_shares"])):
        if own is not None:
            lines.append(
                (label, ", ".join(f"{share:.1%} {name}" for share, name in zip(own, CLASS_NAMES, strict=True)))
            )
    return lines
