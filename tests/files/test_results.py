"""Result files, exports, configs and pictures."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_same_web, patch

import torchridge as tr
from torchridge._io.config import with_config
from torchridge._io.results import file as result
from torchridge._options import GROUPS, build

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def web():
    return tr.find_filaments(tr.mocks.cross(600).points, geometry="sphere", bandwidth="3deg", bootstrap=2)


@pytest.fixture(scope="module")
def box():
    return tr.find_filaments(tr.mocks.voronoi_box(3000, cells=5, width=2).points, box=100, bandwidth=5)


@pytest.mark.parametrize("name", ["web.fits", "web.fits.gz"])
def test_round_trip(web, tmp_path, name):
    web.write(tmp_path / name)
    assert_same_web(tr.read_web(tmp_path / name), web)
    with fits.open(tmp_path / name) as hdus:
        hdus.verify("exception")
        assert hdus[0].header["TRFORMAT"] == 1 and hdus[0].header["BANDW1"] == pytest.approx(3)
        assert [hdu.name for hdu in hdus[1:]] == ["RIDGE", "NODES", "FILAMENTS", "CURVES", "GALAXIES", "VOIDS"]
        assert hdus["RIDGE"].columns["RA"].unit == hdus["FILAMENTS"].columns["WIDTH"].unit == "deg"


def test_the_header_repeats_the_run(web, box):
    assert_same_web(tr.find_filaments(tr.mocks.cross(600).points, **web.options), web)
    assert box.options["box"] == [100]


@pytest.mark.slow
@given(st.text(max_size=300) | st.text("'\"& /\\=", max_size=300))
def test_any_text_survives_the_header(web, tmp_path_factory, text):
    path = tmp_path_factory.mktemp("header") / "web.fits"
    result.write_result(result.Result(web._result.tables, web.meta | {"source": text}), path, False)
    assert tr.read_web(path).meta["source"] == text


def test_nothing_is_overwritten_or_left_half_written(web, tmp_path, monkeypatch):
    path = tmp_path / "web.fits"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        web.write(path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched, pytest.raises(OSError, match="No space"):
        patched.setattr(os, "fsync", full)
        web.write(path, overwrite=True)
    assert path.read_text() == "precious" and os.listdir(tmp_path) == ["web.fits"]
    web.write(path, overwrite=True)
    assert len(tr.read_web(path).ridge) == len(web.ridge)


def test_foreign_newer_and_short_files_are_refused(web, tmp_path):
    web.write(path := tmp_path / "web.fits")
    with fits.open(path) as hdus:
        (tmp_path / "short.fits").write_bytes(path.read_bytes()[: hdus.fileinfo(3)["hdrLoc"]])
    fits.setval(path, "TRFORMAT", value=99)
    Table({"a": [1]}).write(tmp_path / "other.fits")
    for name, cause in (("web.fits", "upgrade"), ("short.fits", "truncated"), ("other.fits", "no result")):
        with pytest.raises(tr.InputError, match=cause):
            tr.read_web(tmp_path / name)


def test_exports(web, box, tmp_path):
    web.export(tmp_path / "a.ecsv", "filaments")
    assert (Table.read(tmp_path / "a.ecsv") == web.filaments).all()
    box.export(tmp_path / "a.vtk")
    lines = (tmp_path / "a.vtk").read_text().splitlines()
    points = np.loadtxt(lines[5 : 5 + len(box.curves)])
    np.testing.assert_array_equal(points, box.points("curves"))
    word, count, size = lines[5 + len(points)].split()
    polylines = [list(map(int, line.split())) for line in lines[6 + len(points) :][: int(count)]]
    assert word == "LINES" and sum(map(len, polylines)) == int(size) and len(polylines) > len(box.filaments)
    assert all(line[0] == len(line) - 1 and np.abs(np.diff(points[line[1:]], axis=0)).max() < 5 for line in polylines)


@pytest.mark.parametrize(
    ("ra", "dec"), [((340, 20), (-10, 10)), ((0, 360), (70, 90)), ((0, 360), (-90, 90)), ((50, 50.5), (-60.2, -60))]
)
def test_sky_maps_hold_their_footprint_whole(ra, dec, tmp_path):
    figure = tr.find_filaments(patch(500, ra, dec), geometry="sphere").plot(tmp_path / "map.png")
    axes = figure.axes[0]
    places, limits = axes.collections[0].get_offsets(), np.array([axes.get_xlim(), axes.get_ylim()])
    assert (
        (places >= limits[:, 0]).all()
        and (places <= limits[:, 1]).all()
        and (np.ptp(places, axis=0) > 0.75 * np.ptp(limits, axis=1)).all()
    )
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_titles_stay_text_and_bands_are_drawn(web, box, tmp_path):
    title = r"$\broken{ <b> 100% $"
    figure = web.plot(tmp_path / "a.svg", title=title)
    assert figure.axes[0].get_title() == title
    assert "bootstrap uncertainty" in [text.get_text() for text in figure.legends[0].get_texts()]
    shown = box.plot(slab=(10, 30)).axes[0].collections[0].get_offsets()
    assert len(shown) == ((box.galaxies["Z"] >= 10) & (box.galaxies["Z"] <= 30)).sum()
    wedge = tr.find_filaments(tr.mocks.spiral(500).points, geometry="cone").plot(tmp_path / "a.pdf")
    assert "Dec" in wedge.axes[0].get_title()


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_example_configs_are_valid(path):
    assert any(build(group, with_config(path, {})) != group() for group in GROUPS)


def test_given_options_displace_a_configs(tmp_path):
    (path := tmp_path / "a.toml").write_text('bandwidth-scale = 0.5\nmask = "m.fits"\nseed = 3\n')
    assert with_config(path, {"bandwidth": "1deg", "seed": 4}) == {
        "mask": str(tmp_path / "m.fits"),
        "bandwidth": "1deg",
        "seed": 4,
    }
    for text, cause in (("bandwith = 1", "did you mean 'bandwidth'"), ("version = 2", "upgrade"), ("a b", "TOML")):
        path.write_text(text)
        with pytest.raises(tr.InputError, match=cause):
            with_config(path, {})


def test_a_run_gives_the_columns_of_the_first_format_and_then_the_later_ones():
    fixtures = Path(__file__).parents[1] / "fixtures" / "v1"
    released = tr.read_web(fixtures / "web.fits")
    web = tr.find_filaments(fixtures / "galaxies.csv", **released.options)
    added = {"filaments": ["WIDTH_RESOLVED"], "voids": ["UNDERDENSE"]}
    for name in ("ridge", "nodes", "filaments", "curves", "galaxies", "voids"):
        found, expected = (
            [(each.name, each.dtype, each.unit) for each in getattr(own, name).itercols()] for own in (web, released)
        )
        assert found[: len(expected)] == expected
        assert [each[0] for each in found[len(expected) :]] == added.get(name, [])
    assert web.meta["run"] == released.meta["run"]
