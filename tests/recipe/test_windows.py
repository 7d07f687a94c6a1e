"""A web answers only for places that its survey saw."""

from pathlib import Path

import astropy_healpix as healpix
import numpy as np
import pytest
from astropy.io import fits
from truth import patch

import torchridge as tr
from torchridge._geometry.sky import sky_angles

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::torchridge.DroppedRowsWarning")
# On the filament; in the field; near its side; beside it; on the far side of the sky; far behind it.
CLUSTERS = {"ra": [180, 180, 189.6, 195, 10, 180], "dec": [0, 5, 5, 0, -60, 0], "z": [0.03] * 5 + [0.5]}


def galaxies(depth=(0.02, 0.04)):
    rng = np.random.default_rng(0)
    field = sky_angles(patch(2500, (170, 190), (-10, 10)))
    line = rng.uniform(170, 190, 700), rng.normal(0, 0.3, 700)
    redshift = np.append(rng.uniform(*depth, 2500), rng.normal(0.03, 0.0002, 700))
    return {"ra": np.append(field[0], line[0]), "dec": np.append(field[1], line[1]), "z": redshift}


@pytest.fixture(scope="module", params=["sphere", "cone", "flat", "shells"])
def web(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    if request.param == "shells":
        tr.run_survey(galaxies(), folder, shell_edges=[0.02, 0.025, 0.04], bandwidth="0.7deg")
    else:
        tr.find_filaments(galaxies(), geometry=request.param, bandwidth="2Mpc").write(folder / "catalog.fits")
    return tr.read_web(folder)


def test_rows_outside_are_not_used_and_those_near_an_edge_are_flagged(web):
    with pytest.warns(tr.DroppedRowsWarning, match="did not see"):
        counts, nearest = web.connectivity(CLUSTERS, "2Mpc"), web.nearest(CLUSTERS)
    for table in (counts, nearest):
        assert table["USED"].tolist() == [True] * 3 + [False] * 3
        assert table["EDGE"][:3].tolist() == [False, False, True]
    assert counts["CONNECTIVITY"][0] >= 2
    assert counts["CONNECTIVITY"][3:].tolist() == [-1] * 3
    assert np.isnan(nearest["DISTANCE"][3:]).all()


def test_a_sphere_that_reaches_the_edge_is_flagged(web):
    assert web.connectivity(CLUSTERS, "16Mpc")["EDGE"][:2].tolist() == [False, True]


def test_anywhere_answers_with_a_flag(web):
    table = web.nearest(CLUSTERS, anywhere=True)[3:5]
    assert table["USED"].all() and table["EDGE"].all()
    assert np.isfinite(table["DISTANCE"]).all()


def test_all_of_a_webs_own_galaxies_were_seen(web):
    assert web.nearest(galaxies())["USED"].all()


def test_an_open_volume_has_edges_and_a_periodic_box_has_none():
    points, queries = tr.mocks.voronoi_box(2000).points, [[50, 50, 50], [50, 50, 97], [50, 50, 300]]
    table = tr.find_filaments(points, bandwidth=5).nearest(queries)
    assert (table["USED"].tolist(), table["EDGE"].tolist()) == ([True, True, False], [False, True, False])
    table = tr.find_filaments(points, bandwidth=5, box=100).nearest(queries)
    assert table["USED"].all() and not table["EDGE"].any()


def test_a_result_keeps_a_hole_that_only_its_mask_shows(tmp_path):
    ra, dec = (angle.deg for angle in healpix.healpix_to_lonlat(np.arange(12 * 128**2), 128))
    mask = (np.abs(ra - 180) < 10) & (np.abs(dec) < 10) & (np.hypot(ra - 180, dec - 5) > 0.7)
    tr.find_filaments(galaxies(), bandwidth="0.7deg", mask=mask).write(tmp_path / "web.fits")
    assert fits.getval(tmp_path / "web.fits", "TRFORMAT") == 3
    assert tr.read_web(tmp_path / "web.fits").nearest(CLUSTERS)["USED"].tolist() == [1, 0, 1, 0, 0, 0]


def test_a_result_keeps_the_wider_footprint_of_its_randoms(tmp_path):
    randoms = dict(zip(("ra", "dec"), sky_angles(patch(20_000, (170, 200), (-10, 10))), strict=True))
    tr.find_filaments(galaxies(), bandwidth="0.7deg", randoms=randoms).write(tmp_path / "web.fits")
    assert tr.read_web(tmp_path / "web.fits").nearest(CLUSTERS)["USED"].tolist() == [1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize("name", ["v1/web.fits", "v1/survey", "v2/web.fits.gz", "v3/web.fits.gz"])
def test_every_format_knows_its_footprint(name):
    web = tr.read_web(FIXTURES / name)
    own = web.galaxies[web.galaxies["USED"]]
    if "RA" in own.colnames:
        redshift = (
            own["REDSHIFT"] if "REDSHIFT" in own.colnames else own["Z_MIN"] if len(web.shells) else np.nan * own["RA"]
        )
        near = {"ra": own["RA"], "dec": own["DEC"], "z": redshift}
        far = near | {"ra": (own["RA"] + 180) % 360, "dec": -own["DEC"]}
    else:
        near = web.points("galaxies")
        far = near + 1e4
    assert web.nearest(near)["USED"].all()
    assert web.nearest(far)["USED"].all() == bool(web.meta["factors"][0][2])
