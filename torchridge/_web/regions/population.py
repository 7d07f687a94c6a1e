"""The sample, or a scattering of it, as the gatherer holds it; and the cuts that all of its regions must agree on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from torchridge._web.field.denoising import Denoising, Trim
from torchridge._web.field.draws import Draw
from torchridge._web.field.mesh import MESH_REACH
from torchridge._web.rates.part import Part
from torchridge._web.regions.local import MARGIN, TRACED, Job, Setting, heights_of_galaxies, heights_of_mesh
from torchridge._web.regions.tasks import Kept, Tasks
from torchridge._web.regions.tiling import Tiling


@dataclass(eq=False)
class Population:
    name: str  # It begins those of its stages.
    tiling: Tiling
    galaxies: Draw
    randoms: Draw | None
    evidence: dict[str, np.ndarray]
    start: np.ndarray | None = None
    cells: np.ndarray | None = None
    part: Part | None = None
    is_rough: bool = False
    kept: np.ndarray | None = field(default=None, init=False)
    floor: float = field(default=-np.inf, init=False)

    def __post_init__(self) -> None:
        y, tiling = self.galaxies.y, self.tiling
        self.rows = tiling.near(y, MARGIN)
        self._randoms = self.randoms and tiling.near(self.randoms.y, MARGIN)
        self.starts = None if self.start is None else tiling.near(self.start, TRACED)
        self.cell_rows = None if self.cells is None else tiling.homes(self.cells)
        self.regions = [
            number
            for number, rows in enumerate(self.rows)
            if len(rows) and (not self._randoms or len(self._randoms[number]))
        ]

    def jobs(self) -> list[Callable[[], Job]]:
        return [partial(self.job, number) for number in self.regions]

    def mesh_job(self, number: int) -> Job:
        """Without what only a ridge needs."""
        rows = self.rows[number]
        return Job(
            box=self.tiling.boxes[number],
            galaxies=self.galaxies.take(rows),
            randoms=self.randoms.take(self._randoms[number]) if self.randoms and self._randoms else None,
            is_rough=self.is_rough,
            part=self.part,
            kept=None if self.kept is None else self.kept[rows],
            start=self.start[self.starts[number]] if self.start is not None and self.starts else None,
        )

    def job(self, number: int) -> Job:
        return self.mesh_job(number)._replace(
            floor=self.floor,
            evidence={null: weight.take(self.rows[number]) for null, weight in self.evidence.items()},
            cells=self.cells[self.cell_rows[number]] if self.cells is not None and self.cell_rows else None,
        )

    def own(self, number: int) -> np.ndarray:
        """The galaxies that a region holds."""
        rows = self.rows[number]
        return rows[self.tiling.boxes[number].holds(self.galaxies.y.take(rows, 0))]

    def settle(self, tasks: Tasks, setting: Setting, denoise: Denoising, trim: Trim) -> None:
        """Denoise it, and find the floor of its mesh, as if it were whole."""
        if denoise.rule != "none":
            found = tasks.kept(f"{self.name}density", heights_of_galaxies, setting, self.jobs())
            heights = np.full(len(self.galaxies.y), -np.inf)
            for number, kept in zip(self.regions, found, strict=True):
                heights[self.own(number)] = kept["galaxies"]
            at_cells = [np.concatenate([kept["cells"] for kept in found])]
            (self.kept,) = denoise.kept([self.galaxies], [heights], lambda: at_cells)
        if self.part:
            near = self.part.is_near(self.galaxies.y, MESH_REACH)
            self.regions = [number for number in self.regions if near[self.rows[number]].any()]
        jobs = [partial(self.mesh_job, number) for number in self.regions]
        sketches = tasks.kept(f"{self.name}mesh", heights_of_mesh, setting, jobs)
        self.floor = min(_quantile(sketches, trim.share), trim.ceiling)


def _quantile(sketches: list[Kept], share: float) -> float:
    parts = [(kept["sketch"], int(kept["count"])) for kept in sketches if kept["count"]]
    if not parts:
        return -np.inf
    heights = np.concatenate([own for own, _ in parts])
    weight, order = np.concatenate([np.full(len(own), count / len(own)) for own, count in parts]), np.argsort(heights)
    ranks = np.cumsum(weight[order]) - weight[order]
    return float(np.interp(share * ranks[-1], ranks, heights[order]))
