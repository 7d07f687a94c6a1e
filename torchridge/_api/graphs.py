"""A web as a graph, for networkx and for graph networks."""

from typing import Any, NamedTuple

import numpy as np

from torchridge._io.coordinates import Coordinates
from torchridge._io.formats.raw import optional
from torchridge._io.results.file import Result

NODE_FEATURES = ("DENSITY", "CONTRAST", "MODE", "KNOT", "EDGE")
EDGE_FEATURES = ("LENGTH", "WIDTH", "CURVATURE", "DENSITY", "CONTRAST", "SIGNIFICANCE")


class _Graph(NamedTuple):
    points: np.ndarray  # Of the vertices: the rows of NODES, and then the filaments' loose ends.
    features: np.ndarray  # NODE_FEATURES
    ends: np.ndarray  # (edges, 2)
    filaments: Any  # The row of FILAMENTS for each edge.


def _graph(result: Result, significant: bool) -> _Graph:
    filaments, curves, nodes = (result.table(name) for name in ("FILAMENTS", "CURVES", "NODES"))
    filaments = filaments[filaments["SIGNIFICANT"]] if significant else filaments
    ends = np.column_stack([filaments["NODE_A"], filaments["NODE_B"]]).astype(np.int64)
    first, after = (np.searchsorted(curves["FILAMENT"], filaments["FILAMENT"], side) for side in ("left", "right"))
    is_loose, is_closed = ends < 0, np.asarray(filaments["CLOSED"])
    is_loose[:, 1] &= ~is_closed  # A ring with no node on it has one vertex.
    tips = curves[np.column_stack([first, after - 1])[is_loose]]
    ends[is_loose] = len(nodes) + np.arange(len(tips))
    ends[is_closed, 1] = ends[is_closed, 0]
    coordinates = Coordinates.from_meta(result.meta)

    def features(table: Any) -> np.ndarray:
        return np.column_stack(
            [table[name] if name in table.colnames else np.zeros(len(table)) for name in NODE_FEATURES]
        )

    points, values = (np.concatenate([of(nodes), of(tips)]) for of in (coordinates.from_columns, features))
    return _Graph(points, values, ends, filaments)


def as_networkx(result: Result, significant: bool) -> Any:
    graph, network = _graph(result, significant), optional("networkx", "graphs", "a graph").MultiGraph()
    for number, (point, values) in enumerate(zip(graph.points.tolist(), graph.features.tolist(), strict=True)):
        named = dict(zip((name.lower() for name in NODE_FEATURES), [*values[:2], *map(bool, values[2:])], strict=True))
        network.add_node(number, pos=tuple(point), is_node=number < len(result.tables["NODES"]), **named)
    columns = {name.lower(): graph.filaments[name].tolist() for name in graph.filaments.colnames}
    for row, (first, last) in enumerate(graph.ends.tolist()):
        network.add_edge(first, last, columns["filament"][row], **{name: own[row] for name, own in columns.items()})
    return network


def as_tensors(result: Result, significant: bool, dtype: Any, device: Any) -> dict[str, Any]:
    import torch

    graph = _graph(result, significant)
    attributes = np.column_stack([graph.filaments[name] for name in EDGE_FEATURES])
    real = {"pos": graph.points, "x": graph.features, "edge_attr": np.tile(attributes, (2, 1))}
    whole = {
        "edge_index": np.concatenate([graph.ends, graph.ends[:, ::-1]]).T,
        "edge_filament": np.tile(np.asarray(graph.filaments["FILAMENT"]), 2),
    }
    return {
        name: torch.from_numpy(np.ascontiguousarray(values)).to(kind).to(device)
        for arrays, kind in ((real, dtype or torch.float32), (whole, torch.int64))
        for name, values in arrays.items()
    }
