"""The density and its ridges alone, beside sconce-scms and inside a layer."""

import contextlib
import io
from typing import Any

import numpy as np
import torch
from measuring import Figures, Settings, repeated, warm_up
from real_data import data_path, light_cone, published_slice

import torchridge as tr
from torchridge._geometry.chart import Chart
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.rows import norm

BOX = 75.0
_CUBE, _CUBES = 25.0, 32
_PEER_STRIDE = 110  # The peer is timed on every so-manyth start, and scaled.
_CHECKED = 2000


def tng() -> tuple[np.ndarray, np.ndarray]:
    table = np.genfromtxt(data_path("tng100_z0.csv"), delimiter=",", names=True)
    return np.column_stack([table[axis] for axis in "xyz"]), table["group"]


def problem(name: str) -> tuple[np.ndarray, Any, tr.Geometry, np.ndarray]:
    """Galaxies, bandwidth, geometry and starts."""
    if name == "slice":
        sdss = published_slice()
        return sdss.points[sdss.kept], float(sdss.bandwidth), tr.Sphere(), sdss.start
    if name == "galaxies":
        return tng()[0], 1.13, tr.Euclidean(3, box=BOX), tng()[0]
    cone = light_cone()
    if name == "cone":
        return cone, (0.02, 0.008), tr.LightCone(), cone
    comoving = cone[:, :3] * Distances("Planck18").comoving(cone[:, 3:])
    return comoving, tr.rule_of_thumb(comoving, scale=0.6), tr.Euclidean(3), comoving


def share_close(found: torch.Tensor, points: Any, bandwidth: Any, geometry: tr.Geometry, start: Any) -> float:
    """Of evenly picked starts that converge in float64, the share that ended within 0.01 bandwidths of there."""
    stride = max(1, len(start) // _CHECKED)
    exact = tr.find_ridges(tr.KDE(points, bandwidth, geometry, dtype=torch.float64), start[::stride], tol=1e-6)
    chart = Chart(geometry, np.atleast_1d(bandwidth).tolist(), np.asarray(start))
    gaps = norm(chart.gap(chart.scaled(found[::stride].cpu().numpy()), chart.scaled(exact.points.numpy())))
    return float(np.mean(gaps[exact.converged.numpy()] < 0.01))


def ours(settings: Settings, name: str, dtype: str, backend: str = "auto") -> Figures:
    points, bandwidth, geometry, start = problem(name)
    # The peer stops when the projected gradient is below 1e-7, which is a step of 1e-7 b bandwidths.
    tol = 1e-7 * bandwidth if dtype == "float64" else None

    def work() -> torch.Tensor:
        kde = tr.KDE(points, bandwidth, geometry, device=settings.device, dtype=getattr(torch, dtype), backend=backend)
        return tr.find_ridges(kde, start, tol=tol).points

    warm_up(settings.device)
    figures, ends = repeated(
        work, 3 * settings.repeats if (name, dtype) == ("slice", "float32") else min(settings.repeats, 2)
    )
    if name == "slice":
        close = np.mean(norm(ends.cpu().numpy() - published_slice().ridge) < 0.01 * bandwidth)
    else:
        close = share_close(ends, points, bandwidth, geometry, start)
    return figures | {"note": f"{close:.2%}"}


def peer(settings: Settings) -> Figures:
    from sconce.DirSCMS import DirSCMSLog

    points, bandwidth, _, start = problem("slice")
    some = start[::_PEER_STRIDE]
    with contextlib.redirect_stdout(io.StringIO()):
        figures = repeated(lambda: DirSCMSLog(some, points, h=bandwidth), 1)[0]
    return figures | {"times": np.array(figures["times"]) * len(start) / len(some)}


def features(settings: Settings, backend: str) -> Figures:
    points, geometry = tng()[0], tr.Euclidean(3, box=_CUBE)
    shifted = ((points - corner) % BOX for corner in np.random.default_rng(0).uniform(0, BOX, (_CUBES, 3)))
    cubes = [
        torch.tensor(each[(each < _CUBE).all(1)], dtype=torch.float32, device=settings.device, requires_grad=True)
        for each in shifted
    ]
    chosen = {} if backend == "auto" else {"backend": backend}
    layer = tr.nn.WebFeatures(1.5, geometry, learn_bandwidth=True, **chosen).to(settings.device)
    layer(cubes[0]).sum().backward()
    figures = repeated(lambda: torch.cat(layer(cubes)).square().sum().backward(), settings.repeats)[0]
    with torch.no_grad():
        ends = (
            torch.cat(tr.find_ridges(tr.KDE(cubes, 1.5, geometry, **chosen), cubes, max_iter=200).points).cpu().numpy()
        )
    return figures | {"start": np.arange(len(ends)), "points": ends / 1.5, "period": _CUBE / 1.5}


def batch(settings: Settings, is_together: bool) -> Figures:
    catalogues = [tr.mocks.cross(1000, seed=seed).points.to(settings.device) for seed in range(64)]

    def work(points: Any) -> Any:
        return tr.find_ridges(tr.KDE(points, 0.03, tr.Sphere()), points).points

    warm_up(settings.device)
    return repeated(lambda: work(catalogues) if is_together else list(map(work, catalogues)), min(settings.repeats, 3))[
        0
    ]
