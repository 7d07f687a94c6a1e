"""The tasks that trace one region: of the sample, with all that needs its density; and of a scattering."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchridge._compute.device import together
from torchridge._web.bootstrap import Replicates, add_uncertainty
from torchridge._web.field.climbing import Ends, log_values
from torchridge._web.field.denoising import Denoising, Trim
from torchridge._web.field.draws import density_of
from torchridge._web.field.noise import ShotNoise
from torchridge._web.field.places import Describer
from torchridge._web.findings import RidgePlaces, RidgePoints
from torchridge._web.grouping.grouped import is_grouped
from torchridge._web.network.filaments import Network, Skeleton, excesses, network_of, trace_skeleton
from torchridge._web.network.nodes import branches, find_basins, find_modes, find_nodes, node_at, to_modes
from torchridge._web.network.paths import Paths
from torchridge._web.properties.voids import density_of_cells
from torchridge._web.properties.widths import profile_sums
from torchridge._web.rates.calibration import rough_skeleton
from torchridge._web.rates.evidence import crest_at
from torchridge._web.regions.local import Job, Local, Setting, working
from torchridge._web.regions.pieces import cut_pieces
from torchridge._web.regions.tasks import Arrays, packed
from torchridge._web.ridge import Ridge, find_ridge
from torchridge._web.sample import Sample
from torchridge._web.tracing import ON_FILAMENT, node_places, ridge_places, significance_cut


class Resampling(NamedTuple):
    """A region's galaxies as a sample of their own."""

    sample: Sample
    seed: int


def trace_scattering(setting: Setting, job: Job) -> Arrays:
    with working(setting, job) as local:
        starts = local.mesh[log_values(local.denoised, local.mesh) >= job.floor]
        skeleton = rough_skeleton(
            local.chart, local.traced, local.denoised, local.climb, starts, job.floor, setting.options
        )
        pieces, about = cut_pieces(local.chart, job.box, *skeleton)
        return about | _evidence(local, skeleton.points, pieces)


def trace_region(setting: Setting, given: tuple[Job, Resampling | None]) -> Arrays:
    """The stages of `trace_web` that need the density. All that is returned lies in the box, or started there."""
    (job, resampling), options = given, setting.options
    with working(setting, job) as local:
        chart, climb, denoised = local.chart, local.climb, local.denoised
        noise = ShotNoise(chart, local.density, job.galaxies, setting.randoms_noise)
        describe = Describer(
            chart, setting.ruler, setting.region, local.contrast, noise, significance_cut(chart, options)
        )
        is_start = log_values(denoised, local.mesh) >= job.floor
        ridge, every, found = _ridge(local, is_start)
        upward = to_modes(climb, options.componentwise)
        modes = find_modes(chart, local.traced, denoised, upward, every.y[: None if options.nodes else 0])

        network = whole = None
        if options.graph and options.dim == 1:
            skeleton = trace_skeleton(chart, local.traced, denoised, climb, every, modes.y, job.floor)
            whole, network, about = _pieces(local, skeleton, describe)
            found |= about
        (points, samples), nodes = together(
            chart.device,
            lambda: ridge_places(describe, ridge, network),
            lambda: find_nodes(
                chart,
                modes.y,
                every.y,
                (network.vertices, whole) if network and whole is not None else None,
                options.nodes and options.dim == 1,
            ),
        )
        if options.nodes:
            points.basin, found["modes"] = find_basins(chart, denoised, upward, modes, ridge.ends.y), modes.y
        if resampling:
            _add_uncertainty(local, resampling, float(1 - is_start.mean()) if len(is_start) else 0.0, points, samples)
        nodes = type(nodes)(*(part[job.box.holds(nodes.y)] for part in nodes))
        places = node_places(describe, nodes)
        if network and samples and whole is not None:
            curves = network.curves
            places.branches = branches(chart, nodes.y, network.vertices, whole.degrees(len(network.vertices)))
            points.filament = np.append(curves.owner, -1)[node_at(chart, curves.y, ridge.ends.y, ON_FILAMENT)]
            found |= packed("sample.", [*vars(samples).items(), ("bridge", curves.is_bridge)])
            found["piece.samples"] = np.bincount(curves.owner, minlength=curves.count)
            profiles = profile_sums(chart, setting.ruler, local.density, curves, network.tangents)
            found |= packed("width.", profiles._asdict().items())
        if job.cells is not None:
            found["cell.contrast"], found["cell.is_dense"] = density_of_cells(describe, job.cells)
        own = job.galaxies.y[job.box.holds(job.galaxies.y)]
        found["is_grouped"] = np.array(not job.evidence and len(own) > 0 and is_grouped(chart, own, local.contrast))
        found["settings"] = np.array([describe.cut, climb.stopping.tol])
        found["device"] = np.array(chart.device.type)
        return found | packed("ridge.", vars(points).items()) | packed("node.", vars(places).items())


def _ridge(local: Local, is_start: np.ndarray) -> tuple[Ridge, Ends, Arrays]:
    """That of the starts in the box; that of all, in the mesh's order, as far as it is traced; and their tally."""
    options, is_own = local.setting.options, local.job.box.holds(local.mesh)
    keeps_outside = local.job.start is not None and options.mask is None and local.job.randoms is None

    def ridge_from(is_chosen: np.ndarray) -> Ridge:
        rows, region = np.flatnonzero(is_start & is_chosen), local.setting.region
        return find_ridge(local.denoised, local.mesh, rows, local.climb, region, local.chart, keeps_outside, None)

    own, beside = ridge_from(is_own), ridge_from(~is_own)
    every = own.ends.joined(beside.ends).take(np.argsort(np.append(own.start, beside.start)))
    starts = np.count_nonzero(is_start & is_own)
    tally = [is_own.sum(), starts, starts - own.converged, own.converged - own.on_ridge, own.on_ridge - len(own.start)]
    own = own._replace(start=(np.cumsum(is_own) - 1)[own.start])
    return own, every.take(local.traced.contains(local.chart.native(every.y))), {"tally": np.array(tally)}


def _pieces(local: Local, skeleton: Skeleton, describe: Describer) -> tuple[Paths, Network, Arrays]:
    """The skeleton's paths; the curves of their pieces in the box; and what the verdict on those needs."""
    chart, y, paths, excess = local.chart, skeleton.points.y, skeleton.paths, dict[str, Any]()
    if not local.job.evidence:
        paths, excess["link"], excess["spur"] = excesses(chart, skeleton, describe.noise, describe.cut)
    pieces, about = cut_pieces(chart, local.job.box, skeleton.points, paths)
    about |= {f"piece.{name}": pieces.lengths(chart, y, values) for name, values in excess.items()}
    network = network_of(chart, local.denoised, local.climb, y, pieces)
    return paths, network, about | _evidence(local, skeleton.points, pieces)


def _evidence(local: Local, points: Ends, pieces: Paths) -> Arrays:
    """At each vertex of the pieces, with the length for which it stands."""
    if not local.job.evidence:
        return {}
    halves, second = pieces.steps(local.chart, points.y) / 2, np.flatnonzero(pieces.rank)
    points, share = points.take(pieces.vertex), np.zeros(len(pieces.vertex))
    share[second] += halves
    share[second - 1] += halves
    found = {
        "vertex.y": points.y.astype(np.float32),
        "vertex.share": share.astype(np.float32),
        "piece.vertices": pieces.sizes,
    }
    for null, weight in local.job.evidence.items():
        groups = density_of(local.chart, [local.job.galaxies._replace(weight=weight)], local.dtype, rough=True)
        crest = crest_at(local.chart, groups.over(local.randoms), local.contrast, points)
        found[f"vertex.{null}"] = crest.against(null).astype(np.float32)
    return found


def _add_uncertainty(
    local: Local, resampling: Resampling, trimmed: float, points: RidgePoints, samples: RidgePlaces | None
) -> None:
    """A replicate drops the same shares of this region's galaxies and starts as the whole sample's cuts did."""
    job, options = local.job, replace(local.setting.options, seed=resampling.seed)
    dropped = 0.0 if job.kept is None or not job.kept.any() else float(1 - job.kept.mean())
    denoise = Denoising("quantile" if dropped else "none", dropped, None)
    replicates = Replicates(local.chart, resampling.sample, job.galaxies, local.density, denoise, options)
    add_uncertainty(replicates, local.mesh, Trim(trimmed), local.climb, points, samples, None)
