"""Behaviour as a guest in someone else's program."""

import pickle
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import CASES

import torchridge as tr
from torchridge._sums.raster.sums import RasterSums

CASE = CASES["sphere"]


def work(seed=0, track=False):
    points = CASE.sample(300, seed=seed).float().requires_grad_(track)
    kde = CASE.kde(points)
    ridges = tr.find_ridges(kde, points[:250])
    features = tr.nn.WebFeatures(CASE.bandwidth, CASE.geometry)(points)
    modes = tr.find_modes(kde, points[:20]).modes
    return [ridges.points, ridges.eigenvalues, kde.hessian(points), modes, features, *work_on_a_raster(seed)]


def work_on_a_raster(seed):
    points = CASE.sample(8000, seed=seed)
    kde = tr.KDE(points, 0.05, CASE.geometry, backend="tensor")
    results = tr.find_ridges(kde, points, max_iter=1).points, kde.hessian(points)
    assert isinstance(kde._density.sums(len(points)), RasterSums)
    return results


def recipe():
    return tr.find_filaments(CASE.sample(300), geometry="sphere", bandwidth=0.1, bootstrap=2, device="cpu")


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=0)


@pytest.mark.parametrize(
    "context", [lambda: torch.autocast("cpu", torch.bfloat16), torch.no_grad, torch.inference_mode]
)
def test_contexts_change_nothing(context):
    with context():
        inside, web = work(), recipe()
    assert_same(inside, work())
    np.testing.assert_array_equal(web.ridge.as_array(), recipe().ridge.as_array())


def test_gradients_under_autocast():
    def gradient():
        points = CASE.sample(200).float().requires_grad_()
        tr.nn.WebFeatures(CASE.bandwidth, CASE.geometry)(points).sum().backward()
        return points.grad

    with torch.autocast("cpu", torch.bfloat16):
        inside = gradient()
    assert_same([inside], [gradient()])


def test_an_estimate_made_in_inference_mode_serves_gradients_later():
    with torch.inference_mode():
        kde = CASE.kde(CASE.sample(100), dtype=torch.float64)
        kde.density(CASE.sample(3))
    x = CASE.sample(5, seed=1).requires_grad_()
    kde.log_density(x).sum().backward()
    torch.testing.assert_close(x.grad, kde.gradient(x.detach(), log=True))


@pytest.mark.parametrize("precision", ["medium", "high"])
def test_global_settings_are_neither_heeded_nor_changed(precision, capfd):
    def state():
        backends = (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
        settings = (
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
            [each.fp32_precision for each in backends],
        )
        return settings, torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    expected = work()
    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision(precision)
    try:
        before = state()
        found, _ = work(), recipe()
        assert state() == before
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
    assert_same(found, expected)
    assert capfd.readouterr() == ("", "")


class Ridges(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return work(index)[0]


@pytest.mark.slow
def test_data_loader_workers():
    expected = [work(index)[0] for index in range(2)]
    loaded = list(torch.utils.data.DataLoader(Ridges(), batch_size=None, num_workers=2, timeout=120))
    assert max(float(CASE.gap(one, other).max()) for one, other in zip(loaded, expected, strict=True)) < 0.01


def test_objects_pickle():
    points = CASE.sample(50)
    kde, layer, web = CASE.kde(points), tr.nn.WebFeatures(0.2, tr.Sphere(), learn_bandwidth=True), recipe()
    ridges, catalog = tr.find_ridges(kde, points), tr.read_catalog({"ra": [50.0], "dec": [3.0]})
    copies = pickle.loads(pickle.dumps((kde, layer, web, ridges, catalog, tr.SurveyError({1: ValueError("x")}, 2))))
    assert_same(
        [copies[0].density(points), copies[1](points), copies[3].points],
        [kde.density(points), layer(points), ridges.points],
    )
    assert (copies[2].summary(), copies[4].summary()) == (web.summary(), catalog.summary())
    assert "shells 1 failed" in str(copies[5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "import torchridge as tr; tr.find_ridges(tr.KDE([[0, 0]], 1), [[1, 1]]); tr.nn; tr.sconce",
            {"matplotlib", "astropy"},
        ),
        ("from torchridge._cli.main import main; main(['find', 'x', '--dim', 'many'])", {"torch", "numpy", "numba"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    output = subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], capture_output=True, text=True, check=True
    )
    assert "torchridge" in output.stdout.split() and not absent & set(output.stdout.split())


@pytest.mark.slow
def test_reading_inspecting_and_exporting_import_neither_torch_nor_numba(tmp_path):
    fixtures, box = Path(__file__).parents[1] / "fixtures" / "v1", tmp_path / "box.fits"
    mock = tr.mocks.voronoi_box(500, dim=2)
    tr.find_filaments(mock.points, geometry=mock.geometry).write(box)
    commands = [
        ["inspect", fixtures / "galaxies.csv"],
        ["inspect", fixtures / "galaxies.csv", "--config", fixtures / "config.toml"],
    ]
    for number, web in enumerate((fixtures / "web.fits", fixtures / "survey", box)):
        commands += [["export", web, "-o", tmp_path / f"{number}.{suffix}"] for suffix in ("ecsv", "vtk")]
    code = f"""
import sys, torchridge as tr
from torchridge._cli.main import main
assert [main(command) for command in {[list(map(str, command)) for command in commands]}] == [0] * {len(commands)}
assert len(tr.read_catalog({str(fixtures / "galaxies.csv")!r})) and tr.read_web({str(box)!r}).summary()
assert not {{"torch", "numba"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_public_name_loads():
    assert all(getattr(tr, name) is not None for name in tr.__all__)
