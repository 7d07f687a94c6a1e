import os
import re
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import torchridge as tr
from torchridge._cli.main import main
from torchridge._geometry.sky import sky_angles

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ra, dec = sky_angles(tr.mocks.cross(400, centre=(100, 20)).points.numpy())
    Path("a.csv").write_text(
        "ra,dec,z\n" + "".join(f"{x},{y},0.05\n" for x, y in zip(ra, dec, strict=True)) + "NaN,1,1\n"
    )
    return tmp_path


def test_find_then_plot_export_and_query(capsys):
    Path("a.toml").write_text('bandwidth = "3deg"\nbootstrap = 2\n')
    assert (
        main(["find", "a.csv", "-o", "web.fits", "--plot", "web.png", "--config", "a.toml", "--dec-range", "-80,80"])
        == 0
    )
    output = capsys.readouterr()
    assert (
        re.search(r"400 used of 401.*1 rows: a missing position.*3 deg.*2 replicates", output.out, re.DOTALL)
        and "warning" not in output.err
    )
    assert main(["find", "a.csv", "-o", "web.fits"]) == 1 and "--overwrite" in capsys.readouterr().err
    for command in (
        "plot web.fits -o b.pdf",
        "export web.fits -o b.vtk",
        "nearest web.fits a.csv -o b.ecsv",
        "nearest web.fits a.csv -o b.fits",
    ):
        assert main(command.split()) == 0
    np.testing.assert_allclose(
        Table.read("b.ecsv")["DISTANCE"], tr.read_web("web.fits").galaxies["DISTANCE"], atol=1e-9
    )


def test_inspect(capsys):
    assert main(["inspect", "a.csv"]) == 0
    assert re.search(
        r"400 usable rows of 401.*column 'ra' in deg.*icrs.*missing position", capsys.readouterr().out, re.DOTALL
    )


def test_demo(capsys):
    assert main(["demo"]) == 0
    assert "truth" in capsys.readouterr().out and sorted(os.listdir("torchridge-demo")) == ["web.fits", "web.png"]


@pytest.mark.slow
def test_selftest(capsys, device):
    assert main(["selftest", "--device", str(device)]) == 0
    checked = Counter(line[:13].strip() for line in capsys.readouterr().out.splitlines() if line.endswith(" ok"))
    geometries = ("plane", "space", "periodic box", "sphere", "wide kernel", "3-sphere", "light cone", "torus")
    assert {checked[name] for name in geometries} == {{"mps": 1, "cpu": 3}.get(device.type, 2)}


ROWS = "".join(f"{100 + row},{row},1\n" for row in range(20))


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        ("", "", "empty"),
        (None, "", "cannot be read"),
        ("ra,mass,size\n" + ROWS, "", "declination"),
        ("ra,dec\n100,1\n101,2\n", "", "too few"),
        ("ra,dec\n" + "100,1\n" * 50, "", "identical"),
        ("ra,dec\n" + "100,1\n" * 50, "--bandwidth 1deg", "identical"),
        *[
            ("ra,dec,n\n" + ROWS, f"--bandwidth {bad}", "bandwidth")
            for bad in ("0", "-1deg", "nan", "wide", "2kg", "1deg,2", "5Mpc", "50", "1arcsec", "1e-300")
        ],
        ("ra,dec,weight\n" + ROWS + "100,1,-2\n", "", "negative"),
        ("x,y,z\n" + ROWS, "--geometry sphere", "unit vectors"),
        ("ra,dec,n\n" + ROWS, "--device cuda:99", "not available"),
        ("ra,dec,n\n" + ROWS, "--geometry cone", "redshift"),
        ("ra,dec,n\n" + ROWS, "--box 10", "--positions"),
        ("ra,dec,n\n" + ROWS, "--dim 2", "dim"),
        ("ra,dec,n\n" + ROWS, "--bootstrap 1000000", "limit"),
        ("ra,dec,n\n" + ROWS, "--bandwidth 2deg --mesh-spacing 1e-5", "limit"),
        ("ra,dec,n\n" + ROWS, "--bandwidth 1deg --bandwidth-scale 2", "exclude"),
        ("ra,dec,n\n" + ROWS, "--cosmology Planck99", "cosmology"),
        ("ra,dec,n\n" + ROWS, "--plot web.doc", "suffix"),
        ("ra,dec,n\n" + ROWS, "-o nowhere/web.fits", "folder"),
        ("ra,dec,n\n" + ROWS, "-o b.csv --overwrite", "also an input"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_input_gets_one_line_and_no_file(content, flags, cause, capsys):
    if content is not None:
        Path("b.csv").write_text(content)
    assert main(["find", "b.csv", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and set(os.listdir()) <= {"a.csv", "b.csv"}


def test_misspelt_keywords_are_refused():
    with pytest.raises(tr.InputError, match="did you mean 'bootstrap'"):
        tr.find_filaments("a.csv", bootstraps=3)


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(folder):
    import shutil

    source = folder / "source"
    shutil.copytree(ROOT / "torchridge", source / "torchridge", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, source],
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall("site")
    code = "import torchridge; assert 'site' in torchridge.__path__[0]; import torchridge.__main__ as m; m.run()"
    subprocess.run(
        [sys.executable, "-c", code, "find", "a.csv", "-q", "--plot", "web.html"],
        check=True,
        env=os.environ | {"PYTHONPATH": "site"},
    )
    assert Path("site/torchridge/py.typed").exists() and len(tr.read_web("web.fits").ridge) > 0
    assert "Plotly.react" in Path("web.html").read_text()
