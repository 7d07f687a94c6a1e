import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.table import Table
from truth import assert_same_web

import torchridge as tr
from torchridge._api import suite
from torchridge._cli.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
OPTIONS = {"box": 100, "bandwidth": 5}


def points(seed):
    return tr.mocks.voronoi_box(2500, box=100, seed=seed).points.numpy()


@pytest.fixture
def boxes(tmp_path):
    paths = [tmp_path / f"LH_{seed}" / "haloes.fits" for seed in range(3)]
    for seed, path in enumerate(paths):
        path.parent.mkdir()
        Table(points(seed), names=[*"xyz"]).write(path)
    return paths


def test_a_suite_holds_each_catalogues_own_web_and_statistics(boxes, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        table = tr.run_suite(boxes, tmp_path / "suite", statistics=[5, 8], executor=pool, **OPTIONS)
    layer, written = (
        tr.nn.WebStatistics([5, 8], tr.Euclidean(3, box=100)),
        Table.read(tmp_path / "suite" / "summary.ecsv"),
    )
    assert len(written.meta["statistics"]) == layer.out_features
    for seed, (row, path) in enumerate(zip(written, boxes, strict=True)):
        alone = tr.find_filaments(path, **OPTIONS)
        assert_same_web(tr.read_web(tmp_path / "suite" / "webs" / f"{row['NAME']}.fits"), alone)
        assert row["FILAMENTS"] == table["FILAMENTS"][seed] == alone.filaments["SIGNIFICANT"].sum() > 5
        assert row["LENGTH"] == pytest.approx(alone.filaments["LENGTH"][alone.filaments["SIGNIFICANT"]].sum())
        np.testing.assert_allclose(row["STATISTICS"], layer(torch.tensor(points(seed))), rtol=1e-4, atol=1e-6)


def test_the_command_goes_on_past_a_bad_file_and_retries_only_that(boxes, tmp_path, capsys, monkeypatch):
    good, found, find = boxes[1].read_bytes(), [], suite._find
    boxes[1].write_bytes(good[:4000])
    words = ["find", *map(str, boxes), "--box", "100", "--bandwidth", "5", "-o", str(tmp_path / "suite")]
    assert main(words) != 0 and str(boxes[1]) in capsys.readouterr().err
    assert Table.read(tmp_path / "suite" / "summary.ecsv")["GALAXIES"].tolist() == [2500, -1, 2500]
    boxes[1].write_bytes(good)
    monkeypatch.setattr(suite, "_find", lambda wanted, path: found.append(path) or find(wanted, path))
    assert main(words) == 0 and found == [boxes[1]]
    assert all(Table.read(tmp_path / "suite" / "summary.ecsv")["FILAMENTS"] > 5)


def test_other_options_or_a_changed_file_never_replace_a_result(boxes, tmp_path):
    tr.run_suite(boxes[:1], tmp_path / "suite", **OPTIONS)
    before = (tmp_path / "suite" / "webs" / "haloes.fits").read_bytes()
    with pytest.raises(ValueError, match="--bandwidth was"):
        tr.run_suite(boxes[:1], tmp_path / "suite", box=100, bandwidth=6)
    with pytest.warns(UserWarning, match="is not the file that gave"):
        tr.run_suite(boxes[1:2], tmp_path / "suite", **OPTIONS)
    assert (tmp_path / "suite" / "webs" / "haloes.fits").read_bytes() == before
    assert tr.run_suite(boxes[:1], tmp_path / "suite", box=100, bandwidth=6, overwrite=True)["BANDWIDTH"][0] == 6


@pytest.mark.parametrize(
    ("given", "words"), [("a.csv", "list of files"), ([], "list of files"), (["a.csv"] * 2, "once")]
)
def test_what_is_no_suite_is_refused(given, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        tr.run_suite(given, tmp_path)


@pytest.mark.slow
def test_workers_give_the_same_table(boxes, tmp_path):
    one, two = (
        tr.run_suite(boxes, tmp_path / name, **OPTIONS, **more) for name, more in (("a", {}), ("b", {"workers": 2}))
    )
    assert all(one == two) and all(one["FILAMENTS"] > 5)


def test_a_suite_of_the_first_format_resumes(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES / "suite-v1", tmp_path / "suite")
    monkeypatch.setattr(suite, "_find", None)
    table = tr.run_suite([FIXTURES / "regions-v1" / "galaxies.csv"], tmp_path / "suite", **OPTIONS)
    assert table["LENGTH"][0] == Table.read(FIXTURES / "suite-v1" / "summary.ecsv")["LENGTH"][0] > 50
    assert len(tr.read_web(tmp_path / "suite" / "webs" / "galaxies.fits").galaxies) == table["GALAXIES"][0]
