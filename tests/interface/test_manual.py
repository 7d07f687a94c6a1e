"""Every block of code in the manual runs, page by page in a folder of small stand-ins for the files that it names."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

import torchridge as tr
from torchridge._cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8")
    for path in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))]
}
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def blocks(page):
    """Those in braces are the site's directives, which its build checks."""
    found = re.findall(r"^ *```(\S*)[^\n]*\n(.*?)^ *```$", PAGES[page], re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if not language.startswith("{")]


@pytest.fixture(scope="session")
def stand_ins(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("stand-ins"), np.random.default_rng(0)
    box = tr.mocks.in_haloes(tr.mocks.voronoi_box(1200, box=50, cells=4, width=0.6), 0.1, richest=40)
    seen = {"groups": box.haloes, "ra": (150, 185), "dec": (0, 30), "redshift_errors": 1e-5}
    galaxies = tr.mocks.survey_of_box(box.points, 50, (0.015, 0.033), **seen)["RA", "DEC", "REDSHIFT"]
    galaxies.write(folder / "galaxies.fits")
    Table([*galaxies[:5].itercols(), np.full(5, 1.5)], names=["ra", "dec", "z", "r200"]).write(folder / "clusters.csv")
    rough = galaxies[::3].copy()
    rough["z_err"] = 0.005
    for name in ("WEIGHT_SYSTOT", "WEIGHT_CP", "WEIGHT_NOZ"):
        rough[name] = rng.uniform(1, 1.2, len(rough))
    for name in ("photometric.fits", "boss.fits"):
        rough.write(folder / name)
    points = box.points.numpy()[::3]
    np.savetxt(folder / "haloes.txt", points * 1.5, header="px py pz")
    columns = np.column_stack(
        [np.arange(len(points)), np.full(len(points), -1), 10 ** rng.uniform(11, 14, len(points)), points]
    )
    columns = np.column_stack([columns, rng.normal(0, 200, points.shape)])
    header = "id(0) pid(1) mvir(2) x(3) y(4) z(5) vx(6) vy(7) vz(8)\nFull box size = 50.000000 Mpc/h"
    np.savetxt(folder / "hlist_1.00000.list", columns, "%d %d" + " %g" * 7, header=header, comments="#")
    axes = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CTYPE3": "VRAD", "CRVAL3": 3e6, "CDELT3": 3e4}
    fits.writeto(
        folder / "hi_cube.fits", rng.random((36, 16, 16)), fits.Header(axes | {"CDELT1": -0.03, "CDELT2": 0.03})
    )
    fits.writeto(
        folder / "kappa.fits", np.histogram2d(*tr.mocks.voronoi_box(9000, dim=2, cells=4).points.T.numpy(), 48)[0]
    )
    return folder


@pytest.fixture
def cluster(monkeypatch, tmp_path_factory):
    """Makes one on loopback, which stands in for the manual's Slurm jobs and for its scheduler on another machine."""
    from distributed import LocalCluster, Status

    made = []

    class OneWorker(LocalCluster):
        def __init__(self, **job_settings):
            super().__init__(
                n_workers=1,
                threads_per_worker=1,
                processes=False,
                protocol="tcp",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                local_directory=str(tmp_path_factory.mktemp("dask")),
            )
            made.append(self)

        def scale(self, n=0, jobs=0):
            """Dask closes a cluster through `scale(0)`; a worker that is left running races the end of its loop."""
            return super().scale(min(1, n + jobs))

    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=OneWorker))
    yield OneWorker
    for each in made:
        (worker,) = each.workers.values()
        each.close()
        assert not each.workers and worker.status == Status.closed


def run_line(words, cluster):
    """The commands that install, test or build are those of CI itself, so here they are only checked."""
    match words:
        case ["torchridge", *arguments]:
            if "--scheduler" in arguments:
                arguments[arguments.index("--scheduler") + 1] = cluster().scheduler_address
            assert main(arguments) == 0, words
        case ["bash", script]:
            subprocess.run(["bash", "-n", ROOT / script], check=True)
        case ["pip", "install", target]:
            assert set(re.fullmatch(r"\.(?:\[(.*)\])?", target)[1].split(",")) <= set(EXTRAS)
        case _:
            pytest.fail(f"no way to run {words}")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_every_block_runs(page, stand_ins, cluster, tmp_path, monkeypatch):
    shutil.copytree(stand_ins, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in blocks(page):
        assert language in ("python", "sh")
        if language == "python":
            exec(compile(code, page, "exec"), scope)
        else:
            for line in filter(None, code.replace("\\\n", "").splitlines()):
                run_line(shlex.split(line, comments=True), cluster)
    if page.startswith("docs/examples/"):
        shown = set(re.findall(r"!\[.*?\]\((.*?)\)", PAGES[page]))
        assert shown and shown <= set(os.listdir()), "a worked page shows the pictures that its own code draws"
    if check := CONCLUSIONS.get(page):
        assert check(SimpleNamespace(**scope))


# What the text of a page says that its code will show.
CONCLUSIONS = {
    "docs/examples/box.md": lambda made: made.found > 0.9 and made.false < 0.1,
    "docs/examples/survey.md": lambda made: made.near > 0.5,
    "docs/examples/map.md": lambda made: made.found > 0.8,
    "docs/examples/training.md": lambda made: made.error < 0.5 * made.widths.std(),
    "docs/tutorial.md": lambda made: made.profile["MEAN"][0] > made.profile["MEAN"][-1] + 5 * made.profile["ERROR"][-1],
}


def test_the_scripts_that_the_manual_names_exist_with_their_flags():
    named = {each for text in PAGES.values() for each in re.findall(r"(scripts/\w+(?:\.\w+)?)([^`\n]*)", text)}
    assert len(named) > 8
    for script, rest in named:
        path = ROOT / script
        source = "".join(each.read_text() for each in (path.glob("*.py") if path.is_dir() else [path]))
        if not script.endswith(".sh"):
            assert all(word in source for word in rest.split() if re.fullmatch(r"(--)?[a-z_]+", word)), script + rest


def test_the_version_is_the_same_everywhere():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == tr.__version__
    assert f"## {tr.__version__}\n" in PAGES["docs/upgrading.md"]
