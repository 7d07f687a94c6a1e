"""A result as the layers that page.js draws, thinned to a number of bytes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchridge._geometry.rows import norm
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.file import Result
from torchridge._io.results.tables import web_nodes
from torchridge._limits import FEWEST_GALAXIES
from torchridge._plot.contents import COLOURS, checked_slab, choose_shell, galaxy_places, inner_voids, used_rows
from torchridge._plot.page.stage import Stage, set_stage

Layer = dict[str, Any]

_NUMBER, _POINT = 4, 12  # Bytes.
_SHARES = {"filaments": 0.6, "nodes": 0.1, "voids": 0.04}  # Of the room, at most. Galaxies take what is left.
_MOST_GALAXIES = 300_000  # More would make the page slow to turn.
_CUBE_SHARE = 0.1  # Of a cube's blocks, the highest. The rest would hide them.
_POSITION = ("SHELL", "RA", "DEC", "REDSHIFT")
_QUALITY = ("SIGNIFICANT", "SIGNIFICANCE", "FALSE_RATE", "LOCAL_FALSE_RATE", "CONTRAST", "UNCERTAINTY")
_FIGURES = {
    "filaments": ("FILAMENT", "LENGTH", "LENGTH_MPC", "WIDTH", "WIDTH_RESOLVED", *_QUALITY, *_POSITION),
    "ridge points": _QUALITY,
    "nodes": ("NODE", "CONTRAST", "SIGNIFICANT_CONNECTIVITY", *_POSITION),
    "voids": ("VOID", "RADIUS", "RADIUS_MPC", "DEPTH", *_POSITION),
}


def make_scene(result: Result, shell: int | None, slab: Any, fingers: bool, room: int) -> tuple[dict[str, Any], str]:
    """The scene, whose arrays take no more than `room` bytes, and a caption."""
    coordinates, is_map = Coordinates.from_meta(result.meta), "map" in result.meta
    if in_shells := "shells" in result.meta and shell is None:
        tables, shells = result.tables, result.tables["SHELLS"]
        caption = f"{np.count_nonzero(~shells['SKIPPED'])} shells, each at its middle distance"
    else:
        tables, _, caption = choose_shell(result, shell)
    tracers = tables["MAP" if is_map else "GALAXIES"]
    observed, galaxies = galaxy_places(tracers, coordinates, fingers)
    slab = checked_slab(slab, in_shells or coordinates.geometry.dim >= 3)
    depth, (low, high) = _slab_column(coordinates, is_map), slab or (-np.inf, np.inf)

    def in_slab(table: Any) -> np.ndarray:
        return np.asarray((table[depth] >= low) & (table[depth] <= high))

    framed = galaxies[in_slab(galaxies)] if np.count_nonzero(in_slab(galaxies)) >= FEWEST_GALAXIES else galaxies
    stage = set_stage(coordinates, framed, in_shells)
    packer = _Packer(coordinates, stage, in_slab, room, [])

    layers = {}
    if len(tables["CURVES"]):
        layers["filaments"] = packer.curves(tables["CURVES"], tables["FILAMENTS"], _SHARES["filaments"] * room)
    elif len(tables["RIDGE"]) and not tables["CURVES"].colnames:
        layers["filaments"] = packer.points("ridge points", tables["RIDGE"], _SHARES["filaments"] * room)
    for name, table in (("nodes", web_nodes(tables["NODES"])), ("voids", inner_voids(tables["VOIDS"]))):
        if len(table):
            layers[name] = packer.points(name, table, _SHARES[name] * room)
    each = packer.room / (1 + fingers)
    if is_map:
        layers["map"] = packer.blocks(galaxies, each)
    else:
        layers["galaxies"] = packer.galaxies(galaxies, len(used_rows(tracers)), each)
    if fingers:
        layers["observed"] = packer.galaxies(observed, len(used_rows(tracers)), each)
    if coordinates.ruler.place(coordinates.from_columns(galaxies[:1])).shape[1] > 3:
        packer.notes.append(f"Only the first three coordinates of {coordinates.geometry} are shown.")
    if slab:
        packer.notes.append(f"Only {low:g} ≤ {depth} ≤ {high:g} is shown.")

    scene = {name: value for name, value in stage._asdict().items() if name != "place"}
    scene |= {"layers": layers, "colours": COLOURS, "notes": list(dict.fromkeys(packer.notes))}
    scene["limits"] = _limits(stage, stage.place(framed), layers.get("filaments", {}).get("points"))
    return scene, f"The web of {caption.removesuffix(', ')}" if shell is None else caption.removesuffix(", ")


def _slab_column(coordinates: Coordinates, is_map: bool) -> str:
    if not coordinates.on_sky:
        return coordinates.axes[-1]
    return "REDSHIFT" if is_map and coordinates.has_depth else "DEC"


@dataclass
class _Packer:
    """Makes layers, counts the room that they leave, and notes whatever it leaves out."""

    coordinates: Coordinates
    stage: Stage
    in_slab: Callable[[Any], np.ndarray]
    room: float
    notes: list[str]

    def galaxies(self, table: Any, total: int, room: float) -> Layer:
        """`table` is a sample of the `total`."""
        within = table[self.in_slab(table)]
        shown = _at_most(within, min(room / _POINT, _MOST_GALAXIES))
        if len(shown) < len(within) or len(table) < total:
            self.notes.append(f"Galaxies are thinned at random to {len(shown):,} of {total:,}, to keep the page small.")
        return {"points": self.stage.place(shown), "figures": []}

    def blocks(self, table: Any, room: float) -> Layer:
        if self.coordinates.geometry.dim == 3:
            table = table[table["VALUE"] >= np.nanquantile(table["VALUE"], 1 - _CUBE_SHARE)]
            self.notes.append(f"The highest {_CUBE_SHARE:.0%} of the cube is shown.")
        table = table[self.in_slab(table)]
        table = self._thinned("blocks of pixels", table, min(room / (_POINT + _NUMBER), _MOST_GALAXIES))
        rank = np.argsort(np.argsort(table["VALUE"])) / max(len(table) - 1, 1)
        return {"points": self.stage.place(table), "shade": rank**2, "figures": []}

    def points(self, name: str, table: Any, room: float) -> Layer:
        size = _POINT + _NUMBER * len(self._figures(name, table))
        table = self._thinned(name, table[self.in_slab(table)], room / size)
        self.room -= size * len(table)
        return {"name": name, "points": self.stage.place(table), "figures": self._figures(name, table)}

    def curves(self, curves: Any, filaments: Any, room: float) -> Layer:
        """Each run is an unbroken part of one filament. It ends at a periodic face, and at the slab's."""
        ruler, owner = self.coordinates.ruler, np.searchsorted(filaments["FILAMENT"], curves["FILAMENT"])
        placed, is_kept = ruler.place(self.coordinates.from_columns(curves)), self.in_slab(curves)
        wraps = norm(np.diff(placed, axis=0) - ruler.gap(placed[:-1], placed[1:])) > 0
        is_first = np.append(True, (np.diff(owner) != 0) | wraps | ~is_kept[:-1])
        is_last, run = np.append(is_first[1:] | ~is_kept[1:], True), np.cumsum(is_first)
        row_size = _NUMBER * len(self._figures("filaments", filaments))

        def sizes() -> np.ndarray:
            own = np.bincount(owner, is_kept * (_POINT + 2 * _NUMBER * is_first), len(filaments))
            return own + row_size * (own > 0)

        if sizes().sum() > room:
            is_kept = is_kept & (is_first | is_last | (np.arange(len(owner)) % 2 == 0))
            self.notes.append("Filaments are drawn through every second sample.")
        rate = filaments["FALSE_RATE"] if "FALSE_RATE" in filaments.colnames else np.zeros(len(filaments))
        best = np.lexsort([-filaments["SIGNIFICANCE"], rate, ~filaments["SIGNIFICANT"]])
        best = best[sizes()[best] > 0]
        chosen = np.sort(best[np.cumsum(sizes()[best]) <= room])
        if len(chosen) < len(best):
            self.notes.append(f"Only the best {len(chosen):,} of {len(best):,} filaments fit on the page.")
        self.room -= sizes()[chosen].sum()
        rows = np.flatnonzero(is_kept & np.isin(owner, chosen))
        first = np.flatnonzero(np.diff(run[rows], prepend=0))
        return {
            "name": "filaments",
            "points": self.stage.place(curves[rows]),
            "first": np.append(first, len(rows)),
            "owner": np.searchsorted(chosen, owner[rows[first]]),
            "figures": self._figures("filaments", filaments[chosen]),
        }

    def _thinned(self, name: str, table: Any, most: float) -> Any:
        if len(table) > most:
            self.notes.append(f"The {name} are thinned at random to {int(most):,} of {len(table):,}.")
        return _at_most(table, most)

    def _figures(self, name: str, table: Any) -> list[dict[str, Any]]:
        """The columns that are shown on hover."""
        lengths = ("LENGTH", "WIDTH", "RADIUS", "UNCERTAINTY")  # FITS has no way to write some of their units.
        return [
            {
                "name": column,
                "unit": self.coordinates.length_unit if column in lengths else str(table[column].unit or ""),
                "values": np.asarray(table[column]),
            }
            for column in _FIGURES[name]
            if column in table.colnames
        ]


def _at_most(table: Any, most: float) -> Any:
    return table[np.sort(np.random.default_rng(0).permutation(len(table))[: int(most)])]


def _limits(stage: Stage, galaxies: np.ndarray, web: np.ndarray | None) -> list[list[float]]:
    """For each axis. They stay fixed as layers are switched, and lone outliers do not set them."""
    bulk = np.quantile(galaxies, [0.001, 0.999], axis=0)
    is_compact = np.ptp(galaxies, axis=0).max() < 2 * np.ptp(bulk, axis=0).max()
    parts = [galaxies if is_compact else bulk, *stage.guides, *([place] for _, place in stage.labels)]
    points = np.concatenate(parts if web is None else [*parts, web])
    margin = (0.01 if stage.axes else 0.05) * np.ptp(points, axis=0).max()  # The sky's labels need room.
    return np.column_stack([points.min(0) - margin, points.max(0) + margin]).tolist()
