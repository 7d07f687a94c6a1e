"""The auto recipe, and its false-discovery rates."""

from pathlib import Path

import astropy_healpix as healpix
import numpy as np
import pytest
from astropy.io import fits
from truth import assert_same_web, flat, patch

import torchridge as tr
from torchridge._geometry.sky import sky_angles
from torchridge._options import RecipeOptions, build


def significant_length(web):
    return web.filaments["LENGTH"][web.filaments["SIGNIFICANT"]].sum()


def found_and_false(web, mock):
    """The shares of the truth that is found, and of the significant length that is false."""
    curves = web.points("curves")[web.curves["SIGNIFICANT"].tolist()]
    radius = 1.5 * (web.bandwidth if np.isscalar(web.bandwidth) else web.bandwidth[1])
    metrics = (tr.metrics.true_positive_coverage, tr.metrics.false_positive_coverage)
    return [float(metric(curves, mock.truth, radius, mock.geometry)) for metric in metrics]


def plane(seed=0, **shares):
    mock = tr.mocks.voronoi_box(1500, dim=2, cells=6, width=0.8, seed=seed, **({"clusters": 0.05} | shares))
    return tr.mocks.in_haloes(mock, 0.06, seed=seed)


@pytest.fixture(scope="module")
def web():
    return tr.find_filaments(plane().points, box=100, recipe="auto")


def test_the_auto_recipe_only_changes_defaults():
    def options(**given):
        return build(RecipeOptions, {"recipe": "auto"} | given)

    assert (options().bandwidth, options().false_rate, options().bootstrap_kind) == ("auto", 0.1, "groups")
    assert options(bandwidth_scale=1).bandwidth is None and options(bandwidth=2).bandwidth == ("2.0",)
    for given_options in ({"false_rate": "none"}, {"min_significance": 3}, {"dim": 2}, {"graph": False}):
        assert options(**given_options).cut_on_false_rate is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"false_rate": 1}, "above 0 and below 1"),
        ({"false_rate": 0.1, "min_significance": 3}, "exclude"),
        ({"false_rate": 0.1, "graph": False}, "needs the graph"),
        ({"richness_power": 2}, "from 0 to 1"),
        ({"linking_length": 0}, "from 0.01"),
        ({"scatterings": 10**6}, "limit"),
        ({"recipe": "best"}, "published, auto"),
        ({"recipe": "auto"}, "mean density"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.find_filaments(flat(100, 1, 1, 1, 1), **options)


def test_a_web_of_haloes_is_found_within_the_stated_rate(web):
    found, false = found_and_false(web, plane())
    assert found > 0.7 and false < 0.1
    filaments = web.filaments
    assert (filaments["SIGNIFICANT"] == (filaments["FALSE_RATE"] <= 0.1)).all() and (filaments["FALSE_RATE"] > 0).all()
    assert (web.ridge["SIGNIFICANT"] == np.append(filaments["SIGNIFICANT"], False)[web.ridge["FILAMENT"]]).all()
    assert filaments["SIGNIFICANT"][web.galaxies["FILAMENT"]].all() and "false-discovery rate of 0.1" in web.summary()
    assert web.nearest(plane().points)["DISTANCE"].value == pytest.approx(web.galaxies["DISTANCE"].value, abs=1e-9)


@pytest.mark.slow
def test_the_header_repeats_the_run_and_the_file_holds_all_of_it(web, tmp_path):
    web.write(path := tmp_path / "web.fits")
    assert fits.getval(path, "TRFORMAT") == 2
    assert_same_web(tr.read_web(path), web)
    assert_same_web(tr.find_filaments(plane().points, **tr.read_web(path).options), web)
    with fits.open(path) as hdus:
        (tmp_path / "short.fits").write_bytes(path.read_bytes()[: hdus.fileinfo(hdus.index_of("GROUPS"))["hdrLoc"]])
    with pytest.raises(tr.InputError, match="lacks the table GROUPS"):
        tr.read_web(tmp_path / "short.fits")


@pytest.mark.slow
def test_a_stricter_cut_keeps_less_and_another_seed_about_as_much(web):
    stricter, reseeded = (
        tr.find_filaments(plane().points, box=100, recipe="auto", **options)
        for options in ({"false_rate": 0.01}, {"seed": 1})
    )
    assert significant_length(stricter) < significant_length(web)
    assert significant_length(reseeded) == pytest.approx(significant_length(web), rel=0.15)
    assert reseeded.filaments["FALSE_RATE"].min() != web.filaments["FALSE_RATE"].min()


@pytest.mark.slow
def test_the_unit_of_length_changes_nothing_else(web):
    scaled = tr.find_filaments(1000 * plane().points, box=100_000, recipe="auto")
    assert scaled.bandwidth == pytest.approx(1000 * web.bandwidth, rel=1e-12)
    assert (scaled.galaxies["GROUP"] == web.galaxies["GROUP"]).all()
    np.testing.assert_allclose(scaled.filaments["LENGTH"], 1000 * web.filaments["LENGTH"], rtol=1e-4)
    np.testing.assert_allclose(scaled.filaments["FALSE_RATE"], web.filaments["FALSE_RATE"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_round_clumps_give_an_empty_web_where_the_published_recipe_warns(seed):
    points = plane(seed, background=1, clusters=0).points
    web = tr.find_filaments(points, box=100, recipe="auto")
    assert significant_length(web) == 0 and "the web is empty" in web.summary()
    assert np.isinf(web.galaxies["DISTANCE"]).all() and np.isinf(web.nearest(points[:3])["DISTANCE"]).all()
    assert not web.connectivity(points[:50], 3)["CONNECTIVITY"].any() and web.plot()
    published = tr.find_filaments(points, box=100)
    assert significant_length(published) > 100 and "--recipe auto" in published.summary()


@pytest.mark.slow
def test_unclumped_points_get_no_warning_and_no_web():
    assert "--recipe" not in tr.find_filaments(flat(3000, 100, 100)).summary()
    assert significant_length(tr.find_filaments(flat(3000, 100, 100), recipe="auto")) == 0


@pytest.mark.parametrize("count", [10, 40])
def test_the_smallest_samples_run(count):
    assert significant_length(tr.find_filaments(flat(count, 10, 10), recipe="auto", bootstrap=2)) == 0


@pytest.mark.slow
def test_an_isolated_cluster_grows_no_filament():
    mock = plane()
    centre = mock.cells[tr.metrics.distance_to_ridge(mock.cells, mock.truth, mock.geometry).argmax()].numpy()
    cluster = centre + 0.6 * np.random.default_rng(0).standard_normal((1000, 2))
    web = tr.find_filaments(np.concatenate([mock.points, cluster % 100]), box=100, recipe="auto")
    assert significant_length(web) > 200 and web.nearest(centre)["DISTANCE"][0] > 5


@pytest.mark.slow
@pytest.mark.parametrize("window", ["mask", "randoms", "weights"])
def test_uneven_depth_and_holes_make_no_filaments(window):
    """Stripes of the sky are missing or shallow. The published recipe takes those between them for filaments."""
    rng, options = np.random.default_rng(0), {"geometry": "sphere", "recipe": "auto"}

    def depth(directions):
        ra, dec = sky_angles(directions)
        return (
            np.where((ra // 2 % 3 == 0), 1.0, 0.0 if window == "mask" else 0.2)
            * (ra > 100)
            * (ra < 140)
            * (abs(dec) < 15)
        )

    def observed(count):
        directions = patch(count, (100, 140), (-15, 15))[rng.permutation(count)]
        return directions[rng.random(count) < depth(directions)]

    points = observed(9000)
    known = {
        "mask": lambda: depth(np.column_stack(healpix.healpix_to_xyz(np.arange(12 * 256**2), 256))),
        "randoms": lambda: observed(100_000),
        "weights": lambda: 1 / depth(points),
    }[window]()
    assert significant_length(tr.find_filaments(points, **options, bandwidth="0.8deg")) > 100
    assert significant_length(tr.find_filaments(points, **options, **{window: known}, bandwidth="0.8deg")) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["box", "sky", "cone"])
def test_the_false_length_is_within_the_rate_in_every_geometry(kind, seed):
    shared = {"clusters": 0.05, "seed": seed}
    mock, size = {
        "box": lambda: (tr.mocks.voronoi_box(2500, cells=8, width=0.7, **shared), 0.12),
        "sky": lambda: (tr.mocks.voronoi_sky(3000, (150, 210), (0, 45), width=0.25, background=0.3, **shared), 0.03),
        "cone": lambda: (tr.mocks.voronoi_cone(3000, (160, 180), (0, 15), width=1.0, velocities=0, **shared), 0.15),
    }[kind]()
    web = tr.find_filaments(tr.mocks.in_haloes(mock, size, seed=seed).points, geometry=mock.geometry, recipe="auto")
    found, false = found_and_false(web, mock)
    assert found > 0.4 and false < 0.1


@pytest.mark.slow
def test_tng100_has_a_web_that_its_shuffled_groups_lack(shared):
    table = np.genfromtxt(shared / "data" / "tng100_z0.csv", delimiter=",", names=True)
    points, group = np.column_stack([table[axis] for axis in "xyz"]), np.unique(table["group"], return_inverse=True)[1]
    shuffled = (points + flat(group.max() + 1, 75, 75, 75)[group]) % 75
    real, false = (tr.find_filaments(rows, box=75, recipe="auto") for rows in (points, shuffled))
    assert significant_length(real) > 2500 and significant_length(false) < 0.1 * significant_length(real)
    crossings = real.connectivity(real.groups[:1000], 2)["CONNECTIVITY"]
    assert np.mean(crossings[:100] > 0) >= 0.9 and crossings[:100].mean() > crossings[300:].mean() + 0.5


def test_a_file_of_the_second_format_opens_whole():
    web = tr.read_web(Path(__file__).parents[1] / "fixtures" / "v2" / "web.fits.gz")
    assert web.groups["RICHNESS"].sum() == len(web.galaxies) and len(web.bandwidth_curve) and web.summary()
    assert web.filaments["FALSE_RATE"].max() <= 1 and build(RecipeOptions, web.options).recipe == "auto"
    assert len(web.connectivity(web.groups[:3], 5)) == 3 and web.plot()
