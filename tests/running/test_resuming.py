"""Regions on workers, and runs that are cut short."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from astropy.table import Table
from truth import assert_same_web

import torchridge as tr
from torchridge._cli.main import main
from torchridge._web.regions import recipe

FIXTURE = Path(__file__).parents[1] / "fixtures" / "regions-v1"
OPTIONS = {"box": 100, "recipe": "auto", "regions": 6}


@pytest.fixture(scope="module")
def galaxies(tmp_path_factory):
    path = tmp_path_factory.mktemp("regions") / "galaxies.fits"
    Table(tr.mocks.voronoi_box(5000, box=100).points.numpy(), names=[*"xyz"]).write(path)
    return path


@pytest.fixture(scope="module")
def serial(galaxies):
    web = tr.find_filaments(galaxies, **OPTIONS)
    assert web.filaments["SIGNIFICANT"].sum() > 10
    return web


def tasks_in(folder):
    return len(list(folder.glob("task-*.npz")))


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_the_number_of_workers_does_not_matter(galaxies, serial, workers):
    assert_same_web(tr.find_filaments(galaxies, workers=workers, **OPTIONS), serial)


@pytest.mark.slow
def test_a_worker_may_be_killed_twice(galaxies, serial, tmp_path):
    from distributed import Client, LocalCluster

    def kill_twice():
        for count in (7, 15):
            wait_for(lambda count=count: tasks_in(tmp_path / "work") >= count)
            living = [nanny.pid for nanny in cluster.workers.values() if nanny.pid and nanny.pid not in killed]
            os.kill(living[-len(killed)], signal.SIGKILL)
            killed.append(living[-len(killed)])

    killed, killer = [], threading.Thread(target=kill_twice, daemon=True)
    private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=str(tmp_path / "dask"), **private) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        killer.start()
        web = tr.find_filaments(galaxies, executor=client.get_executor(pure=False), work=tmp_path / "work", **OPTIONS)
    assert len(set(killed)) == 2
    assert_same_web(web, serial)


@pytest.mark.slow
def test_the_command_may_be_killed_twice(galaxies, serial, tmp_path):
    output, work = tmp_path / "web.fits", tmp_path / "web.fits.regions"
    flags = ["--box", "100", "--recipe", "auto", "--regions", "6", "--workers", "2", "-o", output]
    words, settings = (
        [sys.executable, "-m", "torchridge", "find", galaxies, *flags],
        {"env": os.environ | {"TMPDIR": str(tmp_path)}},
    )
    for count in (8, 20):
        with subprocess.Popen(words, stderr=subprocess.DEVNULL, start_new_session=True, **settings) as process:
            try:
                wait_for(lambda count=count: tasks_in(work) >= count)
            finally:
                os.killpg(process.pid, signal.SIGKILL)
        assert not output.exists()
    log = subprocess.run(words, capture_output=True, text=True, check=True, **settings).stderr
    assert "ridges: 6 of 6 regions were finished by an earlier run" in log
    assert re.search(r"filaments: region 6 took [\d.]+ s", log) and not work.exists()
    assert_same_web(tr.read_web(output), serial)


def test_a_rerun_does_only_what_is_missing_or_damaged(galaxies, tmp_path, monkeypatch):
    options, traced, trace = {"box": 100, "bandwidth": 4, "regions": 4, "work": tmp_path}, [], recipe.trace_region
    first = tr.find_filaments(galaxies, **options)
    (tmp_path / "task-ridges-00001.npz").unlink()
    os.truncate(tmp_path / "task-ridges-00003.npz", 5000)
    monkeypatch.setattr(recipe, "trace_region", lambda *job: traced.append(job) or trace(*job))
    assert_same_web(tr.find_filaments(galaxies, **options), first)
    assert len(traced) == 2 and len(first.filaments) > 10


def test_other_data_options_and_formats_are_refused(tmp_path):
    points, options = tr.mocks.voronoi_box(600, box=100).points.numpy(), {"box": 100, "regions": 2, "work": tmp_path}
    tr.find_filaments(points, **options)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    for other, changes in ((points[::-1].copy(), {}), (points, {"bandwidth": 9}), (points, {"regions": 3})):
        with pytest.raises(ValueError, match=r"was begun with .* give another --work"):
            tr.find_filaments(other, **options | changes)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    (tmp_path / "regions.json").write_text(json.dumps(json.loads(before["regions.json"]) | {"format": 99}))
    with pytest.raises(ValueError, match="99"):
        tr.find_filaments(points, **options)


def test_the_command_starts_again_only_if_told_to(galaxies, tmp_path, capsys):
    words = ["find", str(galaxies), "--box", "100", "--regions", "2", "--work", str(tmp_path / "work"), "-q"]
    assert main([*words, "--bandwidth", "6", "-o", str(tmp_path / "a.fits")]) == 0
    words += ["--bandwidth", "7", "-o", str(tmp_path / "b.fits")]
    assert main(words) != 0 and "--bandwidth" in capsys.readouterr().err
    assert main([*words, "--overwrite"]) == 0 and tr.read_web(tmp_path / "b.fits").bandwidth == 7


def test_a_folder_of_the_first_format_resumes(tmp_path, monkeypatch):
    shutil.copytree(FIXTURE, tmp_path / "work")
    options = {"box": 100, "bandwidth": 5, "regions": 2}
    fresh = tr.find_filaments(FIXTURE / "galaxies.csv", **options)
    monkeypatch.setattr(recipe, "trace_region", None)
    resumed = tr.find_filaments(FIXTURE / "galaxies.csv", work=tmp_path / "work", **options)
    assert resumed.filaments["LENGTH"].sum() == pytest.approx(fresh.filaments["LENGTH"].sum(), rel=0.02)
    assert resumed.filaments["LENGTH"].sum() > 50
