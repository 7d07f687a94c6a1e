"""The whole web's tally, nodes, voids and ridge points, from those that its regions have kept."""

from collections.abc import Iterator

import numpy as np

from torchridge._geometry.chart import Chart
from torchridge._web.bootstrap import unstable_from
from torchridge._web.field.mesh import Cells
from torchridge._web.findings import Filaments, NodePlaces, RidgePoints, Tally, Voids
from torchridge._web.network.nodes import SAME_PLACE, at_vertices, node_at
from torchridge._web.network.paths import Paths
from torchridge._web.properties.voids import basins_between
from torchridge._web.regions.pieces import Graph, joined
from torchridge._web.regions.population import Population
from torchridge._web.regions.tasks import Kept, unpacked
from torchridge._web.sample import Sample

# A large sample's cells are far wider than a curve's steps, so some of those are enough.
_MOST_VOID_SAMPLES = 2 * 10**6


def whole_tally(population: Population, kept: list[Kept]) -> Tally:
    galaxies, (cut, tol) = len(population.galaxies.y), kept[0]["settings"].tolist()
    mesh, starts, unconverged, off_ridge, outside = np.sum([own["tally"] for own in kept], axis=0).tolist()
    denoised = galaxies if population.kept is None else int(population.kept.sum())
    return Tally(galaxies, denoised, mesh, starts, unconverged, off_ridge, outside, cut, tol, str(kept[0]["device"]))


def empty_ridge(kept: Kept) -> RidgePoints:
    """With the columns of a region's."""
    no_rows = np.zeros(0, dtype=np.int64)
    return RidgePoints(**{name: kept.rows(f"ridge.{name}", no_rows) for name in kept.names("ridge.")})


def whole_nodes(kept: list[Kept]) -> NodePlaces:
    """The modes first, and the densest of those first."""
    columns = {name: joined(kept, f"node.{name}") for name in kept[0].names("node.")}
    order = np.lexsort([-columns["density"] * columns["is_mode"], ~columns["is_mode"]])
    return NodePlaces(**{name: values[order] for name, values in columns.items()})


def connect_nodes(
    chart: Chart, graph: Graph, paths: Paths, filaments: Filaments, nodes: NodePlaces, significant: list[np.ndarray]
) -> None:
    """Give the filaments their end nodes, and the nodes their significant branches.

    `significant` holds the native samples of those filaments.
    """
    y = chart.scaled(nodes.points)
    filaments.first_node, filaments.last_node = node_at(chart, y, graph.y[paths.ends.T.ravel()]).reshape(2, -1)
    tree, passed = chart.neighbours(y), np.zeros(len(y) + 1, dtype=np.int64)
    for points in significant:
        passed[tree.nearest(chart.scaled(points), 2, 2 * SAME_PLACE)[1]] = 2
    degrees = paths.take(filaments.significant).degrees(len(graph.y))
    nodes.significant_branches = at_vertices(chart, y, graph.y, degrees, passed[:-1])


def whole_voids(
    chart: Chart, sample: Sample, cells: Cells, rows: np.ndarray, kept: list[Kept], significant: list[np.ndarray]
) -> Voids:
    """`rows` are the regions' cells, in turn."""
    contrast, is_dense = np.full(len(cells.centres), -1.0), np.zeros(len(cells.centres), dtype=bool)
    contrast[rows], is_dense[rows] = joined(kept, "cell.contrast"), joined(kept, "cell.is_dense")
    stride = 1 + sum(map(len, significant)) // _MOST_VOID_SAMPLES
    curves = np.concatenate([cells.centres[:0], *(chart.scaled(points[::stride]) for points in significant)])
    return basins_between(chart, sample.ruler, sample.region, cells, contrast, is_dense, curves)


def start_numbers(population: Population, kept: list[Kept]) -> list[np.ndarray | int]:
    """For each region, the rows of its given starts, or else the number of its mesh's first."""
    if population.start is None or population.starts is None:
        return np.cumsum([0, *(own["tally"][0] for own in kept[:-1])]).tolist()
    near = [population.starts[number] for number in population.regions]
    return [
        rows[population.tiling.boxes[number].holds(population.start[rows])]
        for number, rows in zip(population.regions, near, strict=True)
    ]


def ridge_points(
    chart: Chart,
    kept: list[Kept],
    nodes: NodePlaces,
    starts: list[np.ndarray | int],
    filament_of_piece: list[np.ndarray],
    rated: Filaments | None,
) -> Iterator[RidgePoints]:
    """Each region's, with the whole web's numbers."""
    modes, limit = chart.neighbours(chart.scaled(nodes.points[nodes.is_mode])), np.inf
    if "uncertainty" in kept[0].names("ridge."):
        limit = unstable_from(joined(kept, "ridge.uncertainty"))
    for number, own in enumerate(kept):
        points, start = RidgePoints(**unpacked(own, "ridge.")), starts[number]
        points.start = points.start + start if isinstance(start, int) else start[points.start].astype(np.int64)
        if points.basin is not None:
            distance, mode = modes.nearest(own["modes"], reach=SAME_PLACE)
            points.basin = np.append(np.where(np.isfinite(distance), mode, -1), -1)[points.basin]
        if points.filament is not None:
            points.filament = np.append(filament_of_piece[number], -1)[points.filament]
            if rated:  # No point has a false-discovery rate of its own.
                points.significant = np.append(rated.significant, False)[points.filament]
        if points.uncertainty is not None:
            points.unstable = points.uncertainty >= limit
        yield points
