"""The whole recipe for one sample: arrays in native units, by table and by quantity."""

from dataclasses import dataclass, field

import numpy as np
import torch

from torchridge._estimation.finding import progress_bar
from torchridge._geometry.neighbours import thin, unit
from torchridge._options import RecipeOptions
from torchridge._sums.device import full_precision
from torchridge._web.bootstrap import is_unstable, uncertainty
from torchridge._web.curves import headings
from torchridge._web.density import Density, Ends
from torchridge._web.filaments import Network, make_network, measure
from torchridge._web.graph import degrees
from torchridge._web.knots import find_knots
from torchridge._web.nodes import Nodes, branches, find_modes, merge_nodes, node_at
from torchridge._web.proximity import neighbourhood, reference_segments
from torchridge._web.region import EDGE
from torchridge._web.sample import Run, Sample
from torchridge._web.scms import Draw, trace
from torchridge._web.significance import Gauge
from torchridge._web.strands import SPACING
from torchridge._web.voids import find_voids
from torchridge._web.widths import widths

Columns = dict[str, np.ndarray]
_ON_FILAMENT = 0.3  # Bandwidths from a curve within which a ridge point belongs to it.


@dataclass
class Findings:
    tables: dict[str, Columns] = field(default_factory=dict)
    facts: dict[str, float | int | str] = field(default_factory=dict)


def run_recipe(sample: Sample, options: RecipeOptions, progress: bool) -> Findings:
    run = Run(sample, options)
    with torch.no_grad(), full_precision(run.engine.space.device):
        return _Recipe(run, progress).findings


class _Recipe:
    def __init__(self, run: Run, progress: bool) -> None:
        self.run, self.gauge, self.findings = run, Gauge(run), Findings()
        tables, options = self.findings.tables, run.options
        ridge, density, floor = self._find_ridge(progress)
        modes = ridge.y[:0]
        if options.nodes:
            modes, tables["ridge"]["basin"] = find_modes(run, density, ridge.y)
        network = None
        if options.graph and options.dim == 1:
            network = make_network(run, density, ridge, modes, floor, self.gauge)
            tangent = headings(run.chart, network.curves)
            tables["curves"] = {"filament": network.curves.owner} | self._describe(network.curves.y, tangent[:, None])
        if options.bootstrap:
            self._bootstrap(progress)
        nodes = self._merge_nodes(ridge, modes, network)
        if network is not None:
            self._measure(network, nodes, tangent)
            self._relate(ridge, network)
        elif options.graph and len(ridge.y):  # Walls have no curves, so their points stand in.
            ruler, points = run.sample.ruler, run.sample.points
            near = neighbourhood(ruler, None, tables["nodes"]["points"], points)
            tables["galaxies"] |= {name: near[name] for name in ("node", "node_distance")}
            tables["galaxies"]["distance"] = ruler.closest(tables["ridge"]["points"], points)[0]

    def _find_ridge(self, progress: bool) -> tuple[Ends, Density, float]:
        run = self.run
        draw = Draw(run.y, run.weight, np.ones(len(run.y), dtype=np.int8))
        with progress_bar(progress, "ridges") as update:
            (traced,), density = trace(run, [draw], run.field, run.rule, run.stopping, update)
        ends = traced.ends
        rows = np.flatnonzero(ends.on_ridge & run.admits(ends.y))
        ridge = ends.take(rows)
        own = {"start": traced.started[rows], "iterations": ridge.iterations, "eigenvalues": ridge.eigenvalues}
        self.findings.tables["ridge"] = self._describe(ridge.y, ridge.tangents) | own
        self.findings.tables["galaxies"] = {"points": run.sample.points, "kept": traced.kept}
        self.findings.facts |= {
            "galaxies": len(run.y),
            "kept": int(traced.kept.sum()),
            "mesh": len(run.mesh),
            "starts": len(traced.started),
            "unconverged": int((~ends.converged).sum()),
            "off_ridge": int((ends.converged & ~ends.on_ridge).sum()),
            "outside": int(ends.on_ridge.sum()) - len(rows),
            "min_significance": self.gauge.cut,
            "tol": run.stopping.tol,
            "device": run.engine.space.device.type,
        }
        return ridge, density, traced.floor

    def _describe(self, y: np.ndarray, tangents: np.ndarray | None) -> Columns:
        run, points = self.run, self.run.chart.native(y)
        columns = {"points": points}
        if tangents is None:
            log_count = run.galaxies.log_value(y)
        else:
            log_count, sigmas = self.gauge(y, tangents)
            columns |= {"significance": sigmas, "significant": sigmas >= self.gauge.cut}
            pushed = unit(run.sample.ruler.push(points[:, None], tangents * run.chart.scale))
            if tangents.shape[1] == 1:
                columns["direction"] = pushed[:, 0]
            elif tangents.shape[1] == 2 and pushed.shape[2] == 3:
                columns["normal"] = unit(np.cross(pushed[:, 0], pushed[:, 1]))
        density, contrast = np.exp(run.log_density(log_count)), run.contrast(y, log_count)
        return columns | {"density": density, "contrast": contrast, "edge": run.depth(y) < EDGE}

    def _bootstrap(self, progress: bool) -> None:
        tables = [self.findings.tables[name] for name in ("ridge", "curves") if name in self.findings.tables]
        points = np.concatenate([table["points"] for table in tables])
        with progress_bar(progress, "bootstrap", "replicate") as update:
            values = uncertainty(self.run, points, update) if len(points) else np.zeros(0)
        for table, part in zip(tables, np.split(values, [len(tables[0]["points"])]), strict=False):
            table["uncertainty"] = part
        tables[0]["unstable"] = is_unstable(tables[0]["uncertainty"])

    def _merge_nodes(self, ridge: Ends, modes: np.ndarray, network: Network | None) -> Nodes:
        chart, knots, junctions = self.run.chart, modes[:0], modes[:0]
        if self.run.options.nodes and self.run.options.dim == 1:
            even = ridge.y[thin(ridge.y, SPACING, chart.periods)] if network is None else network.vertices
            knots = find_knots(chart, even)
        if network is not None:
            junctions = network.vertices[degrees(len(network.vertices), network.paths) > 2]
        nodes = merge_nodes(chart, modes, junctions, knots)
        self.findings.tables["nodes"] = self._describe(nodes.y, None) | {"mode": nodes.is_mode, "knot": nodes.is_knot}
        return nodes

    def _measure(self, network: Network, nodes: Nodes, tangent: np.ndarray) -> None:
        run, tables, (vertices, paths, curves) = self.run, self.findings.tables, network
        filaments, tables["curves"]["arc"] = measure(run, network, tables["curves"])
        filaments["significant"] = significant = filaments["significance"] >= self.gauge.cut
        filaments["width"] = widths(run, curves, tangent)
        for side, name in enumerate(("node_a", "node_b")):
            filaments[name] = node_at(run.chart, nodes.y, vertices[curves.ends[:, side]])
        tables["filaments"] = filaments
        tables["curves"] |= {"bridge": curves.is_bridge, "significant": significant[curves.owner]}
        strong = [path for path, keep in zip(paths, significant, strict=True) if keep]
        for name, some in (("connectivity", paths), ("significant_connectivity", strong)):
            tables["nodes"][name] = branches(run.chart, nodes.y, vertices, degrees(len(vertices), some))

    def _relate(self, ridge: Ends, network: Network) -> None:
        """Tie ridge points, galaxies and voids to the filaments."""
        run, tables, curves = self.run, self.findings.tables, network.curves
        samples, ruler = tables["curves"], run.sample.ruler
        sample = node_at(run.chart, curves.y, ridge.y, _ON_FILAMENT)
        tables["ridge"]["filament"] = np.append(curves.owner, -1)[sample]
        segments = reference_segments(ruler, samples)
        tables["galaxies"] |= neighbourhood(ruler, segments, tables["nodes"]["points"], run.sample.points)
        if len(run.chart.bandwidth) == 1 and run.chart.dim <= 3:
            tables["voids"] = find_voids(run, self.gauge, curves.y[samples["significant"]])
