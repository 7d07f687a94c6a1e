"""Footprints, separate fields, narrow beams, weights and randoms, and the groups that are scattered among them."""

import itertools

import astropy_healpix as healpix
import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from scipy.stats import kstest
from truth import flat, patch

import torchridge as tr
from torchridge._geometry.cosmology import Distances
from torchridge._geometry.rows import norm, unit
from torchridge._geometry.ruler import Ruler
from torchridge._geometry.sky import sky_angles, unit_vectors
from torchridge._web.grouping.linking import find_groups
from torchridge._web.rates.scattering import moved
from torchridge._web.sampling.fields import Fields
from torchridge._web.sampling.footprint import InferredFootprint, PixelFootprint
from torchridge._web.sampling.randoms import Randoms
from torchridge._web.sampling.sampling import Sampling
from torchridge._web.sampling.selection import estimate_selection

DISTANCES = Distances("Planck18")
QUICK = {"graph": False, "nodes": False, "mesh_spacing": 3}
SPACE = Ruler(tr.Euclidean(3))


def seen(placed, **columns):
    ra, dec = sky_angles(placed)
    return Table({"ra": ra, "dec": dec, "z": DISTANCES.redshift(norm(placed))} | columns)


def placed_rows(table):
    return unit_vectors(table["RA"].value, table["DEC"].value) * DISTANCES.comoving(table["REDSHIFT"].value)[:, None]


def significant_length(web):
    return web.filaments["LENGTH"][web.filaments["SIGNIFICANT"]].sum()


def falling(count, seed):
    """Unclustered rows under a flux limit, and weights like FKP's."""
    rng = np.random.default_rng(seed)
    radii = rng.gamma(3, 60, 20 * count)
    radii = radii[(radii > 60) & (radii < 260)][:count]
    return rng.permutation(patch(count, (150, 190), (0, 30), seed)) * radii[:, None], 1 / (1 + 30 * np.exp(-radii / 60))


def in_fields(counts, side=0.5):
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(-side / 2, side / 2, (2, sum(counts)))
    return unit_vectors(np.repeat(90.0 * np.arange(len(counts)), counts) + ra, dec)


def test_a_mask_is_drawn_from_uniformly_in_its_own_frame():
    rotation = Rotation.from_euler("xyz", [20, 30, 40], degrees=True).as_matrix()
    footprint = PixelFootprint(healpix.healpix_to_xyz(np.arange(768), 8, order="nested")[2] > 0.01, True, rotation)
    points = footprint.draw(20_000, np.random.default_rng(0))
    height = (points @ rotation.T)[:, 2]
    assert footprint.contains(points).all() and kstest(height[height > 0.2], "uniform", (0.2, 0.8)).pvalue > 0.01


def test_an_inferred_footprint_is_drawn_from_uniformly():
    ra, dec = sky_angles(
        InferredFootprint(tr.Sphere(), patch(5000, (100, 160), (0, 50))).draw(20_000, np.random.default_rng(0))
    )
    inner = (ra > 102) & (ra < 158) & (dec > 2) & (dec < 48)
    assert np.mean((ra > 100) & (ra < 160) & (dec > 0) & (dec < 50)) > 0.95
    low, high = np.sin(np.radians([2, 48]))
    assert kstest(ra[inner], "uniform", (102, 56)).pvalue > 0.01
    assert kstest(np.sin(np.radians(dec[inner])), "uniform", (low, high - low)).pvalue > 0.01


def test_the_selection_function_of_a_falling_sample_is_recovered_to_its_ends():
    radii = np.random.default_rng(0).gamma(3, 80, 200_000)
    radii, trial = radii[(radii > 30) & (radii < 600)], np.linspace(30, 600, 20)
    expected = np.exp(-trial / 80) / (2 * 80**3) * 200_000 / len(radii)
    np.testing.assert_allclose(estimate_selection(radii)(trial), expected, rtol=0.06)


@pytest.mark.parametrize("kind", ["box", "sky", "cone", "cone with randoms"])
def test_scattered_groups_keep_their_shapes_and_about_their_distances(kind):
    mock, size, reach = {
        "box": (tr.mocks.voronoi_box(300, background=1, clusters=0), 0.1, 0.6),
        "sky": (tr.mocks.voronoi_sky(2000), 0.03, 0.003),
    }.get(kind, (tr.mocks.voronoi_cone(2000), 0.03, 1.0))
    ruler = Ruler(mock.geometry, DISTANCES if kind.startswith("cone") else None)
    placed = ruler.place(tr.mocks.in_haloes(mock, size).points.numpy())
    footprint = None if kind == "box" else InferredFootprint(tr.Sphere(), unit(placed))
    randoms = Randoms(ruler, ruler.place(mock.points.numpy()), np.ones(2000)) if "randoms" in kind else None
    sampling = Sampling.of(ruler, footprint, kind != "box", placed, np.ones(len(placed)), randoms)
    groups = find_groups(ruler, placed, np.full(len(placed), reach))
    targets = sampling.random_places(groups.centres, groups.richness, np.random.default_rng(0))
    after, rows = moved(sampling, placed, groups, targets.placed)
    before = placed[rows]
    assert len(after) > 0.9 * len(placed)
    assert np.median(norm(after - before)) > 30 * reach
    for group in range(5):
        own = groups.label[rows] == group
        np.testing.assert_allclose(*(pdist(ruler.gap(each[own][:1], each[own])) for each in (before, after)), atol=1e-6)
    if kind.startswith("cone"):
        assert np.corrcoef(norm(before), norm(after))[0, 1] > 0.98


def test_random_places_in_a_beam_keep_no_wall():
    rng = np.random.default_rng(0)
    placed = rng.permutation(patch(4000, (150, 151), (0, 1))) * (
        1500 + 25 * rng.integers(20, size=(4000, 1)) + rng.random((4000, 1))
    )
    sampling = Sampling.of(SPACE, InferredFootprint(tr.Sphere(), unit(placed)), True, placed, np.ones(4000))
    radii = norm(sampling.random_places(placed, np.ones(4000), rng).placed)
    assert kstest(radii % 25, "uniform", (0, 25)).pvalue > 0.001


def test_randoms_give_their_own_density():
    places = 0.3 + flat(500, 0.6, 0.6)
    randoms = Randoms(Ruler(tr.Euclidean(2)), np.sqrt(flat(40_000, 1, 1)), np.ones(40_000))
    assert np.mean(randoms.density(places) / (4 * places.prod(1))) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("has_randoms", [False, True])
def test_number_and_weight_have_a_density_each(has_randoms):
    (placed, weight), (randoms, random_weight) = falling(20_000, 0), falling(100_000, 1)
    footprint = InferredFootprint(tr.Sphere(), unit(placed))
    sampling = Sampling.of(
        SPACE, footprint, True, placed, weight, Randoms(SPACE, randoms, random_weight) if has_randoms else None
    )
    for radius in (100, 160, 220):
        places = radius * patch(200, (160, 180), (10, 20))
        number, weighted = sampling.number_density(places).mean(), sampling.weighted_density(places).mean()
        shell = np.abs(norm(placed) - radius) < 10
        assert number == pytest.approx(shell.mean() / (20 * radius**2 * footprint.volume), rel=0.1)
        assert weighted / number == pytest.approx(weight[shell].mean() / weight.mean(), rel=0.06)


def test_separate_fields_are_told_from_one_field_with_strays_or_clusters():
    assert Fields(in_fields([500, 2000, 150])).count == 3
    assert Fields(np.concatenate([in_fields([3000]), patch(20, (0, 360), (-90, 90))])).count == 1
    assert Fields(np.repeat(flat(60, 100, 100), 40, axis=0) + flat(2400, 0.1, 0.1)).count == 1


def test_separate_fields_have_their_own_areas_and_mean_densities():
    points = in_fields([500, 2000, 1000])
    assert InferredFootprint(tr.Sphere(), points).volume == pytest.approx(3 * np.radians(0.5) ** 2, rel=0.1)
    web = tr.find_filaments(points, geometry="sphere", bandwidth="0.04deg", denoise="none")
    inner = web.ridge[~web.ridge["EDGE"]]
    for field in range(3):
        assert abs(np.median(inner["CONTRAST"][np.round(inner["RA"] / 90) % 4 == field])) < 0.15
    assert "3 separate fields" in web.summary()


def test_the_rule_of_thumb_is_that_of_a_field():
    one, three = (tr.find_filaments(in_fields([1000] * count), geometry="sphere", **QUICK) for count in (1, 3))
    assert three.bandwidth == pytest.approx(one.bandwidth, rel=0.05)
    assert "typical field" in three.summary()


@pytest.mark.slow
def test_a_shallow_field_keeps_its_web_and_a_deep_one_without_any_gains_none():
    mock = tr.mocks.voronoi_sky(3000, (10, 14), (0, 4), cell_size=1.2, width=0.02, clusters=0.03, background=0.3)
    points = np.concatenate([mock.points, patch(12_000, (200, 204), (0, 4))])
    web = tr.find_filaments(points, geometry="sphere", recipe="auto", bandwidth="0.05deg")
    curves = web.points("curves").numpy()[web.curves["SIGNIFICANT"]]
    assert np.mean(cKDTree(curves).query(mock.truth)[0] < 1.5 * web.bandwidth) > 0.7
    assert np.mean(curves[:, 0] < 0) < 0.1


@pytest.mark.slow
def test_a_narrow_beam_finds_the_wide_surveys_filaments_and_none_among_shuffled_groups(shared):
    table = np.genfromtxt(shared / "data" / "tng100_z0.csv", delimiter=",", names=True)
    points, group = np.column_stack([table[axis] for axis in "xyz"]), np.unique(table["group"], return_inverse=True)[1]
    shuffled = points + flat(group.max() + 1, 75, 75, 75)[group]

    def web_of(rows, half):
        field = {"ra": (30 - half, 30 + half), "dec": (20 - half, 20 + half)}
        return tr.find_filaments(tr.mocks.survey_of_box(rows, 75, (0.05, 0.085), groups=group, **field), recipe="auto")

    wide, beam, false = web_of(points, 10), web_of(points, 3), web_of(shuffled, 3)
    curves = wide.curves[wide.curves["SIGNIFICANT"] & ~wide.curves["EDGE"]]
    inner = placed_rows(curves[(np.abs(curves["RA"] - 30) < 2.2) & (np.abs(curves["DEC"] - 20) < 2.2)])
    found = cKDTree(placed_rows(beam.curves[beam.curves["SIGNIFICANT"]])).query(inner)[0] < wide.bandwidth
    assert found.mean() > 0.6
    assert significant_length(false) < 0.1 * significant_length(beam)


@pytest.mark.parametrize(
    ("columns", "options", "note", "is_even"),
    [
        (["FKP", "SYS"], {}, "the randoms are weighted by column 'FKP * SYS'", True),
        (["FKP"], {}, "the randoms lack the columns", False),
        (["FKP"], {"randoms_weight": "FKP"}, "the randoms are weighted by column 'FKP'", True),
        (["FKP", "SYS"], {"randoms_weight": "none"}, "", False),
    ],
)
def test_a_weight_formula_reaches_the_randoms_that_have_its_columns(columns, options, note, is_even):
    galaxies, randoms = (
        seen(rows, FKP=weight, SYS=np.full(len(rows), 1.1)) for rows, weight in (falling(3000, 0), falling(30_000, 1))
    )
    options = {"geometry": "flat", "bandwidth": "10Mpc", "weight": "FKP * SYS", **QUICK, **options}
    web = tr.find_filaments(galaxies, randoms=randoms["ra", "dec", "z", *columns], **options)
    near = web.galaxies["KEPT"][galaxies["z"] < 0.025].mean()
    assert near > 0.65 if is_even else near < 0.5
    assert note in web.summary()


@pytest.mark.parametrize(
    ("randoms", "cause"), [(None, "needs randoms"), (seen(falling(400, 1)[0]), "no column 'w' for --randoms-weight")]
)
def test_the_randoms_own_weight_is_checked(randoms, cause):
    with pytest.raises(tr.InputError, match=cause):
        tr.find_filaments(seen(falling(200, 0)[0]), randoms=randoms, randoms_weight="w")


@pytest.mark.slow
@pytest.mark.parametrize("has_randoms", [False, True])
def test_radial_weights_change_neither_the_groups_nor_the_bandwidth(has_randoms):
    (rows, weight), (others, other_weight) = falling(4000, 0), falling(40_000, 1)
    options = {"recipe": "auto", "randoms": seen(others, FKP=other_weight) if has_randoms else None, **QUICK}
    plain, weighted = (tr.find_filaments(seen(rows, FKP=weight), weight=name, **options) for name in (None, "FKP"))
    assert (plain.galaxies["GROUP"] == weighted.galaxies["GROUP"]).all()
    assert weighted.bandwidth == pytest.approx(plain.bandwidth, rel=0.05)
    assert "better than chance" in weighted.summary()


@pytest.fixture(scope="module")
def survey():
    """A flux-limited web and its randoms, the truth in Mpc, and a mask without one corner."""
    field = ((160, 180), (0, 16), (0.03, 0.06))
    mock = tr.mocks.voronoi_cone(14_000, *field, cell_size=40, width=0.8, clusters=0.03, background=0.2, velocities=0)
    even = tr.mocks.voronoi_cone(140_000, *field, clusters=0, background=1, velocities=0, seed=1)
    rng, ruler, tables = np.random.default_rng(0), Ruler(mock.geometry, DISTANCES), []
    for placed in (ruler.place(each.points.numpy()) for each in (mock, even)):
        chance = np.exp(-(norm(placed) - 130) / 100)
        tables.append(seen(placed, FKP=1 / (1 + 10 * chance))[rng.random(len(placed)) < chance])
    ra, dec = sky_angles(np.column_stack(healpix.healpix_to_xyz(np.arange(12 * 128**2), 128)))
    mask = (ra > 160) & (ra < 180) & (dec > 0) & (dec < 16) & ((ra < 176) | (dec < 12))
    return *tables, ruler.place(mock.truth.numpy()), mask.astype(float)


FEATURES = ("weights", "mask", "randoms", "selection", "cone", "shells", "float64")
RIVALS = ({"randoms", "selection"}, {"cone", "shells"}, {"selection", "shells"})  # These are refused.


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchridge.DroppedRowsWarning")
@pytest.mark.parametrize(
    "pair", [pair for pair in itertools.combinations(FEATURES, 2) if set(pair) not in RIVALS], ids="+".join
)
def test_each_pair_of_features_finds_the_web_near_and_far(survey, pair, tmp_path):
    galaxies, randoms, truth, mask = survey
    redshift = np.linspace(0.025, 0.065, 30)
    every = {
        "weights": {"weight": "FKP"},
        "mask": {"mask": mask},
        "randoms": {"randoms": randoms},
        "selection": {"selection": (redshift, np.exp(-DISTANCES.comoving(redshift) / 100))},
        "cone": {"geometry": "cone"},
        "shells": {"shell_edges": [0.034, 0.04, 0.046, 0.052]},
        "float64": {"dtype": "float64"},
    }
    options = {"recipe": "auto"} | every[pair[0]] | every[pair[1]]
    if "shells" in pair:
        web = tr.run_survey(galaxies, tmp_path, **options)
        for shell in web.shells[[0, 2]]:
            own = truth[(norm(truth) > shell["D_MIN"] - 2) & (norm(truth) < shell["D_MAX"] + 2)]
            curves = web.points("curves").numpy()[web.curves["SIGNIFICANT"] & (web.curves["SHELL"] == shell["SHELL"])]
            assert len(curves) > 20
            assert np.mean(cKDTree(unit(own)).query(curves)[0] > 1.5 * np.radians(shell["BANDWIDTH"])) < 0.1
        return
    web = tr.find_filaments(galaxies, **options)
    curves, near = (
        placed_rows(web.curves[web.curves["SIGNIFICANT"]]),
        1.5 * web.galaxies["BANDWIDTH"][web.galaxies["USED"]].max(),
    )
    is_found = cKDTree(curves).query(truth)[0] < near
    assert is_found[norm(truth) < 200].mean() > 0.7
    assert is_found[norm(truth) > 200].mean() > 0.6
    assert np.mean(cKDTree(truth).query(curves)[0] > near) < 0.1


@pytest.mark.slow
def test_with_a_given_bandwidth_the_selection_costs_none_of_the_far_web(survey):
    galaxies, _, truth, _ = survey
    found = []
    for selection in ("estimate", "none"):
        web = tr.find_filaments(galaxies, recipe="auto", bandwidth="3Mpc", selection=selection)
        curves = placed_rows(web.curves[web.curves["SIGNIFICANT"]])
        found.append(np.mean(cKDTree(curves).query(truth[norm(truth) > 220])[0] < 4))
    assert found[0] > max(0.5, 0.9 * found[1])
