"""A device against the dense float64 reference on the CPU, in every geometry and with every back end."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchridge._api.find import find_filaments
from torchridge._compute.device import is_host, resolve_device, working_dtype
from torchridge._estimation.kde import KDE
from torchridge._estimation.ridges import find_ridges
from torchridge._geometry.chart import Chart
from torchridge._geometry.geometries import Euclidean, Geometry, LightCone, Product, Sphere
from torchridge._geometry.rows import norm
from torchridge._mocks.shapes import cross

# With the tensor path's back end for each. On the CPU the fused one is checked beside it.
_CASES: dict[str, tuple[Geometry, tuple[float, ...], str]] = {
    "plane": (Euclidean(2), (0.08,), "raster"),
    "space": (Euclidean(3), (0.1,), "tiles"),
    "periodic box": (Euclidean(3, box=1.7), (0.1,), "raster"),
    "sphere": (Sphere(2), (0.04,), "raster"),
    "wide kernel": (Sphere(2), (0.08,), "raster"),
    "3-sphere": (Sphere(3), (0.1,), "tiles"),
    "light cone": (LightCone(), (0.05, 0.1), "tiles"),
    "torus": (Product(Sphere(1), Sphere(1)), (0.1, 0.15), "tiles"),
}
# The largest error of the log density; and the distance in bandwidths within which 99.5% of ridge points must be.
_BOUNDS = {torch.float32: (1e-3, 1e-2), torch.float64: (1e-9, 1e-5)}
_GALAXIES, _CHECKED = 3000, 400


def run_selftest(name: str, show: Callable[[str], None]) -> bool:
    device = resolve_device(name)
    model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    show(f"torch {torch.__version__} on {device}{model}, against dense float64 sums on the CPU")
    show(
        f"{'geometry':<13} {'dtype':<8} {'sums':<7}"
        f"{'log density':>11} {'gradient':>9} {'ridge 99.5%':>11} {'starts/s':>9}"
    )
    passed = [ok for label, case in _CASES.items() for ok in _check(label, *case, device, show)]
    passed += _check_bootstrap(device, show)
    show("passed" if all(passed) else f"FAILED {passed.count(False)} of {len(passed)} checks; do not trust this device")
    return all(passed)


def _check(
    label: str,
    geometry: Geometry,
    bandwidth: tuple[float, ...],
    backend: str,
    device: torch.device,
    show: Callable[[str], None],
) -> list[bool]:
    rng, axis = np.random.default_rng(0), np.arange(geometry.ambient_dim)
    curve = np.cos(rng.uniform(0, 4, (_GALAXIES, 1)) * (0.6 + 0.25 * axis) + 1.3 * axis)
    chart = Chart(geometry, bandwidth, curve)
    points = torch.from_numpy(chart.native(chart.scaled(curve + 0.06 * rng.standard_normal(curve.shape))))
    some = points[:_CHECKED]
    reference = KDE(points, bandwidth, geometry, dtype=torch.float64, backend="dense")
    expected = find_ridges(reference, some, tol=1e-7, max_iter=300)
    outcomes = []
    settings = [(torch.float32, "fused")] * is_host(device) + [(torch.float32, backend), (torch.float64, "tiles")]
    for dtype, name in settings:
        if dtype.itemsize > working_dtype(device).itemsize:
            continue
        density_bound, ridge_bound = _BOUNDS[dtype]
        kde = KDE(points, bandwidth, geometry, device=device, dtype=dtype, backend=name)
        density_error = float((kde.log_density(some).cpu() - reference.log_density(some)).abs().max())
        slope_error = float(
            ((_autograd(kde, some) - reference.gradient(some, log=True)) * torch.from_numpy(chart.scale)).abs().max()
        )
        began = time.perf_counter()
        found = find_ridges(kde, points).points.cpu()
        rate = len(points) / (time.perf_counter() - began)
        gaps = norm(chart.gap(*(chart.scaled(rows.double().numpy()) for rows in (found[:_CHECKED], expected.points))))
        ridge_error = float(np.quantile(gaps[expected.converged.numpy()], 0.995))
        outcomes.append(density_error < density_bound and slope_error < density_bound and ridge_error < ridge_bound)
        figures = f"{density_error:>11.1e} {slope_error:>9.1e} {ridge_error:>11.1e} {rate:>9,.0f}"
        setting = f"{label:<13} {str(dtype).removeprefix('torch.'):<8} {kde.backend:<7}"
        show(f"{setting}{figures}  {'ok' if outcomes[-1] else 'FAILED'}")
    return outcomes


def _autograd(kde: KDE, x: Tensor) -> Tensor:
    x = x.clone().requires_grad_()
    return torch.autograd.grad(kde.log_density(x).sum(), x)[0]


def _check_bootstrap(device: torch.device, show: Callable[[str], None]) -> list[bool]:
    def uncertainty(**options: Any) -> float:
        web = find_filaments(cross().points, geometry="sphere", bandwidth=0.05, bootstrap=4, **options)
        return float(np.median(web.ridge["UNCERTAINTY"]))

    reference, outcomes = uncertainty(device="cpu", dtype="float64"), []
    for backend in ["fused"] * is_host(device) + ["tensor"]:
        ours = uncertainty(device=str(device), backend=backend)
        outcomes.append(abs(ours / reference - 1) < 0.02)
        figures = f"median uncertainty {ours:.4f} deg against {reference:.4f}"
        show(f"recipe with bootstrap, {backend}: {figures}  {'ok' if outcomes[-1] else 'FAILED'}")
    return outcomes
