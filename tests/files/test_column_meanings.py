"""Columns under unusual names and in unusual orders, and rows that are repeated."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st

import torchridge as tr
from torchridge._cli.main import main

RA, DEC = np.array([181.25, 30.5, 200.0]), np.array([7.5, -0.5, -40.25])


def read(tmp_path, text, **options):
    (tmp_path / "g.csv").write_text(text, encoding="utf-8")
    return tr.read_catalog(tmp_path / "g.csv", **options)


@pytest.mark.parametrize(
    "names",
    [("center RA [deg]", "center Dec [deg]"), ("RAdeg_HI", "DECdeg_HI"), ("UML_RA", "UML_DEC"), ("hostRa", "hostDec")],
)
def test_one_pair_of_angles_is_found_under_longer_names(names):
    others = {"e_RA": [1] * 3, "e_DEC": [1] * 3, "pm_ra": [2] * 3, "pm_dec": [2] * 3, "RADIUS": RA, "DECAY": RA}
    catalog = tr.read_catalog(others | dict(zip(names, (RA, DEC), strict=True)))
    np.testing.assert_array_equal([catalog.ra, catalog.dec], [RA, DEC])


def test_a_longer_name_keeps_its_unit_and_its_equinox():
    catalog = tr.read_catalog({"hi_ra_rad_B1950": np.radians(RA), "hi_dec_rad_B1950": np.radians(DEC)})
    np.testing.assert_allclose(catalog.dec, SkyCoord(RA, DEC, unit="deg", frame="fk4").icrs.dec.deg)


def test_two_such_pairs_are_ambiguous_until_one_is_chosen():
    table = {"RAdeg_HI": RA, "DECdeg_HI": DEC, "RAdeg_OC": RA + 1, "DECdeg_OC": DEC}
    with pytest.raises(tr.InputError, match=r"RAdeg_HI.*RAdeg_OC.*ambiguous"):
        tr.read_catalog(table)
    assert tr.read_catalog(table, ra="RAdeg_OC", dec="DECdeg_OC").ra[0] == 182.25


def test_hyperledas_mean_velocity_is_preferred_to_its_parts():
    catalog = tr.read_catalog({"ra": RA, "dec": DEC, "vrad": [np.nan, 1e3, 1e3], "v": [3e3] * 3, "vlg": [2e3] * 3})
    np.testing.assert_allclose(catalog.redshift, 3e3 / 299_792.458)
    assert "not 'vrad', 'vlg'" in catalog.summary()


@pytest.mark.parametrize(("name", "is_relativistic"), [("rvz_radvel", True), ("radvel", True), ("cz", False)])
def test_simbads_velocity_is_relativistic(name, is_relativistic):
    speed = [43_751.0, 9000.0, -300.0] * u.km / u.s
    catalog = tr.read_catalog({"main_id": list("abc"), "ra": RA, "dec": DEC, name: speed.value})
    doppler = u.doppler_relativistic if is_relativistic else u.doppler_optical
    np.testing.assert_allclose(catalog.redshift, speed.to_value(u.m, doppler(1 * u.m)) - 1, rtol=1e-9)
    assert ("relativistic" in catalog.summary()) == is_relativistic


@pytest.mark.parametrize("space", [" ", "\u00a0", "\u202f", "\u2009", "'"])
@pytest.mark.parametrize("mark", ".,")
def test_spaces_between_thousands(tmp_path, space, mark):
    text = f"ra;dec;cz\n181.25;7.5;12{space}345.5\n30.5;-0.5;987\n200;3;1{space}002\n".replace(".", mark)
    np.testing.assert_allclose(read(tmp_path, text).redshift * 299_792.458, [12345.5, 987, 1002])


@given(st.permutations(["RAh", "RAm", "RAs", "DE-", "DEd", "DEm", "DEs", "cz"]))
def test_sexagesimal_parts_may_stand_in_any_order(order):
    parts = {"RAh": [12, 2], "RAm": [5, 2], "RAs": [0, 36], "DE-": ["+", "-"], "DEd": [7, 0], "DEm": [30, 30]}
    parts |= {"DEs": [0, 36], "cz": [3000, 4000]}
    catalog = tr.read_catalog({name: parts[name] for name in order})
    np.testing.assert_allclose([catalog.ra, catalog.dec], [[181.25, 30.65], [7.5, -0.51]])


def test_a_tiles_bounds_are_no_minutes():
    catalog = tr.read_catalog({"ra": RA, "dec": DEC, "ra_min": RA - 1, "dec_min": DEC - 1})
    np.testing.assert_array_equal(catalog.ra, RA)


def test_three_unnamed_columns_get_a_note(tmp_path):
    assert "if the third is a weight" in read(tmp_path, "500 600 1\n700 800 2\n").summary()
    assert "third" not in read(tmp_path, "500 600 1\n700 800 2\n", positions="1,2", weight=3).summary()


@given(st.integers(0, 10**6), st.booleans())
def test_unique_keeps_the_first_row_of_each_galaxy(seed, on_sky):
    rng = np.random.default_rng(seed)
    galaxies = np.unique(rng.integers(30, 34, (40, 3)), axis=0) * [1, 1, 0.01]  # Many share one or two coordinates.
    which = rng.integers(len(galaxies), size=80)
    rows = galaxies[which] + [0, 0, 1e-4 * on_sky] * rng.standard_normal((80, 1))
    table = dict(zip(("ra", "dec", "z") if on_sky else "xyz", rows.T, strict=True))
    firsts = np.sort(np.unique(which, return_index=True)[1])
    assert f"{80 - len(firsts)} rows repeat" in tr.read_catalog(table).summary()
    for unique in (tr.read_catalog(table, unique=True), tr.read_catalog(tr.read_catalog(table), unique=True)):
        assert unique.row.tolist() == firsts.tolist()
        assert "rows repeat" not in unique.summary()


def test_of_a_galaxys_rows_one_with_a_redshift_is_kept():
    table = {"ra": [50, 50, 60], "dec": [5, 5, 5], "z": [np.nan, 0.1, np.nan]}
    assert tr.read_catalog(table, unique=True).row.tolist() == [1, 2]


def test_a_join_changes_no_web_under_unique(tmp_path, capsys):
    points = tr.mocks.voronoi_box(600).points.numpy()
    np.savetxt(tmp_path / "g.txt", points[np.repeat(np.arange(600), 1 + np.arange(600) % 3)], header="x y z")
    common = ["find", str(tmp_path / "g.txt"), "--bandwidth", "7", "--overwrite", "-o", str(tmp_path / "web.fits")]
    assert main(common) == 0
    assert "600 rows repeat" in capsys.readouterr().out
    assert main([*common, "--unique"]) == 0
    web, once = tr.read_web(tmp_path / "web.fits"), tr.find_filaments(points, bandwidth=7)
    assert (len(web.galaxies), web.galaxies["USED"].sum()) == (1200, 600)
    assert web.filaments["LENGTH"].sum() == once.filaments["LENGTH"].sum() > 0
