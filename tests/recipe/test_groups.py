"""Groups, the weights of their galaxies, and the bandwidth that they choose."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from truth import flat

import torchridge as tr
from torchridge._geometry.ruler import Ruler
from torchridge._web.grouping.cross_validation import cross_validate
from torchridge._web.grouping.crowding import crowding
from torchridge._web.grouping.linking import find_groups
from torchridge._web.rates.evidence import POWER
from torchridge._web.sampling.weights import Weights

BOX = Ruler(tr.Euclidean(3, box=100))
QUICK = {"graph": False, "nodes": False, "mesh_spacing": 3}


def link(points, length=0.6, ruler=BOX):
    return find_groups(ruler, points, np.full(len(points), length))


def same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def field_haloes(count, size=0.1, seed=0, **options):
    return tr.mocks.in_haloes(
        tr.mocks.voronoi_box(count, background=1, clusters=0, seed=seed, **options), size, seed=seed
    )


def test_compact_haloes_are_found_whole_and_apart():
    mock = field_haloes(200, size=0.05)
    groups = link(mock.points.numpy())
    assert same_partition(groups.label, mock.haloes.tolist()) and (np.diff(groups.richness) <= 0).all()
    assert (np.bincount(groups.label) == groups.richness).all()
    assert np.linalg.norm(BOX.gap(groups.centres[groups.label], mock.points.numpy()), axis=1).max() < 1.5


@given(st.integers(0, 10**6))
def test_groups_depend_on_neither_the_order_of_rows_nor_the_origin(seed):
    rng, points = np.random.default_rng(seed), field_haloes(150, 0.4, seed).points.numpy()
    order = rng.permutation(len(points))
    assert same_partition(link(points).label[order], link((points[order] + 100 * rng.random(3)) % 100).label)


def test_a_dense_filament_does_not_percolate_and_repeated_rows_are_one_group():
    line = np.column_stack([np.linspace(0, 100, 1000, endpoint=False), flat(1000, 0.1, 0.1)])
    assert link(line).richness.max() < 100
    assert link(np.concatenate([np.full((5000, 3), 50.0), flat(20, 20, 20, 20)])).richness[0] == 5000


def test_the_table_of_groups_agrees_with_the_galaxies(tmp_path):
    mock = field_haloes(400)
    points = np.concatenate([[[np.nan] * 3], mock.points])
    with pytest.warns(tr.DroppedRowsWarning):
        web = tr.find_filaments(points, box=100, bandwidth=5, groups=True, **QUICK)
    label = np.asarray(web.galaxies["GROUP"])
    assert label[0] == -1 and (np.bincount(label[1:]) == web.groups["RICHNESS"]).all()
    richest = web.groups[:10]
    assert np.median(richest["RADIUS"] / np.cbrt(richest["RICHNESS"])) == pytest.approx(0.1 * np.sqrt(3), rel=0.1)
    web.export(tmp_path / "groups.ecsv", "groups")


def test_a_rich_cluster_weighs_as_a_power_of_its_richness():
    points = np.concatenate([np.full((400, 2), 25.0), np.full((4, 2), 75.0)]) + 1e-3 * flat(404, 1, 1)
    for power, ratio in ((1, 100), (0.5, 10), (0, 1)):
        density = tr.find_filaments(
            points, box=100, bandwidth=2, richness_power=power, denoise="none", start="galaxies", graph=False
        ).nodes["DENSITY"]
        assert density.max() / density.min() == pytest.approx(ratio, rel=1e-3)


@given(st.integers(0, 10**6))
def test_crowding_is_the_sum_over_all_pairs(seed):
    points = field_haloes(60, 0.3, seed).points.numpy()[:500]
    sigma = np.random.default_rng(seed).uniform(0.3, 0.9, len(points))
    squares = np.square(BOX.gap(points[:, None], points)).sum(2)
    np.testing.assert_allclose(
        crowding(points, sigma, BOX.periods), np.exp(-squares / 2 / sigma[:, None] ** 2).sum(1), rtol=0.03
    )


@given(st.integers(0, 10**6), st.floats(0.05, 3), st.integers(20, 400))
def test_more_galaxies_never_make_a_place_less_dense_in_the_ridges_or_in_the_evidence(seed, size, count):
    rng = np.random.default_rng(seed)
    field, cluster = rng.uniform(-10, 10, (400, 2)), size * rng.standard_normal((4 * count, 2))

    def height(points, power):
        weights = Weights(np.ones(len(points)), crowding(points, np.full(len(points), 0.2), [0, 0]), power)
        return weights.total @ np.exp(-np.square(points).sum(1) / 2)

    poor, rich = (np.concatenate([field, cluster[:members]]) for members in (count, None))
    assert height(field, 0.5) < height(poor, 0.5) < height(rich, 0.5)
    # The evidence is so flattened that a compact group may take a trifle more from its close neighbours than it adds.
    assert height(field, POWER) < height(rich, POWER)
    assert np.diff([height(points, POWER) for points in (field, poor, rich)]).min() > -0.1


@pytest.mark.slow
@pytest.mark.parametrize("richness", [200, 1000, 5000])
@pytest.mark.parametrize("size", [0.5, 2.0])
def test_a_cluster_of_any_richness_and_size_is_a_node_that_the_web_reaches(size, richness):
    mock = tr.mocks.voronoi_box(4000, dim=2, cells=8, width=0.6, clusters=0.02, background=0.3)
    centre = mock.nodes[0].numpy()
    cluster = (centre + size * np.random.default_rng(0).standard_normal((richness, 2))) % 100
    web = tr.find_filaments(np.concatenate([mock.points, cluster]), box=100, recipe="auto", bandwidth=1.2)

    def apart(table, rows):
        return float(tr.metrics.distance_to_ridge(centre[None], web.points(table)[rows.tolist()], mock.geometry))

    assert apart("nodes", web.nodes["MODE"]) < 1.2
    assert apart("curves", web.curves["SIGNIFICANT"]) < 1.2
    assert apart("voids", web.voids["UNDERDENSE"]) > 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "cluster"),
    [
        ("sdss_z005.txt", {}, None),
        ("6dfgs_shell.csv", {}, (201.99, -31.50)),
        ("eco_dr1.csv", {"geometry": "sphere", "z_range": (0.018, 0.0245)}, (194.95, 27.98)),
    ],
)
def test_real_clusters_are_modes_and_filaments_reach_coma_and_shapley(shared, name, options, cluster):
    web = tr.find_filaments(shared / "data" / name, recipe="auto", **options)
    used = np.asarray(web.galaxies["USED"])
    points, group = web.points("galaxies")[used], np.asarray(web.galaxies["GROUP"])[used]
    kde = tr.KDE(points, web.bandwidth, tr.Sphere())
    starts = [own[kde.density(own).argmax()] for own in (points[group == number] for number in range(10))]
    peaks, modes = tr.find_modes(kde, torch.stack(starts)).points, web.points("nodes")[web.nodes["MODE"].tolist()]
    assert (cdist(peaks, modes).min(1) < web.bandwidth).sum() >= 9
    assert web.filaments["LENGTH"][web.filaments["SIGNIFICANT"]].sum() > (200 if cluster else 400)
    if cluster:
        assert web.nearest([cluster])["DISTANCE"][0] < np.degrees(web.bandwidth)


def test_mocks_have_walls_and_wide_clusters():
    mock = tr.mocks.voronoi_box(2000, width=0, clusters=0, background=0, walls=1)
    first, second, third = cKDTree(mock.cells, boxsize=100).query(mock.points % 100, 3)[0].T
    assert np.mean(second - first < 1e-9) > 0.9
    assert np.median(third - second) > 2
    wide = tr.mocks.voronoi_box(3000, dim=2, cells=3, width=0.1, clusters=1, background=0, cluster_width=0.8)
    assert cKDTree(wide.nodes, boxsize=100).query(wide.points)[0].mean() == pytest.approx(
        0.8 * np.sqrt(np.pi / 2), rel=0.05
    )
    assert (tr.mocks.walls(thickness=0.5).points[:, 2] % 20).std() == pytest.approx(0.5, rel=0.05)


def test_cross_validation_scores_are_those_of_leaving_each_out():
    centres, weight = tr.mocks.voronoi_box(400, dim=2, width=1.5).points.numpy(), 1 + flat(400, 1)[:, 0]
    curve = cross_validate(tr.Euclidean(2), centres, weight, np.full(400, 1e-4), (1.0, 8.0), torch.device("cpu"))
    for bandwidth, score in zip(curve.bandwidth, curve.score, strict=True):
        kernel = np.exp(-cdist(centres, centres, "sqeuclidean") / (2 * bandwidth**2)) / (2 * np.pi * bandwidth**2)
        contrast = (kernel * (1 - np.eye(400))) @ weight / (weight.sum() - weight) / 1e-4
        best = max(
            np.average(np.log(share + (1 - share) * contrast), weights=weight) for share in np.linspace(0.005, 1, 200)
        )
        assert score == pytest.approx(best, abs=3e-3)


@pytest.mark.slow
def test_the_bandwidth_follows_the_web_and_not_its_haloes(tmp_path):
    widths = []
    for width in (0.7, 3.0):
        mock = tr.mocks.in_haloes(tr.mocks.voronoi_box(2000, cells=6, width=width), 0.05)
        widths.append((web := tr.find_filaments(mock.points, box=100, bandwidth="auto", **QUICK)).bandwidth)
    assert 1 < widths[0] < 0.8 * widths[1] < 5 and "cross-validation" in web.summary() and not len(web.groups)
    web.write(tmp_path / "web.fits")
    curve = (web := tr.read_web(tmp_path / "web.fits")).bandwidth_curve
    assert curve["BANDWIDTH"][curve["SCORE"].argmax()] == pytest.approx(web.bandwidth, rel=0.13)
    assert web.plot_bandwidth(tmp_path / "curve.png", title="$x").axes[0].get_title() == "$x"


def test_without_a_web_no_bandwidth_is_preferred():
    web = tr.find_filaments(field_haloes(500).points, box=100, bandwidth="auto", **QUICK)
    assert "better than chance" in web.summary()
    with pytest.raises(tr.InputError, match="--bandwidth auto"):
        tr.find_filaments(flat(100, 9, 9), bandwidth=2, **QUICK).plot_bandwidth()


@pytest.mark.slow
def test_copies_of_a_galaxy_do_not_shrink_the_uncertainty_when_groups_are_resampled():
    points = tr.mocks.voronoi_box(800, dim=2, cells=6, width=1.5, background=0.1).points.numpy()
    options = {"box": 100, "bandwidth": 3, "bootstrap": 16, "graph": False, "nodes": False, "mesh_spacing": 0.4}

    def uncertainty(rows, kind):
        web = tr.find_filaments(rows, bootstrap_kind=kind, linking_length=0.01, **options)
        return np.median(web.ridge["UNCERTAINTY"])

    true, copied = uncertainty(points, "nonparametric"), np.repeat(points, 9, axis=0)
    assert uncertainty(copied, "groups") == pytest.approx(true, rel=0.2)
    assert uncertainty(copied, "nonparametric") < 0.6 * true
