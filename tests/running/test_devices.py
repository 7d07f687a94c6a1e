"""Readiness for CUDA, as far as a machine without it can show.

Torch's lazy device computes real values, rejects mixed devices and refuses `.numpy()`.
"""

import sys
import threading
from collections import Counter

import numpy as np
import pytest
import torch
import torch._lazy.ts_backend
from torch.overrides import TorchFunctionMode
from truth import CASES, Case, share_within

import torchridge as tr
import torchridge._api.find
from torchridge._compute import device as devices
from torchridge._estimation import eigen, iterate
from torchridge._geometry import space
from torchridge._geometry.chart import Chart
from torchridge._geometry.ruler import Ruler
from torchridge._sums.raster.sums import RasterSums
from torchridge._web.field.contrast import Contrast
from torchridge._web.field.draws import density_of, scaled_sample
from torchridge._web.field.mesh import fill_region
from torchridge._web.field.noise import ShotNoise
from torchridge._web.field.places import Describer
from torchridge._web.network.curves import Curves
from torchridge._web.network.knots import find_knots
from torchridge._web.properties.proximity import Samples, surroundings
from torchridge._web.properties.voids import find_voids
from torchridge._web.properties.widths import widths
from torchridge._web.sampling.region import unbounded

WITH_RASTERS = CASES | {"narrow sphere": Case(tr.Sphere(), 0.05), "narrow cone": Case(tr.LightCone(), (0.05, 0.2))}


@pytest.fixture(scope="session")
def lazy():
    torch._lazy.ts_backend.init()
    with torch.jit.optimized_execution(False):  # Each graph runs once, so optimising it is most of its cost.
        yield torch.device("lazy")


@pytest.fixture
def as_accelerator(monkeypatch):
    """The CPU, taking the branches of other devices."""
    for name, module in list(sys.modules.items()):
        if name.startswith("torchridge.") and hasattr(module, "is_host"):
            monkeypatch.setattr(module, "is_host", lambda device: False)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_tuned_path_runs_on_a_second_device(name, lazy):
    case = CASES[name]
    points, start = case.sample(200), case.sample(200 if name == "sphere" else 12, seed=1)
    kde = case.kde(points.to(lazy), weights=torch.linspace(1, 2, 200).to(lazy))
    expected = case.kde(points, weights=torch.linspace(1, 2, 200))
    ridges = tr.find_ridges(kde, start.to(lazy), max_iter=6)
    assert {part.device.type for part in vars(ridges).values()} == {"lazy"}
    assert case.gap(ridges.points, tr.find_ridges(expected, start, max_iter=6).points).max() < 0.01
    torch.testing.assert_close(kde.density(start).cpu(), expected.density(start), rtol=1e-4, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plane", "box", "narrow sphere", "narrow cone"])
def test_the_raster_runs_on_a_second_device(name, lazy, always_raster):
    case = WITH_RASTERS[name]
    points = case.sample(5000, noise=0.03)
    points = points[case.gap(points, points[0]).argsort()[:500]]  # The lazy device is slow on large rasters.
    start = points[::40]
    kde = case.kde(points.to(lazy))
    assert isinstance(kde._density.sums(), RasterSums)
    found, expected = (tr.find_ridges(each, start, max_iter=1).points for each in (kde, case.kde(points)))
    assert found.device.type == "lazy" and case.gap(found, expected).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "open", "cube"])
def test_tidal_classes_run_on_a_second_device(kind, lazy):
    points = tr.mocks.voronoi_box(500).points
    source, box = np.histogramdd(points.numpy(), 12)[0] if kind == "cube" else points, None if kind == "open" else 100
    found, expected = (tr.classify(source, 10, box=box, device=own).eigenvalues for own in (lazy, "cpu"))
    assert found.device.type == "lazy"
    torch.testing.assert_close(found.cpu(), expected, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_bootstrap_runs_on_a_second_device(lazy):
    points = tr.mocks.circle(200).points
    options = {
        "geometry": "sphere",
        "bandwidth": 0.12,
        "bootstrap": 2,
        "max_iter": 10,
        "start": points[:40],
        "graph": False,
        "nodes": False,
    }
    ours, expected = (tr.find_filaments(points, device=name, **options).ridge for name in (lazy, "cpu"))
    assert len(ours) > 30
    np.testing.assert_allclose(ours["UNCERTAINTY"], expected["UNCERTAINTY"], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box", "sphere"])
def test_gradients_run_on_a_second_device(name, lazy):
    case, results = CASES[name], []
    for device in (lazy, "cpu"):
        points = case.sample(100).to(device).requires_grad_()
        kde = case.kde(points)
        found = tr.find_ridges(kde, case.sample(8, seed=1), max_iter=3).points
        results.append([found, *torch.autograd.grad(kde.gradient(case.sample(8, seed=1), log=True).sum(), points)])
    assert {part.device.type for part in results[0]} == {"lazy"}
    for own, other in zip(*results, strict=True):
        torch.testing.assert_close(own.cpu(), other, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box", "sky"])
def test_the_whole_recipe_takes_a_devices_branches_to_the_same_web(name, request):
    mock = tr.mocks.voronoi_box(2000) if name == "box" else tr.mocks.voronoi_sky(3000)
    options = {"geometry": mock.geometry, "bandwidth_scale": 0.25, "device": "cpu"}
    expected = tr.find_filaments(mock.points, **options)
    request.getfixturevalue("as_accelerator")
    ours = tr.find_filaments(mock.points, **options)
    assert len(ours.filaments) > 20 and ours.nodes["MODE"].sum() == expected.nodes["MODE"].sum()
    assert ours.filaments["LENGTH"].sum() == pytest.approx(expected.filaments["LENGTH"].sum(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_the_stages_after_the_ridge_run_on_a_second_device(dim, lazy):
    """The loop is too slow there for a whole run, so it is given the CPU."""
    mock = tr.mocks.voronoi_box(300, dim=dim, cells=4)
    options = {"geometry": mock.geometry, "bandwidth_scale": 0.5}
    web, points, results = tr.find_filaments(mock.points, device="cpu", **options), mock.points.numpy(), []
    for device in (lazy, torch.device("cpu")):
        chart = Chart(mock.geometry, [web.bandwidth], points, device)
        galaxies, curves = scaled_sample(chart, points, np.ones(300), 300), chart.scaled(web.points("curves").numpy())
        density, region = density_of(chart, [galaxies], torch.float32), unbounded(mock.geometry)
        cells, noise = fill_region(chart, region, galaxies.y), ShotNoise(chart, density, galaxies, 0.0)
        contrast = Contrast(chart, region, density, 300, None, None)
        describe = Describer(chart, Ruler(mock.geometry), region, contrast, noise, 3.0)
        samples = Samples(
            web.points("curves").numpy(), *(np.asarray(web.curves[name]) for name in ("FILAMENT", "ARC", "SIGNIFICANT"))
        )
        tangents = np.column_stack([web.curves[f"D{axis}"] for axis in "XYZ"[:dim]])
        path = Curves(curves, samples.filament, None, np.zeros((len(web.filaments), 2)))
        results.append(
            [
                find_knots(chart, curves),
                noise.strength(curves, tangents[:, None]).sigmas,
                widths(chart, Ruler(mock.geometry), density, path, tangents),
                find_voids(describe, lambda cells=cells: cells, curves).radius,
                surroundings(Ruler(mock.geometry), samples, web.points("nodes").numpy(), points).distance,
            ]
        )
    for own, other in zip(*results, strict=True):
        np.testing.assert_allclose(own, other, rtol=0.05, atol=1e-3)


class Counting(TorchFunctionMode):
    """Counts the calls that make a CUDA stream wait: reading values, shapes that depend on them, and uploads."""

    READS = ("item", "tolist", "numpy", "cpu", "equal", "linalg_eigh", "__bool__", "__int__", "__float__", "__index__")
    SHAPES = ("nonzero", "unique", "unique_consecutive", "masked_select", "bincount", "repeat_interleave")
    WAITS = (*READS, *SHAPES, "tensor", "as_tensor", "new_tensor")

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            name = "nonzero" if any(getattr(part, "dtype", None) == torch.bool for part in index) else name
        self.calls[name] += 1
        return function(*args, **(kwargs or {}))

    @property
    def waits(self):
        return sum(count for name, count in self.calls.items() if name in self.WAITS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "backend"),
    [("sphere", "tiles"), ("box", "tiles"), ("cone", "tiles"), ("space", "tiles"), ("narrow sphere", "raster")],
)
def test_a_device_waits_only_every_fourth_step_and_stops_soon(name, backend, as_accelerator, monkeypatch):
    case, steps = WITH_RASTERS[name], []
    kde, start = case.kde(case.sample(1500), backend=backend), case.sample(1500, seed=1)
    advance, step = iterate._Stepper.advance, iterate.StepRule.step

    def watched(self, block, rows, y, iterations, *rest):
        steps.clear()
        with Counting() as inside:
            state, moments = advance(self, block, rows, y, iterations, *rest)
        assert inside.waits == len(steps) / 4 and len(steps) <= int((state.iterations - iterations).max()) + 4
        return state, moments

    monkeypatch.setattr(iterate._Stepper, "advance", watched)
    monkeypatch.setattr(iterate.StepRule, "step", lambda *arguments: (steps.append(1), step(*arguments))[1])
    assert tr.find_ridges(kde, start).converged.double().mean() > 0.99 and steps


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sphere", "box", "space"])
def test_long_rounds_give_the_same_ridges(name, as_accelerator):
    case = CASES[name]
    points, start = case.sample(400), case.sample(400, seed=1, noise=0.3)
    expected, found = (tr.find_ridges(case.kde(points, **options), start) for options in ({"dtype": torch.float64}, {}))
    assert share_within(case.gap(found.points, expected.points), 0.01) >= 0.995


@pytest.mark.parametrize(
    ("name", "backend", "call", "limit"),
    [
        ("sphere", "tiles", "bmm", 2**18),
        ("sphere", "tiles", "bmm", 2**16),
        ("space", "tiles", "bmm", 2**17),
        ("narrow sphere", "raster", "exp_", 2**17),
    ],
)
def test_running_out_of_memory_is_survived(name, backend, call, limit, monkeypatch):
    case, failures, owner = WITH_RASTERS[name], [], torch if call == "bmm" else torch.Tensor
    points, start = case.sample(3000), case.sample(2000, seed=1)
    expected, original = tr.find_ridges(case.kde(points, backend=backend), start), getattr(owner, call)

    def cramped(*arguments):
        if (result := original(*arguments)).numel() > limit:
            failures.append(1)
            raise torch.cuda.OutOfMemoryError("simulated")
        return result

    monkeypatch.setattr(owner, call, cramped)
    ridges = tr.find_ridges(case.kde(points, backend=backend), start)
    assert failures and share_within(case.gap(ridges.points, expected.points), 0.01) >= 0.995


@pytest.mark.parametrize("work", ["a sky map", "the auto recipe", "replicates"])
def test_a_devices_work_stays_on_the_callers_thread(work, as_accelerator, monkeypatch):
    callers, product, before = set(), torch.bmm, torch.get_num_threads()
    monkeypatch.setattr(torch, "bmm", lambda *factors: (callers.add(threading.get_ident()), product(*factors))[1])
    torch.set_num_threads(3)
    try:
        if work == "a sky map":
            tr.KDE(tr.Map(torch.rand(12 * 64**2, generator=torch.Generator().manual_seed(0))), 0.04)
        else:
            options = {"recipe": "auto"} if work == "the auto recipe" else {"bootstrap": 3, "bootstrap_batch": 1}
            mock = tr.mocks.voronoi_box(400, dim=2, cells=6)
            tr.find_filaments(mock.points, geometry=mock.geometry, **options)
    finally:
        torch.set_num_threads(before)
    assert callers == {threading.get_ident()}


def test_memory_that_never_suffices_is_an_error(monkeypatch):
    def full(*_, **__):
        raise torch.cuda.OutOfMemoryError("simulated")

    monkeypatch.setattr(torch, "bmm", full)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        tr.KDE([[0, 0]], 1, backend="tiles").density([[0, 0]])


def test_the_budget_follows_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**30, 2**34))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 2**29)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2**28)
    assert devices.memory_budget(torch.device("cuda")) == (2**30 + 2**28) // 4


def test_eigh_is_called_in_chunks(monkeypatch):
    sizes, solver = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: (sizes.append(len(part)), solver(part))[1])
    values, _ = eigen.decompose(torch.eye(4)[:, :, None].expand(4, 4, 40_000), closed_form=True)
    assert sum(sizes) == 40_000 and max(sizes) <= 2048 and (values == 1).all()


@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "tiles") for name in ("plane", "sphere", "cone", "narrow sphere")]
    + [(name, "raster") for name in ("plane", "narrow sphere", "narrow cone")],
)
def test_a_device_without_float64(name, backend, monkeypatch):
    case = WITH_RASTERS[name]
    points, start = case.sample(600 if backend == "raster" else 400), case.sample(300, seed=1)
    expected = tr.find_ridges(case.kde(points, dtype=torch.float64), start)
    for module in (devices, tr._estimation.kde):
        monkeypatch.setattr(module, "working_dtype", lambda device: torch.float32)
    kde = case.kde(points, backend=backend)
    assert isinstance(kde._density.sums(), RasterSums) == (backend == "raster")
    assert isinstance(kde._density.space, space.Space) and kde._density.space.dtype == torch.float32
    ridges = tr.find_ridges(kde, start)
    assert ridges.points.dtype == torch.float32
    assert share_within(case.gap(ridges.points, expected.points), 0.01) >= 0.995
    with pytest.raises(tr.InputError, match="no float64"):
        case.kde(points, dtype=torch.float64)


class WithoutFloat64(TorchFunctionMode):
    """Makes the lazy device as strict as MPS."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.device.type == "lazy" and result.dtype == torch.float64:
            raise TypeError(f"{function} made float64 on a device that has none")
        return result


@pytest.mark.parametrize(("data", "place"), [("cpu", "lazy"), ("lazy", "lazy"), ("lazy", "cpu")])
def test_float64_never_reaches_a_device_without_it(data, place, lazy, monkeypatch):
    case = CASES["cone"]
    points, x = case.sample(30), case.sample(4, seed=1)
    expected = case.kde(points).density(x), tr.metrics.distance_to_ridge(x, points, case.geometry)
    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("lazy",))
    with WithoutFloat64():
        own = points.float().to(lazy) if data == "lazy" else points
        widths = (torch.tensor(case.bandwidth[0], device=lazy, requires_grad=True), case.bandwidth[1])
        kde, there = tr.KDE(own, widths, case.geometry, device=place), x.float().to(lazy)
        found = kde.density(there), tr.metrics.distance_to_ridge(there, points, case.geometry)
        assert case.geometry.distance(x, there).device.type == "lazy"
        assert float(tr.metrics.true_positive_coverage(points, there, 10.0, case.geometry)) == 1
    for ours, other in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.detach().cpu().double(), other.double(), rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["open", "box", "sky"])
def test_maps_and_their_gradients_run_on_a_second_device(name, lazy):
    values, results = torch.rand((48,) if name == "sky" else (9, 10), generator=torch.Generator().manual_seed(0)), []
    x, width = (torch.eye(3), 0.8) if name == "sky" else (torch.tensor([[3.0, 4], [6, 2]]), 1.3)
    for device in (lazy, "cpu"):
        pixels = values.to(device).requires_grad_()
        kde = tr.KDE(tr.Map(pixels, mask=values > 0.1, box=(9, 10) if name == "box" else None), width)
        found = tr.find_ridges(kde, x, max_iter=2).points
        results.append([found, *torch.autograd.grad(kde.hessian(x).sum() + found.sum(), pixels)])
    assert {part.device.type for part in results[0]} == {"lazy"}
    for own, other in zip(*results, strict=True):
        torch.testing.assert_close(own.cpu(), other, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["catalogue", "map"])
def test_the_statistics_run_on_a_second_device(kind, lazy, monkeypatch):
    monkeypatch.setattr(tr.nn._statistics, "_MOST_STEPS", 7)  # The lazy device compiles each step anew.
    values, layer = torch.rand(8, 8, generator=torch.Generator().manual_seed(0)), tr.nn.WebStatistics(1.2)
    ours, expected = (
        layer(tr.Map(own, box=8) if kind == "map" else 6 * own.view(32, 2)) for own in (values.to(lazy), values)
    )
    assert ours.device.type == "lazy"
    torch.testing.assert_close(ours.cpu(), expected, atol=0.01, rtol=0.02)
