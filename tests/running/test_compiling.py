"""Compiling happens once, whatever the install and however many processes begin at once."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchridge as tr
from torchridge._cli import commands
from torchridge._cli.main import main
from torchridge._compute import compiled
from torchridge._compute.quads import load, quad, store, total
from torchridge._display import announce

HELPER = """
from torchridge._compute.compiled import inner

@inner
def factor():
    return {}
"""
PROGRAM = """
import sys
import numpy as np
from helper import factor
from torchridge._compute.compiled import kernel
from torchridge._display import announcing

@kernel
def scaled(values):
    return factor() * values[0]

told = set()
with announcing(told.add):
    print(scaled(np.full(1, 7, dtype=sys.argv[1])), told or None)
"""


@pytest.fixture
def install(tmp_path):
    """Starts a program with one loop, which calls into a second file. It has no C compiler on its path."""
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "helper.py").write_text(HELPER.format(2))

    def start(dtype="int64", **changes):
        kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
        settings = {"PATH": "", "XDG_CACHE_HOME": str(tmp_path / "home"), "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, tmp_path / "program.py", dtype]
        return subprocess.Popen(command, env=kept | settings | changes, stdout=subprocess.PIPE, text=True)

    return start


def output(process):
    return process.communicate(timeout=300)[0].strip()


@pytest.mark.slow
def test_a_loop_is_compiled_once_until_any_of_its_files_changes(install, tmp_path):
    assert [output(install()) for _ in range(2)] == ["14 {True}", "14 None"]
    (tmp_path / "helper.py").write_text(HELPER.format(3))
    assert output(install()) == "21 {True}"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is named by XDG_CACHE_HOME only there")
def test_a_read_only_install_uses_the_users_cache_or_else_none(install, tmp_path):
    """A file in a folder's place stops even the superuser."""
    (tmp_path / "__pycache__").touch()
    assert [output(install()) for _ in range(2)] == ["14 {True}", "14 None"]
    shutil.rmtree(tmp_path / "home")
    (tmp_path / "home").touch()
    assert output(install()) == "14 {False}"
    assert [output(install(NUMBA_CACHE_DIR=str(tmp_path / "own"))) for _ in range(2)] == ["14 {True}", "14 None"]


@pytest.mark.slow
def test_a_damaged_cache_is_passed_over(install, tmp_path):
    output(install())
    (data,) = (tmp_path / "__pycache__").glob("*.nbc")
    data.write_bytes(data.read_bytes()[:100])
    assert output(install()) == "14 {False}"


@pytest.mark.slow
def test_processes_that_compile_at_once_keep_their_variants_apart(install):
    kinds = ["int64", "float64", "int64", "float32"]
    for _ in range(2):
        results = [output(process).split() for process in [install(kind) for kind in kinds]]
        assert [result[0] for result in results] == ["14", "14.0", "14", "14.0"]
    assert [result[1] for result in results] == ["None"] * 4


class Densities(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        torch.set_num_threads(1 + index)
        points = tr.mocks.cross(2000).points
        return tr.find_ridges(tr.KDE(points, 0.05, tr.Sphere(), backend="fused"), points).points


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
def test_forked_workers_run_the_loops_that_their_parent_has_run():
    before = torch.get_num_threads()
    expected = Densities()[1]
    torch.set_num_threads(before)
    settings = {"batch_size": None, "num_workers": 2, "timeout": 300, "multiprocessing_context": "fork"}
    assert [torch.equal(each, expected) for each in torch.utils.data.DataLoader(Densities(), **settings)] == [True] * 2


@pytest.mark.parametrize(
    ("flags", "is_kept", "expected"),
    [([], True, "happens once"), (["-q"], True, None), (["-q"], False, "set NUMBA_CACHE_DIR")],
)
def test_the_command_says_once_that_it_compiles(flags, is_kept, expected, monkeypatch, capsys):
    monkeypatch.setattr(commands, "find", lambda arguments: announce(is_kept) or announce(is_kept))
    assert main(["find", "galaxies.csv", *flags]) == 0
    lines = capsys.readouterr().err.splitlines()
    assert [expected in line for line in lines] == [True] * bool(expected)


def algebra(rows, out):
    first, second = load(rows[0]), load(rows[1])
    store(out[0], np.minimum(first, second) * 3 - np.maximum(first, 0.5) / second + 1 / abs(second))
    store(out[1], np.floor(first) + np.rint(second) * quad(total(first), first[2], 2, first[0] > 0))


def test_quads_mean_in_a_loop_what_they_do_in_python():
    rows, (found, expected) = np.random.default_rng(0).normal(0, 3, (2, 4)), np.zeros((2, 2, 4))
    compiled.kernel(algebra)(rows, found)
    algebra(rows, expected)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.slow
def test_ordinary_runs_need_one_variant_of_each_loop(tmp_path):
    """A second one would be a second wait."""
    code = """
import torchridge as tr
from torchridge._compute import compiled
loaded, load = [], compiled._load
compiled._load = lambda function, arguments: (loaded.append(function), load(function, arguments))[1]
for mock in (tr.mocks.voronoi_sky(1500), tr.mocks.voronoi_box(1500), tr.mocks.voronoi_cone(1500)):
    for options in ({"recipe": "auto"}, {"bootstrap": 2}):
        tr.find_filaments(mock.points, geometry=mock.geometry, device="cpu", **options)
assert len(loaded) == len(set(loaded)) > 10, loaded
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
