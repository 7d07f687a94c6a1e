"""Filaments that cross spheres, and the kinds of rows that a query takes."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import torchridge as tr
from torchridge._cli.main import main
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sky import sky_angles, unit_vectors
from torchridge._web.properties.crossings import count_crossings
from torchridge._web.properties.proximity import Samples


@pytest.fixture(scope="module")
def cross():
    ra, dec = sky_angles(tr.mocks.cross(3000, centre=(100, 20)).points.numpy())
    return tr.find_filaments({"ra": ra, "dec": dec, "z": np.full(3000, 0.05)}, bandwidth="3deg")


@given(st.integers(0, 10**6))
def test_crossings_are_those_of_finely_sampled_curves_in_a_periodic_box(seed):
    rng, ruler = np.random.default_rng(seed), Ruler(tr.Euclidean(3, box=20))
    walks = 20 * rng.random((6, 1, 3)) + rng.standard_normal((6, 15, 3)).cumsum(1)
    owner, centres, radius = np.repeat(np.arange(6), 15), 20 * rng.random((30, 3)), rng.uniform(1, 6, 30)
    found = count_crossings(ruler, Samples(walks.reshape(-1, 3) % 20, owner, owner, owner != 2), centres, radius)
    fine = (walks[:, :-1, None] + np.linspace(0, 1, 300)[:, None] * np.diff(walks, axis=1)[:, :, None]).reshape(
        6, -1, 3
    )
    inside = np.linalg.norm(ruler.gap(centres[:, None, None], np.delete(fine, 2, 0)), axis=-1) < radius[:, None, None]
    changes = np.diff(inside, axis=2).sum(2)
    assert (found.connectivity == changes.sum(1)).all() and (found.filaments == (changes > 0).sum(1)).all()


def test_four_arms_leave_a_cross_however_the_centre_and_radius_are_given(cross):
    mpc = 10 * cross.meta["bandwidth_mpc"][0] / 3
    for centre in ([100, 20], [[100, 20, 0.05]], unit_vectors(100, 20), {"ra": [100], "dec": [20]}):
        assert cross.nearest(centre)["DISTANCE"][0] < 2
        for radius in (10, "600arcmin", f"{mpc}Mpc", [mpc] * u.Mpc, np.array([10.0])):
            (row,) = cross.connectivity(centre, radius)
            assert row["CONNECTIVITY"] == 4 and row["RADIUS"] == pytest.approx(10)
    assert cross.connectivity([[100, 20], [280, -20]], [60, 10])["CONNECTIVITY"].tolist() == [0, -1]


def test_the_command_takes_a_column_of_radii_and_keeps_every_row(cross, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cross.write("web.fits")
    (tmp_path / "c.csv").write_text("ra,dec,r200 [arcmin]\n100,20,600\n100,20,\n,20,600\n100,20,3600\n")
    assert main(["connectivity", "web.fits", "c.csv", "--radius", "r200", "-o", "c.ecsv"]) == 0
    assert (
        Table.read("c.ecsv")["CONNECTIVITY"].tolist() == [4, -1, -1, 0] and "missing radius" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("radius", "cause"),
    [
        (0, "positive"),
        (-1, "positive"),
        (np.nan, "positive"),
        ([1, 2], "2 radii"),
        (200, "half way"),
        ("2kg", "kg"),
        ("size", "no column"),
    ],
)
def test_bad_radii_are_refused(cross, radius, cause):
    with pytest.raises(tr.InputError, match=cause):
        cross.connectivity({"ra": [100], "dec": [20]}, radius)
