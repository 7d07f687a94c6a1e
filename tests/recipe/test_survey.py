import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.table import Table
from truth import assert_same_web

import torchridge as tr
from torchridge._cli.main import main
from torchridge._geometry.sky import sky_angles
from torchridge._pipeline import cluster
from torchridge._pipeline import survey as pipeline

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
OPTIONS = {"bandwidth": "5Mpc", "bootstrap": 2}
FLAGS = ["--bandwidth", "5Mpc", "--bootstrap", "2", "-q"]


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    points = tr.mocks.voronoi_cone(2000, ra=(170, 190), dec=(0, 20), redshifts=(0.05, 0.07)).points.numpy()
    points[:2, 3] = np.nan, 0.02
    path = tmp_path_factory.mktemp("catalog") / "cone.fits"
    Table([*sky_angles(points), points[:, 3]], names=("ra", "dec", "z")).write(path)
    return str(path)


@pytest.fixture(scope="module")
def finished(catalog, tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    with pytest.warns(tr.DroppedRowsWarning, match="missing redshift"):
        tr.run_survey(catalog, folder, **OPTIONS)
    return folder


def saved(folder):
    return sorted((folder / "shells").glob("shell_*.fits"))


def wait_for_a_shell(folder, is_running):
    deadline = time.monotonic() + 120
    while not saved(folder):
        assert is_running() and time.monotonic() < deadline
        time.sleep(0.01)


pytestmark = pytest.mark.filterwarnings("ignore::torchridge.DroppedRowsWarning")


def test_shells_and_their_rows(catalog, finished):
    web, source = tr.read_web(finished), Table.read(catalog, mask_invalid=False)
    shells, galaxies = web.shells, web.galaxies
    np.testing.assert_allclose(
        Planck18.comoving_distance(shells["Z_MIN"]).value, 20 * np.round(shells["D_MIN"] / 20), atol=1e-4
    )
    np.testing.assert_allclose(shells["D_MAX"] - shells["D_MIN"], 20)
    assert (
        shells["GALAXIES"].sum() == 1999
        and (shells["SKIPPED"] == (shells["GALAXIES"] < 100)).all()
        and "skipped" in web.summary()
    )
    np.testing.assert_allclose(web.ridge["BANDWIDTH_MPC"], 5)
    used = galaxies["USED"]
    assert len(galaxies) == 2000 and not used[:2].any() and used.sum() == shells["GALAXIES"][~shells["SKIPPED"]].sum()
    assert ((source["z"] >= galaxies["Z_MIN"]) & (source["z"] < galaxies["Z_MAX"]))[used].all()
    for column, table in (("FILAMENT", web.filaments), ("NODE", web.nodes)):
        np.testing.assert_array_equal(table["SHELL"][galaxies[column][used]], galaxies["SHELL"][used])
    again = web.nearest(catalog)
    for column in ("DISTANCE_MPC", "NODE", "SHELL"):
        np.testing.assert_allclose(again[column], galaxies[column], atol=1e-8)
    assert "Shell" in web.plot().axes[0].get_title()


@pytest.mark.slow
def test_shells_by_redshift(catalog, tmp_path):
    web = tr.run_survey(catalog, tmp_path, shell_dz=0.01, z_range=(0.05, 0.065), graph=False)
    assert web.shells["Z_MIN"].tolist() == [0.05, 0.06] and web.shells["Z_MAX"][-1] == 0.065


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_catalogue(catalog, finished, tmp_path):
    process = subprocess.Popen(
        [sys.executable, "-m", "torchridge", "survey", catalog, "-o", tmp_path, *FLAGS], stderr=subprocess.DEVNULL
    )
    try:
        wait_for_a_shell(tmp_path, lambda: process.poll() is None)
    finally:
        process.kill()
        process.wait()
    assert not (tmp_path / "catalog.fits").exists()
    stamps = {path: path.stat().st_mtime_ns for path in saved(tmp_path)}
    (tmp_path / "shells" / ".shell_0009.fits.0.partial").write_text("half")
    assert main(["survey", catalog, "-o", str(tmp_path), *FLAGS]) == 0
    assert (tmp_path / "catalog.fits").read_bytes() == (finished / "catalog.fits").read_bytes()
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items()) and not list(
        tmp_path.rglob("*.partial")
    )


@pytest.mark.slow
def test_other_data_or_options_are_refused(catalog, finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    with pytest.raises(tr.InputError, match="--bootstrap was 2, and is 3"):
        tr.run_survey(catalog, folder, **OPTIONS | {"bootstrap": 3})
    with pytest.raises(tr.InputError, match="other data"):
        tr.run_survey(Table.read(catalog)[:-1], folder, **OPTIONS)
    assert_same_web(tr.run_survey(catalog, folder, **OPTIONS), tr.read_web(finished))
    assert (
        len(tr.run_survey(catalog, folder, overwrite=True, shell_edges=(0.05, 0.06)).shells) == len(saved(folder)) == 1
    )


@pytest.mark.slow
def test_one_failed_shell_loses_no_other(catalog, finished, tmp_path, monkeypatch, capsys):
    single, calls = pipeline.run_single, []

    def flaky(*arguments, **options):
        calls.append(1)
        return 1 / 0 if len(calls) == 2 else single(*arguments, **options)

    monkeypatch.setattr(pipeline, "run_single", flaky)
    assert main(["survey", catalog, "-o", str(tmp_path), *FLAGS]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err
    assert len(saved(tmp_path)) == len(saved(finished)) - 1 and not (tmp_path / "catalog.fits").exists()
    saved(tmp_path)[0].write_bytes(b"damaged")
    with ThreadPoolExecutor(2) as executor:
        assert_same_web(tr.run_survey(catalog, tmp_path, executor=executor, **OPTIONS), tr.read_web(finished))
    assert len(calls) == len(saved(finished)) + 2


@pytest.mark.slow
def test_a_full_disk_leaves_finished_shells_whole(catalog, tmp_path, monkeypatch, capsys):
    def sync(descriptor):
        if len(saved(tmp_path)) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    assert main(["survey", catalog, "-o", str(tmp_path), *FLAGS]) == 1
    assert "No space left" in capsys.readouterr().err
    assert [len(tr.read_web(path).ridge) > 0 for path in saved(tmp_path)] == [True, True] and not list(
        tmp_path.rglob("*.partial")
    )
    assert main(["survey", catalog, "-o", f"{catalog}/inside", *FLAGS]) == 1
    assert "cannot write" in capsys.readouterr().err


@pytest.mark.slow
def test_local_workers(catalog, finished, tmp_path):
    assert main(["survey", catalog, "-o", str(tmp_path), "--workers", "2", *FLAGS]) == 0
    assert_same_web(tr.read_web(tmp_path), tr.read_web(finished))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(catalog, finished, tmp_path):
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(local_directory=str(tmp_path / "dask"), **settings) as local,
        Client(local, set_as_default=False) as client,
        ThreadPoolExecutor(1) as driver,
    ):
        victim = min(client.run(os.getpid).values())
        survey = driver.submit(tr.run_survey, catalog, tmp_path, scheduler=local.scheduler_address, **OPTIONS)
        wait_for_a_shell(tmp_path, lambda: not survey.done())
        os.kill(victim, signal.SIGKILL)
        assert_same_web(survey.result(timeout=180), tr.read_web(finished))


@pytest.mark.parametrize(("name", "expected"), [(0, "cuda:0"), (5, "cuda:1"), ("SLURMCluster-3-2", "cuda:2")])
def test_each_worker_takes_a_gpu_of_its_own(name, expected, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    monkeypatch.setattr("distributed.get_worker", lambda: type("Worker", (), {"name": name}))
    assert (cluster.worker_device("auto"), cluster.worker_device("cpu")) == (expected, "cpu")


class TestFormatVersion1:
    """Files that version 1 wrote. They are never regenerated: a new version adds a folder beside them."""

    def test_a_result_opens_whole(self, tmp_path):
        from astropy.io import fits

        web = tr.read_web(FIXTURES / "web.fits")
        with fits.open(FIXTURES / "web.fits") as hdus:
            for hdu in hdus[1:]:
                for name in hdu.columns.names:
                    np.testing.assert_array_equal(getattr(web, hdu.name.lower())[name].value, hdu.data[name])
        assert web.bandwidth == pytest.approx(np.radians(4)) and len(web.filaments) > 0
        np.testing.assert_allclose(
            web.nearest(FIXTURES / "galaxies.csv")["DISTANCE"], web.galaxies["DISTANCE"], atol=1e-9
        )
        web.plot(tmp_path / "web.png")

    def test_a_folder_resumes_with_its_config(self, tmp_path):
        folder = shutil.copytree(FIXTURES / "survey", tmp_path / "survey")
        expected = tr.read_web(folder)
        (folder / "catalog.fits").unlink()
        resumed = tr.run_survey(FIXTURES / "galaxies.csv", folder, config=FIXTURES / "config.toml")
        resumed.meta.update(source=expected.meta["source"], version=expected.meta["version"])
        for name in ("ridge", "filaments"):
            np.testing.assert_array_equal(getattr(resumed, name)["RA"], getattr(expected, name)["RA"])
        assert resumed.meta == expected.meta
