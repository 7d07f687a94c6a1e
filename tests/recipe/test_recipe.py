"""The published method, end to end: denoising, modes, knots, the bootstrap, boxes, the cone and footprints."""

import numpy as np
import pytest
import torch
from astropy.cosmology import WMAP9, FlatLambdaCDM
from astropy.io import fits
from astropy_healpix import HEALPix
from hypothesis import given
from hypothesis import strategies as st
from truth import CASES, Case, patch, share_within

import torchridge as tr
from torchridge import metrics
from torchridge._geometry.chart import Chart
from torchridge._geometry.cosmology import Distances, describe_cosmology
from torchridge._geometry.lattice import Lattice
from torchridge._geometry.sky import rotation_to, sky_angles, unit_vectors

SPHERE = tr.Sphere()
BARE = {"graph": False, "nodes": False}


class TestPublishedSlice:
    def test_the_recipe(self, sdss):
        web = tr.find_filaments(sdss.path, start=sdss.start)
        assert web.bandwidth == pytest.approx(sdss.bandwidth, rel=1e-10)
        np.testing.assert_array_equal(web.galaxies["KEPT"], sdss.kept)
        gaps = Case(SPHERE, sdss.bandwidth).gap(web.points(), sdss.ridge[web.ridge["START"]])
        assert (gaps < 0.01).sum() >= 0.995 * len(sdss.start)
        assert web.nodes["MODE"].sum() == 106
        assert metrics.hausdorff_distance(web.points("nodes")[:106], sdss.modes, SPHERE) < 0.05 * sdss.bandwidth

    def test_the_flat_recipe(self, sdss):
        web = tr.find_filaments(sdss.path, positions="ra,dec", **BARE)
        assert web.bandwidth == pytest.approx(sdss.flat_bandwidth, rel=1e-10)
        np.testing.assert_array_equal(web.galaxies["KEPT"], sdss.flat_kept)

    def test_modes(self, sdss):
        case = Case(SPHERE, sdss.bandwidth)
        modes = tr.find_modes(case.kde(sdss.points[sdss.kept]), sdss.start)
        assert len(modes.modes) == 106
        assert share_within(case.gap(modes.modes[modes.labels], sdss.modes), 0.05) >= 0.99

    @pytest.mark.slow
    def test_uncertainty(self, sdss):
        ridge = tr.find_filaments(sdss.path, start=sdss.start, bootstrap=50, **BARE).ridge
        found, published = np.radians(ridge["UNCERTAINTY"].value), sdss.uncertainty[ridge["START"]]
        assert np.corrcoef(found, published)[0, 1] >= 0.95
        assert np.median(found) == pytest.approx(np.median(published), rel=0.15)
        np.testing.assert_array_equal(ridge["UNSTABLE"], found >= found.mean() + 1.69 * found.std())

    @pytest.mark.slow
    def test_starts_beyond_the_galaxies_have_the_uncertainty_of_plain_steps(self, sdss):
        corner = sdss.start[(sky_angles(sdss.start)[0] > 225) & (sdss.start[:, 2] > 0.78)]
        tuned, plain = (
            tr.find_filaments(sdss.path, start=corner, bootstrap=24, tol=1e-4, dtype=dtype, **BARE).ridge["UNCERTAINTY"]
            for dtype in ("float32", "float64")
        )
        assert tuned.mean() == pytest.approx(plain.mean(), rel=0.05)


@pytest.mark.parametrize("metric", ["native", "bandwidth"])
def test_the_real_cone_converges(shared, metric):
    catalog = tr.read_catalog(shared / "data" / "sdss_dr7_volume_limited.fits")
    points = np.column_stack([unit_vectors(catalog.ra, catalog.dec), catalog.redshift])
    assert (
        tr.find_ridges(tr.KDE(points, (0.02, 0.0015), tr.LightCone()), points[::100], metric=metric)
        .converged.double()
        .mean()
        >= 0.99
    )


@pytest.mark.slow
@pytest.mark.parametrize("shift", [(50, 50, 50), (13.7, -71.2, 1234.5)])
def test_shifting_a_periodic_box_shifts_its_ridges(shared, shift):
    points = tr.read_catalog(shared / "data" / "periodic_box.txt").positions
    first, second = (
        tr.find_filaments(rows, box=100, start=rows[::30], dtype="float64", **BARE)
        for rows in (points, (points + shift) % 100)
    )
    assert first.bandwidth == pytest.approx(second.bandwidth)
    assert Case(first.geometry, first.bandwidth).gap(first.points() + torch.tensor(shift), second.points()).max() < 1e-5
    assert first.points().abs().max() <= 50 and second.points().min() >= 0


@pytest.mark.parametrize("place", [(0, 90), (0, 0), (200, -45), (77, -90)])
def test_the_polar_cross_anywhere(shared, place):
    catalog, rotation = tr.read_catalog(shared / "data" / "polar_cross.csv"), rotation_to(*place)
    web = tr.find_filaments(unit_vectors(catalog.ra, catalog.dec) @ rotation.T, geometry="sphere", bandwidth_scale=1)
    truth = tr.mocks.cross(centre=place)
    assert np.degrees(metrics.distance_to_ridge(web.points(), truth.truth, SPHERE).mean().item()) <= 0.4
    knots = web.points("nodes")[web.nodes["KNOT"].tolist()]
    assert len(knots) == 1 and SPHERE.distance(knots, truth.nodes) < web.bandwidth
    arms = web.filaments[web.filaments["SIGNIFICANT"]]
    (hub,) = web.nodes[web.nodes["CONNECTIVITY"] > 2]
    assert len(arms) == hub["CONNECTIVITY"] == 4 and all(hub["NODE"] in (arm["NODE_A"], arm["NODE_B"]) for arm in arms)
    assert arms["LENGTH"].sum() == pytest.approx(100, rel=0.15)


@pytest.mark.parametrize("place", [(0, 90), (200, -45)])
def test_a_mock_cross_has_one_knot_and_a_circle_none(place):
    cross, circle = tr.mocks.cross(centre=place, seed=1), tr.mocks.circle(centre=place, seed=1)
    web, ring = (tr.find_filaments(mock.points, geometry="sphere", bandwidth=0.07) for mock in (cross, circle))
    knots = web.points("nodes")[web.nodes["KNOT"].tolist()]
    assert len(knots) == 1 and SPHERE.distance(knots, cross.nodes) < 0.07
    assert len(ring.ridge) > 100 and not ring.nodes["KNOT"].any()


@pytest.mark.parametrize("dim", [2, 3])
def test_three_arms_meet_in_one_knot_across_a_periodic_corner(dim):
    rng, angle = np.random.default_rng(0), np.radians([10, 130, 250])
    arms = np.column_stack([np.cos(angle), np.sin(angle), [0.2, 0.2, -0.3]])[rng.integers(3, size=3000), :dim]
    points = rng.uniform(0, 10, (3000, 1)) * arms + rng.normal(0, 0.3, arms.shape)
    web = tr.find_filaments(points % 40, box=40, bandwidth=1, denoise="none")
    knots = web.points("nodes")[web.nodes["KNOT"].tolist()]
    assert len(knots) == 1 and web.geometry.distance(knots, np.zeros(dim)) < 1


@pytest.mark.parametrize("rule", ["quantile", "std", "std-capped", "none"])
def test_denoising_rules(rule):
    mock = tr.mocks.voronoi_box(3000, dim=2, cells=6, background=0.6)
    kde = tr.KDE(mock.points, 1.5, mock.geometry, dtype=torch.float64)
    density, spread = (
        kde.density(mock.points),
        kde.density(torch.cartesian_prod(*[torch.arange(100.0).double()] * 2)).std(),
    )
    cut = {
        "quantile": density.quantile(0.2),
        "std": spread,
        "std-capped": min(spread, density.quantile(0.2)),
        "none": 0,
    }[rule]
    kept = tr.find_filaments(mock.points, box=100, bandwidth=1.5, denoise=rule, **BARE).galaxies["KEPT"]
    assert np.count_nonzero(kept != (density >= cut).numpy()) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plane", "box", "sphere", "three-sphere", "cone", "torus"])
@pytest.mark.parametrize("kind", ["nonparametric", "smoothed"])
def test_replicates_depend_on_the_seed_and_not_on_the_batch(name, kind):
    case = CASES[name]
    points = case.sample(200)
    points = points + torch.tensor([0, 0, 0, 2]) if name == "cone" else points
    options = {
        "geometry": case.geometry,
        "bandwidth": case.bandwidth,
        "start": points[:40],
        "weights": np.linspace(1, 2, 200),
    }
    options |= {"bootstrap": 3, "bootstrap_kind": kind, "dtype": "float64", "tol": 1e-5, **BARE}
    together, apart, other = (
        tr.find_filaments(points, **options, **more).ridge["UNCERTAINTY"]
        for more in ({}, {"bootstrap_batch": 1}, {"seed": 1})
    )
    np.testing.assert_allclose(together, apart, rtol=1e-6)
    assert (together > 0).all() and not np.allclose(together, other, rtol=0.01)


def test_uncertainty_is_the_scatter_of_a_local_mean():
    rng = np.random.default_rng(0)
    points = np.c_[rng.uniform(0, 20, 4000), 0.05 * rng.standard_normal(4000)]
    start = np.c_[np.arange(5, 15, 0.1), np.zeros(100)]
    ridge = tr.find_filaments(points, bandwidth=1, start=start, denoise="none", bootstrap=40, **BARE).ridge
    assert np.median(ridge["UNCERTAINTY"]) == pytest.approx(0.05 / np.sqrt(200 * 2 * np.sqrt(np.pi)), rel=0.2)


def test_weights_move_the_ridge():
    x = np.linspace(0, 20, 200)
    points, weights = np.r_[np.c_[x, 0 * x], np.c_[x, 0 * x + 0.2]], np.repeat([1, 3], 200)
    web = tr.find_filaments({"x": points[:, 0], "y": points[:, 1], "weight": weights}, bandwidth=1, denoise="none")
    assert np.median(web.ridge["Y"]) == pytest.approx(0.15, abs=0.002)


def test_walls():
    rng = np.random.default_rng(0)
    web = tr.find_filaments(
        np.c_[rng.uniform(0, 12, (4000, 2)), rng.normal(6, 0.3, 4000)], box=12, bandwidth=1, dim=2, denoise="none"
    )
    assert (
        np.abs(web.ridge["Z"] - 6).max() < 0.15
        and np.abs(web.ridge["NZ"]).min() > 0.99
        and web.ridge["SIGNIFICANT"].all()
    )
    assert len(web.filaments) == 0


def test_componentwise_mean_shift_finds_the_same_modes():
    case = CASES["cone"]
    kde, start = case.kde(case.sample(300), dtype=torch.float64), case.sample(40, seed=1)
    together, in_turn = (tr.find_modes(kde, start, componentwise=flag) for flag in (False, True))
    assert case.gap(together.modes, in_turn.modes).max() < 1e-4 and (together.labels >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["cone", "flat"])
def test_a_mock_cone_is_recovered_in_mpc(geometry):
    mock = tr.mocks.voronoi_cone(7000, ra=(165, 190), dec=(0, 20), redshifts=(0.05, 0.075), cell_size=70, velocities=0)
    points = mock.points.numpy()
    ra, dec = np.degrees(np.arctan2(points[:, 1], points[:, 0])), np.degrees(np.arcsin(points[:, 2]))
    web = tr.find_filaments(
        {"ra": ra, "dec": dec, "z": points[:, 3]}, geometry=geometry, bandwidth="3Mpc", denoise="none"
    )
    curves = web.curves[web.curves["SIGNIFICANT"]]
    found = np.column_stack([unit_vectors(curves["RA"].value, curves["DEC"].value), curves["REDSHIFT"]])
    assert metrics.true_positive_coverage(found, mock.truth, 3 / 4400, mock.geometry) > 0.8
    assert metrics.false_positive_coverage(found, mock.truth, 3 / 4400, mock.geometry) < 0.1
    strong = web.filaments[web.filaments["SIGNIFICANT"]]
    assert strong["LENGTH"].unit == "Mpc" and strong["LENGTH"].sum() == pytest.approx(
        len(mock.truth) * 70 / 200, rel=0.25
    )
    assert np.median(strong["WIDTH"]) == pytest.approx(1.5, rel=0.25) and "Mpc" in web.summary()


@pytest.mark.parametrize("model", [WMAP9, FlatLambdaCDM(70, 0.3, Tcmb0=2.7, m_nu=[0, 0, 0.06])])
def test_distances_are_astropys(model):
    distances, z = Distances(describe_cosmology(model)), np.array([1e-4, 0.05, 1, 10])
    np.testing.assert_allclose(distances.comoving(z), model.comoving_distance(z).value, rtol=1e-8)
    np.testing.assert_allclose(distances.redshift(distances.comoving(z)), z, rtol=1e-8)


@given(st.floats(0, 360), st.floats(-90, 90), st.sampled_from([1e-4, 0.01, 0.05]))
def test_the_mesh_has_equal_areas_and_stays_near_the_data(ra, dec, bandwidth):
    centre = unit_vectors(np.array([ra]), np.array([dec]))
    chart = Chart(SPHERE, [bandwidth], centre)
    cells = Lattice(chart, 0.5).near(chart.scaled(centre), 10)
    assert len(cells) * 0.25 == pytest.approx(np.pi * 100, rel=0.03)
    assert np.linalg.norm(cells - chart.scaled(centre), axis=1).max() <= 10


class TestFootprints:
    @pytest.mark.slow
    def test_randoms_remove_the_false_ridge_of_a_strip(self):
        strip, options = {"ra": (100, 180), "dec": (-1.5, 1.5)}, {"geometry": "sphere", "bandwidth": "1deg"}
        points = patch(8000, **strip)
        plain, divided = (
            tr.find_filaments(points, randoms=randoms, **options) for randoms in (None, patch(80_000, seed=1, **strip))
        )
        assert (
            plain.filaments["LENGTH"][plain.filaments["SIGNIFICANT"]].sum() > 50
            and np.abs(plain.curves["DEC"]).mean() < 0.3
        )
        assert divided.filaments["LENGTH"][divided.filaments["SIGNIFICANT"]].sum() < 4
        assert np.abs(divided.ridge["DEC"]).mean() > 0.4 and np.abs(divided.ridge["DEC"]).max() < 1.9

    def test_ridges_are_those_of_the_ratio(self):
        case = CASES["sphere"]
        points, randoms = case.sample(500), case.sample(3000, seed=1, noise=0.3)
        web = tr.find_filaments(
            points,
            geometry="sphere",
            bandwidth=0.15,
            randoms=randoms,
            start=points[:40],
            denoise="none",
            dtype="float64",
            **BARE,
        )
        x, (above, below) = web.points(), (case.kde(rows, dtype=torch.float64) for rows in (points, randoms))
        gradient, hessian = (
            getattr(above, name)(x, log=True) - getattr(below, name)(x, log=True) for name in ("gradient", "hessian")
        )
        normal = torch.linalg.eigh(hessian).eigenvectors[:, :, 0]
        assert len(x) > 30 and (gradient * normal).sum(1).abs().max() < 1e-5
        np.testing.assert_allclose(web.ridge["CONTRAST"] + 1, above.density(x) / below.density(x), rtol=1e-9)

    @pytest.mark.parametrize(("order", "system"), [("ring", "C"), ("nested", "G")])
    def test_a_healpix_mask(self, tmp_path, order, system):
        grid = HEALPix(128, order, "icrs" if system == "C" else "galactic")
        sky = grid.healpix_to_skycoord(np.arange(grid.npix)).icrs
        inside = (np.abs(sky.ra.deg - 180) < 20) & (np.abs(sky.dec.deg) < 10)
        hdu = fits.BinTableHDU.from_columns([fits.Column("T", "1024E", array=inside.reshape(-1, 1024))])
        hdu.header.update(ORDERING=order.upper(), COORDSYS=system)
        hdu.writeto(tmp_path / "mask.fits")
        web = tr.find_filaments(
            patch(6000, (150, 210), (-15, 15)), geometry="sphere", bandwidth="1deg", mask=tmp_path / "mask.fits"
        )
        assert web.meta["dropped"]["outside the mask"] == (~web.galaxies["USED"]).sum() > 3000
        self.assert_edges(web.ridge, 0.45)

    def test_an_inferred_footprint(self):
        self.assert_edges(
            tr.find_filaments(
                patch(8000, (160, 200), (-10, 10)), geometry="sphere", bandwidth="1deg", denoise="none"
            ).ridge,
            0.45,
        )

    @staticmethod
    def assert_edges(ridge, slack):
        depth = np.minimum(20 - np.abs(ridge["RA"] - 180), 10 - np.abs(ridge["DEC"]))
        assert (
            depth.min() > -slack
            and ridge["EDGE"][depth < 2 - slack].all()
            and not ridge["EDGE"][depth > 2 + slack].any()
        )
        assert 0 < ridge["EDGE"].mean() < 1


def test_metrics_in_closed_form():
    truth = np.c_[np.arange(10.0), np.zeros(10)]
    estimate = np.r_[truth[:5] + np.array([0, 0.1]), [[0, 3]]]
    assert metrics.hausdorff_distance(estimate, truth) == pytest.approx(np.hypot(5, 0.1))
    assert metrics.true_positive_coverage(estimate, truth, [0.05, 0.2]).tolist() == [0, 0.5]
    assert metrics.false_positive_coverage(estimate, truth, 0.2) == pytest.approx(1 / 6)
    assert metrics.band_coverage(estimate, [0.06, 0.06, 0, 0, 0.6, 0], truth, [1, 2]).tolist() == [0.1, 0.5]
    assert metrics.distance_to_ridge([[9.5, 0]], [[0.5, 0], [7, 0]], tr.Euclidean(2, box=10)).tolist() == [1]
    with pytest.raises(tr.InputError, match="one or more rows"):
        metrics.distance_to_ridge(truth, truth[:0])


def test_mocks_scatter_about_their_truth():
    for mock in (tr.mocks.cross(noise=0.01), tr.mocks.circle(noise=0.01)):
        assert metrics.distance_to_ridge(mock.points, mock.truth, SPHERE).square().mean().sqrt() == pytest.approx(
            0.01, rel=0.06
        )
    spiral = tr.mocks.spiral(noise=(0, 0))
    assert metrics.distance_to_ridge(spiral.points, spiral.truth, spiral.geometry).max() < 2e-4
    box = tr.mocks.voronoi_box(100)
    walls = box.geometry.distance(box.truth[::50, None], box.cells).sort(1).values
    assert (walls[:, 2] - walls[:, 0]).median() < 1e-9
    mixture = tr.mocks.von_mises_fisher_mixture(3000, [[0, 0, 1], [1, 0, 0]], [50, 80])
    modes = tr.find_modes(tr.KDE(mixture.points, 0.15, SPHERE), mixture.points[:50]).modes
    assert metrics.hausdorff_distance(modes, mixture.nodes, SPHERE) < 0.03
    still, moving = (tr.mocks.voronoi_cone(2000, velocities=scale).points for scale in (0, 1))
    assert torch.equal(still[:, :3], moving[:, :3]) and 150 < (moving - still)[:, 3].std() * 3e5 < 400
