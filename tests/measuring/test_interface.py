"""The command, stored results of every release, and what is refused."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import torchridge as tr
from torchridge._cli.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::torchridge.DroppedRowsWarning")


@pytest.mark.parametrize("kind", ["profile", "density", "alignment", "flow", "stack"])
def test_the_command_writes_and_draws_what_the_call_gives(box, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, web, edges = np.random.default_rng(0), box.web, [0, 2, 5]
    rows, vectors, cube = box.draw(3000, rng), rng.standard_normal((3000, 3)), rng.random((20, 20, 20))
    web.write("web.fits")
    Table({"pos": rows, "vel": vectors * u.km / u.s}).write("rows.fits")
    fits.writeto("cube.fits", cube.T)
    words, expected, column = {
        "profile": (
            ["rows.fits", "--values", "vel.2"],
            lambda: web.profile(vectors[:, 1], edges, catalog=rows),
            "MEAN",
        ),
        "density": (["rows.fits"], lambda: web.density_profile(rows, edges), "CONTRAST"),
        "alignment": (
            ["rows.fits", "--vectors", "vel"],
            lambda: web.alignment(vectors, edges, catalog=rows),
            "MEAN_COS",
        ),
        "flow": (
            ["rows.fits", "--vectors", "vel.1,vel.2,vel.3"],
            lambda: web.flow(vectors, edges, catalog=rows),
            "RADIAL",
        ),
        "stack": (["cube.fits"], lambda: web.stack(cube, edges), "MEAN"),
    }[kind]
    assert main(["measure", kind, "web.fits", *words, "--bins", "0,2,5", "-o", "a.fits", "--plot", "a.png"]) == 0
    written, direct = Table.read("a.fits"), pickle.loads(pickle.dumps(expected()))
    np.testing.assert_allclose(written[column], direct[column], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(written[f"{column}_COVARIANCE"], direct.covariance(), rtol=1e-5)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    (bars,) = direct.plot(title="$x").axes[0].containers[0].lines[2]
    np.testing.assert_allclose(
        [np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], direct.covariance().diagonal() ** 0.5
    )


@pytest.mark.parametrize("name", ["v1/web.fits", "v1/survey", "v2/web.fits.gz", "v3/web.fits.gz"])
def test_results_of_every_release_are_measured(name, tmp_path):
    web = tr.read_web(FIXTURES / name)
    options = ["--bins", "3", "--filaments", "all", "-o", str(tmp_path / "a.ecsv")]
    assert main(["measure", "density", str(FIXTURES / name), *options]) == 0
    assert Table.read(tmp_path / "a.ecsv")["CONTRAST"][0] > 0.5
    if "RA" not in web.galaxies.colnames:
        still = web.flow(np.ones((len(web.galaxies), 2)), 2, filaments="all")
        np.testing.assert_allclose([still["RADIAL"], still["ALONG"]], 0, atol=1e-9)
        return
    # Where a bend is nearest, earlier releases let rounding choose between its two directions.
    galaxies, curves = web.galaxies, web.curves
    is_same = np.equal.outer(galaxies["FILAMENT"].value, curves["FILAMENT"].value)
    is_at_bend = (is_same & (np.abs(np.subtract.outer(galaxies["ARC"].value, curves["ARC"].value)) < 1e-4)).any(1)
    found = web.alignment(np.where(is_at_bend, np.nan, galaxies["POSITION_ANGLE"]), 2)
    assert found["COUNT"].sum() > len(galaxies) / 3
    np.testing.assert_allclose(found["MEAN_COS"], 1, atol=1e-6)
    np.testing.assert_allclose(web.stack(np.full(12 * 128**2, 3.0), 2, probes=5000)["MEAN"], 3)


def test_the_web_of_a_map_measures_a_catalogue():
    mock = tr.mocks.voronoi_box(20_000, cells=8)
    web = tr.find_filaments(
        tr.Map(np.histogramdd(mock.points[::2].numpy(), 32, [(0, 100)] * 3)[0], box=100, noise="poisson")
    )
    assert web.density_profile(mock.points[1::2], [0, 3, 9])["CONTRAST"][0] > 3


def test_a_webs_own_file_gives_its_columns_at_the_places_without_fingers(tmp_path):
    mock = tr.mocks.in_haloes(tr.mocks.voronoi_box(1500, box=50, cells=4, width=0.6), 0.1, richest=40)
    galaxies = tr.mocks.survey_of_box(mock.points, 50, (0.015, 0.033), groups=mock.haloes, ra=(150, 185), dec=(0, 30))
    galaxies.write(tmp_path / "g.fits")
    web = tr.find_filaments(tmp_path / "g.fits", geometry="flat", bandwidth=2, compress_fingers=True, carry="MAGNITUDE")
    assert web.meta["fingers"]["groups"] > 0
    stored, carried = (
        web.profile(galaxies["MAGNITUDE"], [0, 1, 3]),
        web.profile("magnitude", [0, 1, 3], filaments="significant"),
    )
    named = web.profile("MAGNITUDE", [0, 1, 3], catalog=tmp_path / "g.fits")
    assert stored["COUNT"].tolist() == carried["COUNT"].tolist() == named["COUNT"].tolist()
    np.testing.assert_allclose(named["MEAN"], stored["MEAN"])
    brighter = tr.find_filaments(tmp_path / "g.fits", geometry="flat", bandwidth=2, where="MAGNITUDE < 17")
    every = brighter.profile("MAGNITUDE", [0, 99], catalog=tmp_path / "g.fits")
    assert every["COUNT"][0] > 0.9 * len(galaxies) > brighter.galaxies["USED"].sum()


def test_a_profile_keeps_its_columns_and_their_meaning(sky):
    values = np.random.default_rng(0).standard_normal(len(sky.galaxies))
    found, is_near = sky.profile(values, [0, 60] * u.arcmin), sky.galaxies["DISTANCE"] <= 1
    assert found.colnames == ["LOW", "HIGH", "DISTANCE", "COUNT", "MEAN", "ERROR", "MEDIAN", "JACKKNIFE_ERROR"]
    assert (found["HIGH"][0], found["HIGH"].unit) == (pytest.approx(1), u.deg)
    assert found["ERROR"][0] == pytest.approx(values[is_near].std(ddof=1) / np.sqrt(is_near.sum()))
    assert found["MEDIAN"][0] == np.median(values[is_near])


def test_bad_vectors_and_choices_are_refused(box, sky, survey):
    count, seen = len(box.web.galaxies), len(survey.web.galaxies)
    vectors, angles = np.ones((count, 3)), np.linspace(0, 180, len(sky.galaxies))
    galactic = {"l": [200.0] * 3, "b": [70.0] * 3, "z": [0.03] * 3}
    faults = [
        (lambda: box.web.alignment(vectors[1:]), "give one for each row"),
        (lambda: box.web.alignment(vectors[:, :2]), "2 components"),
        (lambda: box.web.alignment(vectors[:, 0]), "not on the sky"),
        (lambda: box.web.alignment(vectors * u.deg), "so they are angles"),
        (lambda: box.web.alignment(vectors, vector_frame="galactic"), "its own axes"),
        (lambda: box.web.alignment("jx,jy,jz"), "no column 'JX'"),
        (lambda: box.web.flow(vectors * u.Mpc), "not that of a velocity"),
        (lambda: box.web.flow({"a": 1}), "one for each row"),
        (lambda: box.web.flow(vectors * np.nan), "no row has"),
        (lambda: survey.web.flow(np.ones(seen)), "line of sight alone"),
        (lambda: survey.web.flow(vectors[:3], catalog=galactic), "--vector-frame galactic"),
        (lambda: survey.web.flow(SkyCoord(np.ones(seen), 0, unit="deg")), "plain components"),
        (lambda: sky.alignment(np.radians(angles)), "may be radians"),
        (lambda: sky.alignment(angles * u.km), "not that of a position angle"),
        (lambda: sky.alignment(angles - 999), "over a whole turn"),
        (lambda: sky.flow(np.ones((len(angles), 3))), "no directions in space"),
        (lambda: box.web.density_profile(bins=[2, 1]), "ascending"),
        (lambda: box.web.density_profile(bins="0,1deg"), "cannot be converted"),
        (lambda: box.web.density_profile(filaments="LENGTH > 1e6"), "no filament is chosen"),
        (lambda: box.web.density_profile(filaments=[10**6]), "a flag for each"),
        (lambda: box.web.density_profile(patch=3), "did you mean 'patches'"),
    ]
    for call, cause in faults:
        with pytest.raises(tr.InputError, match=cause):
            call()


def test_a_catalogue_that_covers_only_a_part_gets_a_warning(box):
    with pytest.warns(tr.InputWarning, match="covers only a part"):
        box.web.density_profile(box.draw(5000, np.random.default_rng(0)) * [0.4, 1, 1], [0, 5])
